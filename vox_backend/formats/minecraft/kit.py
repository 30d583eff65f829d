"""The pieces that our own shapes are built from, and the ways in which a state places them."""

from collections.abc import Callable, Iterable

from .elements import Element, Part, Tilt, box
from .states import State

TURNS = {"north": 0, "east": 90, "south": 180, "west": 270}
MIDDLE = 8, 8, 8
WHOLE = 0, 0, 16, 16
WOOD, IRON, FLAME = "block/oak_planks", "voxlume:anvil", "voxlume:flame"


def fixed(*elements: Element) -> list[Part]:
    return [Part(elements)]


def faced(state: State, *elements: Element, locks_uv: bool = False) -> list[Part]:
    facing = state.get("facing")
    return [
        Part(elements, ({"up": 270, "down": 90}.get(facing, 0), TURNS.get(facing, 0), 0), locks_uv)
    ]


def pointed(state: State, *elements: Element) -> list[Part]:
    """Places elements that point up along the state's axis, or the way that it faces."""
    way = state.get("facing") or {"x": "east", "z": "north"}.get(state.get("axis"), "up")
    return [Part(elements, ({"up": 0, "down": 180}.get(way, 90), TURNS.get(way, 0), 0))]


def swivelled(state: State, *elements: Element) -> list[Part]:
    if "facing" in state.properties:
        return faced(state, *elements)
    return [Part(elements, (0, 180 + 22.5 * state.count("rotation"), 0))]


def mounted(state: State, *elements: Element) -> list[Part]:
    """Places elements that stand on the floor on the face that the state names."""
    pitch = {"floor": 0, "ceiling": 180}.get(state.get("face"), 90)
    return [Part(elements, (pitch, TURNS.get(state.get("facing"), 0), 0))]


def arms(state: State, arm: Callable[[str], Iterable[Element]]) -> list[Part]:
    """Turns an arm toward each side that is joined. The arm is told the kind of joint."""
    return [
        Part((*arm(state.get(way)),), (0, turn, 0), True)
        for way, turn in TURNS.items()
        if state.has(way)
    ]


def layer(bottom: float, top: float, inset: float = 0, texture: str = "") -> Element:
    return box((inset, bottom, inset), (16 - inset, top, 16 - inset), texture)


def flat(height: float, texture: str = "#sprite") -> Element:
    return box((0, height, 0), (16, height, 16), texture, "up down")


def sheet(z: float, texture: str = "#sprite") -> Element:
    return box((0, 0, z), (16, 16, z), texture, "north south")


def cross(texture: str = "#sprite", bottom: float = 0, inset: float = 0.8) -> tuple[Element, ...]:
    upright = box(
        (inset, bottom, 8), (16 - inset, 16, 8), texture, "north south", north=WHOLE, south=WHOLE
    )
    return tuple(upright._replace(tilt=Tilt(MIDDLE, (0, angle, 0), True)) for angle in (45, -45))


def crop_rows(texture: str = "#sprite") -> tuple[Element, ...]:
    along_z = (box((x, 0, 0), (x, 16, 16), texture, "west east") for x in (4, 12))
    return sheet(4, texture), sheet(12, texture), *along_z


def tub(bottom: float, floor: float) -> list[Element]:
    ends = (0, 2), (14, 16)
    walls = [box((0, floor, a), (16, 16, b), "#side") for a, b in ends]
    return [
        layer(bottom, floor, 0, "#side"),
        *walls,
        *(box((a, floor, 2), (b, 16, 14), "#side") for a, b in ends),
    ]


def stairs(
    quarters: Iterable[tuple[int, int, int, int]], is_upside_down: bool = False
) -> tuple[Element, ...]:
    base, step = (8, 0) if is_upside_down else (0, 8)
    return layer(base, base + 8), *(
        box((x, step, z), (x + w, step + 8, z + d)) for x, z, w, d in quarters
    )


def untinted(*elements: Element) -> tuple[Element, ...]:
    return tuple(
        e._replace(faces=tuple(f._replace(is_tinted=False) for f in e.faces)) for e in elements
    )


CUBE = layer(0, 16)
FENCE_POST = layer(0, 16, 6)
FENCE_ARM = tuple(box((7, y, 0), (9, y + 3, 6)) for y in (6, 12))
GRASS_BLOCK = (
    *untinted(
        box((0, 0, 0), (16, 16, 16), "#side", " ".join(TURNS)),
        box((0, 0, 0), (16, 16, 16), "#bottom", "down"),
    ),
    box((0, 0, 0), (16, 16, 16), "#top", "up"),
    box((0, 0, 0), (16, 16, 16), "#overlay", " ".join(TURNS)),
)
