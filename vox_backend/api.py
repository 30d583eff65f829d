"""The public functions: they check their arguments and call the backend."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .base.errors import VoxlumeError
from .base.validation import as_array, one_of
from .description.mesh import Mesh
from .description.settings import DEFAULT_MEMORY_LIMIT_MB
from .description.structure import STRUCTURES
from .devices.base import Device
from .formats.asset import NamedCells, VoxelAsset
from .formats.by_suffix import read_frames, write_frames
from .runtime.selection import get_device, on_device
from .structures.standalone import Tree
from .voxelizer.placed_mesh import PlacedMesh
from .voxelizer.plain import voxelize_plain
from .voxelizer.uploaded_mesh import upload_mesh
from .voxels.attributes import NO_NORMAL, pack_colors
from .voxels.grid import CELL_LIMIT, Grid
from .voxels.leaves import Leaves, leaves_from_cells


class Voxels:
    """Filled cells of a grid. Made by `voxelize` or `Voxels.from_coords`, and never changed."""

    def __init__(self, leaves: Leaves, named: tuple[NamedCells, ...] = ()) -> None:
        self._leaves, self._named = leaves, named

    @classmethod
    def from_coords(
        cls,
        coords: Any,
        colors: Any = None,
        voxel_size: float = 1.0,
        origin: Any = (0, 0, 0),
        *,
        device: str = "auto",
    ) -> "Voxels":
        """Makes voxels from (n, 3) cell indices in any order, and (n, 3) or (3,) sRGB bytes.

        A cell that is listed twice becomes one voxel, with one of its colours.
        """
        grid, chosen = Grid.checked(voxel_size, origin), get_device(device)
        cells = as_array("coords", coords, (None, 3), np.int32)
        if len(cells) and (cells.min() < -CELL_LIMIT or cells.max() > CELL_LIMIT):
            raise VoxlumeError(f"coords must lie within {CELL_LIMIT:,} cells of the origin")
        attributes = None
        if colors is not None:
            packed = pack_colors(np.broadcast_to(_as_colors(colors, len(cells)), cells.shape))
            attributes = chosen.upload(packed | np.uint64(NO_NORMAL))
        with chosen.in_use():
            return cls(leaves_from_cells(chosen, grid, chosen.upload(cells), attributes))

    @property
    def voxel_size(self) -> float:
        return self._leaves.grid.voxel_size

    @property
    def origin(self) -> tuple[float, ...]:
        return self._leaves.grid.origin

    def __len__(self) -> int:
        return self._leaves.count

    def __repr__(self) -> str:
        return f"<Voxels: {len(self):,} of size {self.voxel_size:g}>"

    def coords(self) -> np.ndarray:
        """(n, 3) int32 cell indices."""
        return self._leaves.coords()

    def colors(self) -> np.ndarray:
        """(n, 3) uint8 sRGB, in the order of `coords`."""
        return self._leaves.colors()

    def normals(self) -> np.ndarray:
        """(n, 3) float32 unit normals, in the order of `coords`; zero where a voxel has none."""
        return self._leaves.normals()


def voxelize(
    vertices: Any,
    triangles: Any,
    voxel_size: float,
    origin: Any = (0, 0, 0),
    coverage: str = "conservative",
    solid: bool = False,
    device: str = "auto",
    *,
    colors: Any = None,
    normals: bool = False,
    memory_limit_mb: float = DEFAULT_MEMORY_LIMIT_MB,
) -> Voxels:
    """The voxels of a mesh: (n, 3) `vertices`, and (m, 3) indices into them.

    `colors` gives sRGB bytes, (3,) for the mesh or (n, 3) for its vertices. With `colors` or
    `normals`, each voxel stores a colour and a normal; otherwise only occupancy is computed.
    """
    grid = Grid.checked(voxel_size, origin)
    thin = one_of("coverage", coverage, ("conservative", "thin")) == "thin"
    mesh = Mesh("mesh", as_array("vertices", vertices, (None, 3), np.float64), triangles)
    if colors is not None:
        colors = _as_colors(colors, len(mesh.vertices))

    def work(chosen: Device) -> Leaves:
        placed = PlacedMesh(upload_mesh(chosen, mesh), np.eye(4)[None], grid)
        with chosen.within_memory(memory_limit_mb) as limit:
            return voxelize_plain(
                placed,
                thin=thin,
                solid=solid,
                colors=colors,
                normals=normals,
                memory_limit_mb=limit,
            )

    return Voxels(on_device(work, device, None))


def build(voxels: Voxels, structure: str = "octree") -> Tree:
    """A structure that answers ray queries, on the device that holds `voxels`."""
    kind = one_of("structure", structure, STRUCTURES)
    if not isinstance(voxels, Voxels):
        raise VoxlumeError(f"build needs Voxels, not {type(voxels).__name__}")
    with voxels._leaves.device.in_use():
        return Tree(voxels._leaves, kind)


def save(path: str | os.PathLike[str], voxels: Voxels) -> None:
    """Writes .vxlm, .vox, .binvox, .schem or .litematic, by the suffix, and only ever whole."""
    if not isinstance(voxels, Voxels):
        raise VoxlumeError(f"save needs Voxels, not {type(voxels).__name__}")
    write_frames(_as_path(path), [replace(VoxelAsset.plain(voxels._leaves), named=voxels._named)])


def load(
    path: str | os.PathLike[str],
    frame: int = 0,
    *,
    device: str = "auto",
    memory_limit_mb: float = DEFAULT_MEMORY_LIMIT_MB,
) -> Voxels:
    """The voxels of a .vxlm, .vox, .binvox or Minecraft file on a frame, without materials."""
    if not isinstance(frame, int | np.integer):
        raise VoxlumeError(f"frame must be a whole number, not {frame!r}")
    chosen = get_device(device)
    (asset,) = read_frames(_as_path(path), [int(frame)], memory_limit_mb)
    leaves = asset.without_materials()
    arrays = (chosen.upload(array) for array in (leaves.keys, leaves.masks, leaves.attributes))
    return Voxels(Leaves(chosen, leaves.grid, *arrays), asset.named)


def _as_path(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise VoxlumeError(f"path must be the name of a file, not {path!r}")
    return Path(path)


def _as_colors(colors: Any, count: int) -> np.ndarray:
    is_single = np.ndim(np.asarray(colors, object)) == 1 and len(colors) > 0
    return as_array("colors", colors, (3,) if is_single else (count, 3), np.uint8)
