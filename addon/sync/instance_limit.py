"""Refuses too many instances before they are read, which would take minutes and gigabytes."""

from collections import Counter
from itertools import count, islice
from typing import Any

from vox_backend.bodies.budget import check_instances

from ..timeline.motion import is_animated
from . import voxel_objects

_STRIDE = 1000


def check_instance_count(depsgraph: Any) -> None:
    """Estimates the instances from a sample, and raises if there are too many.

    Only instances with their own grid count, as the others merge.
    """
    sampled: Counter[str | None] = Counter()
    rows, attaches = count(), depsgraph.scene.voxlume.attach
    for b_item, _ in islice(
        zip(depsgraph.object_instances, rows, strict=False), _STRIDE // 2, None, _STRIDE
    ):
        is_placed = b_item.show_self and _has_own_grid(b_item.object, b_item.parent, attaches)
        sampled[b_item.object.original.name_full if is_placed else None] += 1
    # Objects that are no instance, such as lamps and instancers, are too few to be sampled.
    instances = next(rows) - len(depsgraph.objects)
    check_instances(
        [(instances * n // sampled.total(), name) for name, n in sampled.items() if name]
    )


def _has_own_grid(b_object: Any, b_parent: Any, attaches: bool) -> bool:
    if b_object.type != "MESH":
        return bool(b_object.type == "VOLUME")
    b_owners = [b_owner.original for b_owner in (b_object, b_parent) if b_owner]
    grids = {b_owner.voxlume.grid for b_owner in b_owners}
    is_asked = "OBJECT" in grids or (
        attaches and grids == {"AUTO"} and any(map(is_animated, b_owners))
    )
    return is_asked or voxel_objects.has_voxels(b_object, b_parent)
