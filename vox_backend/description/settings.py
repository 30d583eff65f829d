"""How a scene becomes voxels."""

from dataclasses import dataclass, field

import numpy as np

from ..voxels.attributes import DAG_NORMAL_ERROR
from .cascades import Cascades
from .rest import Rests
from .structure import Structure
from .style import SHAPES, Shape, VoxelStyle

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
    has_mesh_gloss: bool = False
    """Whether shiny materials need them all the same."""
    shows_meshes: bool = False
    """Whether the camera sees the triangles."""
    cache_mb: float = DEFAULT_CACHE_MB
    """The memory for the loaded part of all brickmaps."""
    palette_size: int = 0
    """The most base colours to show; 0 for no limit."""
    keeps_proportions: bool = False
    """Whether bodies have their true size, and what is far narrower than a voxel fills part."""
    cascades: Cascades | None = None
    """None for one size everywhere."""
    attaches: bool = False
    """Whether what moves keeps its voxels."""
    is_fitted: bool = False
    """Whether the size was not given, so that a mesh that is made of cubes may keep its own."""
    rests: Rests = field(default_factory=Rests)
    """A body that has none is built as this frame shows it."""
    palette: tuple[tuple[int, ...], ...] = ()
    """The sRGB bytes that were chosen for all frames; none to choose `palette_size` anew."""
    dither: float = 0
    """From 0 to 1: how far voxels mix the palette's colours, to come nearer to their own."""
    shape: Shape = "cube"
    gap: float = 0
    """The share of a cell's edge that its shape leaves empty."""

    def shape_number(self, override: Shape | None) -> int:
        """Returns the kernels' number for a shape: 0 for a cube that fills its cell."""
        shape = override or self.shape
        return 0 if shape == "cube" and not self.gap else SHAPES.index(shape) + 1

    def voxel_size_of(self, style: VoxelStyle, bounds: np.ndarray) -> float:
        """The size of the finest voxels that an object with these (2, 3) bounds gets."""
        if style.voxel_size or not self.cascades:
            return style.voxel_size or self.voxel_size
        return float(self.voxel_size * 2.0 ** np.min(self.cascades.levels(bounds[None])))

    @property
    def has_true_surface(self) -> bool:
        """Whether each triangle fills cells by the rule that suits it, and not by `thin`.

        A ray that enters glass from a triangle must find a voxel there.
        """
        return self.keeps_proportions and not self.thin and not self.shows_meshes

    @property
    def normal_error(self) -> float:
        """The error allowed in a normal, in degrees; 180 for no normals."""
        if self.structure != "octree" and not self.needs_normals:
            return 180
        return DAG_NORMAL_ERROR if self.structure == "dag" else 0
