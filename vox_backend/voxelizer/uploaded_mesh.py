"""Meshes on the device, with the measures that a memory estimate needs."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from struct import Struct
from typing import Any

import numpy as np

from ..base.geometry import transformed
from ..base.progress import warn
from ..description.mesh import Mesh
from ..devices.base import Array, Device, new_records
from ..devices.cpu import CpuDevice, host
from ..kernels.source import dtype_of
from ..voxels.runs import host_starts

BLOCK_SIZE = 512
_ARRAYS = {
    "vertices": np.float64,
    "triangles": np.int32,
    "corner_normals": np.float32,
    "slots": np.int32,
}
_RECORD = Struct("6Q")  # The pointers, and the numbers of vertices and triangles.
_SMALL = 256  # For so few vertices and triangles, a call to upload costs more than the copy.
_PACK_SIZE = 64  # A mesh keeps its whole pack in memory.


@dataclass(frozen=True, eq=False)
class Girths:
    """What keeps a mesh in proportion at one scale. Each is None where it would be all zero."""

    densities: np.ndarray | None = None
    """For each triangle: how much a unit of its area fills a cell, or 0 if it is not narrow."""
    insets: np.ndarray | None = None
    """(vertices, 3) float32, in object space."""
    rules: np.ndarray | None = None
    """uint8: each triangle's `FillRule`."""
    traits: np.ndarray | None = None
    """uint8: the `SHELL_` bits of each triangle's shell. They come with `rules`."""


@dataclass(eq=False)
class UploadedMesh:
    """A mesh on a device. It is kept while it only moves, so a rigid motion uploads one matrix."""

    device: Device
    mesh: Mesh
    measures: np.ndarray = field(init=False)
    """(11,) the floats of `MeshMeasures`, in object space."""
    blocks: np.ndarray = field(init=False)
    """(blocks, 11): the same for each run of triangles, as a coarse index of where they are."""
    usable: np.ndarray | None = None
    """int32: the triangles that are finite and have an area. None if all do."""
    usable_count: int = 0
    girths: dict[tuple[float, ...], Girths] = field(default_factory=dict)
    """What was measured at each scale."""
    pointers: Sequence[int] = ()
    """The addresses of the `_ARRAYS`. Without them, the mesh uploads its own."""
    pack: Sequence[Array] = ()
    """The arrays that given pointers lead into."""

    def __post_init__(self) -> None:
        self._uploads: dict[int, tuple[np.ndarray, Array, int]] = {}
        mesh = self.mesh
        self.pointers = self.pointers or [
            self.address_of(getattr(mesh, name), dtype) for name, dtype in _ARRAYS.items()
        ]
        self.record = _RECORD.pack(*self.pointers, len(mesh.vertices), len(mesh.triangles))

    def address_of(self, values: np.ndarray | None, dtype: Any) -> int:
        """Uploads one of the mesh's arrays on first use. None has the address 0."""
        if values is None:
            return 0
        if id(values) not in self._uploads:  # Holding `values` keeps its id from being reused.
            array = self.device.upload(values, dtype)
            self._uploads[id(values)] = values, array, self.device.address_of(array)
        return self._uploads[id(values)][2]

    @property
    def usable_triangles(self) -> np.ndarray:
        return np.arange(self.usable_count, dtype=np.int32) if self.usable is None else self.usable

    @property
    def bounds(self) -> np.ndarray:
        """The (2, 3) bounds of the usable triangles."""
        return self.measures[5:].reshape(2, 3)

    @property
    def block_boxes(self) -> np.ndarray:
        """The (blocks, 2, 3) bounds. A block without usable triangles has some point as its box."""
        return np.where(self.blocks[:, 4:5] > 0, self.blocks[:, 5:], 0).reshape(-1, 2, 3)

    def by_triangle(self, by_block: np.ndarray) -> np.ndarray:
        return by_block.repeat(BLOCK_SIZE)[: len(self.mesh.triangles)]

    def corners(
        self, triangles: np.ndarray, matrix: np.ndarray, insets: np.ndarray | None = None
    ) -> np.ndarray:
        """Returns the (n, 3, 3) corners of triangles, under a (4, 4) matrix."""
        rows = self.mesh.triangles[triangles].ravel()
        points = self.mesh.vertices[rows].astype(float) + (0 if insets is None else insets[rows])
        return transformed(matrix, points).reshape(-1, 3, 3)

    @cached_property
    def host_copy(self) -> "UploadedMesh":
        """The same mesh on the CPU, with only its pointers set."""
        return UploadedMesh(host(), self.mesh)

    @cached_property
    def _broken_count(self) -> int:
        skipped = np.delete(self.mesh.triangles, self.usable_triangles, axis=0)
        is_finite = np.abs(self.mesh.vertices[skipped].astype(float)) < 1e150
        return int(np.count_nonzero(~is_finite.all(axis=(1, 2))))

    def warn_of_skipped_triangles(self, name: str) -> None:
        """Warns of non-finite triangles. Those of no area are skipped too, but never show."""
        if self.usable is not None and (count := self._broken_count):
            warn(f'"{name}": skipped {count:,} non-finite triangle{"s" * (count > 1)}')

    @cached_property
    def volume(self) -> float:
        """The volume, at most that of the bounds. It is exact for a closed, outward-facing mesh."""
        centred = self.mesh.vertices - self.bounds.mean(axis=0)
        a, b, c = centred[self.mesh.triangles[self.usable_triangles].T]
        signed = float(np.einsum("ij,ij->", a, np.cross(b, c))) / 6
        return min(abs(signed), float(np.prod(np.ptp(self.bounds, axis=0))))


