"""A triangle mesh and its attributes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..base.errors import VoxlumeError
from ..base.fingerprint import fingerprint
from ..base.validation import as_array


@dataclass(frozen=True, eq=False)
class MeshAttribute:
    values: np.ndarray
    """(rows, channels) float32."""
    rows: np.ndarray | None = None
    """(triangles, 3) int32: the row of each corner. None if every corner has its own."""

    def at_corners(self, triangles: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Returns the (triangles, 3, channels) values of some triangles, by default of all."""
        if self.rows is None:
            return self.values.reshape(-1, 3, self.values.shape[1])[triangles]
        return self.values[self.rows[triangles]]


@dataclass(frozen=True, eq=False)
class Mesh:
    """A triangle mesh. It is checked on creation, so that no kernel can read outside it."""

    name: str
    vertices: np.ndarray
    """(n, 3) float, in object space."""
    triangles: np.ndarray
    """(m, 3) int32."""
    corner_normals: np.ndarray | None = None
    """(m, 3, 3) float32; None for flat shading."""
    slots: np.ndarray | None = None
    """(m,) int32 material slots; None if all use the first."""
    attributes: Mapping[str, MeshAttribute] = field(default_factory=dict)
    working_bytes: int = 0
    """The bytes that count toward the memory limit, if we made the mesh from far smaller data."""
    is_text: bool = False
    """Whether it is known to be lettering. Otherwise its shape tells."""
    original: "Mesh | None" = None
    """The lettering that it stands for, if it is the cubes that were drawn for that."""
    slot_count: int = field(init=False, default=1)

    def __post_init__(self) -> None:
        triangles = as_array(f'The triangles of "{self.name}"', self.triangles, (None, 3), np.int32)
        object.__setattr__(self, "triangles", triangles)
        self._check_rows("vertex", triangles, len(self.vertices))
        count = len(triangles)
        if self.corner_normals is not None:
            as_array("corner_normals", self.corner_normals, (count, 3, 3), np.float32)
        if self.slots is not None:
            self._check_rows("slot", as_array("slots", self.slots, (count,), np.int32), 2**15)
            object.__setattr__(self, "slot_count", int(self.slots.max(initial=0)) + 1)
        for name, attribute in self.attributes.items():
            if attribute.rows is None:
                as_array(name, attribute.values, (3 * count, None), np.float32)
            else:
                rows = as_array(name, attribute.rows, (count, 3), np.int32)
                self._check_rows(name, rows, len(attribute.values))

    def _check_rows(self, what: str, rows: np.ndarray, limit: int) -> None:
        # As an unsigned number, a negative index is too large as well.
        if rows.size and np.maximum.reduce(rows.view(np.uint32), axis=None) >= limit:
            bad = tuple(np.argwhere((rows < 0) | (rows >= limit))[0])
            raise VoxlumeError(
                f'Triangle {bad[0]} of "{self.name}" has {what} index {rows[bad]}, '
                f"but there are only {limit}"
            )

    @cached_property
    def positions(self) -> MeshAttribute:
        return MeshAttribute(self.vertices.astype(np.float32), self.triangles)

    @cached_property
    def normals(self) -> MeshAttribute:
        """The shading normals, which are not of unit length."""
        if self.corner_normals is not None:
            return MeshAttribute(self.corner_normals.reshape(-1, 3))
        faces = np.repeat(np.arange(len(self.triangles), dtype=np.int32), 3).reshape(-1, 3)
        return MeshAttribute(self.face_normals, faces)

    @cached_property
    def face_normals(self) -> np.ndarray:
        """(m, 3) normals. The length of each is twice its triangle's area."""
        a, b, c = self.vertices[self.triangles.T]
        with np.errstate(all="ignore"):
            return np.cross(b - a, c - a)

    @cached_property
    def used_points(self) -> np.ndarray:
        """(3, n): the finite vertices that belong to a triangle."""
        is_used = np.zeros(len(self.vertices), bool)
        is_used[self.triangles] = True
        points = self.vertices.T[:, is_used]
        return np.ascontiguousarray(points[:, np.isfinite(points).all(axis=0)])

    def has_topology_of(self, other: "Mesh") -> bool:
        """Whether both are one mesh in two poses. Blender may split a bent face in another way."""
        counts = {(len(mesh.vertices), len(mesh.triangles)) for mesh in (self, other)}
        if len(counts) > 1:
            return False
        return 2 * np.count_nonzero(self.triangles != other.triangles) <= self.triangles.size

    def part(self, triangles: np.ndarray) -> "Mesh":
        """The mesh of some triangles, with only the vertices and values that they use."""

        def used(values: np.ndarray, rows: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
            corners = 3 * triangles[:, None] + np.arange(3, dtype=np.int64)
            kept, places = np.unique(
                corners if rows is None else rows[triangles], return_inverse=True
            )
            return values[kept], places.reshape(-1, 3).astype(np.int32)

        return Mesh(
            self.name,
            *used(self.vertices, self.triangles),
            None if self.corner_normals is None else self.corner_normals[triangles],
            None if self.slots is None else self.slots[triangles],
            {name: MeshAttribute(*used(a.values, a.rows)) for name, a in self.attributes.items()},
            is_text=self.is_text,
        )

    @cached_property
    def digest(self) -> bytes:
        attributes = [(name, a.values, a.rows) for name, a in sorted(self.attributes.items())]
        return fingerprint(
            self.vertices,
            self.triangles,
            self.corner_normals,
            self.slots,
            self.is_text,
            *attributes,
        )
