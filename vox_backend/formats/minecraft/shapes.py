"""The shapes of blocks that no pack describes, by rules of our own for the words of their names.

Each shape is written as it faces north.
"""

import re
from collections.abc import Callable
from functools import cache
from typing import Any

from . import kit
from .elements import Element, Part, Tilt, box
from .states import State

_WOOD, _IRON, _FLAME = "block/oak_planks", "voxlume:anvil", "voxlume:flame"
_Shape = Callable[[State], list[Part]]
_RULES: list[tuple[re.Pattern[str], _Shape]] = []


def _shape(pattern: str) -> Callable[[_Shape], _Shape]:
    """Gives a shape to names that end in the pattern's words. The first rule that fits counts."""

    def register(shape: _Shape) -> _Shape:
        _RULES.append((re.compile(f"(?:^|_)(?:{pattern})$"), shape))
        return shape

    return register


@_shape("^(barrier|light|structure_void|moving_piston|water|bubble_column)")
def _nothing(_: State) -> list[Part]:
    return []


@_shape("^lava")
def _lava(state: State) -> list[Part]:
    is_flowing = 0 < state.count("level") < 8
    return [Part((kit.layer(0, 16 * fluid_height(state) if is_flowing else 16),))]


def fluid_height(state: State) -> float:
    level = state.count("level")
    return 14 / 16 if level == 0 or level >= 8 else (8 - level) / 9


@_shape("^potted_.*|flower_pot")
def _pot(state: State) -> list[Part]:
    plant = kit.cross(bottom=5, inset=3) if state.name.startswith("potted") else ()
    return [
        Part((kit.layer(0, 6, 5, "voxlume:bricks_pot"), kit.layer(6, 6.1, 6, "block/dirt"), *plant))
    ]


@_shape("stairs")
def _stair(state: State) -> list[Part]:
    corner, _, side = state.get("shape").partition("_")
    quarters = [(0 if side == "left" else 8, 0 if corner == "outer" else 8, 8, 8)] * bool(side)
    quarters += [(0, 0, 16, 8)] * (corner != "outer")
    return kit.faced(state, *kit.stairs(quarters, state.get("half") == "top"), locks_uv=True)


@_shape("slab")
def _slab(state: State) -> list[Part]:
    return [
        Part(
            ({"top": kit.layer(8, 16), "double": kit.CUBE}.get(state.get("type"), kit.layer(0, 8)),)
        )
    ]


@_shape("fence")
def _fence(state: State) -> list[Part]:
    return [Part((kit.FENCE_POST,)), *kit.arms(state, lambda _: kit.FENCE_ARM)]


@_shape("fence_gate")
def _gate(state: State) -> list[Part]:
    drop, elements = 3 * state.has("in_wall"), []
    for post, inner in ((0, 6), (14, 8)):
        elements.append(box((post, 5 - drop, 7), (post + 2, 16 - drop, 9)))
        for bottom, top, is_rail in ((6, 9, True), (12, 15, True), (9, 12, False)):
            if state.has("open"):
                low, high = (post, 1), (post + 2, 7 if is_rail else 3)
            else:
                low, high = (
                    (min(post + 2, inner) if is_rail else inner, 7),
                    (max(post, inner + 2) if is_rail else inner + 2, 9),
                )
            elements.append(box((low[0], bottom - drop, low[1]), (high[0], top - drop, high[1])))
    return kit.faced(state, *elements, locks_uv=True)


@_shape("wall")
def _wall(state: State) -> list[Part]:
    arms = kit.arms(state, lambda joint: [box((5, 0, 0), (11, 16 if joint == "tall" else 14, 8))])
    return [Part((kit.layer(0, 16, 4),))] * (state.get("up") != "false" or not arms) + arms


@_shape("pane")
def _pane(state: State) -> list[Part]:
    def span(low: str, high: str) -> tuple[int, int]:
        return 0 if state.has(low) else 7, 16 if state.has(high) else 9

    (west, east), (north, south) = span("west", "east"), span("north", "south")
    runs = [box((west, 0, 7), (east, 16, 9))] * (east - west > 2)
    runs += [box((7, 0, north), (9, 16, south))] * (south - north > 2 or not runs)
    return [Part((*runs,))]


