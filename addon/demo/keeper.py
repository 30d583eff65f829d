"""The lighthouse keeper, who paces up and down the pier."""

import math
from typing import Any

from .kit import Model, Triple, loop

_UNIT = 1 / 28
_STRIDES = 5  # In one loop of the animation.
_COAT, _SKIN, _DARK, _WHITE = "f5c125", "f2bd96", "2b3140", "f4f1ea"
_Block = tuple[Triple, Triple, str]
"""Two corners, in voxels from the part's pivot, and a colour. The keeper faces -y."""

_BODY: list[_Block] = [
    ((-3, -2, 0), (3, 2, 7), _COAT),
    ((-3, -3, 7), (3, 3, 9), _WHITE),
    ((-3, -3, 9), (3, 3, 12), _SKIN),
    ((-1, -4, 9), (1, -3, 10), "e58a6f"),
    *(((x, -3.05, 10), (x + 1, -2, 11), _DARK) for x in (-2, 1)),
    ((-3, -4, 12), (3, 3, 13), _DARK),
    ((-3, -3, 13), (3, 3, 15), "27508f"),
]
_LEG: list[_Block] = [((-1, -1, -4), (1, 1, 1), "27508f"), ((-1, -2, -6), (1, 1, -4), _DARK)]
_ARM: list[_Block] = [((-1, -1, -4), (1, 1, 1), _COAT), ((-1, -1, -6), (1, 1, -4), _SKIN)]


def add_keeper(b_scene: Any, b_materials: tuple[Any, ...], middle: Triple) -> None:
    def add_part(name: str, blocks: list[_Block], pivot: Triple) -> Any:
        model = Model(name, *b_materials)
        for low, high, color in blocks:
            centre = [(a + b) / 2 * _UNIT for a, b in zip(low, high, strict=True)]
            model.box(centre, [(b - a) * _UNIT for a, b in zip(low, high, strict=True)], color)
        return model.add_to(b_scene, [part * _UNIT for part in pivot])

    b_keeper, (x, y, z) = add_part("Keeper", _BODY, (0, 0, 0)), middle
    b_keeper.voxlume.voxel_size, b_keeper.voxlume.shape = _UNIT, "CUBE"

    def place(angle: float) -> Triple:
        height = (5.4 + 0.6 * abs(math.cos(_STRIDES * angle))) * _UNIT
        return x + 0.1 * math.cos(angle), y - 0.5 * math.sin(angle), z + height

    def heading(angle: float) -> Triple:
        turn = math.atan2(-0.2 * math.sin(angle), 0.5 * math.cos(angle))
        return 0, 0, turn - math.tau * (turn > 0)

    loop(b_scene, b_keeper, "location", place)
    loop(b_scene, b_keeper, "rotation_euler", heading)
    for side in (-1, 1):
        limbs = (
            ("Leg", _LEG, (2 * side, 0, 0), 0.7 * side),
            ("Arm", _ARM, (4 * side, 0, 6), -0.6 * side),
        )
        for name, blocks, pivot, swing in limbs:
            b_limb = add_part(name, blocks, pivot)
            b_limb.parent = b_keeper
            _swing(b_scene, b_limb, swing)


def _swing(b_scene: Any, b_limb: Any, reach: float) -> None:
    loop(b_scene, b_limb, "rotation_euler", lambda a: (reach * math.sin(_STRIDES * a), 0, 0))
