"""What outlives a render engine instance, which Blender makes anew for every frame."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

from vox_backend.base.errors import Cancelled, VoxlumeError
from vox_backend.base.progress import current_observer, observed_by
from vox_backend.devices.base import Device
from vox_backend.render.denoise import Denoiser
from vox_backend.runtime.selection import give_back_memory, on_device, reconsider_gpu
from vox_backend.scene.builder import SceneBuilder
from vox_backend.scene.statistics import Statistics
from vox_backend.shot.fit import Fit
from vox_backend.worlds.ram_cache import RAM_CACHE

from ..blender import versions
from ..nodes.images import Images
from ..sync.scene import SceneSync
from ..timeline.still import StillItems
from ..worlds.picking import picker

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Report:
    """What the panels show of a scene's latest build."""

    statistics: Statistics | None = None
    warnings: tuple[str, ...] = ()
    error: str = ""


@dataclass
class RenderJob:
    """Shared by the frames of one still or animation."""

    images: Images = field(default_factory=lambda: Images(unload=True))
    still: StillItems = field(default_factory=StillItems)
    fits: dict[int, Fit] = field(default_factory=dict)
    """By the scene's session_uid, for all its view layers."""
    reported: set[str] = field(default_factory=set)
    device_choice: str | None = None
    """Fixed at its first frame, since another device gives other noise."""

    @cached_property
    def denoiser(self) -> Denoiser:
        return Denoiser(versions.denoise_library())

    def new_sync(self) -> SceneSync:
        return SceneSync(self.images, still=self.still)


reports: dict[int, Report] = {}
"""By the scene's session_uid."""
render_job = RenderJob()
_idle_voxels: dict[str, SceneBuilder] = {}


@contextmanager
def _borrowed_voxels(device: Device) -> Iterator[SceneBuilder]:
    """The voxels of the last final render or Build. Whoever finds them taken starts afresh."""
    voxels = _idle_voxels.pop("last", None)
    if voxels is None or voxels.device is not device:
        voxels = SceneBuilder(device)
    try:
        yield voxels
    except (Cancelled, VoxlumeError):  # After any other failure, their memory is worth more.
        _idle_voxels["last"] = voxels
        raise
    _idle_voxels["last"] = voxels


@contextmanager
def reporting(scene_id: int, known: Sequence[str]) -> Iterator[Callable[[Statistics], Statistics]]:
    """Puts warnings, a refusal, and the statistics that are passed on, into the scene's report.

    The warnings also go to the current observer, at the end. A cancel keeps the last statistics.
    """
    warnings, observer = list(known), current_observer()
    report = replace(reports.get(scene_id, Report()), error="")

    def publish(statistics: Statistics) -> Statistics:
        nonlocal report
        report = Report(statistics)
        return statistics

    try:
        with observed_by(replace(observer, on_warning=warnings.append)):
            yield publish
    except VoxlumeError as refusal:
        report = Report(error=str(refusal))
        raise
    finally:
        reports[scene_id] = replace(report, warnings=tuple(dict.fromkeys(warnings)))
        for message in reports[scene_id].warnings:
            observer.on_warning(message)


def with_voxels(
    work: Callable[[SceneBuilder], _Result], choice: str, threads: int | None
) -> _Result:
    """Lends the kept voxels to `work`, which is called again on the CPU if a GPU fails."""

    def on(device: Device) -> _Result:
        with _borrowed_voxels(device) as voxels:
            return work(voxels)

    return on_device(on, choice, threads)


def forget_render_job() -> None:
    global render_job
    render_job = RenderJob()
    give_back_memory()


def clear() -> None:
    _idle_voxels.clear()
    picker.cache_clear()
    RAM_CACHE.clear()
    reconsider_gpu()
    reports.clear()
    render_job.still = StillItems()
    render_job.images.forget()  # The rest must last while an animation is being rendered.
