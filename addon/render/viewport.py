"""A 3D view in Rendered mode. Blender's thread copies and draws; a `Preview` does the rest."""

import math
import time
import weakref
from dataclasses import replace
from typing import Any

import bpy
import gpu
import numpy as np
from gpu_extras.presets import draw_texture_2d

from vox_backend.base.errors import describe
from vox_backend.base.fingerprint import fingerprint
from vox_backend.description.scene import Scene
from vox_backend.runtime.preview import Request, State

from ..blender import lifetime
from ..blender.redraw import redraw_panels
from ..settings.resolved import device_choice, palette_image, render_settings, voxel_settings
from ..shot.camera import view_camera
from ..shot.holding import ViewportHold
from ..sync.scene import SceneSync, Unfinished
from .session import Report, session
from .viewport_fit import ViewportFit

_LARGEST_HALF = 65504
_POLL_SECONDS = 1 / 60
SECONDS_PER_SLICE = 0.015
_ENDLESS = 1 << 24
_REPORTED = ("statistics", "warnings", "error")
_open: weakref.WeakSet["Viewport"] = weakref.WeakSet()


class Viewport:
    """One rendered view. It lives as long as its engine, which Blender frees without notice."""

    def __init__(self, engine: Any) -> None:
        self._engine = weakref.ref(engine)
        self._preview = session.renderer.open_view()
        self.close = weakref.finalize(self, self._preview.close)
        self._sync, self._hold = SceneSync(), ViewportHold()
        self._scene: Scene | None = None
        self._scene_id = self._palette_id = 0
        self._sync_report = Report()
        self._sync_seconds, self._is_reading = 0.0, False
        self._fit, self._layer_name = ViewportFit(), ""
        self._submitted: tuple[Scene, bytes] | None = None
        self._settings: list[dict[str, Any]] = []
        self._polled: State | None = None
        self._texture: tuple[np.ndarray, Any] | None = None
        _open.add(self)
        lifetime.on_disable(_close_all)
        lifetime.start_timer(_poll_all, persistent=True)

    def sync(self, context: Any, depsgraph: Any) -> None:
        """Reads the scene: the first time in slices between draws, which would starve playback."""
        self._read(context, depsgraph, math.inf if self._scene_id else SECONDS_PER_SLICE)

    def _read(self, context: Any, depsgraph: Any, seconds: float) -> None:
        start, b_scene = time.perf_counter(), depsgraph.scene
        earlier, self._is_reading = self._sync_seconds * self._is_reading, False
        self._scene_id, self._palette_id = b_scene.session_uid, _palette_id(b_scene)
        self._layer_name = depsgraph.view_layer.name
        try:
            scene, warnings = self._sync.read(depsgraph, context.space_data, seconds)
            self._scene = self._hold.shown(self._sync, scene, b_scene.frame_current)
            self._sync_report = Report(warnings=warnings)
        except Unfinished:
            self._is_reading = True
        except Exception as error:
            self._scene, self._sync_report = None, Report(error=describe(error))
        self._sync_seconds = earlier + time.perf_counter() - start
        self._polled = None

    def refit(self, b_scene: Any) -> None:
        if b_scene.session_uid == self._scene_id:
            self._fit.outdate()

    def draw(self, engine: Any, context: Any, depsgraph: Any) -> None:
        if self._is_reading:
            self._read(context, depsgraph, SECONDS_PER_SLICE)
        elif self._palette_id != _palette_id(depsgraph.scene):  # The one setting that a sync reads.
            self.sync(context, depsgraph)
        if self._scene is None:
            engine.update_stats("Voxlume", self._sync_report.error or "Reading the scene")
            return
        self._submit(self._scene, context, depsgraph)
        state = self._preview.state
        engine.update_stats("Voxlume", state.error or state.status)
        if state.pixels is None or state.camera is None:
            return
        if self._texture is None or self._texture[0] is not state.pixels:
            height, width = state.pixels.shape[:2]
            buffer = gpu.types.Buffer("FLOAT", state.pixels.size, within_half_float(state.pixels))
            texture = gpu.types.GPUTexture((width, height), format="RGBA16F", data=buffer)
            self._texture = state.pixels, texture
        left, bottom, width, height = state.camera.region
        gpu.state.blend_set("ALPHA_PREMULT")
        engine.bind_display_space_shader(depsgraph.scene)
        draw_texture_2d(self._texture[1], (left, bottom), width, height)
        engine.unbind_display_space_shader()
        gpu.state.blend_set("NONE")

    def _submit(self, scene: Scene, context: Any, depsgraph: Any) -> None:
        """Submits what has changed. Orbiting, resizing and scripts' settings never reach `sync`."""
        b_scene, camera = depsgraph.scene, view_camera(context, depsgraph)
        voxels = voxel_settings(b_scene, self._fit.current(depsgraph, scene.bodies))
        samples = b_scene.voxlume.preview_samples or _ENDLESS
        render = render_settings(b_scene, samples, frozenset())
        device = device_choice(b_scene)
        key = scene, fingerprint(list(vars(camera).values()), voxels, render, device)
        if self._preview.should_restart(device[0]):
            self._submitted = None
        if key != self._submitted and min(camera.region[2:]) > 0:
            self._submitted = key
            self._preview.submit(Request(scene, voxels, render, camera, *device))

    def poll(self) -> None:
        """Asks for a redraw if there is something new to show."""
        try:
            engine = self._engine()
            _ = engine and engine.is_preview
        except ReferenceError:  # Blender has freed it, and something else still holds its shell.
            engine = None
        if engine is None:
            self.close()
            _open.discard(self)
            return
        settings = [
            dict(
                b_scene.voxlume.items(),
                palette_image=_palette_id(b_scene),
                outline_color=b_scene.voxlume.outline_color[:],
            )
            for b_scene in bpy.data.scenes
        ]
        b_scene = next((b for b in bpy.data.scenes if b.session_uid == self._scene_id), None)
        b_layer = b_scene and b_scene.view_layers.get(self._layer_name)
        is_refitted = b_layer and b_layer.depsgraph and self._fit.settle(b_layer)
        if is_refitted or settings != self._settings:
            self._settings = settings
            engine.tag_redraw()
        state, last = self._preview.state, self._polled
        if state is last:
            return
        self._polled = state
        engine.tag_redraw()
        if last and all(getattr(state, n) == getattr(last, n) for n in _REPORTED):
            return
        statistics = state.statistics
        if statistics:
            seconds = {"Sync": self._sync_seconds} | statistics.seconds
            statistics = replace(statistics, seconds=seconds)
        warnings = (*self._sync_report.warnings, *state.warnings)
        error = self._sync_report.error or state.error
        session.reports[self._scene_id] = Report(statistics, warnings, error)
        redraw_panels()


def within_half_float(pixels: np.ndarray) -> np.ndarray:
    """Flattens and clips pixels. A driver may turn a value that is too large into black."""
    return pixels.ravel().clip(-_LARGEST_HALF, _LARGEST_HALF)


def _palette_id(b_scene: Any) -> int:
    b_image = palette_image(b_scene)
    return int(b_image.session_uid) if b_image else 0


def _poll_all() -> float | None:
    for viewport in list(_open):
        viewport.poll()
    return _POLL_SECONDS if _open else None


def refit_all(b_scene: Any) -> None:
    for viewport in list(_open):
        viewport.refit(b_scene)


def _close_all() -> None:
    for viewport in list(_open):
        viewport.close()
    _open.clear()
