"""The memory that many large images take in a render, beside Cycles."""

import tempfile
from functools import partial
from pathlib import Path

import bpy
import numpy as np
from PIL import Image

from voxlume.blender.versions import ensure_node_tree

from ..fixtures import scenes
from ..fixtures.measure import in_own_process, timed, with_added_memory
from .harness.report import Report

_IMAGE_SIDE, _COLUMNS = 4096, 5


def _write_images(folder: Path) -> list[Path]:
    paths = [folder / f"{index}.png" for index in range(_COLUMNS**2)]
    for seed, path in enumerate(paths):
        blotches = Image.fromarray(np.random.default_rng(seed).integers(0, 256, (4, 4, 3), "u1"))
        blotches.resize((_IMAGE_SIDE, _IMAGE_SIDE)).save(path, compress_level=1)
    return paths


def render_tiles(engine: str, paths: list[Path]) -> tuple[int, tuple[float, np.ndarray]]:
    scenes.warm_up(engine)
    b_scene = scenes.new_scene()
    for index, path in enumerate(paths):
        place = np.array(divmod(index, _COLUMNS)) - _COLUMNS // 2
        bpy.ops.mesh.primitive_plane_add(size=1, location=(*place, 0))
        bpy.context.object.data.materials.append(b_tile := scenes.plain_material("Tile", (1, 1, 1)))
        b_tree = ensure_node_tree(b_tile)
        b_node = b_tree.nodes.new("ShaderNodeTexImage")
        b_node.image = bpy.data.images.load(str(path))
        b_tree.links.new(b_node.outputs[0], b_tree.nodes["Principled BSDF"].inputs["Base Color"])
    b_scene.camera.location, b_scene.voxlume.resolution = (0, 0, 12), 512
    b_scene.voxlume.fit = "SCENE"
    b_scene.render.engine, b_scene.cycles.samples, b_scene.voxlume.samples = engine, 4, 4
    return with_added_memory(partial(timed, partial(scenes.render_pixels, b_scene)))


def run(report: Report) -> None:
    with tempfile.TemporaryDirectory() as folder:
        paths = _write_images(Path(folder))
        results = {
            name: in_own_process(render_tiles, name.upper(), paths)
            for name in ("Voxlume", "Cycles")
        }
    peer_memory, (_, reference) = results["Cycles"]
    report.table("", "Time", "Added memory", "Bytes a pixel")
    for name, (memory, (seconds, image)) in results.items():
        scenes.require_alike(image, reference, 0.03)
        report.row(
            name,
            f"{seconds:.1f} s",
            f"{memory >> 20:,} MB, {memory / peer_memory:.0%}",
            f"{memory / len(paths) / _IMAGE_SIDE**2:.1f}",
        )
    ratio = results["Voxlume"][1][0] / results["Cycles"][1][0]
    verdict = "**Slower:** " if ratio > 1 else ""
    report.headline("A render with 25 large textures", f"{verdict}{ratio:.2f}× Cycles' time")
