"""Our own stand-ins for the game's parent models, which packs and mods inherit from."""

from . import kit
from .elements import Element, Face


def _all_from(variable: str) -> dict[str, str]:
    return dict.fromkeys(("top", "bottom", "side", "front"), variable)


_BY_SIDE = Element(
    (0, 0, 0), (16, 16, 16), tuple(Face(f.side, f"#{f.side}") for f in kit.CUBE.faces)
)
_SIDED = {"front": "#side"}
PARENTS: dict[str, tuple[tuple[Element, ...], dict[str, str]]] = {
    name: parent
    for names, parent in {
        "cube cube_mirrored cube_directional": ((_BY_SIDE,), {}),
        "cube_all cube_mirrored_all": (kit.untinted(kit.CUBE), _all_from("#all")),
        "cube_column cube_column_horizontal": (
            kit.untinted(kit.CUBE),
            _SIDED | {"top": "#end", "bottom": "#end"},
        ),
        "cube_bottom_top": (kit.untinted(kit.CUBE), _SIDED),
        "cube_top": (kit.untinted(kit.CUBE), _SIDED | {"bottom": "#side"}),
        "orientable orientable_with_bottom": (kit.untinted(kit.CUBE), {"bottom": "#top"}),
        "leaves": ((kit.CUBE,), _all_from("#all")),
        "cross": (kit.untinted(*kit.cross("#cross")), {}),
        "tinted_cross": (kit.cross("#cross"), {}),
        "crop": (kit.untinted(*kit.crop_rows("#crop")), {}),
        "carpet": (kit.untinted(kit.layer(0, 1)), _all_from("#wool")),
        "slab": (kit.untinted(kit.layer(0, 8)), _SIDED),
        "slab_top": (kit.untinted(kit.layer(8, 16)), _SIDED),
        "stairs": (kit.untinted(*kit.stairs([(8, 0, 8, 16)])), _SIDED),
        "inner_stairs": (kit.untinted(*kit.stairs([(8, 0, 8, 16), (0, 8, 8, 8)])), _SIDED),
        "outer_stairs": (kit.untinted(*kit.stairs([(8, 8, 8, 8)])), _SIDED),
        "fence_post": (kit.untinted(kit.FENCE_POST), _all_from("#texture")),
        "fence_side": (kit.untinted(*kit.FENCE_ARM), _all_from("#texture")),
    }.items()
    for name in names.split()
}
"""The game's parent models that packs and mods use most, with what their variables default to."""
