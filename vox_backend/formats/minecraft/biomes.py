"""The colours that tint grass, leaves and water: from packs, or else by our own rules."""

import re
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .nbt import UnreadableError
from .packs import Packs
from .states import State
from .substances import Color, color_of, colors_by_word, has_words


class _Climate(NamedTuple):
    temperature: float
    rainfall: float
    water: str = "3f76e4"
    grass: str = ""
    foliage: str = ""
    """The colours, where they do not follow from the weather."""


_CLIMATES = {
    "swamp": _Climate(0.8, 0.9, "617b64", "6a7039", "6a7039"),
    "badlands|mesa": _Climate(2, 0, grass="90814d", foliage="9e814d"),
    "cherry": _Climate(0.5, 0.8, "5db7ef", "b6db61", "b6db61"),
    "pale": _Climate(0.7, 0.8, "76889d", "778272", "878d76"),
    "dark_forest": _Climate(0.7, 0.8, grass="507a32"),
    "frozen|snowy|ice|grove|jagged": _Climate(0, 0.5, "3d57d6"),
    "desert|savanna|nether|crimson|warped|basalt|soul": _Climate(2, 0),
    "jungle|mushroom": _Climate(0.95, 0.9),
    "taiga": _Climate(0.25, 0.8),
    "windswept|mountain|stony": _Climate(0.2, 0.3),
    "birch": _Climate(0.6, 0.6),
    "meadow": _Climate(0.5, 0.8, "0e4ecf"),
    "forest": _Climate(0.7, 0.8),
    "warm": _Climate(0.5, 0.5, "43d5ee"),
    "lukewarm": _Climate(0.5, 0.5, "45adf2"),
    "cold": _Climate(0.5, 0.5, "3d57d6"),
    "ocean|river|lush|end|void": _Climate(0.5, 0.5),
}
_PLAINS = _Climate(0.8, 0.4)
_NUMBERED = {
    "ocean": (0, 7, 24),
    "desert": (2, 8, 17, 35, 36),
    "mountains": (3, 20, 25, 34),
    "forest": (4, 18),
    "taiga": (5, 19, 32, 33),
    "swamp": (6,),
    "snowy": (10, 11, 12, 13, 26, 30, 31, 50),
    "jungle": (14, 15, 21, 22, 23, 168, 169),
    "birch": (27, 28),
    "dark_forest": (29,),
    "badlands": (37, 38, 39),
    "warm": (44, 47),
    "lukewarm": (45, 48),
    "cold": (46, 49),
}
_CORNERS = {"grass": ("47cd33", "bfb755", "80b497"), "foliage": ("1abf00", "aea42a", "60a17b")}
"""The colours where it is hot and wet, hot and dry, and cold."""
_BY_BIOME = {
    "grass": re.compile(
        r"grass_block|(short_|tall_)?grass|(large_|potted_)?fern|bush|sugar_cane|pink_petals|wildflowers"
    ),
    "foliage": re.compile(r"(oak|jungle|acacia|dark_oak|mangrove)_leaves|vine"),
    "water": re.compile(r"water|bubble_column|water_cauldron"),
}
_FIXED = colors_by_word(
    "spruce_leaves:619961 birch_leaves:80a755 lily_pad:3a9a40 leaf_litter:b8834c "
    "melon_stem|pumpkin_stem|attached_melon_stem|attached_pumpkin_stem:a6c92a"
)


def numbered_biome(number: int) -> str:
    """A name with the climate of a biome from before 1.18. Its variants are 128 further."""
    found = (
        name for n in (number, number - 128) for name, listed in _NUMBERED.items() if n in listed
    )
    return next(found, "plains")


def tint_kind(state: State) -> str | None:
    """Which colour of its biome a block takes."""
    kinds = (kind for kind, names in _BY_BIOME.items() if names.fullmatch(state.name))
    return next(kinds, None) if state.namespace == "minecraft" else None


class Tints:
    def __init__(self, packs: Packs) -> None:
        self._packs, self._known = packs, dict[tuple[str, str], Color]()

    def of_block(self, state: State, biome: str) -> Color | None:
        if kind := tint_kind(state):
            return self.of_biome(kind, biome)
        if state.name == "redstone_wire":
            power = min(state.count("power"), 15)
            return 76 + 12 * power - (power == 15), max(6 * power - 40, 0), 0
        return _FIXED.get(state.name)

    def of_biome(self, kind: str, biome: str) -> Color:
        if (kind, biome) not in self._known:
            self._known[kind, biome] = self._found(kind, biome)
        return self._known[kind, biome]

    def _found(self, kind: str, biome: str) -> Color:
        name = biome.rpartition(":")[2]
        climate = next((c for words, c in _CLIMATES.items() if has_words(name, words)), _PLAINS)
        with suppress(
            UnreadableError, LookupError, TypeError, ValueError, AttributeError, OverflowError
        ):
            climate = _described(self._packs.document("worldgen/biome", biome, "data"), climate)
        if code := getattr(climate, kind):
            return color_of(code)
        warmth, rainfall = np.nan_to_num(np.array(climate[:2], float)).clip(0, 1)
        wetness = warmth * rainfall
        with suppress(UnreadableError):
            if (colors := self._packs.image(f"colormap/{kind}")) is not None:
                y = int((1 - wetness) * (len(colors) - 1))
                x = int((1 - warmth) * (colors.shape[1] - 1))
                return tuple(colors[y, x, :3].tolist())
        mixed = np.dot([wetness, warmth - wetness, 1 - warmth], [*map(color_of, _CORNERS[kind])])
        return tuple(map(round, mixed.tolist()))


def _described(biome: Any, guess: _Climate) -> _Climate:
    def code(kind: str) -> str:
        color = biome["effects"].get(f"{kind}_color")
        color = int(color.removeprefix("#"), 16) if isinstance(color, str) else color
        return getattr(guess, kind) if color is None else f"{color & 0xFFFFFF:06x}"

    weather = float(biome["temperature"]), float(biome["downfall"])
    return _Climate(*weather, *map(code, ("water", "grass", "foliage")))
