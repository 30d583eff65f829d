"""How a scene becomes voxels."""

from dataclasses import dataclass
from typing import Literal

from ..voxels.attributes import DAG_NORMAL_ERROR
from .cascades import Cascades
from .style import SHAPES, Shape

Structure = Literal["octree", "dag", "brickmap"]
STRUCTURES: tuple[Structure, ...] = ("octree", "dag", "brickmap")
"""In the order of their numbers in kernels/structures/accel.h."""
DEFAULT_MEMORY_LIMIT_MB = 8192
DEFAULT_CACHE_MB = 1024


@dataclass(frozen=True)
class VoxelSettings:
    voxel_size: float
    thin: bool = False
    memory_limit_mb: float = DEFAULT_MEMORY_LIMIT_MB
    structure: Structure = "octree"
    needs_normals: bool = True
    """Whether normals are needed. If not, a structure in which they cost memory omits them."""
    shows_meshes: bool = False
    """Whether the camera sees the triangles."""
    cache_mb: float = DEFAULT_CACHE_MB
    """The memory for the loaded part of all brickmaps."""
    palette_size: int = 0
    """The most base colours to show; 0 for no limit."""
    keeps_proportions: bool = False
    """Whether things far narrower than a voxel fill it only in part, and rods are slimmed."""
    cascades: Cascades | None = None
    """None for one size everywhere."""
    shape: Shape = "cube"
    gap: float = 0
    """The share of a cell's edge that its shape leaves empty."""

    def shape_number(self, override: Shape | None) -> int:
        """Returns the kernels' number for a shape: 0 for a cube that fills its cell."""
        shape = override or self.shape
        return 0 if shape == "cube" and not self.gap else SHAPES.index(shape) + 1

    @property
    def allows_insets(self) -> bool:
        """Whether meshes may be slimmed.

        Thin coverage would lose a slimmed wire, and a ray from a triangle must find a voxel.
        """
        return self.keeps_proportions and not self.thin and not self.shows_meshes

    @property
    def normal_error(self) -> float:
        """The error allowed in a normal, in degrees; 180 for no normals."""
        if self.structure != "octree" and not self.needs_normals:
            return 180
        return DAG_NORMAL_ERROR if self.structure == "dag" else 0
