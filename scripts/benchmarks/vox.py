"""Ten million voxels from a .vox file to a first image, beside their exposed faces in Cycles."""

import tempfile
from functools import partial
from pathlib import Path

import bpy
import numpy as np

from vox_backend.formats.meshing import Quads
from vox_backend.formats.model import Model, attributes_of
from vox_backend.formats.vox_reading import read_vox
from vox_backend.formats.vox_writing import write_vox
from vox_backend.voxels.grid import Grid
from vox_backend.worlds.ground import plain_materials
from voxlume.demo.kit import add_object, aim
from voxlume.exchange.to_mesh import quad_mesh

from . import scenes
from .measure import best_of, require, show


def _hills() -> np.ndarray:
    """Solid, so that few faces are exposed."""
    x, y, z = np.ogrid[-256:256, -256:256, 0:80]
    return np.argwhere(z < 39 + 25 * np.sin(x / 37) * np.cos(y / 51) + 9 * np.sin((x + y) / 13))


def _lattice() -> np.ndarray:
    """A gyroid with walls about four voxels thick."""
    x, y, z = (axis.astype(np.float32) / 12 for axis in np.ogrid[0:512, 0:512, 0:256])
    field = np.sin(x) * np.cos(y) + np.sin(y) * np.cos(z) + np.sin(z) * np.cos(x)
    return np.argwhere(np.abs(field) < 0.235)


def _save(path: Path, cells: np.ndarray) -> None:
    colors = (cells[:, 2:] // 4 * (3, 2, 1) + (40, 90, 60)).astype(np.uint8)
    attributes = attributes_of(colors, np.zeros(len(cells), int), plain_materials())
    write_vox(path, [Model.of_cells(Grid(1.0), cells, attributes, plain_materials())])


def _as_voxels(path: Path) -> None:
    bpy.ops.voxlume.import_vox(filepath=str(path), voxel_size=1)


def _as_faces(path: Path) -> None:
    """One quad for each exposed face, by whole-array NumPy, as a good importer makes them."""
    model = read_vox(path).at_frame(0, 8192)
    cells, units = model.cells, np.eye(3, dtype=np.int32)
    filled = np.zeros(cells.max(axis=0) + 2, bool)  # The spare layer also serves index -1.
    filled[tuple(cells.T)] = True
    rings, attributes = [], []
    for w, u, v in (np.roll(units, -axis, axis=0) for axis in range(3)):
        for sign in (1, -1):
            is_open = ~filled[tuple((cells + sign * w).T)]
            ring = np.array([0 * u, u, u + v, v])[::sign] + w * (sign > 0)
            rings.append((cells[is_open, None] + ring).astype(np.float32))
            attributes.append(model.attributes[is_open])
    vertices = np.concatenate(rings).reshape(-1, 3)
    corners = np.arange(len(vertices), dtype=np.int32).reshape(-1, 4)
    quads = Quads(vertices, corners, np.concatenate(attributes))
    add_object(bpy.context.scene, "Faces", quad_mesh("Faces", quads, model.materials))


def _first_image(engine: str, path: Path) -> np.ndarray:
    b_scene = scenes.new_scene()
    b_scene.render.engine, b_scene.render.image_settings.exr_codec = engine, "NONE"
    b_scene.voxlume.samples = b_scene.cycles.samples = 1
    b_scene.voxlume.max_bounces = b_scene.cycles.max_bounces = 3
    b_scene.camera.location, b_scene.camera.data.clip_end = (900, -500, 600), 10_000
    aim(b_scene.camera, (256, 256, 60))
    (_as_faces if engine == "CYCLES" else _as_voxels)(path)
    return scenes.render_pixels(b_scene)


def run() -> None:
    for label, make in (("Solid hills", _hills), ("A lattice", _lattice)):
        with tempfile.TemporaryDirectory() as folder:
            _save(path := Path(folder, "model.vox"), cells := make())
            ours, image = best_of(1, partial(_first_image, "VOXLUME", path))
            theirs, reference = best_of(1, partial(_first_image, "CYCLES", path))
        difference = scenes.block_difference(image, reference)
        require(difference < 0.05, f"the images differ by {difference:.0%}")
        show(
            f"{label}, {len(cells):,} voxels",
            f"{ours:.1f} s; Cycles on {len(bpy.data.meshes['Faces'].polygons):,} faces "
            f"{theirs:.1f} s, {theirs / ours:.1f}x ({difference:.1%} apart)",
        )
