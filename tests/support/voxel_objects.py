"""Makes small voxel objects in Blender, and lists what they show in world space."""

import contextlib
import io
import tempfile
from pathlib import Path

import bpy
import numpy as np

from tests.support import vox_files as vox
from vox_backend.formats.asset import VoxelAsset
from vox_backend.voxels.attributes import unpack_colors
from voxlume.sync.scene import SceneSync

RED, GREEN, BLUE = (255, 0, 0), (0, 255, 0), (0, 0, 255)
HOOK = {(x, y, z): RED for x in range(6) for y in range(2) for z in range(2)}
HOOK |= {(0, 0, 2): GREEN, (0, 0, 3): GREEN, (0, 1, 3): BLUE, (5, 2, 0): BLUE}
"""No turn or mirror takes it onto itself."""


def select(*objects):
    """The first becomes the active one."""
    for item in bpy.context.scene.objects:
        item.select_set(item in objects)
    bpy.context.view_layer.objects.active = objects[0]


def imported(voxels=HOOK, name="Hook", location=(0, 0, 0), voxel_size=0.25, finishes=()):
    """From {cell: colour}. Colours take the indices from 1 on, in their order."""
    indices = {color: at for at, color in enumerate(dict.fromkeys(voxels.values()), start=1)}
    records = [(*cell, indices[color]) for cell, color in voxels.items()]
    chunks = vox.model(np.max([*voxels], axis=0) + 1, records), *finishes
    with tempfile.TemporaryDirectory() as folder:
        colors = vox.palette({at: color for color, at in indices.items()})
        path = vox.save(Path(folder, f"{name}.vox"), *chunks, colors)
        bpy.ops.voxlume.import_vox(filepath=str(path), voxel_size=voxel_size)
    bpy.context.object.location = location
    bpy.context.view_layer.update()
    return bpy.context.object


def shown(owner=None, digits=3):
    """{centre: colour} of the voxel objects as the viewport has them. No two may coincide."""
    scene, _ = SceneSync().read(bpy.context.evaluated_depsgraph_get())
    found = []
    for item in scene.voxel_objects:
        if owner is None or owner.session_uid in item.owners:
            model = VoxelAsset.of_source(item.world, item.name, 1000)
            for matrix in item.matrices @ item.world.grid.to_world:
                centres = (model.cells + 0.5) @ matrix[:3, :3].T + matrix[:3, 3]
                found += zip(
                    rounded(centres, digits),
                    map(tuple, unpack_colors(model.attributes).tolist()),
                    strict=True,
                )
    assert len(dict(found)) == len(found)
    return dict(found)


def rounded(points, digits=3):
    """The odd shift keeps round numbers away from a step."""
    return [tuple(point) for point in np.round(np.asarray(points) + 1.23e-4, digits).tolist()]


def moved(voxels, matrix):
    matrix = np.array(matrix)
    centres = np.reshape([*voxels], (-1, 3)) @ matrix[:3, :3].T + matrix[:3, 3]
    return dict(zip(rounded(centres), voxels.values(), strict=True))


def scene_warnings():
    return SceneSync().read(bpy.context.evaluated_depsgraph_get())[1]


def warnings_of(operator, **options):
    """Blender prints what an operator reports."""
    with contextlib.redirect_stdout(text := io.StringIO()):
        assert operator(**options) == {"FINISHED"}
    return [line[9:] for line in text.getvalue().splitlines() if line.startswith("Warning: ")]


def enclosed_volume(b_object):
    """In world space. It is negative for faces that point inward."""
    b_mesh = b_object.data
    points = np.array([b_object.matrix_world @ vertex.co for vertex in b_mesh.vertices])
    corners = np.reshape([t.vertices[:] for t in b_mesh.loop_triangles], (-1, 3)).astype(int)
    sign = np.sign(b_object.matrix_world.determinant())
    return sign * np.linalg.det(points[corners]).sum() / 6 if len(corners) else 0


@contextlib.contextmanager
def editing(b_object, chosen=lambda face: True):
    """In Edit Mode, with those faces selected."""
    select(b_object)
    bpy.context.scene.tool_settings.mesh_select_mode = False, False, True
    for b_element in (*b_object.data.vertices, *b_object.data.edges):
        b_element.select = False
    for face in b_object.data.polygons:
        face.select = bool(chosen(face))
    bpy.ops.object.mode_set(mode="EDIT")
    yield
    bpy.ops.object.mode_set(mode="OBJECT")


def reopen(path):
    bpy.ops.wm.save_as_mainfile(filepath=str(path))
    bpy.ops.wm.open_mainfile(filepath=str(path))
