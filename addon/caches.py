"""What outlives a render engine instance, which Blender makes anew for every frame."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from vox_backend.devices.base import Device
from vox_backend.scene.statistics import Statistics
from vox_backend.scene.voxel_scene import VoxelScene
from vox_backend.shading.expression import Texture


@dataclass(frozen=True)
class Report:
    """What the panels show of a scene's latest build."""

    statistics: Statistics | None = None
    warnings: tuple[str, ...] = ()
    error: str = ""


@dataclass
class RenderJob:
    """Shared by the frames of one still or animation."""

    textures: dict[int, Texture] = field(default_factory=dict)
    fitted_sizes: dict[tuple[int, str], float] = field(default_factory=dict)
    reported: set[str] = field(default_factory=set)


reports: dict[int, Report] = {}
"""By the scene's session_uid."""
render_job = RenderJob()
_idle_voxels: dict[str, VoxelScene] = {}


@contextmanager
def borrowed_voxels(device: Device) -> Iterator[VoxelScene]:
    """The voxels of the last final render or Build. Whoever finds them taken starts afresh."""
    voxels = _idle_voxels.pop("last", None)
    if voxels is None or voxels.device is not device:
        voxels = VoxelScene(device)
    try:
        yield voxels
    finally:
        _idle_voxels["last"] = voxels


def forget_render_job() -> None:
    global render_job
    render_job = RenderJob()


def clear() -> None:
    _idle_voxels.clear()
    reports.clear()
    forget_render_job()
