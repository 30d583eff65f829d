"""A first picture of a Minecraft map beside that of one region, and a schematic beside Cycles."""

import gzip
import tempfile
from itertools import product
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from vox_backend.formats.minecraft.chunks import ChunkReader
from vox_backend.formats.minecraft.library import library_of
from vox_backend.formats.minecraft.nbt import encoded
from vox_backend.formats.minecraft.regions import Regions

from ..fixtures import scenes
from ..fixtures.measure import in_own_process, peak_memory, require, timed
from ..places import DATA
from .harness.report import Report

_REGION = DATA / "minecraft" / "regions" / "1.21" / "r.0.0.mca"
_REGIONS_A_SIDE = 6
_MIDDLE = np.array([176.0, -136, 0])
"""Of the first region, from the spawn point."""
_VIEWS = {
    "From a hill": ((-60, -90, 70), (40, 60, 0)),
    "From high above": ((0, -2400, 1900), (0, -200, 0)),
}


def _filled_region() -> bytes:
    """The region with a finished chunk in each of its 1,024 places."""
    regions, library = Regions({(0, 0): _REGION}), library_of(())
    listed = [(x, z) for x, z in regions.chunks_in((0, 0)).tolist()]
    places = ChunkReader(library, library.number_of_state).read(regions.read(listed)[0]).places
    finished, data = np.unique(places[:, 2] * 32 + places[:, 0]), _REGION.read_bytes()
    z, x = np.divmod(np.arange(1024, dtype=np.int64), 32)
    chosen = finished[np.searchsorted(finished, z % 11 * 32 + x % 11).clip(max=len(finished) - 1)]
    return np.frombuffer(data, ">u4", 1024)[chosen].tobytes() + data[4096:]


def write_save(folder: Path, region: bytes, side: int) -> Path:
    (folder / "region").mkdir(parents=True)
    for x, z in product(range(-(side // 2), side - side // 2), repeat=2):
        (folder / "region" / f"r.{x}.{z}.mca").write_bytes(region)
    level = {"DataVersion": np.int32(3953), "SpawnX": np.int32(80), "SpawnZ": np.int32(120)}
    (folder / "level.dat").write_bytes(gzip.compress(b"".join(encoded("", {"Data": level}))))
    return folder / "level.dat"


def _daylit_scene(engine: str, eye: tuple[float, ...], target: tuple[float, ...]) -> Any:
    scenes.warm_up(engine)
    b_scene = scenes.new_scene(sky=0.5)
    b_scene.render.engine, b_scene.cycles.samples = engine, b_scene.voxlume.samples
    b_scene.voxlume.denoise = b_scene.cycles.use_denoising = True
    b_scene.cycles.use_adaptive_sampling = True
    scenes.add_sun(b_scene, (1, -1, 2))
    scenes.look(b_scene, eye, target)
    b_scene.camera.data.clip_start, b_scene.camera.data.clip_end = 0.1, 1e4
    return b_scene


def first_picture(
    path: Path, engine: str, eye: tuple[float, ...], target: tuple[float, ...]
) -> tuple[float, int, np.ndarray]:
    """The time from the file to the pixels, the most memory that the process held, and those."""
    b_scene = _daylit_scene(engine, eye, target)

    def work() -> np.ndarray:
        bpy.ops.voxlume.import_minecraft(filepath=str(path), use_game_jar=False)
        if engine == "CYCLES":
            bpy.ops.voxlume.to_mesh()
        return scenes.render_pixels(b_scene)

    seconds, image = timed(work)
    return seconds, peak_memory(), image


def _maps(report: Report) -> str:
    report.table("Map", "View", "One region", "36 regions", "Ratio", "Memory")
    ratios, peaks = [], []
    for name, region in (
        ("As it is", _REGION.read_bytes()),
        ("All chunks finished", _filled_region()),
    ):
        with tempfile.TemporaryDirectory() as folder:
            saves = [write_save(Path(folder, str(n)), region, n) for n in (1, _REGIONS_A_SIDE)]
            for view, ends in _VIEWS.items():
                # From above, each is seen from where it fills the frame.
                near = ends if "hill" in view else np.divide(ends, _REGIONS_A_SIDE) + _MIDDLE
                one, _, _ = in_own_process(first_picture, saves[0], "VOXLUME", *map(tuple, near))
                many, peak, image = in_own_process(first_picture, saves[1], "VOXLUME", *ends)
                is_green = image[..., 1] > 1.2 * image[..., [0, 2]].max(axis=2)
                require(is_green.mean() > 0.02, f"{name}, {view}: no land is seen")
                report.row(
                    name,
                    view,
                    f"{one:.1f} s",
                    f"{many:.1f} s",
                    f"{many / one:.1f}×",
                    f"{peak / 2**30:.2f} GB",
                )
                ratios.append(many / one)
                peaks.append(peak / 2**30)
    span = f"{min(ratios):.1f}× to {max(ratios):.1f}×"
    return f"{span} the time of one region, in at most {max(peaks):.1f} GB"


def _schematics(report: Report) -> str:
    report.table(
        "Schematic", "Voxlume", "Convert to Mesh, and Cycles", "Ratio", "From Cycles' picture"
    )
    ratios = []
    for name, view, *ends in (
        ("large.schem", "whole", (230, -310, 370), (-12, 22, 150)),
        ("large.schem", "close", (170, -230, 340), (-12, 22, 170)),
        ("island.litematic", "whole", (70, -100, 90), (0, 0, 36)),
    ):
        path = DATA / "minecraft" / name
        (ours, _, image), (theirs, _, reference) = (
            in_own_process(first_picture, path, engine, *ends) for engine in ("VOXLUME", "CYCLES")
        )
        difference = scenes.require_alike(image, reference, 0.08)
        report.row(
            f"{name}, {view}",
            f"{ours:.1f} s",
            f"{theirs:.1f} s",
            f"{theirs / ours:.1f}×",
            f"{difference:.1%}",
        )
        ratios.append(theirs / ours)
    return f"{min(ratios[:2]):.1f}× to {max(ratios[:2]):.1f}× as fast as Cycles on its mesh"


def run(report: Report) -> None:
    report.headline("A first picture of a Minecraft map 3,000 blocks wide", _maps(report))
    report.headline("A Minecraft schematic of 930,000 blocks", _schematics(report))
