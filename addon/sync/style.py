"""What an object has its own way: its voxel size, its shape, and how much of it is shown."""

from typing import Any

from vox_backend.description.style import AS_THE_SCENE, VoxelStyle
from vox_backend.voxels.reveal import Reveal

_MESH = VoxelStyle(stays_mesh=True)


def read_style(b_object: Any, b_parent: Any) -> VoxelStyle:
    """Both are evaluated, as these can be keyed. An instancer decides what its instance leaves."""
    size, shape, reveal = 0.0, None, None
    for b_owner in (b_object, b_parent) if b_parent else (b_object,):
        settings = b_owner.voxlume
        if not settings.voxelize:
            return _MESH
        size = size or settings.voxel_size
        shape = shape or (None if settings.shape == "SCENE" else settings.shape.lower())
        if reveal is None and settings.reveal < 1:
            order, point = settings.reveal_order.lower(), settings.reveal_point[:]
            reveal = Reveal(settings.reveal, order, settings.reveal_reverse, point)
    return VoxelStyle(size, shape, reveal) if size or shape or reveal else AS_THE_SCENE


def lost_on_a_mesh(b_object: Any) -> list[str]:
    settings = b_object.voxlume
    return ["Reveal is ignored, as Voxelize is off"] * (
        not settings.voxelize and settings.reveal < 1
    )
