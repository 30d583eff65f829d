"""The scene of the window tests: the default cube, in a colour that the interface lacks."""

import numpy as np

SCENE = """
cube = bpy.data.objects["Cube"]
scene.render.engine, scene.voxlume.resolution, scene.voxlume.preview_samples = "VOXLUME", 16, 4
scene.voxlume.fit = "SCENE"
scene.view_settings.view_transform, space.overlay.show_overlays = "Standard", False
cube.rotation_euler = 0.3, 0, 0.3
surface = cube.data.materials[0].node_tree.nodes["Principled BSDF"].inputs
surface["Base Color"].default_value = surface["Emission Color"].default_value = 1, 0, 1, 1
surface["Emission Strength"].default_value = 0.4
areas["PROPERTIES"].spaces[0].context = "RENDER"
statistics = lambda: addon("render.session").session.reports[scene.session_uid].statistics
previews = lambda: sum(thread.name == "voxlume-preview" for thread in threading.enumerate())
"""
VIEW_CENTRE = 650, 500


def cube_pixels(window, contrast=80):
    """(n, 2) x and y of the magenta pixels in the 3D view."""
    red, green, blue = np.moveaxis(window.screenshot()[:, :1280], 2, 0)
    red[:110] = 0  # The brush shows its colour up there.
    return np.argwhere((red > green + contrast) & (blue > green + contrast))[:, ::-1]


def settled(window, name=None):
    window.settle()
    window.screenshot(name)
    return cube_pixels(window)
