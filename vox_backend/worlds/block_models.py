"""The model of a block: a few one-sided quads, each with a tile of texels.

A texel is an sRGB colour below its finish. The finishes are the first material records of every
world of blocks, so one block can be part wood, part flame and part water.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..base.srgb import SRGB_TO_LINEAR, to_srgb_bytes
from ..kernels.source import constant
from ..voxels.attributes import CLEAR_SHIFT, MATERIAL_SHIFT, pack_colors
from .materials import plain_materials

Point = tuple[float, ...]
QUAD_LIMIT = 1024


class Finish(IntEnum):
    HOLE = 0
    MATTE = 1
    GLOWING = constant("GLOWING_FINISH")
    POLISHED = 3
    CLEAR = constant("FIRST_CLEAR_FINISH")
    """The first of one for each of `OPACITIES`."""


OPACITIES = (0.1, 0.25, 0.4, 0.55, 0.7, 0.85)
UNSEEN = Finish.CLEAR + len(OPACITIES)
"""The record of a block that has no quads, such as a barrier."""
FIRST_LIGHT = UNSEEN + 1
"""From here on, a record is what a glowing block would emit as a cube, by hue and then by power."""
_HUES = np.array(
    [
        (1, 1, 1),
        (1.6, 1, 0.4),
        (2.3, 0.6, 0.1),
        (3, 0, 0),
        (0.7, 1.9, 0.4),
        (0.3, 1.3, 1.4),
        (1, 0.2, 1.8),
    ]
)
_POWERS = np.array([0.02, 0.06, 0.2, 0.6, 2, 6])
_GLASS_REFLECTANCE = 0.04
_BRIGHT = 0.8  # A block glows where its texels have this share of its highest sRGB code.
_THINNEST_GLOW = 1 / 32
_TOP_WEIGHT = 6  # From afar, blocks are mostly seen from above.


def _materials() -> np.ndarray:
    records = np.repeat(plain_materials(), FIRST_LIGHT + len(_HUES) * len(_POWERS))
    records["emission"][Finish.GLOWING] = 1
    records["emission"][FIRST_LIGHT:] = (_HUES[:, None] * _POWERS[:, None]).reshape(-1, 3)
    records["roughness"][Finish.POLISHED], records["specular"][Finish.POLISHED] = 0.3, 0.08
    # True refraction would keep the sun from all that is behind a window or under water.
    clear = records[Finish.CLEAR : UNSEEN]
    clear["alpha"], clear["roughness"] = OPACITIES, 0.08
    clear["specular"], records["alpha"][UNSEEN] = _GLASS_REFLECTANCE / clear["alpha"], 0
    return records


BLOCK_MATERIALS = _materials()


class Tile:
    """(height, width) uint32 texels, from the top left."""

    def __init__(self, colors: np.ndarray, finishes: np.ndarray) -> None:
        """Takes (height, width, 3) sRGB bytes, and a finish for each texel."""
        self.finishes, shown = finishes.astype(np.uint32), colors[finishes != Finish.HOLE]
        self.coverage = len(shown) / finishes.size
        self.mean = SRGB_TO_LINEAR[shown].mean(axis=0) if len(shown) else np.zeros(3)
        # Rounding can move a hit into the next texel, so holes have a fitting colour.
        self.colors = np.where(finishes[..., None] == Finish.HOLE, to_srgb_bytes(self.mean), colors)
        self.texels = pack_colors(self.colors).astype(np.uint32) | self.finishes << np.uint32(24)
        self.highest_code = int(shown.max(initial=0))
        self.last_finish = int(finishes.max())
        self.is_opaque = self.coverage == 1 and self.last_finish < Finish.CLEAR
        self._glowing: dict[int, Tile] = {}

    def glowing(self, least_code: int) -> "Tile":
        """The tile with its bright texels glowing."""
        if least_code not in self._glowing:
            is_bright = (self.colors.max(axis=2) >= least_code) & (self.finishes != Finish.HOLE)
            finishes = np.where(is_bright, Finish.GLOWING, self.finishes)
            self._glowing[least_code] = Tile(self.colors, finishes) if is_bright.any() else self
        return self._glowing[least_code]

    @cached_property
    def glow(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The (4, 2) corners of the box round its glowing texels, and their light over its area."""
        if not (is_glowing := self.finishes == Finish.GLOWING).any():
            return None
        places, sides = np.argwhere(is_glowing)[:, ::-1], np.array(is_glowing.shape[::-1], float)
        (left, top), (right, bottom) = places.min(axis=0) / sides, (places.max(axis=0) + 1) / sides
        corners = np.array([(left, top), (right, top), (left, bottom), (right, bottom)])
        return corners, SRGB_TO_LINEAR[self.colors[is_glowing]].sum(axis=0) / is_glowing.size

    def under(self, top: "Tile") -> "Tile":
        """The tile with another laid over it, at the finer one's size."""
        shape = [*map(max, self.finishes.shape, top.finishes.shape)]

        def stretched(values: np.ndarray) -> np.ndarray:
            steps = (
                np.arange(n, dtype=np.int64) * m // n
                for n, m in zip(shape, values.shape, strict=False)
            )
            return values[np.ix_(*steps)]

        shows = stretched(top.finishes) != Finish.HOLE
        return Tile(
            np.where(shows[..., None], stretched(top.colors), stretched(self.colors)),
            np.where(shows, stretched(top.finishes), stretched(self.finishes)),
        )


