"""Block states, such as `minecraft:oak_stairs[facing=east,half=top]`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from .nbt import Tags

AIR = frozenset(f"minecraft:{name}" for name in ("air", "cave_air", "void_air"))
_LONGEST = 2048
_ODD = re.compile(r"[^a-z0-9_:./+-]")
_WAYS = {"south": (0, -1, 0), "west": (-1, 0, 0), "north": (0, 1, 0), "east": (1, 0, 0)}
"""In Blender's axes, and in the order of the `rotation` property."""
_RAIL_NAMES = {"south_north": "north_south", "west_east": "east_west"}
_DEFAULTS = {
    "facing": "north",
    "axis": "y",
    "face": "wall",
    "type": "bottom|single|normal",
    "half": "bottom|lower",
    "shape": "straight|north_south",
    "hinge": "left",
    "part": "foot",
    "up": "true",
    "layers": "1",
}


def _clean(word: str) -> str:
    return _ODD.sub("_", word.strip().lower())


def is_usual(name: str, value: str) -> bool:
    """Whether a property that a state leaves out is taken to have this value."""
    return value in _DEFAULTS.get(name, "false|none|0").split("|")


@dataclass(frozen=True)
class State:
    block: str
    """With its namespace."""
    properties: Mapping[str, str] = field(default_factory=dict)

    @staticmethod
    def parse(text: str) -> "State":
        block, _, listed = text[:_LONGEST].strip().removesuffix("]").partition("[")
        pairs = (pair.partition("=") for pair in listed.split(",") if pair.strip())
        block = _clean(block) if ":" in block else f"minecraft:{_clean(block)}"
        return State(block, dict(sorted((_clean(name), _clean(value)) for name, _, value in pairs)))

    @staticmethod
    def of_entry(tags: Tags, row: int) -> "State":
        """Reads an entry of a palette, in any of the shapes that the game has written."""
        members = tags.members(row) if tags.is_a(row, "COMPOUND") else {"": row}
        block = next((tags.text(members[key]) for key in ("Name", "id", "") if key in members), "")
        properties = tags.members(members.get("Properties") or members.get("properties", 0))
        listed = ",".join(f"{name}={tags.text(value)}" for name, value in properties.items())
        return State.parse(f"{block}[{listed}]" if listed else block)

    def __str__(self) -> str:
        listed = ",".join(map("=".join, self.properties.items()))
        return f"{self.block}[{listed}]" if listed else self.block

    @property
    def namespace(self) -> str:
        return self.block.partition(":")[0]

    @property
    def name(self) -> str:
        return self.block.partition(":")[2]

    def get(self, name: str, default: str = "") -> str:
        return self.properties.get(name, default)

    def has(self, name: str) -> bool:
        """Whether a property is on, or names a connection."""
        return self.get(name, "false") not in ("false", "none")

    def count(self, name: str, default: int = 0) -> int:
        return min(int(text[:9]), 64) if (text := self.get(name)).isdigit() else default

    def turned(self, linear: np.ndarray) -> "State":
        """The state after a (3, 3) map in Blender's axes, if that is a level turn or a flip."""
        turn = (linear / np.linalg.norm(linear, axis=0)).round(3)
        names = {way: name for name, way in _WAYS.items()}
        ways = {name: names.get(tuple(turn @ way), "") for name, way in _WAYS.items()}
        if turn[2, 2] != 1 or not all(ways.values()):
            return self
        sign = 1 if turn[0, 0] * turn[1, 1] > turn[0, 1] * turn[1, 0] else -1
        words = ways | ({"left": "right", "right": "left"} if sign < 0 else {})
        words |= {"x": "z", "z": "x"} if turn[0, 0] == 0 else {}

        def value_of(name: str, value: str) -> str:
            if name == "rotation" and value.isdigit():
                return str((4 * [*_WAYS].index(ways["south"]) + sign * self.count(name)) % 16)
            value = "_".join(words.get(word, word) for word in value.split("_"))
            return re.sub("^(east|west)_(north|south)$", r"\2_\1", _RAIL_NAMES.get(value, value))

        items = ((ways.get(name, name), value_of(name, v)) for name, v in self.properties.items())
        return State(self.block, dict(sorted(items)))
