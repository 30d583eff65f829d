"""From a change to the viewport's first image, beside Cycles' first sample.

There is no window. This thread stands in for Blender's, and does the viewport's own steps.
"""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from statistics import median
from typing import Any

import bpy

from vox_backend.runtime.preview import Preview, Request
from voxlume.render.viewport import SECONDS_PER_SLICE
from voxlume.settings.resolved import render_settings, voxel_settings
from voxlume.sync.scene import SceneSync, Unfinished

from ..fixtures import scenes
from ..fixtures.measure import require, timed
from .harness.report import Report
from .moving_view import measure_motion

_SIZE = 1280, 720
_NAP = 0.001


class _View:
    def __init__(self, b_scene: Any) -> None:
        self._b_scene, self._sync, self.preview = b_scene, SceneSync(), Preview()
        self.longest_hold = 0.0
        """In our code, or waiting for the preview's thread to let go of the interpreter."""
        self._space = scenes.view_space()
        depsgraph = bpy.context.evaluated_depsgraph_get()
        self._scene: Any = None
        while self._scene is None:
            self._hold(partial(self._read, depsgraph, SECONDS_PER_SLICE))

    def _hold(self, work: Callable[[], object]) -> None:
        self.longest_hold = max(self.longest_hold, timed(work)[0])

    def _read(self, depsgraph: Any, seconds: float) -> None:
        with suppress(Unfinished):
            self._scene, _ = self._sync.read(depsgraph, self._space, seconds)

    def on_update(self, _b_scene: Any, depsgraph: Any) -> None:
        self._hold(partial(self._read, depsgraph, math.inf))

    def show(self, change: Callable[[], object]) -> tuple[float, float]:
        """Seconds to the first image, and to the first with a sample in every pixel."""
        start, b_scene = time.perf_counter(), self._b_scene
        change()
        camera = scenes.camera_of(b_scene, _SIZE)
        settings = voxel_settings(b_scene, None), render_settings(b_scene, 1024, frozenset())
        self.preview.submit(Request(self._scene, *settings, camera))
        first = None
        while True:
            self._hold(partial(time.sleep, _NAP))
            state = self.preview.state
            require(not state.error, state.error)
            if state.camera is camera and state.pixels is not None:
                first = first or time.perf_counter() - start
                if state.is_sharp:
                    require(state.pixels[..., :3].std() > 0.05, "the picture is blank")
                    return first, time.perf_counter() - start


def _cycles_sample(b_scene: Any) -> float:
    """What each of three more samples adds, so that neither its sync nor its BVH counts."""
    b_scene.render.engine, times = "CYCLES", []
    for b_scene.cycles.samples in (1, 1, 4):
        b_scene.update_tag()
        times.append(timed(bpy.ops.render.render)[0])
    return (times[2] - times[1]) / 3


def run(report: Report) -> None:
    b_scene = scenes.bunny_in_sponza()
    b_scene.cycles.max_bounces = b_scene.voxlume.max_bounces
    (b_bunny := bpy.data.objects["Bunny"]).animation_data_clear()
    rows: dict[str, tuple[float, ...]] = {}
    view = _View(b_scene)
    rows["Entering Rendered mode"] = *view.show(lambda: None), view.longest_hold
    bpy.app.handlers.depsgraph_update_post.append(view.on_update)
    for label, b_object in (("A camera move", b_scene.camera), ("A moved object", b_bunny)):
        view.longest_hold = 0
        runs = [view.show(partial(_nudge, b_object)) for _ in range(7)]
        rows[label] = *map(median, zip(*runs, strict=True)), view.longest_hold
    bpy.app.handlers.depsgraph_update_post.remove(view.on_update)
    view.preview.close()
    cycles = _cycles_sample(b_scene)

    report.table("", "First image", "Every pixel sampled", "Longest hold")
    for label, (first, full, hold) in rows.items():
        times = [f"{s * 1e3:,.0f} ms, {cycles / s:.1f}×" for s in (first, full)]
        report.row(label, *times, f"{hold * 1e3:.0f} ms")
    report.row("One sample in Cycles", "", f"{cycles * 1e3:,.0f} ms", "")
    _, full, *_ = rows["A moved object"]
    report.headline(
        "The viewport, after moving an object",
        f"Every pixel lit {cycles / full:.1f}× as fast as in Cycles, not counting its sync",
    )
    measure_motion(report)


def _nudge(b_object: Any) -> None:
    b_object.location.x += 0.004