def _cross(a: Point, b: Point) -> Point:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


def _dot(a: Point, b: Point) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@dataclass(frozen=True, eq=False)
class Quad:
    """A parallelogram in a cell of side 1. It is seen from where its tile reads the right way."""

    corner: Point
    across: Point
    down: Point
    tile: Tile
    hidden_by: int = 0
    needs: int = 0
    """Bits of the cell's sides, -x first. It is shown if none of the first is covered, and all of
    the second are."""

    @cached_property
    def area(self) -> float:
        normal = _cross(self.down, self.across)
        return float(_dot(normal, normal) ** 0.5)

    @cached_property
    def normal(self) -> Point:
        return tuple(part / self.area for part in _cross(self.down, self.across))

    @cached_property
    def planes(self) -> Point:
        """The twelve numbers of the planes in kernels/trace/blocks.h."""
        across = tuple(part / self.area for part in _cross(self.normal, self.down))
        down = tuple(part / self.area for part in _cross(self.across, self.normal))
        return tuple(x for n in (self.normal, across, down) for x in (*n, -_dot(n, self.corner)))

    def side_of(self, box: Any) -> int | None:
        """The side of a box, given by its two corners, that it lies in, facing out."""
        for axis, part in enumerate(self.normal):
            if abs(part) == 1 and self.corner[axis] == box[int(part > 0)][axis]:
                return 2 * axis + (part > 0)
        return None

    @cached_property
    def side(self) -> int | None:
        return self.side_of(((0, 0, 0), (1, 1, 1)))

    @cached_property
    def fills_side(self) -> bool:
        edges = zip(self.corner, self.across, self.down, strict=True)
        is_on_corners = all({at, at + a, at + b} <= {0, 1} for at, a, b in edges)
        return self.side is not None and self.area == 1 and is_on_corners


class Glow(NamedTuple):
    """The light of a model, as a `BlockModel` record has it."""

    row: int
    gain: float
    box: np.ndarray
    dark_sides: int

    @property
    def seen_gain(self) -> float:
        """A flame that looked as bright as it is would be white, and have jagged edges."""
        return float(min(self.gain, self.gain ** (1 / 3)))


