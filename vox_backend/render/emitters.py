"""The glowing voxels of a body, listed so that they can be sampled as a light."""

from dataclasses import dataclass

import numpy as np

from ..devices.base import Array, new_records
from ..voxels.attributes import MATERIAL_SHIFT
from ..voxels.grid import Grid
from ..voxels.leaves import Leaves


@dataclass(frozen=True, eq=False)
class Emitters:
    grid: Grid
    cells: np.ndarray
    """(n, 3) int32."""
    radiances: np.ndarray
    """(n, 3) float32."""
    priorities: np.ndarray
    """(n,) int32, of their materials."""

    def subset(self, keep: np.ndarray) -> "Emitters":
        return Emitters(self.grid, self.cells[keep], self.radiances[keep], self.priorities[keep])

    def records(self) -> tuple[np.ndarray, float]:
        """`Emitter` records, and the sum of all radiances."""
        records = new_records("Emitter", len(self.cells))
        running = np.cumsum(self.radiances.sum(axis=1), dtype=np.float64)
        records["cell"], records["radiance"] = self.cells, self.radiances
        records["cdf"] = running / running[-1]
        return records, float(running[-1])


def find_emitters(leaves: Leaves, material_rows: np.ndarray) -> Emitters | None:
    device = leaves.device
    radiances = material_rows["emission"] * material_rows["alpha"][:, None]
    if not radiances.any():
        return None
    attributes: Array = leaves.attributes
    rows = (attributes >> np.uint64(MATERIAL_SHIFT)).astype(np.int32)
    glows = device.upload(radiances.any(axis=1))[rows]
    rows = device.download(rows[glows])
    if not len(rows):
        return None
    cells = leaves.filtered(glows).coords()
    return Emitters(leaves.grid, cells, radiances[rows], material_rows["priority"][rows])


def without_shared_cells(lists: list[Emitters]) -> list[Emitters]:
    """Where bodies on one grid overlap, only the voxel that is seen may give light."""
    if len(lists) < 2:
        return lists
    cells = np.concatenate([emitters.cells for emitters in lists]).astype(np.int64)
    keys = (cells[:, 0] << 42) + (cells[:, 1] << 21) + cells[:, 2]
    order = np.lexsort((-np.concatenate([emitters.priorities for emitters in lists]), keys))
    keep = np.empty(len(keys), bool)
    keep[order] = np.append(True, np.diff(keys[order]) != 0)
    ends = np.cumsum([len(emitters.cells) for emitters in lists])
    return [e.subset(part) for e, part in zip(lists, np.split(keep, ends[:-1]), strict=True)]