@_shape("bars")
def _bars(state: State) -> list[Part]:
    post = Part((kit.layer(0, 16, 7, "voxlume:" + state.name.removesuffix("bars")),))
    return [post, *kit.arms(state, lambda _: [box((8, 0, 0), (8, 16, 7), "#sprite", "west east")])]


@_shape("door")
def _door(state: State) -> list[Part]:
    is_left = state.get("hinge") != "right"
    swing = (90 if is_left else -90) * state.has("open")
    uv = kit.WHOLE if is_left == state.has("open") else (16, 0, 0, 16)
    leaf = box((0, 0, 13), (16, 16, 16), "#sprite", north=uv, south=(uv[2], 0, uv[0], 16))
    return [Part((leaf,), (0, kit.TURNS.get(state.get("facing"), 0) + swing, 0))]


@_shape("trapdoor")
def _trapdoor(state: State) -> list[Part]:
    if state.has("open"):
        rim = 0, 0, 3, 16
        return kit.faced(state, box((0, 0, 13), (16, 16, 16), "#sprite", west=rim, east=rim))
    return kit.faced(
        state,
        kit.layer(13, 16, 0, "#sprite")
        if state.get("half") == "top"
        else kit.layer(0, 3, 0, "#sprite"),
    )


@_shape("button")
def _button(state: State) -> list[Part]:
    return kit.mounted(state, box((5, 0, 6), (11, 2, 10)))


@_shape("lever")
def _lever(state: State) -> list[Part]:
    handle = box((7, 1, 7), (9, 11, 9), _WOOD).tilted(
        (8, 1, 8), x=-45 if state.has("powered") else 45
    )
    return kit.mounted(state, box((5, 0, 4), (11, 3, 12), "block/cobblestone"), handle)


@_shape("torch")
def _torch(state: State) -> list[Part]:
    if "facing" not in state.properties:
        return [
            Part((box((7, 0, 7), (9, 10, 9), "#sprite", up=(7, 6, 9, 8), down=(7, 14, 9, 16)),))
        ]
    sides: dict[str, Any] = dict.fromkeys(kit.TURNS, (7, 6, 9, 16))
    stick = box(
        (7, 3.5, 15), (9, 13.5, 17), "#sprite", up=(7, 6, 9, 8), down=(7, 14, 9, 16), **sides
    )
    return kit.faced(state, stick.tilted((8, 3.5, 16), x=-22.5))


@_shape("(?<!sea_)(?<!o_)lantern")
def _lantern(state: State) -> list[Part]:
    y, flame = 2 * state.has("hanging"), f"voxlume:{state.name.removesuffix('lantern')}flame"
    frame = (
        kit.layer(y, y + 1, 5, _IRON),
        kit.layer(y + 6, y + 7, 5, _IRON),
        kit.layer(y + 7, y + 9, 6, _IRON),
    )
    return [
        Part(
            (
                *frame,
                kit.layer(y + 1, y + 6, 5.5, flame),
                kit.layer(y + 9, 16 if y else 10, 7.5, _IRON),
            )
        )
    ]


@_shape("campfire")
def _campfire(state: State) -> list[Part]:
    logs = [box((x, 0, 0), (x + 4, 4, 16), "block/oak_log") for x in (1, 11)]
    logs += [box((0, 3, z), (16, 7, z + 4), "block/oak_log") for z in (1, 11)]
    fire = kit.cross(f"block/{state.name}_fire", 1) if state.get("lit") != "false" else ()
    return kit.faced(state, *logs, *fire)


@_shape("fire")
def _fire(_: State) -> list[Part]:
    return [Part(kit.crop_rows())]


@_shape("cake")
def _cake(state: State) -> list[Part]:
    cake = box((1 + 2 * min(state.count("bites"), 6), 0, 1), (15, 8, 15), "voxlume:cake")
    candle = [kit.layer(8, 14, 7, "voxlume:candle")] * ("candle" in state.name)
    return [Part((cake, *candle, *[kit.layer(14, 16, 7.5, _FLAME)] * state.has("lit")))]


@_shape("candle|pickle|turtle_egg")
def _candles(state: State) -> list[Part]:
    count, elements = max(1, *map(state.count, ("candles", "pickles", "eggs"))), []
    half = 1 if "candle" in state.name else 2
    for x, z, height in ((8, 8, 6), (4, 6, 4), (11, 4, 5), (6, 12, 3))[:count]:
        elements.append(
            box((x - half, 0, z - half), (x + half, height, z + half), f"voxlume:{state.name}")
        )
        elements += [
            box((x - 0.5, height, z - 0.5), (x + 0.5, height + 2, z + 0.5), _FLAME)
        ] * state.has("lit")
    return [Part((*elements,))]


