"""Meshes on the device, with the measures that a memory estimate needs."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..description.mesh import Mesh
from ..devices.base import Array, Device, new_records
from ..kernels.source import dtype_of
from ..progress import warn
from ..voxels.runs import host_starts

_BLOCK_SIZE = 512
_POINTERS = ("vertices", "triangles", "corner_normals", "slots")


@dataclass(eq=False)
class UploadedMesh:
    """Kept while the mesh only moves, so that a rigid motion uploads one matrix."""

    device: Device
    mesh: Mesh
    measures: np.ndarray = field(init=False)
    """(11,) the floats of `MeshMeasures`, in object space."""
    usable: np.ndarray | None = None
    """int32: the triangles that are finite and have an area. None if all do."""
    usable_count: int = 0

    def __post_init__(self) -> None:
        self._uploads: dict[int, tuple[np.ndarray, Array, int]] = {}
        mesh = self.mesh
        self.pointers = (
            self.address_of(mesh.vertices, np.float64),
            self.address_of(mesh.triangles, np.int32),
            self.address_of(mesh.corner_normals, np.float32),
            self.address_of(mesh.slots, np.int32),
        )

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
        """(2, 3), of the usable triangles."""
        return self.measures[5:].reshape(2, 3)

    def warn_of_skipped_triangles(self, name: str) -> None:
        if count := len(self.mesh.triangles) - self.usable_count:
            warn(
                f'"{name}": skipped {count:,} degenerate or non-finite triangle{"s" * (count > 1)}'
            )

    @cached_property
    def volume(self) -> float:
        """Exact for a closed mesh whose faces point outward; never more than its bounds hold."""
        centred = self.mesh.vertices - self.bounds.mean(axis=0)
        a, b, c = centred[self.mesh.triangles[self.usable_triangles].T]
        signed = float(np.einsum("ij,ij->", a, np.cross(b, c))) / 6
        return min(abs(signed), float(np.prod(np.ptp(self.bounds, axis=0))))


def upload_mesh(device: Device, mesh: Mesh) -> UploadedMesh:
    return upload_meshes(device, [mesh])[0]


def upload_meshes(device: Device, meshes: Sequence[Mesh]) -> list[UploadedMesh]:
    """They are measured together."""
    uploaded = [UploadedMesh(device, mesh) for mesh in meshes]
    measures = _measure(device, uploaded, None) if uploaded else np.empty((0, 11))
    measures[measures[:, 4] == 0] = 0
    for mesh, row, count in zip(uploaded, measures, measures[:, 4].tolist(), strict=True):
        mesh.measures, mesh.usable_count = row, int(count)
        if count < len(mesh.mesh.triangles):
            is_usable = device.xp.empty(len(mesh.mesh.triangles), np.uint8)
            _measure(device, [mesh], is_usable)
            mesh.usable = np.flatnonzero(device.download(is_usable)).astype(np.int32)
    return uploaded


def part_records(meshes: Sequence[UploadedMesh]) -> np.ndarray:
    """A `MeshPart` with all triangles of each."""
    records = new_records("MeshPart", len(meshes))
    rows = [(*m.pointers, len(m.mesh.vertices), len(m.mesh.triangles)) for m in meshes]
    names = *_POINTERS, "vertex_count", "selection_count"
    for name, column in zip(names, np.array(rows, np.uint64).T, strict=True):
        records[name] = column
    return records


def _measure(device: Device, meshes: Sequence[UploadedMesh], is_usable: Array | None) -> np.ndarray:
    records = part_records(meshes)
    starts = host_starts(records["selection_count"] // _BLOCK_SIZE + 1)
    blocks = device.xp.empty((int(starts[-1]), dtype_of("MeshMeasures").itemsize // 4), np.uint32)
    device.launch(
        "measure_meshes",
        len(blocks),
        meshes=device.upload_records(records),
        block_starts=device.upload(starts, np.int32),
        mesh_count=len(meshes),
        block_size=_BLOCK_SIZE,
        measures=blocks,
        is_usable=is_usable,
    )
    columns = np.split(device.download(blocks).view(np.float64), [5, 8], axis=1)
    folds: list[np.ufunc] = [np.add, np.minimum, np.maximum]
    return np.hstack([f.reduceat(c, starts[:-1]) for f, c in zip(folds, columns, strict=True)])
