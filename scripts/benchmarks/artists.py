"""A default frame of each artist's scene, beside Cycles on the artist's meshes."""

from dataclasses import dataclass
from statistics import median
from typing import Any
from unittest.mock import patch

from vox_backend.render.cached_tracer import tracer_for
from vox_backend.runtime import renderer

from ..fixtures import scenes
from ..fixtures.artists import NAMES, last_picture, noise_between, open_frame, timed_render
from .harness.builds import without_avx512
from .harness.report import Report
from .harness.truth import Truth

_PIXELS, _SAMPLES = 360_000, 32
_TUNED_ON = (
    *("bedroom", "cars", "dungeon", "haunted-house", "hilt", "lighthouse", "mug", "ocean"),
    *("robot", "character", "domino", "pillars", "subway", "teacup", "cloth", "gear"),
)


@dataclass(frozen=True)
class _Result:
    seconds: float
    speed: float
    best_build_speed: float
    noise: float
    """Over Cycles'."""
    error: float
    path_speed: float
    path_error: float


def _time_and_noise(b_scene: Any, engine: str) -> tuple[float, float]:
    times, pictures = [], []
    for seed in (0, 1):
        times.append(timed_render(b_scene, engine, seed))
        pictures.append(last_picture(b_scene, is_displayed=True))
    return median(times), noise_between(*pictures)


def _measure(name: str) -> _Result:
    b_scene = open_frame(name, _PIXELS, _SAMPLES)
    theirs, their_noise = _time_and_noise(b_scene, "CYCLES")
    best_build = timed_render(b_scene, "VOXLUME", 0)
    with without_avx512():
        ours, noise = _time_and_noise(b_scene, "VOXLUME")
        default = last_picture(b_scene, is_displayed=False)
        b_scene.voxlume.lighting = "PATH"
        with patch.object(renderer, "tracer_for", wraps=tracer_for) as spy:
            even = timed_render(b_scene, "VOXLUME", 1)
        exact, truth = last_picture(b_scene, is_displayed=False), Truth(*spy.call_args.args[:3])
    scenes.require_alike(default.clip(0, 1), exact.clip(0, 1), 0.1)
    return _Result(
        ours,
        theirs / ours,
        theirs / best_build,
        noise / their_noise,
        truth.error(default),
        theirs / even,
        truth.error(exact),
    )


def _cells(result: _Result) -> list[str]:
    return [
        f"{result.seconds:.2f} s",
        *(f"{speed:.1f}×" for speed in (result.speed, result.best_build_speed)),
        f"{result.noise:.2f}×",
        f"{result.error:.4f}",
        f"{result.path_speed:.1f}×",
        f"{result.path_error:.4f}",
    ]


def _median_of(results: list[_Result]) -> _Result:
    return _Result(*map(median, zip(*(vars(result).values() for result in results), strict=True)))


def run(report: Report) -> None:
    for engine in ("CYCLES", "VOXLUME"):
        scenes.warm_up(engine)
    columns = "A frame", "Speed", "With AVX-512", "Noise", "Error", "`PATH`'s speed", "Its error"
    results = []
    for title, is_tuned in (("Not tuned on", False), ("Tuned on", True)):
        report.table(title, *columns)
        names = [name for name in NAMES if (name in _TUNED_ON) == is_tuned]
        for name in names:
            results.append(_measure(name))
            report.row(name, *_cells(results[-1]))
        report.row("**Median**", *_cells(_median_of(results[-len(names) :])))
    middle, least = _median_of(results), min(result.speed for result in results)
    report.row("**Median of all**", *_cells(middle))
    report.headline(
        "A default frame of an artist's scene",
        f"{middle.speed:.1f}× as fast as Cycles at the median of {len(results)}, and "
        f"{least:.1f}× at least, with {middle.noise:.2f}× its noise",
    )
