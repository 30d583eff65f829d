"""What blocks are made of, by rules of our own for the words of their names."""

import re
from functools import cache
from typing import NamedTuple

from .states import State

Color = tuple[int, ...]


def color_of(code: str) -> Color:
    return tuple(bytes.fromhex(code))


def colors_by_word(text: str) -> dict[str, Color]:
    """Reads pairs such as `oak|birch:a2834f`."""
    pairs = (entry.split(":") for entry in text.split())
    return {word: color_of(code) for words, code in pairs for word in words.split("|")}


class Substance(NamedTuple):
    color: Color
    pattern: str
    accent: Color | None = None
    """The colour of its specks, or of the layer on its top."""
    is_polished: bool = False


DYES = colors_by_word(
    "white:e6e9ea light_gray:8e8e87 gray:3e4447 black:15161a brown:70472a red:a12823 "
    "orange:ee7413 yellow:f6c228 lime:6eb71a green:536b1d cyan:168890 light_blue:39a9d6 "
    "blue:33389a purple:7729aa magenta:bb42b1 pink:ea8aa9"
)
_TERRACOTTA = colors_by_word(
    "white:d1b2a1 light_gray:876b62 gray:3a2a24 black:251711 brown:4d3324 red:8f3d2f "
    "orange:a25426 yellow:ba8523 lime:677535 green:4c532a cyan:575b5b light_blue:716d8a "
    "blue:4a3c5b purple:764656 magenta:96586d pink:a24e4f"
)
_WOODS = colors_by_word(
    "oak:a2834f spruce:735531 birch:c4b07b jungle:a07351 acacia:a85a32 dark_oak:432b14 "
    "pale_oak:e4dad8 mangrove:763631 cherry:e2b3ad bamboo:c2ad50 crimson:653147 warped:2b6963"
)
_BARKS = colors_by_word(
    "oak:6d5533 spruce:3b2612 birch:d9d7d2 jungle:56441a acacia:686157 dark_oak:3c2f1a "
    "pale_oak:584e4b mangrove:544329 cherry:37212c bamboo:7f903a crimson:5d1a1e warped:3a3a4e"
)
_LEAVES = colors_by_word("cherry:e5adc2 azalea:5a732c pale_oak:757a72")
_ORES = colors_by_word(
    "coal:262626 iron:d8af93 copper:d9794f gold:f6d03d redstone:e01b12 emerald:2fd166 lapis:1f4db5 "
    "diamond:5decf5 quartz:eae5de"
)
_COPPER = colors_by_word("exposed:a17e68 weathered:6c996e oxidized:52a385")
_CORALS = colors_by_word(
    "dead:837b77 tube:3158cf brain:cf5b9f bubble:a51aa2 fire:a4232f horn:d8c742"
)
_SOILS = colors_by_word(
    "grass_block:a8a8a8 podzol:5c3f18 mycelium:6f6365 path:947a41 crimson_nylium:831f1f "
    "warped_nylium:2b7265"
)
TINTABLE = color_of("a0a0a0")
_BY_PATTERN = {
    "grain": "stone|stonecutter|grindstone:7e7e7e granite:956756 diorite:bdbcbd andesite:888889 "
    "deepslate:505053 tuff:6c6d67 calcite:dfe0dd dripstone:866c5c basalt:504f55 blackstone:2a2429 "
    "dirt:866043 farmland:6b4527 mud:3c393d packed_mud|mud_brick:8d6a4f clay:a0a7b3 sand:dbcfa3 "
    "red_sand:bf6721 sandstone:d8cb9b red_sandstone:b5621f netherrack:622626 "
    "soul_sand|soul_soil:4f3d31 end_stone:dbde9e moss:596e2d pale_moss:6a7068 sponge:c3c04a "
    "sculk:0d1e24 prismarine:63a298 dark_prismarine:345c4c purpur:a97ea9 resin:d96319 "
    "nether_wart:730303 warped_wart:177879 brick:976253 nether_brick:2c161a "
    "red_nether_brick:460709 mushroom_stem:cbc5ba brown_mushroom:957051 red_mushroom:c82f2d "
    "dried_kelp:323b27 chorus:5e395e cocoa:9a5b27 cake:e4cdce egg:e0dcb9 dragon_egg:0d0910 "
    "pickle:5a6128 ghast:5c5452 skull:c4c4c4 wither_skeleton:2b2b2b zombie:4a7337 creeper:58a548 "
    "player:8a5f44 dragon:1c1c1c piglin:d9986f honeycomb:e5951e mangrove_root:4a3b26 "
    "end_portal|end_gateway:080c14 conduit:9f8b71",
    "cobble": "cobblestone:7f7f7f cobbled_deepslate:4d4d51 gravel:847f7e bedrock:555555 "
    "obsidian:130d20 crying_obsidian:2b0c52 glowstone:c99a55 magma:8e3f20 shroomlight:f19347 "
    "ancient_debris:5f423a amethyst:8662bf raw_iron:a6886b raw_copper:9a6a4f raw_gold:dea92f",
    "flat": "snow:f5fbfb quartz:ebe5de smooth_stone:9f9f9f coal:111111 terracotta:985e44 "
    "candle:e8c99a chain:3a4050 anvil|cauldron|hopper:454547 heavy_core:52565e end_rod:f0e6da "
    "pot:8a4c39 flame:ffc860 soul_flame:6fe6f0 copper_flame:8fe070 lightning_rod:c06c50 "
    "dust:f0f0f0 bamboo_stalk:5d9020 hook|tripwire|lever:8f8672 brewing_stand:7a6551 "
    "repeater|comparator:a09c9b shulker:8b618b barrier|light|void:ffffff lantern:6a5b53",
    "metal": "iron|heavy_weighted:dcdcdc gold|light_weighted|bell:f6d03d diamond:62ede4 "
    "emerald:2acb58 lapis:1f438c redstone:b01905 netherite:433d40 copper:c06c50 "
    "sea_lantern:acc8be redstone_lamp:8f5f35 beacon:75dcd7 ochre_froglight:f5e9b6 "
    "verdant_froglight:d3ebd0 pearlescent_froglight:ebe0e4",
    "stripes": "hay:a68b10 bone:d1ceb3 melon:72921f pumpkin|jack_o:c47318 cactus:56812b tnt:b6402f",
    "panel": "furnace|dispenser|dropper|observer|piston|crafter|lodestone:747474 smoker:5a5144 "
    "blast_furnace:5f5f60 note|jukebox:593b29 crafting|loom|lectern|cartography|fletching:8b6a40 "
    "smithing:3f3436 barrel|composter:7a5a33 chest:a5732b ender_chest:243538 bee|beehive:be9a52 "
    "command:b3896d chain_command:82a193 repeating_command:7f6ca8 structure|jigsaw|test:594a5a "
    "target:e2aa9d enchanting:6e2a31 portal_frame:5b7861 respawn_anchor:2b1f48 "
    "spawner|vault:29384a daylight:82745e scaffolding:ad8a4c creaking:52443f bookshelf:755e3b",
    "glass": "glass:d5e8ec tinted_glass:2c2630",
    "jelly": "ice:91b7fd slime:6fc05b honey:fbb935 nether_portal:7a1fe0",
    "swirl": "lava:f07818",
    "ice": "packed_ice:8db4fa blue_ice:74a7fd",
    "water": "water|bubble_column:c8c8c8",
}
_SUBSTANCES = {
    word: Substance(color, pattern, None, pattern in ("metal", "ice"))
    for pattern, text in _BY_PATTERN.items()
    for word, color in colors_by_word(text).items()
}
_SUBSTANCES |= {word: Substance(color, "planks") for word, color in _WOODS.items()}
_WORKINGS = {
    "brick": "bricks",
    "tile": "tiles",
    "cut|chiseled|polished|bulb": "metal",
    "grate": "grate",
    "smooth|pot": "flat",
    "pillar": "stripes",
}
_DYED = {
    "wool|carpet|bed|banner": "fabric",
    "powder": "grain",
    "concrete|candle": "flat",
    "glass": "stained",
    "glazed": "glazed",
    "shulker": "panel",
}
_LIGHTS = {
    "redstone_(wall_)?torch": 0.06,
    "soul_(wall_)?torch|soul_lantern|soul_fire|soul_campfire|candle(_cake)?": 0.8,
    "torch|lantern|end_rod|fire|campfire|lava": 2.5,
    "glowstone|sea_lantern|jack_o_lantern|shroomlight|froglight|beacon|lamp|bulb": 3.5,
    "magma_block|crying_obsidian|nether_portal|lava_cauldron": 0.4,
}
_NEEDS_LIGHTING = re.compile("candle|(lamp|bulb)$")


