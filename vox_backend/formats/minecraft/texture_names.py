"""Guesses the names of a block's textures, for the shapes that no pack describes."""

import re
from collections.abc import Iterable

from .states import State
from .substances import has_words, substance_of

_SHAPE_WORDS = re.compile(
    "_(stairs|slab|wall|fence|fence_gate|button|pressure_plate|carpet|pane|sign|hanging_sign|shelf"
    "|bed|banner)$"
)
_RENAMED = {
    "short_grass": "grass",
    "dirt_path": "grass_path",
    "grass": "short_grass",
    "grass_path": "dirt_path",
}
TextureNames = tuple[str, ...]
"""The resources to try. If no pack has any, the first is painted."""


def guessed_textures(state: State, variable: str) -> TextureNames:
    """The textures that the game would be likely to have for a part of a block."""
    if not variable.startswith("#"):
        return (variable,)
    role = variable[1:]
    name = re.sub("^(waxed|infested|potted|petrified)_|wall_(?=.)", "", state.name)
    is_on = state.has("lit") or state.has("powered") or state.has("berries")
    if role == "dust":
        return ("voxlume:dust",)
    if role == "sprite":
        age = state.count("age") // (2 if name in ("carrots", "potatoes") else 1)
        endings = {"upper": ["_top"], "lower": ["_bottom"]}.get(state.get("half"), [])
        endings += [f"_stage{age}"] * (
            "age" in state.properties
            and has_words(name, "wheat|carrot|potatoe|beetroot|wart|berry|crop")
        )
        endings += ["_off"] if state.get("lit") == "false" else ["_on"] * (is_on and not endings)
        endings += ["", "_0"]
    else:
        on = ["_front_on"] * (role == "front" and is_on)
        endings = {
            "top": ["_top"],
            "bottom": ["_bottom", "_top"],
            "front": [*on, "_front"],
            "overlay": ["_side_overlay"],
        }.get(role, [])
        is_soil = (
            role == "bottom" and (substance := substance_of(name)) and substance.pattern == "soil"
        )
        if is_soil:
            return ("block/netherrack" if "nylium" in name else "block/dirt",)
        endings += [] if role == "overlay" else ["_side", *["_on"] * is_on, "", "_still"]
    stem = _SHAPE_WORDS.sub("", name)
    stems: Iterable[str] = (name, _RENAMED.get(name, name.removesuffix("_block")))
    if stem != name:
        stems = (
            f"{stem}_planks",
            f"{stem}s",
            f"{stem}_wool",
            stem,
            f"{stem}_block",
            stem.removeprefix("smooth_") + "_top",
        )
    elif (log := re.sub("_wood$", "_log", name).replace("_hyphae", "_stem")) != name:
        stems, endings = (log,), ["_side", ""]
    resources = (f"{state.namespace}:block/{stem}{ending}" for stem in stems for ending in endings)
    return f"voxlume:{name}{endings[0]}", *dict.fromkeys(resources)
