"""The shapes of lights, signs, beds, containers and other furniture."""

from typing import Any

from .. import kit
from ..elements import Part, box
from ..states import State


def pot(state: State) -> list[Part]:
    plant = kit.cross(bottom=5, inset=3) if state.name.startswith("potted") else ()
    return kit.fixed(
        kit.layer(0, 6, 5, "voxlume:bricks_pot"), kit.layer(6, 6.1, 6, "block/dirt"), *plant
    )


def torch(state: State) -> list[Part]:
    if "facing" not in state.properties:
        return kit.fixed(
            box((7, 0, 7), (9, 10, 9), "#sprite", up=(7, 6, 9, 8), down=(7, 14, 9, 16))
        )
    sides: dict[str, Any] = dict.fromkeys(kit.TURNS, (7, 6, 9, 16))
    stick = box(
        (7, 3.5, 15), (9, 13.5, 17), "#sprite", up=(7, 6, 9, 8), down=(7, 14, 9, 16), **sides
    )
    return kit.faced(state, stick.tilted((8, 3.5, 16), x=-22.5))


def lantern(state: State) -> list[Part]:
    y, flame = 2 * state.has("hanging"), f"voxlume:{state.name.removesuffix('lantern')}flame"
    frame = (
        kit.layer(y, y + 1, 5, kit.IRON),
        kit.layer(y + 6, y + 7, 5, kit.IRON),
        kit.layer(y + 7, y + 9, 6, kit.IRON),
    )
    return kit.fixed(
        *frame,
        kit.layer(y + 1, y + 6, 5.5, flame),
        kit.layer(y + 9, 16 if y else 10, 7.5, kit.IRON),
    )


def campfire(state: State) -> list[Part]:
    logs = [box((x, 0, 0), (x + 4, 4, 16), "block/oak_log") for x in (1, 11)]
    logs += [box((0, 3, z), (16, 7, z + 4), "block/oak_log") for z in (1, 11)]
    fire = kit.cross(f"block/{state.name}_fire", 1) if state.get("lit") != "false" else ()
    return kit.faced(state, *logs, *fire)


def cake(state: State) -> list[Part]:
    cake = box((1 + 2 * min(state.count("bites"), 6), 0, 1), (15, 8, 15), "voxlume:cake")
    candle = [kit.layer(8, 14, 7, "voxlume:candle")] * ("candle" in state.name)
    return kit.fixed(cake, *candle, *[kit.layer(14, 16, 7.5, kit.FLAME)] * state.has("lit"))


def candles(state: State) -> list[Part]:
    count, elements = max(1, *map(state.count, ("candles", "pickles", "eggs"))), []
    half = 1 if "candle" in state.name else 2
    for x, z, height in ((8, 8, 6), (4, 6, 4), (11, 4, 5), (6, 12, 3))[:count]:
        elements.append(
            box((x - half, 0, z - half), (x + half, height, z + half), f"voxlume:{state.name}")
        )
        elements += [
            box((x - 0.5, height, z - 0.5), (x + 0.5, height + 2, z + 0.5), kit.FLAME)
        ] * state.has("lit")
    return kit.fixed(*elements)


def hanging_sign(state: State) -> list[Part]:
    chains = (box((x, 10, 7.5), (x + 1, 16, 8.5), kit.IRON) for x in (3, 12))
    return kit.swivelled(state, box((1, 0, 7), (15, 10, 9)), *chains)


def sign(state: State) -> list[Part]:
    if "facing" in state.properties:
        return kit.faced(state, box((0, 4.5, 14), (16, 12.5, 16)))
    return kit.swivelled(state, kit.layer(0, 8, 7.3), box((0, 8, 7.3), (16, 16, 8.7)))


def banner(state: State) -> list[Part]:
    if "facing" in state.properties:
        return kit.faced(
            state, box((1.5, 0, 14), (14.5, 14, 15)), box((1, 13, 15), (15, 14.5, 16), kit.WOOD)
        )
    return kit.swivelled(state, box((2, 2, 6.5), (14, 16, 7.3)), kit.layer(0, 16, 7.3, kit.WOOD))


def bed(state: State) -> list[Part]:
    pillow, z = (7, 0) if state.get("part") == "head" else (0, 13)
    legs = (box((x, 0, z), (x + 3, 3, z + 3), kit.WOOD) for x in (0, 13))
    cover = (
        box((0, 5, pillow), (16, 9, 16)),
        *[box((0, 5, 0), (16, 9, 7), "block/white_wool")] * bool(pillow),
    )
    return kit.faced(state, kit.layer(3, 5, 0, kit.WOOD), *cover, *legs)


def chest(state: State) -> list[Part]:
    low, high, latch = {"left": (1, 16, 15), "right": (0, 15, -1)}.get(
        state.get("type"), (1, 15, 7)
    )
    seam = box((low, 9, 1), (high, 10, 15), "voxlume:dark_oak")
    halves = box((low, 0, 1), (high, 9, 15)), box((low, 10, 1), (high, 14, 15))
    return kit.faced(state, *halves, seam, box((latch, 7, 0), (latch + 2, 11, 1), "voxlume:iron"))


def barrel(state: State) -> list[Part]:
    return kit.pointed(state, kit.CUBE)


def head(state: State) -> list[Part]:
    is_on_wall = "facing" in state.properties
    return kit.swivelled(state, box((4, 4, 8), (12, 12, 16)) if is_on_wall else kit.layer(0, 8, 4))


def anvil(state: State) -> list[Part]:
    waist, face = box((6, 4, 4), (10, 10, 12), kit.IRON), box((3, 10, 0), (13, 16, 16), kit.IRON)
    return kit.faced(state, kit.layer(0, 4, 2, kit.IRON), waist, face)


def cauldron(state: State) -> list[Part]:
    kinds = {"water": "voxlume:blue_ice", "lava": "block/lava_still", "powder": "block/snow"}
    height = (
        15
        if "lava" in state.name
        else min(4 + state.count("level") * (1.4 if "composter" in state.name else 3.6), 15)
    )
    content = box(
        (2, 4, 2), (14, height, 14), kinds.get(state.name.split("_")[0], "block/podzol_top"), "up"
    )
    return kit.fixed(*kit.tub(0, 4), *[content] * (height > 4))


def lectern(state: State) -> list[Part]:
    desk = box((0, 11, 3), (16, 14, 14), kit.WOOD).tilted((8, 12, 8), x=-22.5)
    return kit.faced(state, kit.layer(0, 2, 0, kit.WOOD), kit.layer(2, 12, 4, kit.WOOD), desk)


def grindstone(state: State) -> list[Part]:
    legs = (box((x, 0, 6), (x + 2, 12, 10), "block/dark_oak_log") for x in (2, 12))
    return kit.mounted(state, box((4, 4, 2), (12, 16, 14)), *legs)


def bell(_: State) -> list[Part]:
    return kit.fixed(
        kit.layer(4, 6, 4, "voxlume:gold"),
        kit.layer(6, 13, 5, "voxlume:gold"),
        kit.layer(13, 16, 7, kit.IRON),
    )


def brewing_stand(_: State) -> list[Part]:
    return kit.fixed(kit.layer(0, 2, 2, "block/cobblestone"), kit.layer(2, 14, 7, "voxlume:gold"))


def shelf(state: State) -> list[Part]:
    return kit.faced(
        state, box((0, 0, 13), (16, 16, 16)), *(box((0, y, 11), (16, y + 4, 13)) for y in (0, 12))
    )
