"""The shapes of stairs, fences, doors and other parts of a building."""

from .. import kit
from ..elements import Part, box
from ..states import State


def stairs(state: State) -> list[Part]:
    corner, _, side = state.get("shape").partition("_")
    quarters = [(0 if side == "left" else 8, 0 if corner == "outer" else 8, 8, 8)] * bool(side)
    quarters += [(0, 0, 16, 8)] * (corner != "outer")
    return kit.faced(state, *kit.stairs(quarters, state.get("half") == "top"), locks_uv=True)


def slab(state: State) -> list[Part]:
    return kit.fixed(
        {"top": kit.layer(8, 16), "double": kit.CUBE}.get(state.get("type"), kit.layer(0, 8))
    )


def fence(state: State) -> list[Part]:
    return [Part((kit.FENCE_POST,)), *kit.arms(state, lambda _: kit.FENCE_ARM)]


def gate(state: State) -> list[Part]:
    drop, elements = 3 * state.has("in_wall"), []
    for post, inner in ((0, 6), (14, 8)):
        elements.append(box((post, 5 - drop, 7), (post + 2, 16 - drop, 9)))
        for bottom, top, is_rail in ((6, 9, True), (12, 15, True), (9, 12, False)):
            if state.has("open"):
                low, high = (post, 1), (post + 2, 7 if is_rail else 3)
            else:
                low = (min(post + 2, inner) if is_rail else inner, 7)
                high = (max(post, inner + 2) if is_rail else inner + 2, 9)
            elements.append(box((low[0], bottom - drop, low[1]), (high[0], top - drop, high[1])))
    return kit.faced(state, *elements, locks_uv=True)


def wall(state: State) -> list[Part]:
    arms = kit.arms(state, lambda joint: [box((5, 0, 0), (11, 16 if joint == "tall" else 14, 8))])
    return [Part((kit.layer(0, 16, 4),))] * (state.get("up") != "false" or not arms) + arms


def pane(state: State) -> list[Part]:
    def span(low: str, high: str) -> tuple[int, int]:
        return 0 if state.has(low) else 7, 16 if state.has(high) else 9

    (west, east), (north, south) = span("west", "east"), span("north", "south")
    runs = [box((west, 0, 7), (east, 16, 9))] * (east - west > 2)
    runs += [box((7, 0, north), (9, 16, south))] * (south - north > 2 or not runs)
    return kit.fixed(*runs)


def bars(state: State) -> list[Part]:
    post = Part((kit.layer(0, 16, 7, "voxlume:" + state.name.removesuffix("bars")),))
    return [post, *kit.arms(state, lambda _: [box((8, 0, 0), (8, 16, 7), "#sprite", "west east")])]


def door(state: State) -> list[Part]:
    is_left = state.get("hinge") != "right"
    swing = (90 if is_left else -90) * state.has("open")
    uv = kit.WHOLE if is_left == state.has("open") else (16, 0, 0, 16)
    leaf = box((0, 0, 13), (16, 16, 16), "#sprite", north=uv, south=(uv[2], 0, uv[0], 16))
    return [Part((leaf,), (0, kit.TURNS.get(state.get("facing"), 0) + swing, 0))]


def trapdoor(state: State) -> list[Part]:
    if state.has("open"):
        rim = 0, 0, 3, 16
        return kit.faced(state, box((0, 0, 13), (16, 16, 16), "#sprite", west=rim, east=rim))
    return kit.faced(
        state,
        kit.layer(13, 16, 0, "#sprite")
        if state.get("half") == "top"
        else kit.layer(0, 3, 0, "#sprite"),
    )


def rod(state: State) -> list[Part]:
    return kit.pointed(state, kit.layer(0, 16, 7, f"voxlume:{state.name}"))


def scaffolding(_: State) -> list[Part]:
    posts = (box((x, 0, z), (x + 2, 14, z + 2), "#top") for x in (0, 14) for z in (0, 14))
    return kit.fixed(kit.layer(14, 16, 0, "#top"), *posts)


def ladder(state: State) -> list[Part]:
    return kit.faced(state, kit.sheet(15.2))


def portal(state: State) -> list[Part]:
    return [
        Part(
            (box((0, 0, 6), (16, 16, 10), "#side", "north south"),),
            (0, 90 * (state.get("axis") == "z"), 0),
        )
    ]