@_shape("chain|rod")
def _rod(state: State) -> list[Part]:
    return kit.pointed(state, kit.layer(0, 16, 7, f"voxlume:{state.name}"))


@_shape("rail")
def _rail(state: State) -> list[Part]:
    first, _, second = state.get("shape", "north_south").partition("_")
    if first == "ascending":
        slope = kit.flat(8.5)._replace(tilt=Tilt((8, 8.5, 8), (45, 0, 0), True))
        return [Part((slope,), (0, kit.TURNS.get(second, 0), 0))]
    corners = {"south_east": 0, "south_west": 90, "north_west": 180, "north_east": 270}
    if state.get("shape") in corners:
        return [Part((kit.flat(1, "block/rail_corner"),), (0, corners[state.get("shape")], 0))]
    return [Part((kit.flat(1),), (0, 90 * (first == "east"), 0))]


@_shape("wire|tripwire")
def _wire(state: State) -> list[Part]:
    dust, height, half = (
        ("#dust", 0.25, 1.5) if "redstone" in state.name else ("voxlume:white_wool", 1.5, 0.25)
    )

    def arm(joint: str) -> list[Element]:
        climb = box((8 - half, 0, 0.25), (8 + half, 16, 0.25), dust, "south")
        return [
            box((8 - half, height, 0), (8 + half, height, 8 - half), dust, "up"),
            *[climb] * (joint == "up"),
        ]

    return [
        Part((box((8 - half, height, 8 - half), (8 + half, height, 8 + half), dust, "up"),)),
        *kit.arms(state, arm),
    ]


@_shape("repeater|comparator")
def _diode(state: State) -> list[Part]:
    tip = "voxlume:redstone" if state.has("powered") else "voxlume:nether_bricks"
    places = (
        ((7, 12), (7, 8 - 2 * state.count("delay", 1)))
        if "repeater" in state.name
        else ((7, 12), (4, 3), (10, 3))
    )
    torches = (box((x, 2, z), (x + 2, 6, z + 2), tip) for x, z in places)
    return kit.faced(state, kit.layer(0, 2, 0, "block/smooth_stone"), *torches)


@_shape("hanging_sign")
def _hanging_sign(state: State) -> list[Part]:
    chains = (box((x, 10, 7.5), (x + 1, 16, 8.5), _IRON) for x in (3, 12))
    return kit.swivelled(state, box((1, 0, 7), (15, 10, 9)), *chains)


@_shape("sign")
def _sign(state: State) -> list[Part]:
    if "facing" in state.properties:
        return kit.faced(state, box((0, 4.5, 14), (16, 12.5, 16)))
    return kit.swivelled(state, kit.layer(0, 8, 7.3), box((0, 8, 7.3), (16, 16, 8.7)))


@_shape("banner")
def _banner(state: State) -> list[Part]:
    if "facing" in state.properties:
        return kit.faced(
            state, box((1.5, 0, 14), (14.5, 14, 15)), box((1, 13, 15), (15, 14.5, 16), _WOOD)
        )
    return kit.swivelled(state, box((2, 2, 6.5), (14, 16, 7.3)), kit.layer(0, 16, 7.3, _WOOD))


@_shape("bed")
def _bed(state: State) -> list[Part]:
    pillow, z = (7, 0) if state.get("part") == "head" else (0, 13)
    legs = (box((x, 0, z), (x + 3, 3, z + 3), _WOOD) for x in (0, 13))
    cover = (
        box((0, 5, pillow), (16, 9, 16)),
        *[box((0, 5, 0), (16, 9, 7), "block/white_wool")] * bool(pillow),
    )
    return kit.faced(state, kit.layer(3, 5, 0, _WOOD), *cover, *legs)


@_shape("chest")
def _chest(state: State) -> list[Part]:
    low, high, latch = {"left": (1, 16, 15), "right": (0, 15, -1)}.get(
        state.get("type"), (1, 15, 7)
    )
    seam = box((low, 9, 1), (high, 10, 15), "voxlume:dark_oak")
    halves = box((low, 0, 1), (high, 9, 15)), box((low, 10, 1), (high, 14, 15))
    return kit.faced(state, *halves, seam, box((latch, 7, 0), (latch + 2, 11, 1), "voxlume:iron"))


