"""The models of Minecraft's blocks: from packs as far as they go, and else by our own rules.

A block's name is its state, and after an @ its biome if that tints it.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...base.srgb import SRGB_TO_LINEAR, to_srgb_bytes
from ...worlds.block_models import OPACITIES, Finish, Model, Point, Quad, Tile
from ...worlds.blocks import NUMBERS, Blocks
from .biomes import Tints, tint_kind
from .elements import Part, PlacedFace, box, placed_faces, sampled
from .nbt import UnreadableError
from .pack_models import PackModels
from .packs import PackFile, Packs
from .painted import paint
from .shapes.nature import fluid_height
from .shapes.rules import has_sprites, shape_of
from .states import AIR, State
from .substances import Color, has_words, power_of, substance_of
from .texture_names import TextureNames, guessed_textures

TEXTURE_LIMIT = 128
"""Larger textures are scaled down to this side."""
_HOLE, _OPAQUE = 16, 240  # An alpha between these lets some light through.
_GREY = 24  # The channels of a grey texel differ by less.
_UP = 1 << 5
_ALWAYS_WET = re.compile("water|bubble_column|(tall_)?seagrass|kelp(_plant)?")


class _Style(NamedTuple):
    tint: Color | None = None
    grey_tint: Color | None = None
    """Without a `tint`, this one is for a texture that has no colour."""
    is_polished: bool = False


class Library(Blocks):
    def __init__(self, files: Sequence[PackFile]) -> None:
        super().__init__()
        self._packs = Packs(files)
        self._pack_models, self._tints = PackModels(self._packs), Tints(self._packs)
        self.problems = self._packs.problems
        self.strangers: dict[str, str] = {}
        """The blocks whose look is guessed, each with the reason."""
        self.is_tinted = np.zeros(NUMBERS, bool)
        """By number: whether a block's biome colours it."""
        self._images: dict[TextureNames, np.ndarray] = {}
        self._tiles: dict[object, Tile] = {}
        self._quads: dict[object, list[Quad]] = {}

    def number_of_state(self, state: State) -> int:
        if state.block in AIR:
            return 0
        number = self.number_of(str(state))
        self.is_tinted[number] = bool(tint_kind(state)) or _is_wet(state)
        return number

    def in_biomes(
        self, numbers: np.ndarray, biomes: np.ndarray, names: Sequence[str]
    ) -> np.ndarray:
        """Tints sections of (n, 4096) numbers. The (n, 64) `biomes` index the `names`."""
        count = len(self.models)
        firsts = biomes.astype(np.int32).reshape(-1, 4, 1, 4, 1, 4, 1) * count
        keys = (firsts + numbers.reshape(-1, *(4,) * 6)).reshape(-1, 4096)
        table = np.tile(np.arange(count, dtype=np.uint16), (len(names), 1))
        is_met = np.zeros(table.shape, bool)
        is_met.ravel()[keys] = True
        for biome, number in np.argwhere(is_met & self.is_tinted[:count]).tolist():
            if names[biome]:
                table[biome, number] = self.number_of(f"{self.names[number]}@{names[biome]}")
        return table.take(keys)

    def turned(self, name: str, linear: np.ndarray) -> str:
        state, at, biome = name.partition("@")
        return f"{State.parse(state).turned(linear)}{at}{biome}"

    def _make(self, name: str) -> Model:
        text, _, biome = name.partition("@")
        state = State.parse(text)
        try:
            parts = self._pack_models.parts(state)
            quads = self._quads_of(state, parts, biome)
        except UnreadableError as error:
            parts, self.strangers[state.block] = None, str(error)
            quads = library_of(())._quads_with_lock(state, biome)
        is_ours = state.namespace == "minecraft" and (
            substance_of(state.name) or has_sprites(state.name)
        )
        if parts is None and not is_ours:
            self.strangers.setdefault(state.block, "no pack or mod that was added has them")
        group = (
            state.block if has_words(state.name, "glass|ice|slime_block|honey_block|grate") else ""
        )
        if _is_wet(state):
            group, quads = "water", [*self._water(state, biome), *quads]
        elif group:
            quads = [q if q.side is None else replace(q, hidden_by=1 << q.side) for q in quads]
        return Model.of(quads, power_of(state), group or ("" if quads else "unseen"))

    def _quads_with_lock(self, state: State, biome: str) -> list[Quad]:
        with self._lock:
            return self._quads_of(state, None, biome)

    def _quads_of(self, state: State, parts: list[Part] | None, biome: str) -> list[Quad]:
        substance = substance_of(state.name)
        # A mod tints its blocks by code, which we cannot run.
        is_of_mod = parts and state.namespace != "minecraft"
        plain = _Style(is_polished=bool(substance and substance.is_polished))
        tinted = plain._replace(
            tint=self._tints.of_block(state, biome),
            grey_tint=self._tints.of_biome("foliage", "") if is_of_mod else None,
        )
        quads = []
        for part in parts or shape_of(state.name)(state):
            for element in part.elements:
                names = sorted({face.texture for face in element.faces})
                textures = {
                    n: (part.textures or {}).get(n) or guessed_textures(state, n) for n in names
                }
                key = element, part.turns, part.locks_uv, *textures.items(), tinted
                if key not in self._quads:
                    self._quads[key] = [
                        self._quad(
                            p, textures[p.face.texture], tinted if p.face.is_tinted else plain
                        )
                        for p in placed_faces(element, part.turns, part.locks_uv)
                    ]
                quads += self._quads[key]
        return quads

    def _quad(self, placed: PlacedFace, texture: TextureNames, style: _Style) -> Quad:
        if (key := (texture, placed.window, style)) not in self._tiles:
            self._tiles[key] = _tile_of(sampled(self._image(texture), placed.window), style)
        corner, across, down = placed.edges
        return Quad(corner, across, down, self._tiles[key])

    def _water(self, state: State, biome: str) -> Iterator[Quad]:
        """The faces of the water in a cell. They lie behind any face of a block that is in it."""
        height = 16 * (fluid_height(state) if state.name == "water" else fluid_height(State("")))
        style, (near, far) = _Style(self._tints.of_biome("water", biome)), (0.1, 15.9)
        sheets: list[tuple[str, int, int, Point, Point]] = [
            ("up", 5, 0, (0, height, 0), (16, height, 16)),
            ("down", 5, 0, (0, height, 0), (16, height, 16)),
            ("down", 4, 0, (0, near, 0), (16, near, 16)),
        ]
        for bottom, top, needs in ((0, height, 0), (height, 16, _UP)):
            for side, name in enumerate(("west", "east", "south", "north")):
                low, high = (near, bottom, 0), (far, top, 16)
                way = 1 if side < 2 else -1
                sheets.append((name, side, needs, low[::way], high[::way]))
        for name, side, needs, start, end in sheets:
            (placed,) = placed_faces(box(start, end, "water", name), (0, 0, 0), False)
            try:
                quad = self._quad(placed, ("block/water_still",), style)
            except UnreadableError:
                quad = self._quad(placed, ("voxlume:water",), style)
            yield replace(quad, hidden_by=1 << side, needs=needs)

    def _image(self, texture: TextureNames) -> np.ndarray:
        if texture not in self._images:
            images = (self._packs.image(name) for name in texture)
            if (image := next((image for image in images if image is not None), None)) is None:
                name = texture[0].rpartition(":")[2].rpartition("/")[2]
                image = paint(
                    name, is_sprite=has_sprites(re.sub(r"_(top|bottom|on|off|stage\d+)$", "", name))
                )
            self._images[texture] = _first_frame(image)
        return self._images[texture]


