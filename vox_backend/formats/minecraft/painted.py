"""Textures of our own, painted from a name, for whatever no pack has.

Names are those of the game's textures: a block's, with a side or a stage after it.
"""

import re
import zlib
from collections.abc import Callable

import numpy as np

from .substances import (
    DYES,
    TINTABLE,
    Color,
    Substance,
    color_in,
    color_of,
    colors_by_word,
    has_words,
    substance_of,
)

_Y, _X = np.indices((16, 16), np.int64)
_RIM = np.minimum(np.minimum(_X, _Y), 15 - np.maximum(_X, _Y))
_LEAF, _STALK, _DRY = map(color_of, ("4f8a2e", "6b4c28", "c2a55a"))
_PETALS = DYES | colors_by_word(
    "dandelion|sunflower|wildflower:f7d23a poppy|rose|beetroot|berry:d42a24 orchid:3fb5ee "
    "allium|lilac|peony:c89ae0 bluet|daisy|valley:eef0f0 cornflower:4f6fe0 wither:2a2620 "
    "torchflower|open_eyeblossom|cave_vine:f0902a pitcher:7a8fd0 eyeblossom:6c6269 "
    "spore|cactus|petal|cherry:ea8fb5"
)
_GROWTHS = colors_by_word(
    "crimson|weeping|wart:96201f warped|twisting|sprout:169a8a dead|hanging_root|litter:7a552a "
    "dry|wheat:c2a55a pale:7d857b kelp|seagrass:3f8a22 lichen:7fa08e sculk:0a3a44 resin:e06a18 "
    "frogspawn:6d5c50 amethyst:a47fdb dripstone:866c5c cobweb:e6eaea cherry:e5adc2 spruce:2f5a30"
)
_TINTED_PLANTS = (
    "(short|tall)_grass|^grass|fern|^bush|^vine|lily_pad|cane|(melon|pumpkin)_stem|litter"
)