def upload_mesh(device: Device, mesh: Mesh) -> UploadedMesh:
    return upload_meshes(device, [mesh])[0]


def upload_meshes(device: Device, meshes: Sequence[Mesh]) -> list[UploadedMesh]:
    """Uploads meshes, and measures them together."""
    if not meshes:
        return []
    small = [mesh for mesh in meshes if max(len(mesh.vertices), len(mesh.triangles)) <= _SMALL]
    packed = {
        item.mesh: item
        for first in range(0, len(small), _PACK_SIZE)
        for item in _upload_pack(device, small[first : first + _PACK_SIZE])
    }
    uploaded = [packed.get(mesh) or UploadedMesh(device, mesh) for mesh in meshes]
    blocks, starts = _measure(device, uploaded, None)
    folds: list[np.ufunc] = [np.add, np.minimum, np.maximum]
    columns = zip(folds, np.split(blocks, [5, 8], axis=1), strict=True)
    measures = np.hstack([fold.reduceat(column, starts[:-1]) for fold, column in columns])
    measures[measures[:, 4] == 0] = 0
    rows = zip(uploaded, measures, measures[:, 4].tolist(), pairwise(starts.tolist()), strict=True)
    for mesh, row, count, (first, stop) in rows:
        mesh.measures, mesh.blocks, mesh.usable_count = row, blocks[first:stop], int(count)
        if count < len(mesh.mesh.triangles):
            is_usable = device.xp.empty(len(mesh.mesh.triangles), np.uint8)
            _measure(device, [mesh], is_usable)
            mesh.usable = np.flatnonzero(device.download(is_usable)).astype(np.int32)
    return uploaded


def _upload_pack(device: Device, meshes: Sequence[Mesh]) -> list[UploadedMesh]:
    """Uploads meshes with one array for each of the `_ARRAYS`."""
    pack, pointers = [], np.zeros((len(meshes), len(_ARRAYS)), np.int64)
    for column, (name, dtype) in enumerate(_ARRAYS.items()):
        arrays = [getattr(mesh, name) for mesh in meshes]
        if rows := [row for row, array in enumerate(arrays) if array is not None]:
            present = [arrays[row] for row in rows]
            pack.append(device.upload(np.concatenate(present), dtype))
            offsets = host_starts([array.size for array in present])[:-1] * pack[-1].itemsize
            pointers[rows, column] = offsets + device.address_of(pack[-1])
    return [
        UploadedMesh(device, mesh, pointers=row, pack=pack)
        for mesh, row in zip(meshes, pointers.tolist(), strict=True)
    ]


def part_records(meshes: Sequence[UploadedMesh]) -> np.ndarray:
    """Returns a `MeshPart` for each mesh, with all its triangles."""
    records = new_records("MeshPart", len(meshes))
    names = *_ARRAYS, "vertex_count", "selection_count"
    rows = np.frombuffer(b"".join([mesh.record for mesh in meshes]), np.uint64)
    for name, column in zip(names, rows.reshape(-1, len(names)).T, strict=True):
        records[name] = column
    return records


def host_records(meshes: Sequence[UploadedMesh]) -> np.ndarray:
    """Returns `part_records` for kernels that run on the CPU, whichever device has the meshes."""
    return part_records([m if isinstance(m.device, CpuDevice) else m.host_copy for m in meshes])


def _measure(
    device: Device, meshes: Sequence[UploadedMesh], is_usable: Array | None
) -> tuple[np.ndarray, np.ndarray]:
    """The measures of all blocks, and where those of each mesh start."""
    records = part_records(meshes)
    starts = host_starts(records["selection_count"] // BLOCK_SIZE + 1)
    blocks = device.xp.empty((int(starts[-1]), dtype_of("MeshMeasures").itemsize // 4), np.uint32)
    device.launch(
        "measure_meshes",
        len(blocks),
        meshes=device.upload_records(records),
        block_starts=device.upload(starts, np.int32),
        mesh_count=len(meshes),
        block_size=BLOCK_SIZE,
        measures=blocks,
        is_usable=is_usable,
    )
    return device.download(blocks).view(np.float64), starts