def _tile_of(pixels: np.ndarray, style: _Style) -> Tile:
    colors, alphas = pixels[..., :3], pixels[..., 3]
    is_grey = style.grey_tint and np.ptp(colors[alphas >= _HOLE], axis=1).max(initial=0) < _GREY
    if tint := style.tint or (is_grey and style.grey_tint):  # The game multiplies sRGB codes.
        colors = (colors * np.array(tint, np.int32) // 255).astype(np.uint8)
    clear = Finish.CLEAR + np.abs(alphas[..., None] / 255 - OPACITIES).argmin(axis=2)
    solid = Finish.POLISHED if style.is_polished else Finish.MATTE
    return Tile(colors, np.select([alphas < _HOLE, alphas < _OPAQUE], [Finish.HOLE, clear], solid))


def _first_frame(image: np.ndarray) -> np.ndarray:
    """The top square of an animated texture, scaled down by halves if it is too large."""
    image = image[: image.shape[1]] if len(image) % image.shape[1] == 0 else image
    while max(image.shape[:2]) > TEXTURE_LIMIT:
        padded = np.pad(image, [(0, side % 2) for side in image.shape[:2]] + [(0, 0)], "edge")
        squares = (
            padded.reshape(len(padded) // 2, 2, -1, 2, 4)
            .swapaxes(1, 2)
            .reshape(len(padded) // 2, -1, 4, 4)
        )
        alphas = squares[..., 3:].astype(float)
        colors = (SRGB_TO_LINEAR[squares[..., :3]] * alphas).sum(axis=2) / np.maximum(
            alphas.sum(axis=2), 1
        )
        image = np.dstack([to_srgb_bytes(colors), squares[:, :, 0, 3]])  # Holes keep hard edges.
    return image


def _is_wet(state: State) -> bool:
    return state.has("waterlogged") or bool(_ALWAYS_WET.fullmatch(state.name))


@lru_cache(maxsize=4)
def library_of(files: tuple[PackFile, ...]) -> Library:
    """The library of some packs, the topmost first. Worlds with the same packs share it."""
    return Library(files)
