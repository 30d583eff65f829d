"""Whole scenes on both devices: equal voxels, like pictures, and the same again a second time."""

import time
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from PIL import Image

from vox_backend.base.fingerprint import fingerprint
from vox_backend.base.srgb import to_srgb_bytes
from vox_backend.devices.base import Device
from vox_backend.render.cached_tracer import tracer_for
from vox_backend.scene.builder import SceneBuilder
from vox_backend.scene.statistics import Statistics

from ..fixtures.measure import block_difference
from .checks import Bench, Check, require
from .recordings import Shot, load_shots

NAMES = (
    "animation of cubes",
    "animation of a subway",
    "animation of a fox",
    "animation of the island",
    "bedroom",
    "haunted house with cached light",
    "lighthouse",
    "vox model",
    "streamed terrain",
    "shattering text",
    "Minecraft blocks",
    "Sponza as a DAG",
    "smoke",
)
_QUICK_REDUCTION, _QUICK_SAMPLES = 8, 2
# Two devices draw the same samples, but rounding can send any path elsewhere. At worst they then
# differ as two seeds do, and that figure itself varies from one pair of seeds to the next.
_NOISE_MARGIN = 1.5
_DEVIATIONS, _ROUNDING = 4, 1e-4


@dataclass(frozen=True, eq=False)
class Frame:
    pixels: np.ndarray
    statistics: Statistics
    voxels: dict[bytes, bytes]
    """A fingerprint of each body's cells, colours and normals."""
    seconds: float


def rendered(device: Device, shots: Sequence[Shot]) -> Iterator[Frame]:
    """One after the other, as an animation is, so that only what has moved is voxelized anew."""
    builder = SceneBuilder(device)
    for shot in shots:
        start, statistics = time.perf_counter(), builder.update(shot.scene, shot.voxels)
        tracer = tracer_for(builder.scene, shot.camera, shot.render)
        deque(tracer.refine(seconds_per_step=1), maxlen=0)
        pixels, seconds = tracer.film.take(), time.perf_counter() - start
        voxels = {
            key: fingerprint(leaves.coords(), leaves.colors(), leaves.normals())
            for key, leaves in builder.body_leaves()
        }
        yield Frame(pixels, builder.with_bricks(statistics), voxels, seconds)


def small(shot: Shot) -> Shot:
    render = replace(shot.render, samples=_QUICK_SAMPLES)
    return replace(shot, camera=shot.camera.reduced(_QUICK_REDUCTION), render=render)


def _save_pictures(bench: Bench, name: str, *runs: Sequence[Frame]) -> None:
    cpu, ours = (np.hstack([np.nan_to_num(f.pixels[::-1, :, :3]) for f in run]) for run in runs)
    cpu, ours = to_srgb_bytes(cpu.clip(0, 1)), to_srgb_bytes(ours.clip(0, 1))
    difference = (8 * np.abs(ours.astype(np.int32) - cpu)).clip(0, 255)
    picture = Image.fromarray(np.vstack([cpu, ours, difference]).astype(np.uint8))
    picture.save(bench.pictures / f"{name}.png")


def _compare(name: str, bench: Bench) -> dict[str, str]:
    shots = [small(shot) if bench.is_quick else shot for shot in load_shots(name)]
    other_seed = [replace(s, render=replace(s.render, seed=s.render.seed + 1)) for s in shots]
    cpu, first = list(rendered(bench.cpu, shots)), list(rendered(bench.device, shots))
    _save_pictures(bench, name, cpu, first)
    runs = cpu, first, list(rendered(bench.device, shots)), list(rendered(bench.cpu, other_seed))
    differences = []
    for number, (theirs, ours, again, reseeded) in enumerate(zip(*runs, strict=True), start=1):
        for field in ("voxel_count", "levels", "voxelized"):
            found, expected = (getattr(frame.statistics, field) for frame in (ours, theirs))
            require(found == expected, f"In frame {number}, {field} is {found}, not {expected}")
        require(ours.voxels == theirs.voxels, f"Frame {number} has other voxels than on the CPU")
        require(theirs.pixels[..., :3].std() > 0.002, f"Frame {number} is blank on the CPU")
        apart, noise = (block_difference(frame.pixels, theirs.pixels) for frame in (ours, reseeded))
        require(
            apart <= _NOISE_MARGIN * noise + _ROUNDING,
            f"Frame {number} is {apart:.2%} from the CPU's, and another seed only {noise:.2%}",
        )
        # Noise averages out over the blocks, and a loss of light does not.
        light = abs(ours.pixels[..., :3].mean() / theirs.pixels[..., :3].mean() - 1)
        blocks = theirs.pixels[..., 0].size / 64
        require(
            light <= _DEVIATIONS * noise / blocks**0.5 + _ROUNDING,
            f"Frame {number} is {light:.2%} brighter or darker than the CPU's",
        )
        is_same = np.array_equal(again.pixels, ours.pixels) and again.voxels == ours.voxels
        require(is_same, f"Frame {number} came out otherwise the second time")
        differences.append((apart, noise))
    statistics, (apart, noise) = [frame.statistics for frame in first], max(differences)
    return {
        "Voxels": f"{statistics[-1].voxel_count:,}",
        "Bodies voxelized in each frame": ", ".join(str(len(s.voxelized)) for s in statistics),
        "From the CPU's picture": f"{apart:.2%}",
        "Another seed": f"{noise:.2%}",
        "Device": f"{sum(frame.seconds for frame in runs[2]):.2f} s",
        "CPU": f"{sum(frame.seconds for frame in runs[3]):.2f} s",
    }


CHECKS: dict[str, Check] = {name: partial(_compare, name) for name in NAMES}
