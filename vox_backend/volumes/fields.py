"""Where the samples of a volume come from."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.fingerprint import fingerprint
from ..description.field import Field, Samples
from ..description.mesh import Mesh
from ..devices.cpu import host
from ..voxelizer.placed_mesh import PlacedMesh
from ..voxelizer.plain import voxelize_plain
from ..voxelizer.uploaded_mesh import upload_mesh
from ..voxels.grid import Grid

INSIDE = "inside"
"""The only grid of a mesh: 1 within it."""


def lattice_in(box: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """`to_object` for cells that fill a (2, 3) box."""
    sizes = (box[1] - box[0]) / shape
    matrix = np.diag([*sizes, 1.0])
    matrix[:3, 3] = box[0] + sizes / 2
    return matrix


def shape_for(box: np.ndarray, resolution: int) -> np.ndarray:
    sides = box[1] - box[0]
    return np.maximum(np.rint(sides / sides.max() * resolution), 1).astype(np.int64)


@dataclass(frozen=True, eq=False)
class DenseField(Field, Samples):
    """Arrays of one shape that fill a (2, 3) box."""

    grids: Mapping[str, np.ndarray]
    box: np.ndarray

    def __post_init__(self) -> None:
        shape = np.array(next(iter(self.grids.values())).shape[:3], np.int64)
        facts = {"names": tuple(self.grids), "bounds": np.array([0 * shape, shape])}
        self.__dict__.update(facts, to_object=lattice_in(self.box, shape))

    @cached_property
    def digest(self) -> bytes:
        return fingerprint(sorted(self.grids.items()), self.box)

    def open(self, grid_names: frozenset[str]) -> Samples:
        return self

    def read(self, name: str, low: np.ndarray, shape: np.ndarray) -> np.ndarray:
        return np.asarray(self.grids[name][tuple(map(slice, low, low + shape))], np.float32)


@dataclass(frozen=True)
class Smoke:
    """Stromberg's octave noise. The original has 8 octaves of persistence 1, without falloff."""

    resolution: int = 96
    scale: float = 2.5
    """Cycles of the first octave along the longest side."""
    threshold: float = 0.15
    seed: int = 0
    octaves: int = 5
    persistence: float = 0.55
    falloff: float = 0.4
    offset: tuple[float, ...] = (0, 0, 0)


class SmokeField(Field, Samples):
    """A grid named density, from 0 to 1, in a (2, 3) box. Its cells are cubes at that `scale`."""

    names = ("density",)

    def __init__(self, smoke: Smoke, box: np.ndarray, scale: np.ndarray) -> None:
        self._smoke, self._shape = smoke, shape_for(box * scale, smoke.resolution)
        sides = np.ptp(box, axis=0) * scale
        self._frequency = np.round(sides / sides.max(), 4) * smoke.scale
        self.bounds = np.array([0 * self._shape, self._shape])
        self.to_object = lattice_in(box, self._shape)

    @cached_property
    def digest(self) -> bytes:
        return fingerprint(self._smoke, self._frequency, self.bounds, self.to_object)

    def open(self, grid_names: frozenset[str]) -> Samples:
        return self

    def read(self, name: str, low: np.ndarray, shape: np.ndarray) -> np.ndarray:
        smoke, samples = self._smoke, np.empty(shape, np.float32)
        controls = ("offset", "octaves", "persistence", "threshold", "falloff")
        host().launch(
            "smoke_noise",
            int(shape[0] * shape[1]),
            low=low,
            shape=shape,
            resolution=self._shape,
            frequency=self._frequency,
            seed=smoke.seed & 0xFFFFFFFF,
            samples=samples,
            **{name: getattr(smoke, name) for name in controls},
        )
        return samples


@dataclass(frozen=True, eq=False)
class MeshField(Field):
    """The inside of a mesh. The cells fit its bounds, so a box is exact at any resolution."""

    mesh: Mesh
    resolution: int

    @cached_property
    def digest(self) -> bytes:
        return fingerprint(self.mesh.digest, self.resolution)

    def open(self, grid_names: frozenset[str]) -> Samples:
        mesh = upload_mesh(host(), self.mesh)
        box = mesh.bounds
        if not np.ptp(box, axis=0).min() > 0:
            return DenseField({INSIDE: np.zeros((1, 1, 1))}, np.array([(0, 0, 0), (1, 1, 1)]))
        shape = shape_for(box, self.resolution)
        to_cells = np.diag([*(shape / np.ptp(box, axis=0)), 1])
        to_cells[:3, 3] = -to_cells[:3, :3] @ box[0]
        placed = PlacedMesh(mesh, to_cells[None], Grid(1.0))
        cells = voxelize_plain(placed, thin=True, solid=True, colors=None, normals=False).coords()
        inside = np.zeros(shape, np.uint8)
        inside[tuple(np.clip(cells, 0, shape - 1).T)] = 1
        return DenseField({INSIDE: inside}, box)
