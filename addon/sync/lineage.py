"""The settings that objects inherit. Each chain of parents is walked once."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from vox_backend.voxels.reveal import Reveal

from ..settings.objects import INHERITED_SETTINGS
from ..timeline.motion import is_animated


@dataclass(frozen=True, eq=False)
class FamilyReveal:
    """A parent's Reveal, which applies to the parent and all its descendants."""

    reveal: Reveal
    to_world: np.ndarray
    owner: int
    """The parent's session_uid."""


@dataclass(frozen=True)
class Inherited:
    """An object's settings, with its parents' where it has chosen none."""

    root_name: str = ""
    family_reveal: FamilyReveal | None = field(default=None, compare=False)
    voxelize: bool = True
    voxel_size: float = 0
    shape: str = "SCENE"
    grid: str = "WORLD"
    motion: str = "AUTO"
    solid: bool = False


class Lineage:
    """A cache of inherited settings for one pass over a depsgraph.

    It takes evaluated objects, as their settings can be keyed.
    """

    def __init__(self) -> None:
        self._inherited: dict[int, Inherited] = {}
        self._moves: dict[int, bool] = {}

    def of(self, b_object: Any) -> Inherited:
        b_chain = []
        while b_object and b_object.original.session_uid not in self._inherited:
            b_chain.append(b_object)
            b_object = b_object.parent
        inherited = self._inherited[b_object.original.session_uid] if b_object else Inherited()
        for b_link in reversed(b_chain):
            inherited = self._inherited[b_link.original.session_uid] = _overridden(
                inherited, b_link
            )
        return inherited

    def is_animated(self, b_object: Any) -> bool:
        return is_animated(b_object, self._moves)


def _overridden(above: Inherited, b_object: Any) -> Inherited:
    settings, root_name = b_object.voxlume, above.root_name or b_object.original.name
    if not (chosen := settings.keys()):
        return replace(above, root_name=root_name)
    overrides = {name: getattr(settings, name) for name in INHERITED_SETTINGS if name in chosen}
    if "reveal" in chosen:
        reveal = read_reveal(settings)
        place = np.array(b_object.matrix_world), b_object.original.session_uid
        overrides["family_reveal"] = reveal and FamilyReveal(reveal, *place)
    return replace(above, root_name=root_name, **overrides)


def read_reveal(settings: Any) -> Reveal | None:
    if settings.reveal >= 1:
        return None
    order, point = settings.reveal_order.lower(), settings.reveal_point[:]
    return Reveal(settings.reveal, order, settings.reveal_reverse, point)
