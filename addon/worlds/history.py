"""Writes a part's list of edits.

Blender copies that list whenever the mesh changes. So that it stays short, every sixteen strokes
become one entry, every sixteen of those one again, and so on.
"""

import base64
from typing import Any

import numpy as np

from vox_backend.base.fingerprint import fingerprint
from vox_backend.worlds.edits import Dabs, Stamp, joined
from vox_backend.worlds.file import pack_world

from .parts import set_values, values_of
from .properties import WORLD_VERSION
from .reading import read_edit

_BUNDLE = 16


def count_edits(b_part: Any) -> int:
    return sum(_BUNDLE**b_edit.rank for b_edit in b_part.edits)


def new_edit(b_part: Any) -> int:
    """Bundles any full run of strokes, and returns the index at which to write the next edit."""
    b_edits = b_part.edits
    while len(last := b_edits[-_BUNDLE:]) == _BUNDLE and _can_bundle(last):
        (dabs,), rank = joined([read_edit(b_edit) for b_edit in last]), last[0].rank
        assert isinstance(dabs, Dabs)
        for _ in last:
            b_edits.remove(len(b_edits) - 1)
        _write(b_part, len(b_edits), dabs.table().tobytes(), shape="DABS", rank=rank + 1)
    return len(b_edits)


def _can_bundle(b_edits: list[Any]) -> bool:
    return all(b_edit.shape != "STAMP" and b_edit.rank == b_edits[0].rank for b_edit in b_edits)


def write_stroke(b_part: Any, index: int, centres: np.ndarray, **brush: Any) -> None:
    """Writes a stroke at `index`. `brush` has a mode, a shape, a radius and a packed colour."""
    Dabs.along(centres, "add", False, brush["radius"], 0)  # Refuses what could not be read.
    _write(b_part, index, centres.astype("<i4").tobytes(), **brush)


def add_stamp(b_part: Any, data: bytes, mode: str) -> None:
    _write(b_part, new_edit(b_part), data, mode=mode, shape="STAMP", has_finishes=True)


def add_carving(b_part: Any, stamp: Stamp) -> None:
    add_stamp(b_part, pack_world(stamp.voxels), stamp.mode.upper())


def keep_last(b_part: Any, steps: int) -> None:
    """Drops all but the last `steps` dabs and stamps."""
    b_edits = b_part.edits
    surplus = sum(len(read_edit(b_edit)) for b_edit in b_edits) - steps
    while surplus > 0:
        first = read_edit(b_edits[0])
        if isinstance(first, Dabs) and surplus < len(first):
            _write(b_part, 0, first.table()[surplus:].tobytes(), shape="DABS")
        else:
            b_edits.remove(0)
        surplus -= len(first)


def bundle_all(b_part: Any) -> None:
    """Bundles a list of single strokes, as version 1 stored them."""
    if len(b_part.edits) > _BUNDLE:
        entries = [values_of(b_edit, b_edit) for b_edit in b_part.edits]
        for b_edit in b_part.edits:
            read_edit(b_edit)  # If an edit is damaged, the list stays as it is.
        b_part.edits.clear()
        for values in entries:
            new_edit(b_part)
            set_values(b_edit := b_part.edits.add(), values, b_edit)


def encoded(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _write(b_part: Any, index: int, data: bytes, **values: Any) -> None:
    b_edit = b_part.edits[index] if index < len(b_part.edits) else b_part.edits.add()
    b_edit.data = encoded(data)
    b_edit.name = fingerprint(np.frombuffer(data, np.uint8), sorted(values.items())).hex()
    for name, value in values.items():
        setattr(b_edit, name, value)
    b_part.version = WORLD_VERSION
