"""The voxel settings that an object may override."""

from dataclasses import dataclass
from typing import Literal

from ..voxels.reveal import Reveal

Shape = Literal["cube", "rounded", "sphere", "cylinder", "brick"]
SHAPES: tuple[Shape, ...] = ("cube", "rounded", "sphere", "cylinder", "brick")
"""Their numbers in kernels/trace/shapes.h begin at 1."""


@dataclass(frozen=True)
class VoxelStyle:
    voxel_size: float = 0
    """0 for the scene's."""
    shape: Shape | None = None
    """None for the scene's."""
    reveal: Reveal | None = None
    """None shows all voxels."""
    stays_mesh: bool = False
    """Whether the object is left unvoxelized, in which case the other fields do not count."""


AS_THE_SCENE = VoxelStyle()


@dataclass(frozen=True)
class Shatter:
    """How far a model has burst. All objects with an equal one fall into one heap."""

    share: float
    """Above 0, and 1 when all voxels rest."""
    family: int = 0
    drop: float = 0
    """How far the floor is below the model's lowest point."""
    burst: float = 1
    """From 0, where the voxels only fall, to 1, where they are thrown up and out."""
