"""The table of world grids after the first. kernels/trace/outer_grids.h reads it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base.geometry import enclosing_box
from ..devices.base import Device, new_records
from .accel import Accel

MOST_OUTER_GRIDS = 31
_OUTWARD = np.array([[-1], [1]], float)


def outer_grid_arguments(
    device: Device, grids: Sequence[tuple[Accel, np.ndarray | None]]
) -> dict[str, Any]:
    """The `OuterGrids` struct. Each accel comes with the (2, 3) cells of its hole, or None."""
    if not grids:
        return {"grids": None, "bounds": np.zeros(6), "count": 0}
    records = new_records("OuterGrid", len(grids))
    for record, (accel, hole) in zip(records, grids, strict=True):
        size, origin = accel.grid.voxel_size, accel.grid.origin
        # The margins are for rounding to float32.
        record["bounds"] = ((accel.bounds + _OUTWARD / 4) * size + origin).ravel()
        if hole is not None:
            record["hole"] = ((hole - _OUTWARD / 4) * size + origin).ravel()
            record["hole_low"], record["hole_high"] = hole - accel.root_cell
    bounds = enclosing_box(records["bounds"].reshape(-1, 2, 3)).ravel()
    return {"grids": device.upload_records(records), "bounds": bounds, "count": len(grids)}