@dataclass(frozen=True, eq=False)
class Model:
    quads: tuple[Quad, ...]
    color: int
    """Packed sRGB: what the block looks like from afar."""
    is_cube: bool = False
    """Whether it is opaque and fills its cell. It then has a quad for each side, in order."""
    glow: Glow | None = None
    group: str = ""
    """Blocks of one group cover each other's sides, as opaque ones cover all."""

    @staticmethod
    def of(quads: Sequence[Quad], power: float = 0, group: str = "") -> "Model":
        """`power` is the radiance of a cube that would give as much light."""
        quads = [quad for quad in quads if quad.tile.coverage and quad.area > 1e-9][:QUAD_LIMIT]
        quads = (sides := _opaque_sides(quads)) or quads
        main = _never_hidden(quads)
        weights = [q.area * q.tile.coverage * (1 + _TOP_WEIGHT * (q.normal[2] > 0.5)) for q in main]
        means = [quad.tile.mean for quad in main]
        mean = np.average(means, axis=0, weights=weights) if main else np.ones(3)
        glow = None
        if power and main:
            least_code = max(round(_BRIGHT * max(quad.tile.highest_code for quad in main)), 1)
            quads = [replace(q, tile=q.tile.glowing(least_code)) if q in main else q for q in quads]
            glow = _glow_of(quads, power, is_cube=bool(sides))
        color = int(pack_colors(to_srgb_bytes(mean)))
        return Model(tuple(quads), color, bool(sides), glow, "" if sides else group)

    @property
    def row(self) -> int:
        """The material record of its voxels, which shows it as a plain cube."""
        if self.glow or not self.quads:
            return self.glow.row if self.glow else UNSEEN
        return max(_never_hidden(self.quads), key=lambda quad: quad.area).tile.last_finish

    @property
    def attribute(self) -> int:
        """The attribute of its voxels, without its number."""
        return self.color | (not self.is_cube) << CLEAR_SHIFT | self.row << MATERIAL_SHIFT

    def shown_quads(self, covered: int) -> tuple[Quad, ...]:
        return tuple(q for q in self.quads if not q.hidden_by & covered and not q.needs & ~covered)


def _never_hidden(quads: Sequence[Quad]) -> Sequence[Quad]:
    """The quads that no neighbour can hide, as the water round a fence can be; or else all."""
    return [quad for quad in quads if not quad.hidden_by] or quads


def _opaque_sides(quads: Sequence[Quad]) -> list[Quad]:
    """A quad for each side of the cell, if they are all whole and opaque."""
    sides: dict[int | None, Quad] = {}
    for quad in (quad for quad in quads if quad.fills_side):
        below = sides.get(quad.side)
        if below is None or quad.tile.is_opaque:
            sides[quad.side] = quad
        elif (below.across, below.down) == (quad.across, quad.down):
            sides[quad.side] = replace(quad, tile=below.tile.under(quad.tile))
    is_closed = len(sides) == 6 and all(quad.tile.is_opaque for quad in sides.values())
    return [replace(sides[side], hidden_by=0) for side in range(6)] if is_closed else []


def _glow_of(quads: Sequence[Quad], power: float, *, is_cube: bool) -> Glow | None:
    glows = [(quad, *quad.tile.glow) for quad in quads if quad.tile.glow]
    if not glows:
        return None
    light = np.sum([quad.area * mean for quad, _, mean in glows], axis=0)
    points = np.concatenate([np.dot(at, (q.across, q.down)) + q.corner for q, at, _ in glows])
    low, high = (0.0, 1.0) if is_cube else (points.min(axis=0), points.max(axis=0))
    margin = np.maximum(_THINNEST_GLOW - np.ones(3) * (high - low), 0) / 2
    box = np.clip([low - margin, high + margin], 0, 1)
    if not (box[0] < box[1]).all():
        return None
    hue = np.abs(_HUES - light / light.mean()).sum(axis=1).argmin()
    row = FIRST_LIGHT + hue * len(_POWERS) + np.abs(np.log(_POWERS / power)).argmin()
    # Light that leaves only from the box's own faces never comes through the others.
    sides = {quad.side_of(box) for quad, _, _ in glows}
    dark_sides = 0 if None in sides else sum(1 << side for side in range(6) if side not in sides)
    return Glow(int(row), float(6 * power / light.mean()), box, dark_sides)
