"""The settings that objects inherit. Each chain of parents is walked once."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from mathutils import Matrix

from vox_backend.description.rig import Carrier
from vox_backend.description.style import Shatter
from vox_backend.voxels.reveal import Reveal

from ..blender.versions import has_settings
from ..settings.objects import INHERITED_SETTINGS
from ..timeline.motion import is_animated, moves_in_parent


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
    shatter: Shatter | None = field(default=None, compare=False)
    voxelize: bool = True
    voxel_size: float = 0
    shape: str = "SCENE"
    grid: str = "AUTO"
    step: int = 1
    motion: str = "AUTO"
    solid: bool = False
    points: str = "BALLS"


_DEFAULTS = Inherited()


class Owners(NamedTuple):
    """An evaluated object and its instancer, with what all readers ask about both.

    Each list has an entry for the object, and then one for the instancer if there is one.
    """

    b_object: Any
    b_parent: Any
    """The instancer, or None."""
    b_evaluated: list[Any]
    b_originals: list[Any]
    settings: list[Inherited]
    is_animated: bool


class _Carried(NamedTuple):
    key: Hashable
    """Names the nearest object or bone above that moves by itself; None for the world."""
    matrix: Any
    """From the object's space into that one's."""
    moves: bool


class Lineage:
    """A cache of inherited settings for one pass over a depsgraph.

    It takes evaluated objects, as their settings can be keyed.
    """

    def __init__(self) -> None:
        self._inherited: dict[int, Inherited] = {}
        self._moves: dict[int, bool] = {}
        self._carried: dict[int, _Carried] = {}

    def owners(self, b_object: Any, b_parent: Any) -> Owners:
        b_evaluated = [b_object, b_parent] if b_parent else [b_object]
        b_originals = [b_owner.original for b_owner in b_evaluated]
        settings, moves = [*map(self.of, b_evaluated)], any(map(self.is_animated, b_originals))
        return Owners(b_object, b_parent, b_evaluated, b_originals, settings, moves)

    def of(self, b_object: Any) -> Inherited:
        if known := self._inherited.get(b_object.original.session_uid):
            return known
        b_chain = []
        while b_object and b_object.original.session_uid not in self._inherited:
            b_chain.append(b_object)
            b_object = b_object.parent
        inherited = self._inherited[b_object.original.session_uid] if b_object else _DEFAULTS
        for b_link in reversed(b_chain):
            inherited = self._inherited[b_link.original.session_uid] = _overridden(
                inherited, b_link
            )
        return inherited

    def is_animated(self, b_object: Any) -> bool:
        return is_animated(b_object, self._moves)

    def carried(self, b_object: Any) -> _Carried:
        """How an original object is carried by its parents."""
        b_chain = []
        while b_object and b_object.session_uid not in self._carried:
            b_chain.append(b_object)
            b_object = b_object.parent
        above = self._carried[b_object.session_uid] if b_object else _Carried(None, Matrix(), False)
        for b_link in reversed(b_chain):
            if moves_in_parent(b_link, self._moves) or b_link.constraints:
                above = _Carried(
                    b_link.session_uid, Matrix(), above.moves or self.is_animated(b_link)
                )
            elif not (b_parent := b_link.parent):
                above = _Carried(None, b_link.matrix_basis.copy(), False)
            else:
                if b_link.parent_type == "BONE":
                    above = _Carried(
                        (b_parent.session_uid, b_link.parent_bone),
                        Matrix(),
                        self.is_animated(b_parent),
                    )
                above = above._replace(
                    matrix=above.matrix @ b_link.matrix_parent_inverse @ b_link.matrix_basis
                )
            self._carried[b_link.session_uid] = above
        return above

    def carrier(self, b_object: Any, b_instancer: Any | None) -> Carrier | None:
        """The carrier of an original object, which a collection's instance may show."""
        key, matrix, _ = self.carried(b_object)
        if (key is None and b_instancer is None) or not abs(matrix.determinant()) > 1e-20:
            return None
        return Carrier((key, b_instancer and b_instancer.session_uid), np.array(matrix, float))


def _overridden(above: Inherited, b_object: Any) -> Inherited:
    root_name = above.root_name or b_object.original.name
    if not has_settings(b_object, "voxlume"):
        return above if above.root_name else Inherited(root_name)
    chosen = (settings := b_object.voxlume).keys()
    overrides = {name: getattr(settings, name) for name in INHERITED_SETTINGS if name in chosen}
    if "reveal" in chosen:
        reveal = read_reveal(settings)
        place = np.array(b_object.matrix_world), b_object.original.session_uid
        overrides["family_reveal"] = reveal and FamilyReveal(reveal, *place)
    if "shatter" in chosen:
        shatter = Shatter(
            settings.shatter,
            b_object.original.session_uid,
            settings.shatter_drop,
            settings.shatter_burst,
        )
        overrides["shatter"] = shatter if shatter.share > 0 else None
    return replace(above, root_name=root_name, **overrides)


def read_reveal(settings: Any) -> Reveal | None:
    if settings.reveal >= 1:
        return None
    order, point = settings.reveal_order.lower(), settings.reveal_point[:]
    return Reveal(
        settings.reveal, order, settings.reveal_reverse, point, None, settings.reveal_style.lower()
    )
