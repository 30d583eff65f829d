"""Finds the parts of a block state in the block states and models of packs."""

from typing import Any

import numpy as np

from ...worlds.block_models import Point
from .elements import SIDES, Element, Face, Part, Tilt
from .nbt import UnreadableError, require
from .packs import Packs
from .parents import PARENTS
from .states import State, is_usual

_DEEPEST, _MOST_ELEMENTS = 32, 1024
_Model = tuple[tuple[Element, ...], dict[str, tuple[str, ...]]]


class PackModels:
    def __init__(self, packs: Packs) -> None:
        self._packs, self._models = packs, dict[str, _Model]()

    def parts(self, state: State) -> list[Part] | None:
        """Returns None if the packs do not have all of the block's shape."""
        if (listed := self._packs.document("blockstates", state.block)) is None:
            return None
        try:
            parts = [self._part(choice) for choice in _choices(listed, state)[:_MOST_ELEMENTS]]
        except (AttributeError, LookupError, TypeError, ValueError, OverflowError, RecursionError):
            raise UnreadableError("its block state or model in a pack is damaged") from None
        require(
            sum(len(part.elements) for part in parts) <= _MOST_ELEMENTS,
            f"it has over {_MOST_ELEMENTS:,} elements",
        )
        return parts if parts and all(part.elements for part in parts) else None

    def _part(self, choice: Any) -> Part:
        # The game chooses among several by chance.
        choice = (
            max(choice, key=lambda item: item.get("weight", 1))
            if isinstance(choice, list)
            else choice
        )
        if (name := choice["model"]) not in self._models:
            self._models[name] = self._model(name)
        elements, textures = self._models[name]
        turns = _numbers([choice.get(axis, 0) for axis in "xyz"], 3)
        return Part(elements, turns, bool(choice.get("uvlock")), textures)

    def _model(self, name: str) -> _Model:
        elements, variables = None, dict[str, Any]()
        for _ in range(_DEEPEST):
            if (model := self._packs.document("models", name)) is None:
                parent = name.removeprefix("minecraft:").removeprefix("block/")
                inherited, aliases = PARENTS.get(parent, ((), {}))
                elements = inherited if elements is None else elements
                variables = aliases | variables
                break
            variables = model.get("textures", {}) | variables
            if elements is None and "elements" in model:
                elements = tuple(map(_element, model["elements"][: _MOST_ELEMENTS + 1]))
            if not (name := model.get("parent")):
                break
        used = {face.texture for element in elements or () for face in element.faces}
        return elements or (), {variable: _resolved(variable, variables) for variable in used}


def _resolved(texture: Any, variables: dict[str, Any]) -> tuple[str, ...]:
    texture = "#" + texture.removeprefix("#")  # A face may leave out the #.
    for _ in range(_DEEPEST):
        texture = texture["sprite"] if isinstance(texture, dict) else texture
        if not texture.startswith("#"):
            return (texture,)
        texture = variables.get(texture[1:], variables.get("particle", "#"))
    return ()


def _numbers(values: Any, count: int) -> Point:
    numbers = np.array(values, float).reshape(count)
    if not (np.abs(numbers) < 1e4).all():
        raise ValueError
    return tuple(numbers.tolist())


def _element(element: Any) -> Element:
    faces = (
        Face(
            side,
            str(face["texture"]),
            _numbers(face["uv"], 4) if "uv" in face else None,
            int(face.get("rotation", 0)) // 90,
            face.get("tintindex", -1) >= 0,
        )
        for side, face in element.get("faces", {}).items()
        if side in SIDES
    )
    tilt = None
    if turn := element.get("rotation"):
        angles = [
            turn["angle"] * (turn["axis"] == a) if "axis" in turn else turn.get(a, 0) for a in "xyz"
        ]
        tilt = Tilt(
            _numbers(turn.get("origin", [8] * 3), 3), _numbers(angles, 3), bool(turn.get("rescale"))
        )
    return Element(_numbers(element["from"], 3), _numbers(element["to"], 3), tuple(faces), tilt)


def _choices(listed: Any, state: State) -> list[Any]:
    if "multipart" in listed:
        return [
            case["apply"] for case in listed["multipart"] if _holds(case.get("when", {}), state)
        ]

    def misfit(key: str) -> int:
        pairs = (pair.partition("=")[::2] for pair in key.split(",") if "=" in pair)
        return sum(
            not _is_value(state, name, value) and 1 + 99 * (name in state.properties)
            for name, value in pairs
        )

    return [listed["variants"][min(listed["variants"], key=misfit)]]


def _is_value(state: State, name: str, value: str) -> bool:
    return state.get(name) == value if name in state.properties else is_usual(name, value)


def _holds(condition: Any, state: State) -> bool:
    def is_met(name: str, wanted: Any) -> bool:
        if name in ("OR", "AND"):
            return (any if name == "OR" else all)(_holds(part, state) for part in wanted)
        values = str(wanted).lower().split("|")
        is_negated = values[0].startswith("!")
        return is_negated != any(_is_value(state, name, value.lstrip("!")) for value in values)

    return all(is_met(*item) for item in condition.items())