@_shape("piston_head")
def _piston_head(state: State) -> list[Part]:
    return kit.pointed(state, kit.layer(12, 16, 0, "block/piston_top"), kit.layer(0, 12, 6, _WOOD))


@_shape("piston")
def _piston(state: State) -> list[Part]:
    if state.has("extended"):
        return kit.pointed(
            state, kit.layer(0, 12, 0, "block/piston_bottom"), kit.layer(12, 16, 6, _WOOD)
        )
    return kit.pointed(state, kit.CUBE)


@_shape("barrel|shulker_box")
def _barrel(state: State) -> list[Part]:
    return kit.pointed(state, kit.CUBE)


@_shape("head|skull")
def _head(state: State) -> list[Part]:
    is_on_wall = "facing" in state.properties
    return kit.swivelled(state, box((4, 4, 8), (12, 12, 16)) if is_on_wall else kit.layer(0, 8, 4))


@_shape("anvil")
def _anvil(state: State) -> list[Part]:
    waist, face = box((6, 4, 4), (10, 10, 12), _IRON), box((3, 10, 0), (13, 16, 16), _IRON)
    return kit.faced(state, kit.layer(0, 4, 2, _IRON), waist, face)


@_shape("hopper")
def _hopper(state: State) -> list[Part]:
    spout = box((6, 4, 0), (10, 8, 4)) if state.get("facing") in kit.TURNS else kit.layer(0, 4, 6)
    return [
        Part(
            (*kit.tub(10, 11), kit.layer(4, 10, 4), spout),
            (0, kit.TURNS.get(state.get("facing"), 0), 0),
        )
    ]


@_shape("cauldron|composter")
def _cauldron(state: State) -> list[Part]:
    kinds = {"water": "voxlume:blue_ice", "lava": "block/lava_still", "powder": "block/snow"}
    height = (
        15
        if "lava" in state.name
        else min(4 + state.count("level") * (1.4 if "composter" in state.name else 3.6), 15)
    )
    content = box(
        (2, 4, 2), (14, height, 14), kinds.get(state.name.split("_")[0], "block/podzol_top"), "up"
    )
    return [Part((*kit.tub(0, 4), *[content] * (height > 4)))]


@_shape("lectern")
def _lectern(state: State) -> list[Part]:
    desk = box((0, 11, 3), (16, 14, 14), _WOOD).tilted((8, 12, 8), x=-22.5)
    return kit.faced(state, kit.layer(0, 2, 0, _WOOD), kit.layer(2, 12, 4, _WOOD), desk)


@_shape("grindstone")
def _grindstone(state: State) -> list[Part]:
    legs = (box((x, 0, 6), (x + 2, 12, 10), "block/dark_oak_log") for x in (2, 12))
    return kit.mounted(state, box((4, 4, 2), (12, 16, 14)), *legs)


@_shape("bell")
def _bell(_: State) -> list[Part]:
    return [
        Part(
            (
                kit.layer(4, 6, 4, "voxlume:gold"),
                kit.layer(6, 13, 5, "voxlume:gold"),
                kit.layer(13, 16, 7, _IRON),
            )
        )
    ]


@_shape("brewing_stand")
def _brewing_stand(_: State) -> list[Part]:
    return [Part((kit.layer(0, 2, 2, "block/cobblestone"), kit.layer(2, 14, 7, "voxlume:gold")))]


@_shape("scaffolding")
def _scaffolding(_: State) -> list[Part]:
    posts = (box((x, 0, z), (x + 2, 14, z + 2), "#top") for x in (0, 14) for z in (0, 14))
    return [Part((kit.layer(14, 16, 0, "#top"), *posts))]


@_shape("shelf")
def _shelf(state: State) -> list[Part]:
    return kit.faced(
        state, box((0, 0, 13), (16, 16, 16)), *(box((0, y, 11), (16, y + 4, 13)) for y in (0, 12))
    )


@_shape("ladder")
def _ladder(state: State) -> list[Part]:
    return kit.faced(state, kit.sheet(15.2))


