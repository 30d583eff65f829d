"""Artists' animations beside Cycles: the time of later frames, their flicker, and their picture."""

import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Any

import bpy
import numpy as np

from voxlume.render.session import session

from ..fixtures.animations import NAMES, displayed_frames, flicker, open_animation
from ..fixtures.measure import block_difference
from .harness.builds import without_avx512
from .harness.report import Report

_AFTER_BUILDING = ("Render", "Denoise")


def _timed_frames(b_scene: Any, engine: str) -> tuple[np.ndarray, float, list[dict[str, float]]]:
    """The pictures, the median seconds of the later frames, and the stages of those in Voxlume."""
    ends, stages = [], []

    def note(*_: object) -> None:
        ends.append(time.perf_counter())
        if statistics := engine == "VOXLUME" and session.reports[b_scene.session_uid].statistics:
            stages.append(dict(statistics.seconds))

    # A handler of another module would count as a script, after which nothing is known to be still.
    note.__module__ = session.__module__
    bpy.app.handlers.render_post.append(note)
    with tempfile.TemporaryDirectory() as folder:
        frames = displayed_frames(b_scene, engine, Path(folder))
    bpy.app.handlers.render_post.remove(note)
    return frames, float(np.median(np.diff(ends))), stages[1:]


def run(report: Report) -> None:
    report.table("", "A frame", "Speed", "Before tracing", "Flicker", "Image apart")
    speeds = []
    for name in NAMES:
        b_scene = open_animation(name)
        theirs, peer_seconds, _ = _timed_frames(b_scene, "CYCLES")
        with without_avx512():
            ours, seconds, stages = _timed_frames(b_scene, "VOXLUME")
        shares = [1 - sum(map(s.__getitem__, _AFTER_BUILDING)) / sum(s.values()) for s in stages]
        speeds.append(peer_seconds / seconds)
        report.row(
            name,
            f"{seconds:.2f} s",
            f"{speeds[-1]:.1f}×",
            f"{median(shares):.0%}",
            f"{flicker(ours) / flicker(theirs):.2f}×",
            f"{median(map(block_difference, ours, theirs)):.1%}",
        )
    report.headline(
        "Small frames of artists' animations",
        f"{median(speeds):.1f}× as fast as Cycles at the median, and {min(speeds):.1f}× at least",
    )
