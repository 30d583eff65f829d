"""The records of objects, and the labels by which passes name what a ray has hit."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from ..description import rays
from ..description.scene import Body, VoxelObject
from ..devices.base import new_records

User = Body | VoxelObject
HOLDOUT, CATCHER = 1, 2


@dataclass(frozen=True, eq=False)
class Labels:
    """Each user has one for each of its material slots."""

    users: Sequence[User]
    starts: np.ndarray
    """(users + 1,)."""

    @staticmethod
    def of(users: Sequence[User]) -> "Labels":
        counts = [
            user.mesh.slot_count if isinstance(user, Body) else len(user.roles.materials)
            for user in users
        ]
        return Labels(users, np.cumsum([0, *counts], dtype=np.int64))

    def user_numbers(self, labels: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.starts, labels, "right") - 1

    def materials(self) -> list[tuple[str, int]]:
        """The name and the pass index of each label's."""
        return [
            user.roles.materials[min(slot, len(user.roles.materials) - 1)]
            for user, count in zip(self.users, np.diff(self.starts).tolist(), strict=True)
            for slot in range(count)
        ]

    def records(self, users: Sequence[User]) -> np.ndarray:
        """An `Object` for each, without its light, gains and properties."""
        records = new_records("Object", len(users))
        firsts = dict(zip(map(identity_of, self.users), self.starts.tolist(), strict=False))
        rows = [
            (u.object_index, u.roles.is_holdout, u.visibility, u.roles.light_set, u.roles.unlit_by)
            for u in users
        ]
        indices, holdouts, visibility, light_sets, unlit = np.array(rows, np.int64).reshape(-1, 5).T
        records["pass_index"], records["first_label"] = (
            indices,
            [firsts[identity_of(user)] for user in users],
        )
        records["flags"] = holdouts * HOLDOUT | (visibility & rays.CATCHER > 0) * np.int64(CATCHER)
        records["light_set"], records["unlit_by"] = light_sets, unlit
        return records


def identity_of(user: User) -> Hashable:
    """The same for all pieces of it, and at all moments."""
    return user.key, user.name


def user_key(user: User) -> tuple[object, ...]:
    """Equal for those whose records and labels are."""
    return identity_of(user), user.object_index, user.visibility, user.roles
