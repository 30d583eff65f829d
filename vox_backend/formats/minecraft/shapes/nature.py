"""The shapes of plants, fluids, fire and snow."""

from .. import kit
from ..elements import Part, box
from ..states import State


def lava(state: State) -> list[Part]:
    is_flowing = 0 < state.count("level") < 8
    return kit.fixed(kit.layer(0, 16 * fluid_height(state) if is_flowing else 16))


def fluid_height(state: State) -> float:
    level = state.count("level")
    return 14 / 16 if level == 0 or level >= 8 else (8 - level) / 9


def fire(_: State) -> list[Part]:
    return kit.fixed(*kit.crop_rows())


def on_a_wall(state: State) -> list[Part]:
    z = 1 if state.name == "cocoa" else 10
    return kit.faced(state, box((5.5, 4, z), (10.5, 11, z + 5.5), f"voxlume:{state.name}"))


def creeper(state: State) -> list[Part]:
    flats = (kit.flat(height) for side, height in (("down", 0.5), ("up", 15.5)) if state.has(side))
    return [Part((*flats,)), *kit.arms(state, lambda _: [kit.sheet(0.5)])]


def ground_cover(state: State) -> list[Part]:
    return kit.faced(state, kit.flat(0.5))


def crown(_: State) -> list[Part]:
    return kit.fixed(kit.layer(9, 15, 0, "block/azalea_leaves"), *kit.cross())


def bamboo(state: State) -> list[Part]:
    return kit.fixed(
        kit.layer(0, 16, 6.5, "voxlume:bamboo_stalk"),
        *(kit.cross("block/bamboo_small_leaves") if state.has("leaves") else ()),
    )


def chorus(state: State) -> list[Part]:
    core = kit.layer(0 if state.has("down") else 4, 16 if state.has("up") else 12, 4)
    return [Part((core,)), *kit.arms(state, lambda _: [box((4, 4, 0), (12, 12, 4))])]


def snow(state: State) -> list[Part]:
    return kit.fixed(kit.layer(0, 2 * min(max(state.count("layers"), 1), 8)))


def grass_block(state: State) -> list[Part]:
    if state.has("snowy"):
        sides = box((0, 0, 0), (16, 16, 16), "block/grass_block_snow", " ".join(kit.TURNS))
        return kit.fixed(sides, box((0, 0, 0), (16, 16, 16), "block/snow", "up down"))
    return kit.fixed(*kit.GRASS_BLOCK)


def crop(_: State) -> list[Part]:
    return kit.fixed(*kit.crop_rows())


def crystal(state: State) -> list[Part]:
    return kit.pointed(state, *kit.cross())


def plant(state: State) -> list[Part]:
    return [Part(kit.cross(), (180 * (state.get("vertical_direction") == "down"), 0, 0))]
