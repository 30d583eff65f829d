"""A hand-made model becomes a mesh, is turned and shifted, and must give its voxels back."""

import bpy
import numpy as np
import pytest
from mathutils import Euler, Matrix

from tests.support.needs import data_file
from vox_backend import load


def outer_cells(path):
    """By cell, from the model's lowest corner: the colour of each voxel that the outside sees."""
    voxels = load(path)
    cells = voxels.coords() - voxels.coords().min(axis=0) + 1
    is_empty = np.ones(cells.max(axis=0) + 2, bool)
    is_empty[*cells.T] = False
    outside = np.zeros_like(is_empty)
    outside[0, 0, 0] = True
    while True:
        near = np.any([outside, *(np.roll(outside, s, a) for s in (1, -1) for a in range(3))], 0)
        if ((near & is_empty) == outside).all():
            break
        outside = near & is_empty
    is_seen = near[*cells.T]
    return dict(zip(map(tuple, cells[is_seen].tolist()), voxels.colors()[is_seen], strict=True))


def recovered(scene, name, folder, smoothing):
    """The shares of the outer cells, and of those their colours, that come back."""
    path, copy = data_file(f"vox/{name}.vox"), folder / "copy.vox"
    bpy.ops.voxlume.import_vox(filepath=str(path), voxel_size=1)
    bpy.ops.voxlume.to_mesh()
    model = bpy.context.object
    for other in [b for b in scene.objects if b != model and b.type == "MESH"]:
        bpy.data.objects.remove(other)
    model.data.transform(
        Matrix.Translation((0.3, -0.4, 0.2)) @ Euler((0, 0, np.pi)).to_matrix().to_4x4()
    )
    model.rotation_euler.z = np.pi
    if smoothing:
        model.modifiers.new("Weld", "WELD")
        bevel = model.modifiers.new("Bevel", "BEVEL")
        bevel.width, bevel.segments = smoothing, 2
    scene.voxlume.voxel_size = 1
    bpy.ops.voxlume.export_vox(filepath=str(copy))
    before, after = outer_cells(path), outer_cells(copy)
    # A stray cell on a low side shifts all the others.
    shifted = (
        {tuple(np.subtract(cell, shift).tolist()): color for cell, color in after.items()}
        for shift in np.ndindex(2, 2, 2)
    )
    after = max(shifted, key=lambda cells: len(before.keys() & cells.keys()))
    shared = before.keys() & after.keys()
    colors = sum(np.abs(before[cell] - after[cell].astype(int)).max() <= 2 for cell in shared)
    return len(shared) / len(before.keys() | after.keys()), colors / max(len(shared), 1)


@pytest.mark.parametrize("smoothing", [0, 0.25])
@pytest.mark.parametrize("name", ["chr_cat", "chr_knight", "bevy_deer", "godot_xyz"])
def test_cells_and_colours_come_back(scene, tmp_path, name, smoothing):
    ours = recovered(scene, name, tmp_path, smoothing)
    bpy.data.objects.remove(bpy.context.object)
    scene.voxlume.keep_proportions = False
    swollen = recovered(scene, name, tmp_path, smoothing)
    print(f"| {name}, {smoothing}: {np.round(ours, 2)}, swollen {np.round(swollen, 2)}")
    # The Bevel modifier also tears the edges at which only two voxels touch.
    assert min(ours) >= (0.75 if smoothing else 1)
    assert ours[0] > 3 * swollen[0]