class _Canvas:
    def __init__(self, name: str) -> None:
        self.name, self.pixels = name, np.zeros((16, 16, 4))
        self._random = np.random.default_rng(
            zlib.crc32(re.sub("_(side|side_overlay|front)$", "", name).encode())
        )

    def noise(self, width: int = 1, height: int = 1) -> np.ndarray:
        """Values from -1 to 1, in patches of a size."""
        return self._random.uniform(-1, 1, (16, 16))[_Y // height, _X // width]

    def fill(
        self,
        color: Color,
        where: np.ndarray | bool = True,
        shade: np.ndarray | float = 0,
        alpha: float = 1,
    ) -> None:
        """Paints a colour, lighter or darker by a share."""
        shades = 1 + (np.zeros((16, 16)) + shade)[..., None]
        painted = np.concatenate([shades * color, np.full((16, 16, 1), 255.0 * alpha)], axis=2)
        self.pixels = np.where(np.asarray(where)[..., None], painted, self.pixels)

    def grain(self, strength: float) -> np.ndarray:
        return strength * (0.6 * self.noise() + 0.4 * self.noise(3, 2))

    def has(self, words: str) -> bool:
        return has_words(self.name, words)

    @property
    def is_end(self) -> bool:
        return self.name.endswith(("_top", "_bottom"))


def _courses(canvas: _Canvas, width: int, height: int) -> np.ndarray:
    shifted = (_X + _Y // height % 2 * (width // 2)) % 16
    is_joint = (_Y % height == height - 1) | (shifted % width == width - 1)
    tones = canvas.noise()[_Y // height, shifted // width]
    return np.where(is_joint, -0.24, 0.06 * tones + 0.06 * (_Y % height == 0)) + canvas.grain(0.07)


def _stones(canvas: _Canvas) -> np.ndarray:
    centres = np.stack([_X[::4, ::4], _Y[::4, ::4]]).reshape(2, -1) + 1.5 * canvas.noise()[:2]
    away = (np.stack([_X, _Y])[..., None] - centres[:, None, None] + 8) % 16 - 8
    distances = np.sort(np.hypot(*away), axis=2)
    return 0.3 * np.minimum(distances[..., 1] - distances[..., 0], 1.3) + canvas.grain(0.08)


_SHADES: dict[str, Callable[[_Canvas], np.ndarray]] = {
    "flat": lambda c: c.grain(0.025),
    "fabric": lambda c: c.grain(0.04) + 0.03 * ((_X + _Y) % 2),
    "planks": lambda c: 0.05 * c.noise(5, 1) + _courses(c, 16, 4) * 0.8,
    "bricks": lambda c: _courses(
        c, *((16, 8) if c.has("stone|blackstone|tuff|quartz") else (8, 4))
    ),
    "tiles": lambda c: _courses(c, 4, 4),
    "cobble": _stones,
    "bark": lambda c: 0.14 * c.noise(1, 6) + c.grain(0.06),
    "stripes": lambda c: c.grain(0.06) - 0.16 * ((_RIM if c.is_end else _X) % 4 == 0),
    "metal": lambda c: c.grain(0.04) + 0.1 * (_RIM == 0) * np.sign(15 - _X - _Y),
    "panel": lambda c: c.grain(0.08) - 0.25 * (_RIM == 0) - 0.1 * (_RIM == 3),
    "glazed": lambda c: 0.16 * np.sin(np.hypot(_X, _Y) * 1.1) + 0.1 * (_RIM == 0),
    "ice": lambda c: c.grain(0.04) + 0.06 * ((_X + _Y) % 7 == 0),
    "swirl": lambda c: 0.05 * c.noise(3, 2) + 0.04 * c.noise(5, 4),
    "leaves": lambda c: c.grain(0.3),
}


def _guessed_substance(name: str) -> Substance:
    """Gives an unknown block a muted colour, which still tells it from others."""
    random = np.random.default_rng(zlib.crc32(name.rpartition("_")[0].encode()))
    return Substance(color_in(name, DYES) or tuple(random.integers(110, 170, 3)), "panel")


def _solid(canvas: _Canvas) -> None:
    color, pattern, accent, _ = substance_of(canvas.name) or _guessed_substance(canvas.name)
    shade = _SHADES[pattern](canvas) if pattern in _SHADES else canvas.grain(0.11)
    canvas.fill(color, shade=shade - shade.mean())
    is_top = canvas.name.endswith("_top")
    if pattern in ("glass", "stained"):
        alpha = 0.85 if canvas.has("tinted") else 0.1 if pattern == "glass" else 0.4
        canvas.fill(color, alpha=alpha)
        canvas.fill(color, _RIM == 0, canvas.grain(0.06), 1 if pattern == "glass" else 0.7)
    elif pattern in ("jelly", "water"):
        canvas.fill(
            color, shade=0.04 * canvas.noise(4, 1), alpha=0.7 if pattern == "jelly" else 0.55
        )
    elif pattern == "soil" and accent:
        is_layer = (3.2 + 1.4 * canvas.noise(1, 16) > _Y) & (not canvas.is_end) | is_top
        if canvas.has("overlay"):
            canvas.pixels[:] = 0
        accent = DYES["white"] if canvas.has("snow") else accent
        canvas.fill(accent, is_layer, canvas.grain(0.12))
    elif pattern == "bark" and accent and canvas.is_end and not canvas.has("wood|hyphae"):
        canvas.fill(accent, _RIM > 0, canvas.grain(0.04) - 0.14 * (_RIM % 2))
    elif pattern == "bark" and canvas.has("birch") and not canvas.has("stripped"):
        canvas.fill(DYES["gray"], canvas.noise(3, 1) > 0.75)
    elif accent and pattern != "bark":
        canvas.fill(accent, canvas.noise(2, 2) + 0.5 * canvas.noise() > 0.7, canvas.grain(0.2))
    if pattern in ("leaves", "grate"):
        canvas.pixels[
            canvas.noise() > 0.55 if pattern == "leaves" else (_X % 4 > 1) & (_Y % 4 > 1)
        ] = 0
    if canvas.has("bookshelf") and not canvas.is_end:
        for at, dye in enumerate(("red", "blue", "green", "brown")):
            is_book = (_RIM > 0) & (_Y % 8 > 0) & (_Y % 8 < 7) & (at == (_X // 2 * 3 + _Y // 8) % 4)
            canvas.fill(DYES[dye], is_book, 0.25 * canvas.noise(2, 8))
    if (
        canvas.has("front")
        and (pattern == "panel" or canvas.has("carved|jack_o"))
        and canvas.has("furnace|smoker|dispenser|dropper|carved|jack_o")
    ):
        is_mouth = (abs(_X - 7.5) < 4) & (abs(_Y - 11) < 2)
        is_mouth |= (
            canvas.has("carved|jack_o") & (abs(abs(_X - 7.5) - 3) < 1.5) & (abs(_Y - 5.5) < 1)
        )
        canvas.fill(color_of("ffc860") if canvas.has("on|jack_o") else DYES["black"], is_mouth)


def _blades(canvas: _Canvas, color: Color, height: float, share: float = 0.6) -> np.ndarray:
    """Paints upright blades, and returns how far up its blade each texel is, from 0 to 1."""
    rises = (15.5 - _Y) / (
        height * (0.7 + 0.3 * canvas.noise(1, 16)) * (1 - (abs(_X - 7.5) / 11) ** 2)
    )
    is_blade = (rises < 1) & ((_X + (_Y + 2) // 6) % 2 == 0) | (rises < share - 0.45)
    canvas.fill(color, is_blade, canvas.grain(0.14) + 0.2 * np.minimum(rises, 1) - 0.1)
    return np.where(is_blade, rises, -1)


def _disc(x: float, y: float, radius: float) -> np.ndarray:
    return np.hypot(_X - x, _Y - y) < radius


def _fitting(canvas: _Canvas) -> bool:
    """Paints a made thing that has holes in it. Returns whether the name is of such a thing."""
    substance = substance_of(canvas.name) or Substance(_STALK, "planks")
    flame = substance_of(
        "soul_flame" if canvas.has("soul") else "copper_flame" if canvas.has("copper") else "flame"
    )
    assert flame
    if canvas.has("torch"):
        tip = (
            color_of("601410" if canvas.has("off") else "ff3018")
            if canvas.has("redstone")
            else flame.color
        )
        canvas.fill(
            _STALK, (abs(_X - 7.5) < 1) & (_Y > 5), canvas.grain(0.15) - 0.4 * canvas.has("off")
        )
        canvas.fill(tip, (abs(_X - 7.5) < 1) & (abs(_Y - 6.5) < 1))
    elif canvas.has("fire") and not canvas.has("coral"):
        rises = _blades(canvas, flame.color, 17, 0.9)
        canvas.fill(
            flame.color if canvas.has("soul") else color_of("f07a1c"),
            rises > 0.45,
            canvas.grain(0.08),
        )
    elif canvas.has("rail"):
        across, along = (
            (np.hypot(15.5 - _X, 15.5 - _Y) - 0.5, _X - _Y + 16)
            if canvas.has("corner")
            else (_X, _Y)
        )
        canvas.fill(_STALK, (abs(across - 7.5) < 7) & ((along + 1) % 4 > 1), canvas.grain(0.1))
        canvas.fill(
            color_of("e0b83c" if canvas.has("powered") else "a8a8a8"),
            abs(abs(across - 7.5) - 5) < 0.8,
        )
    elif canvas.has("ladder"):
        canvas.fill(
            color_of("8c6d3d"),
            (abs(abs(_X - 7.5) - 5) < 1) | ((_Y + 1) % 4 > 1) & (abs(_X - 7.5) < 7),
            canvas.grain(0.1),
        )
    elif canvas.has("bars"):
        canvas.fill(substance.color, (_X % 4 == 2) | (_Y % 8 == 3), canvas.grain(0.1) - 0.3)
    elif canvas.has("door|trapdoor"):
        canvas.fill(
            substance.color,
            shade=0.05 * canvas.noise(1, 6) - 0.14 * (_X % 4 == 3) - 0.12 * (_RIM == 0) + 0.04,
        )
        has_panes = canvas.has("trapdoor|top") and not canvas.has("spruce|dark_oak")
        canvas.pixels[has_panes & (_RIM > 2) & (abs(_X - 7.5) > 1) & (abs(_Y - 7.5) > 1)] = 0
    else:
        return False
    return True


def _plant(canvas: _Canvas) -> None:
    is_tinted = re.search(_TINTED_PLANTS, canvas.name.removeprefix("potted_"))
    coral = substance_of(canvas.name) if canvas.has("coral") else None
    color = coral.color if coral else color_in(canvas.name, _GROWTHS) or _LEAF
    color = TINTABLE if is_tinted else color
    petals, is_stem = color_in(canvas.name, _PETALS), abs(_X - 7.5) < 0.6 + (_Y > 11)
    age = int(found[1]) if (found := re.search(r"stage(\d\d?)", canvas.name)) else None
    if canvas.has("mushroom|fungus|fungu"):
        canvas.fill(color_of("d6c8a8"), (abs(_X - 7.5) < 1) & (_Y > 10))
        canvas.fill(petals or color, _disc(7.5, 11.5, 4.2) & (_Y < 12), canvas.grain(0.2))
    elif canvas.has("lily_pad"):
        canvas.fill(color, _disc(7.5, 7.5, 7) & ((_Y < 9) | (abs(_X - 7.5) > 1)), canvas.grain(0.1))
    elif canvas.has("cobweb"):
        canvas.fill(color, (_X == _Y) | (_X + _Y == 15) | (_X == 8) | (_Y == 8) | (_RIM % 3 == 1))
    elif canvas.has("dripstone|amethyst"):
        is_spike = abs(_X - 7.5) < (
            0.3 * _Y - 1 + canvas.noise(1, 16) if canvas.has("amethyst") else 1 + 0.2 * _Y
        )
        canvas.fill(color, is_spike, canvas.grain(0.15))
    elif canvas.has("cane|kelp|twisting|weeping|cave|hanging|dripleaf"):
        strands = (_X + np.rint(np.sin(_Y * np.pi / 4)) * (not canvas.has("cane"))) % 5 < 2
        canvas.fill(color, strands & (abs(_X - 7.5) < 6), canvas.grain(0.2) - 0.2 * (_Y % 5 == 0))
        canvas.fill(petals or color, _disc(5, 9, 1.5) & canvas.has("on"))
    elif canvas.has("vine|lichen|vein|clump|petal|wildflower|litter|frogspawn|leaves"):
        canvas.fill(
            petals or color, canvas.noise(2, 2) + 0.6 * canvas.noise() > 0.15, canvas.grain(0.25)
        )
    elif canvas.has("sapling|propagule|azalea|berry|firefly|dead_bush|rose_bush|lilac|peony"):
        is_crown = _disc(7.5, 7, 6.5) & (canvas.noise() > -0.3 + 0.7 * canvas.has("dead"))
        canvas.fill(_STALK, is_stem & (_Y > 5))
        canvas.fill(color, is_crown, canvas.grain(0.3))
        canvas.fill(petals or color, is_crown & (canvas.noise(2, 2) > 0.3), canvas.grain(0.15))
    elif age is not None and not canvas.has("stem"):
        is_grain = canvas.has("wheat")
        rises = _blades(
            canvas,
            _LEAF if is_grain and age < 6 else color,
            5 + min(age * (1.6 if is_grain else 2), 11),
            0.8,
        )
        canvas.fill(_DRY, (rises > 0.6) & is_grain & (age > 3), canvas.grain(0.15))
    elif petals:
        has_head = not canvas.has("bottom")
        canvas.fill(
            _LEAF,
            (_X == 8) & (6 * has_head < _Y) | (abs(abs(_X - 8) - (14 - _Y)) < 0.6) & (_Y > 10),
            canvas.grain(0.2),
        )
        canvas.fill(
            petals, _disc(8, 6, 4.5 if canvas.has("top") else 2.4) & has_head, canvas.grain(0.12)
        )
        canvas.fill(DYES["yellow"], _disc(8, 6, 1) & canvas.has("daisy|bluet"))
    else:
        _blades(canvas, color, 40 if canvas.has("bottom") else 14, 0.55)


def paint(name: str, *, is_sprite: bool) -> np.ndarray:
    """Returns (16, 16, 4) RGBA bytes. A sprite is a texture that has an outline of its own."""
    canvas = _Canvas(name)
    if not _fitting(canvas):
        (_plant if is_sprite else _solid)(canvas)
    return np.rint(canvas.pixels).clip(0, 255).astype(np.uint8)
