"""Ten million voxels from a .vox file to a first image, beside their exposed faces in Cycles."""

import tempfile
from functools import partial
from pathlib import Path

import bpy
import numpy as np

import vox_backend as vb
from vox_backend.base.srgb import SRGB_TO_LINEAR
from vox_backend.formats.asset import VoxelAsset, attributes_of
from vox_backend.formats.vox_reading import read_vox
from vox_backend.formats.vox_writing import write_vox
from vox_backend.voxels.attributes import unpack_colors
from vox_backend.voxels.grid import Grid
from vox_backend.worlds.materials import plain_materials
from voxlume.demo.kit import add_object, aim

from ..fixtures import scenes
from ..fixtures.measure import timed
from .harness.report import Report


def _hills() -> np.ndarray:
    """Solid, so that few faces are exposed."""
    x, y, z = np.ogrid[-256:256, -256:256, 0:80]
    return np.argwhere(z < 39 + 25 * np.sin(x / 37) * np.cos(y / 51) + 9 * np.sin((x + y) / 13))


def _lattice() -> np.ndarray:
    """A gyroid with walls about four voxels thick."""
    x, y, z = (axis.astype(np.float32) / 12 for axis in np.ogrid[0:512, 0:512, 0:256])
    field = np.sin(x) * np.cos(y) + np.sin(y) * np.cos(z) + np.sin(z) * np.cos(x)
    return np.argwhere(np.abs(field) < 0.235)


def _statue() -> np.ndarray:
    """A shell, as voxelizers make them, with two faces for each voxel."""
    scenes.new_scene()
    cells = vb.voxelize(*scenes.mesh_arrays(scenes.import_mesh(scenes.DRAGON)), 1 / 1999).coords()
    return cells - cells.min(axis=0)


def _save(path: Path, cells: np.ndarray) -> None:
    colors = (cells[:, 2:] * 63 // cells[:, 2].max() * (3, 2, 1) + (40, 90, 60)).astype(np.uint8)
    attributes = attributes_of(colors, np.zeros(len(cells), int), plain_materials())
    centred = cells - (cells.max(axis=0) + 1) // 2
    write_vox(path, [VoxelAsset.of_cells(Grid(1.0), centred, attributes, plain_materials())])


def _as_voxels(path: Path) -> None:
    bpy.ops.voxlume.import_vox(filepath=str(path), voxel_size=1)


def _as_faces(path: Path) -> None:
    """One quad for each exposed face, by whole-array NumPy, as a good importer makes them."""
    scene, units = read_vox(path), np.eye(3, dtype=np.int32)
    parts = [(scene.models[n.shape.models[0]], n.matrices[0]) for n, _ in scene.walk() if n.shape]
    cells = np.concatenate(
        [part.records[:, :3] + (at[:3, 3] - part.pivot).astype(np.int32) for part, at in parts]
    )
    colors = np.concatenate([part.records[:, 3] for part, _ in parts])
    filled = np.zeros(np.ptp(cells, axis=0) + 2, bool)  # Negative cells wrap, past a spare layer.
    filled[tuple(cells.T)] = True
    rings, shown = [], []
    for w, u, v in (np.roll(units, -axis, axis=0) for axis in range(3)):
        for sign in (1, -1):
            is_open = ~filled[tuple((cells + sign * w).T)]
            ring = np.array([0 * u, u, u + v, v])[::sign] + w * (sign > 0)
            rings.append((cells[is_open, None] + ring).astype(np.float32))
            shown.append(colors[is_open])
    palette = np.c_[SRGB_TO_LINEAR[unpack_colors(scene.attributes)], np.ones(256)]
    _add_quads(np.concatenate(rings), palette.astype(np.float32)[np.concatenate(shown)])


def _add_quads(corners: np.ndarray, colors: np.ndarray) -> None:
    """By attributes, the fastest way in, and without edges, which Cycles does not read."""
    b_mesh, count = bpy.data.meshes.new("Faces"), len(corners)
    b_mesh.vertices.add(4 * count)
    b_mesh.loops.add(4 * count)
    b_mesh.polygons.add(count)
    indices, b_attributes = np.arange(4 * count, dtype=np.int32), b_mesh.attributes
    b_attributes["position"].data.foreach_set("vector", corners.ravel())
    b_attributes[".corner_vert"].data.foreach_set("value", indices)
    b_mesh.polygons.foreach_set("loop_start", indices[::4].copy())
    b_attributes.new("Color", "FLOAT_COLOR", "FACE").data.foreach_set("color", colors.ravel())
    b_mesh.shade_flat()
    b_mesh.materials.append(b_material := scenes.plain_material("Faces", (1, 1, 1)))
    b_tree = b_material.node_tree
    b_colors = b_tree.nodes.new("ShaderNodeAttribute")
    b_colors.attribute_name = "Color"
    b_tree.links.new(b_colors.outputs[0], b_tree.nodes["Principled BSDF"].inputs[0])
    add_object(bpy.context.scene, "Faces", b_mesh)


def _first_image(engine: str, path: Path, length: float) -> tuple[float, float, np.ndarray]:
    """Seconds to import and to render, and the pixels."""
    b_scene = scenes.new_scene()
    b_scene.render.engine, b_scene.render.image_settings.exr_codec = engine, "NONE"
    b_scene.voxlume.samples = b_scene.cycles.samples = 1
    b_scene.voxlume.max_bounces = b_scene.cycles.max_bounces = 3
    b_scene.camera.location, b_scene.camera.data.clip_end = np.array([0.7, -1.4, 0.9]) * length, 1e5
    aim(b_scene.camera, (0, 0, 0))
    reading, _ = timed(partial(_as_faces if engine == "CYCLES" else _as_voxels, path))
    return reading, *timed(partial(scenes.render_pixels, b_scene))


def run(report: Report) -> None:
    report.table(
        "", "Voxels", "Faces", "Voxlume", "Mesh in Cycles", "Speed", "Against its render alone"
    )
    ratios = []
    for label, make in (("Solid hills", _hills), ("A lattice", _lattice), ("The dragon", _statue)):
        with tempfile.TemporaryDirectory() as folder:
            _save(path := Path(folder, "model.vox"), cells := make())
            *ours, image = _first_image("VOXLUME", path, cells.max())
            *theirs, reference = _first_image("CYCLES", path, cells.max())
        scenes.require_alike(image, reference, 0.1)  # Noise gives 5%.
        ratios.append(sum(theirs) / sum(ours))
        report.row(
            label,
            *(f"{len(items):,}" for items in (cells, bpy.data.meshes["Faces"].polygons)),
            *("{:.1f} + {:.1f} s".format(*times) for times in (ours, theirs)),
            *(f"{ratio:.1f}×" for ratio in (ratios[-1], theirs[1] / sum(ours))),
        )
    report.headline(
        "Ten million voxels, from .vox to a first image",
        f"{min(ratios):.0f}× to {max(ratios):.0f}× as fast as Cycles on a mesh from our importer, "
        "which merges no faces",
    )
