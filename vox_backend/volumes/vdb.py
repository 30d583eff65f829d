"""The grids of a .vdb file, through OpenVDB's own Python module."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..base.errors import VoxlumeError
from ..base.fingerprint import fingerprint
from ..base.geometry import enclosing_box, transformed_boxes
from ..description.field import Field, Samples
from ..description.mesh import Mesh

_CHANNELS = {"float": (), "double": (), "half": (), "vec3s": (3,), "vec3d": (3,)}


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # OpenVDB raises many types for a damaged file.
        raise VoxlumeError(f"{path} cannot be read: {error}") from None


def _headers(openvdb: Any, path: Path) -> list[Any]:
    """The grids that hold real numbers, without their values."""
    with _reading(path):
        return [g for g in openvdb.readAllGridMetadata(str(path)) if g.valueTypeName in _CHANNELS]


def read_grids(openvdb: Any, path: Path, grid_names: frozenset[str] | None = None) -> list[Any]:
    """Reads the named grids or, if the file has none of them, all that hold real numbers."""
    names = dict.fromkeys(grid.name for grid in _headers(openvdb, path))
    chosen = [name for name in names if grid_names and name in grid_names] or list(names)
    with _reading(path):
        return [openvdb.read(str(path), name) for name in chosen]


def is_level_set(grid: Any) -> bool:
    """Whether a grid holds distances to a surface, which are negative inside."""
    return bool(grid.metadata.get("class") == "level set")


class VdbField(Field):
    """Grids of OpenVDB: fog to sample, level sets, or both."""

    @property
    @abstractmethod
    def headers(self) -> list[Any]:
        """Its grids, which may lack their values."""

    @abstractmethod
    def read(self, grid_names: frozenset[str]) -> list[Any]:
        """Returns the named grids or, if it has none of them, all."""

    @property
    def is_only_level_sets(self) -> bool:
        return bool(self.headers) and all(map(is_level_set, self.headers))

    def open(self, grid_names: frozenset[str]) -> Samples:
        return VdbSamples([grid for grid in self.read(grid_names) if not is_level_set(grid)])

    def surface(self, name: str) -> Mesh | None:
        """The closed surface of its first level set, if it has one."""
        if not (names := [grid.name for grid in self.headers if is_level_set(grid)]):
            return None
        grid = self.read(frozenset(names[:1]))[0]
        points, quads = grid.convertToQuads(0.0)
        # OpenVDB's quads run clockwise.
        return Mesh(
            name, np.array(points), quads[:, [2, 1, 0, 3, 2, 0]].reshape(-1, 3).astype(np.int32)
        )


@dataclass(frozen=True, eq=False)
class VdbFile(VdbField):
    openvdb: Any
    path: Path
    version: Any
    """Anything whose `repr` changes with the file."""

    @cached_property
    def digest(self) -> bytes:
        return fingerprint(str(self.path), self.version)

    @cached_property
    def headers(self) -> list[Any]:
        return _headers(self.openvdb, self.path)

    def read(self, grid_names: frozenset[str]) -> list[Any]:
        return read_grids(self.openvdb, self.path, grid_names)


@dataclass(frozen=True, eq=False)
class VdbGrids(VdbField):
    """Grids that have been read already."""

    grids: list[Any]
    content_hash: bytes

    @property
    def digest(self) -> bytes:
        return self.content_hash

    @property
    def headers(self) -> list[Any]:
        return self.grids

    def read(self, grid_names: frozenset[str]) -> list[Any]:
        return [grid for grid in self.grids if grid.name in grid_names] or self.grids


def _matrix_of(grid: Any) -> np.ndarray:
    if not grid.transform.isLinear:
        raise VoxlumeError(f'grid "{grid.name}" is shaped as a frustum, which is not supported')
    origin, *ends = (
        grid.transform.indexToWorld(tuple(index)) for index in np.eye(4, 3, -1).tolist()
    )
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = (np.array(ends) - origin).T, origin
    return matrix


class VdbSamples(Samples):
    """Grids on the lattice of the finest. One on another lattice is read at its nearest sample."""

    def __init__(self, grids: list[Any]) -> None:
        self._grids, self.names = {grid.name: grid for grid in grids}, tuple(g.name for g in grids)
        matrices = {grid.name: _matrix_of(grid) for grid in grids}
        self.to_object = min(
            matrices.values(), key=lambda m: abs(np.linalg.det(m)), default=np.eye(4)
        )
        self._to_grid_index = {
            name: np.linalg.solve(m, self.to_object) for name, m in matrices.items()
        }
        boxes = [
            transformed_boxes(
                np.array(grid.evalActiveVoxelBoundingBox(), np.int64)
                + np.array([[-0.499], [0.499]]),
                np.linalg.inv(self._to_grid_index[grid.name])[None],
            )[0]
            for grid in grids
            if grid.activeVoxelCount()
        ]
        self.bounds = np.zeros((2, 3), np.int64)
        if boxes:
            low, high = enclosing_box(np.array(boxes))
            self.bounds[:] = np.ceil(low), np.floor(high) + 1

    def read(self, name: str, low: np.ndarray, shape: np.ndarray) -> np.ndarray:
        matrix = self._to_grid_index[name]
        if np.allclose(matrix, np.eye(4), atol=1e-6):
            return self._copy(name, low, shape)
        indices = np.indices(tuple(shape), dtype=np.int64).reshape(3, -1) + low[:, None]
        nearest = np.rint(np.einsum("ij,jn->in", matrix[:3, :3], indices) + matrix[:3, 3:]).astype(
            np.int64
        )
        values = self._copy(name, nearest.min(axis=1), np.ptp(nearest, axis=1) + 1)
        return values[tuple(nearest - nearest.min(axis=1, keepdims=True))].reshape(
            *shape, *values.shape[3:]
        )

    def _copy(self, name: str, low: np.ndarray, shape: np.ndarray) -> np.ndarray:
        grid = self._grids[name]
        dtype = np.float64 if grid.valueTypeName in ("double", "vec3d") else np.float32
        values = np.zeros((*shape, *_CHANNELS[grid.valueTypeName]), dtype)
        grid.copyToArray(values, ijk=tuple(low.tolist()))
        with np.errstate(over="ignore"):
            return values.astype(np.float32, copy=False)
