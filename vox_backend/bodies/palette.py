"""The palette that a scene's base colours are limited to.

Colours are sampled at fixed places of each mesh, not from its voxels, so that the palette holds
still while things move.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..base.fingerprint import fingerprint
from ..base.srgb import to_srgb_bytes
from ..description.expression import Texture
from ..description.scene import Body, Scene
from ..description.settings import VoxelSettings
from ..devices.base import Array
from ..devices.cpu import host
from ..shading.library import ShaderLibrary
from ..shading.palette import Palette, reduced
from ..shading.surface_shader import compile_material
from ..voxelizer.paint import SurfacePoints
from ..voxelizer.placed_mesh import MeshBatch, PlacedMesh
from ..voxelizer.uploaded_mesh import upload_mesh
from ..voxelizer.voxel_shader import Binding, VoxelShader
from ..voxels.attributes import unpack_colors
from ..voxels.grid import Grid
from ..voxels.pool import Pool
from ..worlds.nodes import BURIED, EMPTY
from ..worlds.source import BrickSource

PALETTE_LIMIT = 256
_POINTS, _NODES = 2048, 256
_COARSE_GRID = Grid(1e9)  # Points are shaded without voxels, so any body must fit the grid.
_Colors = tuple[np.ndarray, np.ndarray]
"""(n, 3) sRGB bytes, and (n,) weights."""


class ColorSamples:
    """The colours of some scenes' surfaces. What several scenes have is sampled once."""

    def __init__(self, library: ShaderLibrary, known: "ColorSamples | None" = None) -> None:
        self._library, self._device = library, library.pool.device
        self._known = known.sampled if known else {}
        self.sampled: dict[bytes, _Colors] = {}

    def _add(self, key: bytes, sample: Callable[[], _Colors]) -> None:
        self.sampled[key] = self.sampled.get(key) or self._known.get(key) or sample()

    def add_image(self, image: Texture) -> None:
        self._add(image.digest, partial(_of_image, image))

    def add(self, scene: Scene, *, follows_meshes: bool = True) -> None:
        """Without `follows_meshes`, a body that only changes its shape is not sampled again."""
        for body in (b for b in scene.bodies if not b.style.stays_mesh and b.bounds is not None):
            looks = (
                [material.digest for material in body.materials],
                sorted(body.properties.items()),
            )
            key = fingerprint(body.mesh.digest if follows_meshes else body.name, *looks)
            self._add(key, partial(self._of_body, body))
        for item in scene.voxel_objects:
            if item.colors is None:
                self._add(item.world.digest, partial(_of_world, item.world))
            else:
                some = item.colors[:: len(item.colors) // _POINTS + 1].astype(np.uint64)
                self.sampled[fingerprint(some)] = unpack_colors(some), np.ones(len(some))

    def palette(self, count: int) -> np.ndarray:
        """(at most `count`, 3) sRGB bytes."""
        parts = [self.sampled[key] for key in sorted(self.sampled) if len(self.sampled[key][0])]
        if not parts:
            return np.empty((0, 3), np.uint8)
        colors, weights = (np.concatenate(column) for column in zip(*parts, strict=True))
        return reduced(colors, weights, count)

    def _of_body(self, body: Body) -> _Colors:
        """Samples the body's colours. Each body weighs the same, whatever its size."""
        device, mesh, random = self._device, body.mesh, np.random.default_rng(0)
        placed = PlacedMesh(upload_mesh(device, mesh), body.shown_matrices, _COARSE_GRID)
        if not len(usable := placed.triangles):
            return np.empty((0, 3), np.uint8), np.empty(0)
        batch, shaders = MeshBatch([placed]), list(map(compile_material, body.slot_materials))
        areas = np.cumsum(np.linalg.norm(mesh.face_normals[usable], axis=1), dtype=float)
        items = np.searchsorted(
            areas, (np.arange(_POINTS, dtype=np.int64) + 0.5) / _POINTS * areas[-1]
        )
        slots = np.zeros(len(usable), np.int64) if mesh.slots is None else mesh.slots[usable]
        # The points are spread over the copies, whose properties may colour them.
        copies = np.arange(_POINTS, dtype=np.int64) % len(placed.matrices)
        weights = np.diff(np.sort(random.random((_POINTS, 2))), prepend=0)
        points = SurfacePoints(
            device.upload(copies * len(usable) + items, np.int32),
            device.upload(weights, np.float32),
            0,
        )
        shader = VoxelShader(self._library, batch, [Binding(shaders, body.shown_properties)])
        try:
            attributes = device.upload(shader.slot_attributes[slots[items]])
            shader.shade(points, attributes)
        finally:
            shader.release()
        # A plain material counts even if it is too small for any point to have met it.
        plain = [slot for slot in np.unique(slots) if not shaders[slot].voxel_program]
        plain_attributes = shader.slot_attributes[np.array(plain, np.int64)]
        colors = unpack_colors(
            np.concatenate([device.download(attributes), plain_attributes], axis=None)
        )
        return colors, np.ones(len(colors))


class FilmPalette:
    """Chooses one palette for several frames, on the CPU."""

    def __init__(self) -> None:
        self._samples = ColorSamples(ShaderLibrary(Pool(host())))

    def add(self, scene: Scene) -> None:
        self._samples.add(scene, follows_meshes=False)

    def colors(self, count: int) -> tuple[tuple[int, ...], ...]:
        return tuple(map(tuple, self._samples.palette(count).tolist()))


@dataclass(frozen=True, eq=False)
class ShownPalette:
    """A frame's palette, with its tables on the device."""

    palette: Palette
    count: int
    """The most colours that it may have."""
    is_given: bool
    """Whether it is an image's, and so may not be changed."""
    sky: tuple[float, ...] | None
    """The sky's linear colour, if that is the same all over."""
    table: Array
    dither_table: Array | None


class ScenePalette:
    """The palette of one frame after another."""

    def __init__(self, library: ShaderLibrary) -> None:
        self._library, self._samples, self._digest = library, ColorSamples(library), b""
        self.shown: ShownPalette | None = None

    def update(self, scene: Scene, settings: VoxelSettings) -> None:
        samples, count = ColorSamples(self._library, self._samples), settings.palette_size
        if scene.palette_image:
            samples.add_image(scene.palette_image)
            count = PALETTE_LIMIT
        elif count and not settings.palette:
            samples.add(scene)
        sky, given, dither = scene.sky.value, settings.palette, settings.dither
        if (
            digest := fingerprint(sorted(samples.sampled), count, given, dither, sky)
        ) != self._digest:
            colors, self.shown = (
                np.array(given, np.uint8) if given else samples.palette(count),
                None,
            )
            if len(colors):
                palette, upload = Palette(colors), self._library.pool.device.upload
                tables = (
                    upload(palette.table),
                    upload(palette.dither_table(dither)) if dither else None,
                )
                self.shown = ShownPalette(
                    palette, count or len(colors), bool(scene.palette_image), sky, *tables
                )
        self._samples, self._digest = samples, digest


def _of_world(world: BrickSource) -> _Colors:
    def some(_: int, keys: np.ndarray, coarse_attributes: np.ndarray) -> np.ndarray:
        is_kept = coarse_attributes & BURIED == 0
        return (
            is_kept & (np.cumsum(is_kept) % -(-max(is_kept.sum(), 1) // 16) == 0)
            if len(keys) > _NODES
            else is_kept
        )

    attributes = [np.empty(0, np.uint64)]
    for keys, _ in world.scan(0, some):
        cells = world.bricks(keys).reshape(-1, 8, 8, 8)
        is_open = np.any(
            [np.roll(cells == EMPTY, s, axis) for s in (1, -1) for axis in (1, 2, 3)], axis=0
        )
        attributes.append(cells[(cells != EMPTY) & (is_open if is_open.any() else True)])
    colors = unpack_colors(np.concatenate(attributes))
    return colors, np.full(len(colors), _POINTS / max(len(colors), 1))


def _of_image(image: Texture) -> _Colors:
    pixels = image.pixels.reshape(-1, 4)[:: image.pixels.size // 2**24 + 1]
    values = pixels / 255 if pixels.dtype == np.uint8 else pixels
    colors = (pixels[:, :3] if image.is_srgb else to_srgb_bytes(values[:, :3]))[values[:, 3] > 0.5]
    return colors, np.ones(len(colors))
