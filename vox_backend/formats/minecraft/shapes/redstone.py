"""The shapes of switches, wires, rails and pistons."""

from .. import kit
from ..elements import Element, Part, Tilt, box
from ..states import State


def button(state: State) -> list[Part]:
    return kit.mounted(state, box((5, 0, 6), (11, 2, 10)))


def lever(state: State) -> list[Part]:
    handle = box((7, 1, 7), (9, 11, 9), kit.WOOD).tilted(
        (8, 1, 8), x=-45 if state.has("powered") else 45
    )
    return kit.mounted(state, box((5, 0, 4), (11, 3, 12), "block/cobblestone"), handle)


def rail(state: State) -> list[Part]:
    first, _, second = state.get("shape", "north_south").partition("_")
    if first == "ascending":
        slope = kit.flat(8.5)._replace(tilt=Tilt((8, 8.5, 8), (45, 0, 0), True))
        return [Part((slope,), (0, kit.TURNS.get(second, 0), 0))]
    corners = {"south_east": 0, "south_west": 90, "north_west": 180, "north_east": 270}
    if state.get("shape") in corners:
        return [Part((kit.flat(1, "block/rail_corner"),), (0, corners[state.get("shape")], 0))]
    return [Part((kit.flat(1),), (0, 90 * (first == "east"), 0))]


def wire(state: State) -> list[Part]:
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


def diode(state: State) -> list[Part]:
    tip = "voxlume:redstone" if state.has("powered") else "voxlume:nether_bricks"
    places = (
        ((7, 12), (7, 8 - 2 * state.count("delay", 1)))
        if "repeater" in state.name
        else ((7, 12), (4, 3), (10, 3))
    )
    torches = (box((x, 2, z), (x + 2, 6, z + 2), tip) for x, z in places)
    return kit.faced(state, kit.layer(0, 2, 0, "block/smooth_stone"), *torches)


def piston_head(state: State) -> list[Part]:
    return kit.pointed(
        state, kit.layer(12, 16, 0, "block/piston_top"), kit.layer(0, 12, 6, kit.WOOD)
    )


def piston(state: State) -> list[Part]:
    if state.has("extended"):
        return kit.pointed(
            state, kit.layer(0, 12, 0, "block/piston_bottom"), kit.layer(12, 16, 6, kit.WOOD)
        )
    return kit.pointed(state, kit.CUBE)


def hopper(state: State) -> list[Part]:
    spout = box((6, 4, 0), (10, 8, 4)) if state.get("facing") in kit.TURNS else kit.layer(0, 4, 6)
    return [
        Part(
            (*kit.tub(10, 11), kit.layer(4, 10, 4), spout),
            (0, kit.TURNS.get(state.get("facing"), 0), 0),
        )
    ]
