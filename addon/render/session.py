"""What outlives a render engine instance, which Blender makes anew for every frame."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from vox_backend.base.errors import VoxlumeError
from vox_backend.base.progress import current_observer, observed_by
from vox_backend.runtime.diagnosis import Diagnosis
from vox_backend.runtime.renderer import Renderer
from vox_backend.runtime.selection import reconsider_gpu, release_devices
from vox_backend.scene.statistics import Statistics
from vox_backend.shot.fit import Fit
from vox_backend.worlds.ram_cache import RAM_CACHE

from ..blender import versions
from ..nodes.images import Images
from ..sync.scene import SceneSync
from ..timeline.still import StillItems
from ..worlds.picking import picker


@dataclass(frozen=True)
class Report:
    """What the panels show of a scene's latest build."""

    statistics: Statistics | None = None
    warnings: tuple[str, ...] = ()
    error: str = ""


@dataclass
class RenderJob:
    """What the frames of one still or animation share of Blender's data."""

    images: Images = field(default_factory=lambda: Images(unload=True))
    still: StillItems = field(default_factory=StillItems)
    fits: dict[Hashable, dict[Hashable, Fit | None]] = field(default_factory=dict)
    """The fits of each take of each scene, by view layer."""
    palettes: dict[Hashable, tuple[tuple[int, ...], ...]] = field(default_factory=dict)
    reported: set[str] = field(default_factory=set)

    def new_sync(self) -> SceneSync:
        return SceneSync(self.images, still=self.still)


class Session:
    """Owns the renderer, the running job and the panels' reports."""

    def __init__(self) -> None:
        self.renderer, self.job = Renderer(versions.denoise_library), RenderJob()
        self.reports: dict[int, Report] = {}
        """Each scene's report, by its session_uid."""
        self.device_check: Future[Diagnosis] | None = None

    @contextmanager
    def reporting(
        self, scene_id: int, known: Sequence[str]
    ) -> Iterator[Callable[[Statistics], Statistics]]:
        """Puts warnings, a refusal, and the statistics that are passed on, into the scene's report.

        The warnings also go to the current observer, at the end. A cancel keeps the statistics.
        """
        warnings, observer = list(known), current_observer()
        report = replace(self.reports.get(scene_id, Report()), error="")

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
            self.reports[scene_id] = report = replace(report, warnings=(*dict.fromkeys(warnings),))
            for message in report.warnings:
                observer.on_warning(message)

    def end_job(self) -> None:
        self.job = RenderJob()
        self.renderer.end_job()

    def clear(self) -> None:
        """Drops every cache, but for what must last while an animation is being rendered."""
        self.renderer.idle_builder = None
        picker.cache_clear()
        RAM_CACHE.clear()
        reconsider_gpu()
        self.reports.clear()
        self.job.still = StillItems()
        self.job.images.forget()

    def close(self) -> None:
        self.clear()
        self.device_check = None
        release_devices()


session = Session()
