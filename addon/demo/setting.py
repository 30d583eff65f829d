"""What surrounds the island: the sky, the sea, a bank of mist and the lighthouse's beam."""

import math
from typing import Any

import bpy

from ..blender.node_trees import add_feeders, background_of, surface_material
from .kit import Model, Triple, loop, volume_material

_BEAM_LENGTH = 9


def add_setting(b_scene: Any, lantern: Triple) -> None:
    _add_sky(b_scene)
    _add_sea(b_scene)
    _add_mist(b_scene)
    _add_beam(b_scene, lantern)


def _add_mist(b_scene: Any) -> None:
    """Adds emissive mist. Scattering would look alike, and take far more samples."""
    look = {"Color": (0, 0, 0, 1), "Emission_Color": (0.95, 0.72, 0.62, 1)}
    b_material = volume_material("Demo Mist", Density=0.5, **look)
    b_tree = b_material.node_tree
    b_volume = b_tree.nodes["Principled Volume"]
    b_info, b_scale = add_feeders(b_volume, "VolumeInfo", "Math")
    b_scale.operation, b_scale.inputs[1].default_value = "MULTIPLY", 0.4
    b_tree.links.new(b_info.outputs["Density"], b_scale.inputs[0])
    b_tree.links.new(b_scale.outputs[0], b_volume.inputs["Emission Strength"])
    mist = Model("Mist", b_material)
    mist.box((0, 0, 0), (110, 50, 9), "ffffff")
    b_mist = mist.add_to(b_scene, (-16, 42, -0.6))
    b_mist.display_type, b_mist.visible_shadow, b_mist.visible_diffuse = "BOUNDS", False, False
    smoke = b_mist.voxlume.smoke
    smoke.enabled, smoke.scale, smoke.threshold, smoke.resolution = True, 12, 0.22, 112


def _add_beam(b_scene: Any, lantern: Triple) -> None:
    b_material = volume_material("Demo Beam", Density=0, Emission_Color=(1, 0.75, 0.4, 1))
    b_tree = b_material.node_tree
    b_volume = b_tree.nodes["Principled Volume"]
    kinds = "TexCoord", "SeparateXYZ", "MapRange", "Math"
    b_place, b_axes, b_range, b_fade = add_feeders(b_volume, *kinds)
    b_range.inputs["To Min"].default_value, b_range.inputs["To Max"].default_value = 1.15, 0
    b_fade.operation, b_fade.inputs[1].default_value = "POWER", 5
    b_tree.links.new(b_place.outputs["Generated"], b_axes.inputs[0])
    b_tree.links.new(b_axes.outputs["Z"], b_range.inputs[0])
    b_tree.links.new(b_range.outputs[0], b_fade.inputs[0])
    b_tree.links.new(b_fade.outputs[0], b_volume.inputs["Emission Strength"])
    beam = Model("Beam", b_material)
    beam.cone((0, 0, 0.2), _BEAM_LENGTH, (0.15, 1), "ffffff")
    b_beam = beam.add_to(b_scene, lantern)
    b_beam.display_type, b_beam.visible_shadow, b_beam.visible_diffuse = "WIRE", False, False
    b_beam.voxlume.volume_resolution = 160
    loop(b_scene, b_beam, "rotation_euler", lambda angle: (math.pi / 2 - 0.05, 0, angle - 1.45))


def _add_sky(b_scene: Any) -> None:
    b_scene.world = bpy.data.worlds.new("Sky")
    b_background = background_of(b_scene.world)
    (b_sky,) = add_feeders(b_background, "TexSky")
    b_sky.sun_elevation, b_sky.sun_rotation = 0.05, -1.8
    b_sky.ozone_density, b_sky.air_density, b_sky.sun_intensity = 4, 1, 0.6
    for name in ("dust_density", "aerosol_density"):  # Blender 5 has renamed it.
        if hasattr(b_sky, name):
            setattr(b_sky, name, 0.2)
    b_background.inputs["Strength"].default_value = 0.36
    b_scene.world.node_tree.links.new(b_sky.outputs[0], b_background.inputs["Color"])


def _add_sea(b_scene: Any) -> None:
    b_water, b_bsdf = surface_material("Demo Water")
    b_tree, b_inputs = b_water.node_tree, b_bsdf.inputs
    b_inputs["Base Color"].default_value = 0.0, 0.12, 0.2, 1
    b_inputs["Roughness"].default_value = 0.08
    b_geometry, b_noise, b_bump = add_feeders(b_bsdf, "NewGeometry", "TexNoise", "Bump")
    b_noise.inputs["Scale"].default_value, b_noise.inputs["Detail"].default_value = 2.5, 1
    b_bump.inputs["Distance"].default_value = 0.025
    b_tree.links.new(b_geometry.outputs["Position"], b_noise.inputs["Vector"])
    b_tree.links.new(b_noise.outputs[0], b_bump.inputs["Height"])
    b_tree.links.new(b_bump.outputs[0], b_inputs["Normal"])
    sea = Model("Sea", b_water)
    sea.face(
        [(x * 1000, y * 1000, 0.02) for x, y in ((-1, -1), (1, -1), (1, 1), (-1, 1))], "ffffff"
    )
    sea.add_to(b_scene).voxlume.voxelize = False
