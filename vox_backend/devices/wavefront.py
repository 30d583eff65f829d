"""The loop of the path tracer on CUDA. kernels/integrator/wavefront.h describes its pool."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..base.progress import checkpoint
from ..kernels.source import constant, pack, variant_for
from .base import Device

_COUNT_BITS = constant("LIST_COUNT_BITS")
_MOST_SLOTS = (1 << _COUNT_BITS) - 1


def run_wavefront(
    device: Device,
    start: Callable[[str, np.ndarray, range], None],
    most_slots: int,
    features: int,
    count: int,
    paths: Mapping[str, Any],
) -> bool:
    """Traces `count` items of a `RenderPaths` struct. Each round takes all paths one vertex on.

    Returns whether they have ended, as they always do on a card that works.
    """
    xp, turns = device.xp, -(-count // min(most_slots, _MOST_SLOTS))
    size = -(-count // turns)  # All slots then have about as many items.
    pool = {
        "states": xp.empty(size * constant("SLOT_WORDS"), np.uint32),
        "statuses": xp.zeros(size, np.int32),
        "lists": xp.empty(3 * size, np.int32),
        "counts": (counts := xp.zeros(1, np.uint64)),
        "size": size,
        "item_count": count,
    }
    listing = pack("ListPaths", {"pool": pool}, device.address_of)
    staging = pack("RunStage", {"paths": paths, "pool": pool}, device.address_of)

    def run(stage: str, first: int, stop: int) -> None:
        start(variant_for(stage, features), staging, range(first, stop))

    longest = paths["max_bounces"] + constant("MAX_CROSSINGS")
    for _ in range(turns * paths["sample_count"] * longest + 2):
        checkpoint()
        start("list_paths", listing, range(-(-size // constant("SLOTS_PER_LISTER"))))
        if not (lengths := int(device.download(counts)[0])):
            return True
        new, old, shadows = (lengths >> i * _COUNT_BITS & _MOST_SLOTS for i in range(3))
        run("shadow_stage", 2 * size, 2 * size + shadows)
        if paths["cache"]["starts"] is None:
            run("camera_stage", size - new, size)
        else:
            run("record_stage", size - new, size)
            run("shadow_stage", size - new, size)
        run("intersect_stage", size - new, size + old)
        run("shade_stage", size - new, size + old)
        counts.fill(0)
    return False