def has_words(name: str, words: str) -> bool:
    """Whether a name has one of some runs of words, which `|` parts. A plural counts too."""
    return bool(re.search(f"(?:^|_)(?:{words})s?(?:_|$)", name))


def word_in(name: str, table: dict[str, Color] | dict[str, Substance]) -> str | None:
    """The table's entry that has most words of a name, and of those the first in the name."""
    padded = f"_{name}_".replace("s_", "_") + f"_{name}_"
    found = [
        (-word.count("_"), at, word) for word in table if (at := padded.find(f"_{word}_")) >= 0
    ]
    return min(found)[2] if found else None


def color_in(name: str, table: dict[str, Color]) -> Color | None:
    return table.get(word_in(name, table) or "")


@cache
def substance_of(name: str) -> Substance | None:
    """What a block or a texture is made of; None if its name does not say."""
    if dye := color_in(name, DYES):
        if has_words(name, "terracotta") and not has_words(name, "glazed"):
            return Substance(color_in(name, _TERRACOTTA) or dye, "flat")
        for words, pattern in _DYED.items():
            if has_words(name, words):
                return Substance(dye, pattern, None, pattern == "glazed")
    if has_words(name, "leaves"):
        return Substance(
            color_in(name, _LEAVES) or TINTABLE,
            "leaves",
            color_of("d27bd6") if "flowering" in name else None,
        )
    if has_words(name, "ore"):
        rock = "netherrack" if "nether" in name else "deepslate" if "deepslate" in name else "stone"
        return Substance(_SUBSTANCES[rock].color, "ore", color_in(name, _ORES) or DYES["white"])
    if has_words(name, "coral"):
        return Substance(color_in(name, _CORALS) or DYES["pink"], "cobble")
    if layer := color_in(name, _SOILS):
        return Substance(
            _SUBSTANCES["netherrack" if "nylium" in name else "dirt"].color, "soil", layer
        )
    wood = word_in(name, _WOODS)
    if has_words(name, "log|wood|hyphae|bamboo_block|crimson_stem|warped_stem"):
        planks = _WOODS[wood or "oak"]
        return Substance(planks if "stripped" in name else _BARKS[wood or "oak"], "bark", planks)
    if (word := word_in(name, _SUBSTANCES)) is None:
        return Substance(_WOODS["oak"], "planks") if has_words(name, "plank|wooden") else None
    found = _SUBSTANCES[word]
    if has_words(name, "copper|lightning") and "flame" not in name:
        found = found._replace(color=color_in(name, _COPPER) or found.color)
    if found.pattern in ("grain", "cobble", "flat", "metal"):
        pattern = next((p for word, p in reversed(_WORKINGS.items()) if has_words(name, word)), "")
        pattern = "bricks" if has_words(name, "brick") and pattern != "flat" else pattern
        found = found._replace(pattern=pattern or found.pattern)
    return found._replace(accent=_SUBSTANCES["moss"].color) if has_words(name, "mossy") else found


def power_of(state: State) -> float:
    """The radiance of a cube that would give as much light as the block."""
    needs_lighting = _NEEDS_LIGHTING.search(state.name) and state.namespace == "minecraft"
    if state.get("lit", "false" if needs_lighting else "") == "false":
        return 0
    found = [
        (m.start(), power)
        for words, power in _LIGHTS.items()
        if (m := re.search(f"(^|_)({words})$", state.name))
    ]
    if found:
        return min(found)[1]
    return 0.3 * ((state.has("lit") and "ore" not in state.name) or state.has("berries"))
