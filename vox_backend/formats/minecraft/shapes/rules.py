"""Chooses a block's shape by the last words of its name."""

import re
from collections.abc import Callable
from functools import cache

from .. import kit
from ..elements import Part
from ..states import State
from . import building, furniture, nature, redstone

_Shape = Callable[[State], list[Part]]
_PLANTS = (
    "sapling|propagule|grass|fern|bush|flower|tulip|orchid|allium|bluet|daisy|poppy|dandelion|rose|"
    "lilac|peony|valley|sunflower|cornflower|torchflower|eyeblossom|blossom|mushroom|fungus|sprouts|"
    "(?<!mangrove_)roots|vines|plant|kelp|cane|cobweb|coral|fan|pointed_dripstone|dripleaf|"
    "(melon|pumpkin|dripleaf)_stem|hanging_moss"
)
_SLICES = {
    "carpet": (0, 1, 0),
    "pressure_plate": (0, 1, 1),
    "detector": (0, 6, 0),
    "sensor|shrieker": (0, 8, 0),
    "stonecutter": (0, 9, 0),
    "enchanting_table|end_portal": (0, 12, 0),
    "portal_frame": (0, 13, 0),
    "path|farmland": (0, 15, 0),
    "cactus|pot|sniffer_egg": (0, 16, 1),
    "dragon_egg|chorus_flower": (0, 15, 2),
    "statue": (0, 16, 4),
    "ghast": (0, 10, 3),
    "core": (0, 8, 4),
    "conduit": (5, 11, 5),
}
"""The bottom, the top and the inset of the blocks that are one box."""


def _slice(bottom: int, top: int, inset: int) -> _Shape:
    return lambda _: kit.fixed(kit.layer(bottom, top, inset))


def _cube(state: State) -> list[Part]:
    return (kit.pointed if "axis" in state.properties else kit.faced)(state, kit.CUBE)


_RULES: dict[str, _Shape] = {
    "^(barrier|light|structure_void|moving_piston|water|bubble_column)": lambda _: [],
    "^lava": nature.lava,
    "^potted_.*|flower_pot": furniture.pot,
    "stairs": building.stairs,
    "slab": building.slab,
    "fence": building.fence,
    "fence_gate": building.gate,
    "wall": building.wall,
    "pane": building.pane,
    "bars": building.bars,
    "door": building.door,
    "trapdoor": building.trapdoor,
    "button": redstone.button,
    "lever": redstone.lever,
    "torch": furniture.torch,
    "(?<!sea_)(?<!o_)lantern": furniture.lantern,
    "campfire": furniture.campfire,
    "fire": nature.fire,
    "cake": furniture.cake,
    "candle|pickle|turtle_egg": furniture.candles,
    "chain|rod": building.rod,
    "rail": redstone.rail,
    "wire|tripwire": redstone.wire,
    "repeater|comparator": redstone.diode,
    "hanging_sign": furniture.hanging_sign,
    "sign": furniture.sign,
    "banner": furniture.banner,
    "bed": furniture.bed,
    "chest": furniture.chest,
    "piston_head": redstone.piston_head,
    "piston": redstone.piston,
    "barrel|shulker_box": furniture.barrel,
    "head|skull": furniture.head,
    "anvil": furniture.anvil,
    "hopper": redstone.hopper,
    "cauldron|composter": furniture.cauldron,
    "lectern": furniture.lectern,
    "grindstone": furniture.grindstone,
    "bell": furniture.bell,
    "brewing_stand": furniture.brewing_stand,
    "scaffolding": building.scaffolding,
    "shelf": furniture.shelf,
    "ladder": building.ladder,
    "cocoa|hook": nature.on_a_wall,
    "^vine|lichen|vein|clump": nature.creeper,
    "nether_portal": building.portal,
    "lily_pad|petals|wildflowers|litter|frogspawn": nature.ground_cover,
    "big_dripleaf|azalea": nature.crown,
    "^bamboo": nature.bamboo,
    "chorus_plant": nature.chorus,
    "^snow": nature.snow,
    "grass_block": nature.grass_block,
    "wheat|carrots|potatoes|beetroots|wart|crop|tall_seagrass|^seagrass": nature.crop,
    "bud|cluster|wall_fan": nature.crystal,
    f"(?!chorus_)(?<!chorus_)({_PLANTS})": nature.plant,
    **{words: _slice(*sizes) for words, sizes in _SLICES.items()},
}
"""The first rule that fits counts."""
_PATTERNS = {re.compile(f"(?:^|_)(?:{words})$"): shape for words, shape in _RULES.items()}
_SPRITES = (
    *(nature.plant, nature.crop, nature.crystal, nature.creeper, nature.ground_cover, nature.crown),
    *(nature.fire, redstone.rail, building.ladder, furniture.torch, furniture.campfire),
)


@cache
def shape_of(name: str) -> _Shape:
    return next((shape for pattern, shape in _PATTERNS.items() if pattern.search(name)), _cube)


def has_sprites(name: str) -> bool:
    """Whether a block is drawn with sprites, as plants, flames and rails are."""
    return shape_of(name) in _SPRITES or name.startswith("potted_") or name.endswith("small_leaves")
