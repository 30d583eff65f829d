"""An object's voxel style: its voxel size, its shape, and how much of it is shown."""

from typing import Any

from vox_backend.description.style import AS_THE_SCENE, VoxelStyle

from .lineage import Inherited, Owners, read_reveal

_MESH = VoxelStyle(stays_mesh=True)


def read_style(owners: Owners) -> VoxelStyle:
    """Returns an object's style. An instancer decides what its instance leaves open."""
    size, reveal = 0.0, None
    shape: Any = None
    for b_owner, settings in zip(owners.b_evaluated, owners.settings, strict=True):
        if not settings.voxelize:
            return _MESH
        size = size or settings.voxel_size
        shape = shape or (None if settings.shape == "SCENE" else settings.shape.lower())
        reveal = reveal or (read_reveal(b_owner.voxlume) if settings.family_reveal else None)
    return VoxelStyle(size, shape, reveal) if size or shape or reveal else AS_THE_SCENE


def lost_on_a_mesh(settings: Inherited) -> list[str]:
    if settings.voxelize:
        return []
    effects = {"Reveal": settings.family_reveal, "Shatter": settings.shatter}
    return [f"{name} is ignored, as Voxelize is off" for name, effect in effects.items() if effect]
