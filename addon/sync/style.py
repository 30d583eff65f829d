"""An object's voxel style: its voxel size, its shape, and how much of it is shown."""

from typing import Any

from vox_backend.description.style import AS_THE_SCENE, VoxelStyle

from .lineage import Lineage, read_reveal

_MESH = VoxelStyle(stays_mesh=True)


def read_style(b_object: Any, b_parent: Any, lineage: Lineage) -> VoxelStyle:
    """Returns an object's style. An instancer decides what its instance leaves open."""
    size, reveal = 0.0, None
    shape: Any = None
    for b_owner in (b_object, b_parent) if b_parent else (b_object,):
        settings = lineage.of(b_owner)
        if not settings.voxelize:
            return _MESH
        size = size or settings.voxel_size
        shape = shape or (None if settings.shape == "SCENE" else settings.shape.lower())
        reveal = reveal or (read_reveal(b_owner.voxlume) if settings.family_reveal else None)
    return VoxelStyle(size, shape, reveal) if size or shape or reveal else AS_THE_SCENE


def lost_on_a_mesh(b_object: Any, lineage: Lineage) -> list[str]:
    settings = lineage.of(b_object)
    effects = {"Reveal": settings.family_reveal, "Shatter": settings.shatter}
    lost = [name for name, effect in effects.items() if effect and not settings.voxelize]
    return [f"{name} is ignored, as Voxelize is off" for name in lost]