@_shape("cocoa|hook")
def _on_a_wall(state: State) -> list[Part]:
    z = 1 if state.name == "cocoa" else 10
    return kit.faced(state, box((5.5, 4, z), (10.5, 11, z + 5.5), f"voxlume:{state.name}"))


@_shape("^vine|lichen|vein|clump")
def _creeper(state: State) -> list[Part]:
    flats = (kit.flat(height) for side, height in (("down", 0.5), ("up", 15.5)) if state.has(side))
    return [Part((*flats,)), *kit.arms(state, lambda _: [kit.sheet(0.5)])]


@_shape("nether_portal")
def _portal(state: State) -> list[Part]:
    return [
        Part(
            (box((0, 0, 6), (16, 16, 10), "#side", "north south"),),
            (0, 90 * (state.get("axis") == "z"), 0),
        )
    ]


@_shape("lily_pad|petals|wildflowers|litter|frogspawn")
def _ground_cover(state: State) -> list[Part]:
    return kit.faced(state, kit.flat(0.5))


@_shape("big_dripleaf|azalea")
def _crown(_: State) -> list[Part]:
    return [Part((kit.layer(9, 15, 0, "block/azalea_leaves"), *kit.cross()))]


@_shape("^bamboo")
def _bamboo(state: State) -> list[Part]:
    return [
        Part(
            (
                kit.layer(0, 16, 6.5, "voxlume:bamboo_stalk"),
                *(kit.cross("block/bamboo_small_leaves") if state.has("leaves") else ()),
            )
        )
    ]


@_shape("chorus_plant")
def _chorus(state: State) -> list[Part]:
    core = kit.layer(0 if state.has("down") else 4, 16 if state.has("up") else 12, 4)
    return [Part((core,)), *kit.arms(state, lambda _: [box((4, 4, 0), (12, 12, 4))])]


@_shape("^snow")
def _snow(state: State) -> list[Part]:
    return [Part((kit.layer(0, 2 * min(max(state.count("layers"), 1), 8)),))]


@_shape("grass_block")
def _grass_block(state: State) -> list[Part]:
    if state.has("snowy"):
        sides = box((0, 0, 0), (16, 16, 16), "block/grass_block_snow", " ".join(kit.TURNS))
        return [Part((sides, box((0, 0, 0), (16, 16, 16), "block/snow", "up down")))]
    return [Part(kit.GRASS_BLOCK)]


@_shape("wheat|carrots|potatoes|beetroots|wart|crop|tall_seagrass|^seagrass")
def _crop(_: State) -> list[Part]:
    return [Part(kit.crop_rows())]


@_shape("bud|cluster|wall_fan")
def _crystal(state: State) -> list[Part]:
    return kit.pointed(state, *kit.cross())


PLANTS = (
    "sapling|propagule|grass|fern|bush|flower|tulip|orchid|allium|bluet|daisy|poppy|dandelion|rose|"
    "lilac|peony|valley|sunflower|cornflower|torchflower|eyeblossom|blossom|mushroom|fungus|sprouts|"
    "(?<!mangrove_)roots|vines|plant|kelp|cane|cobweb|coral|fan|pointed_dripstone|dripleaf|"
    "(melon|pumpkin|dripleaf)_stem|hanging_moss"
)


@_shape(f"(?!chorus_)(?<!chorus_)({PLANTS})")
def _plant(state: State) -> list[Part]:
    return [Part(kit.cross(), (180 * (state.get("vertical_direction") == "down"), 0, 0))]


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
for _words, _sizes in _SLICES.items():
    _shape(_words)(lambda _, sizes=_sizes: [Part((kit.layer(*sizes),))])  # type: ignore[misc]


def _cube(state: State) -> list[Part]:
    return (
        kit.pointed(state, kit.CUBE) if "axis" in state.properties else kit.faced(state, kit.CUBE)
    )


def is_plant(name: str) -> bool:
    """Whether a block is drawn with sprites, as plants, flames and rails are."""
    return (
        shape_of(name)
        in (
            _plant,
            _crop,
            _crystal,
            _creeper,
            _ground_cover,
            _crown,
            _fire,
            _rail,
            _ladder,
            _torch,
            _campfire,
        )
        or name.startswith("potted_")
        or name.endswith("small_leaves")
    )


@cache
def shape_of(name: str) -> _Shape:
    return next((shape for pattern, shape in _RULES if pattern.search(name)), _cube)
