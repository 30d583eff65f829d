"""The voxel size that a rule gives for one view, or for a scene."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..base.geometry import enclosing_box, scales_of
from ..description.camera import Camera
from ..description.cascades import Cascades
from ..description.rest import Rests
from ..description.scene import Body, PointCloud, VoxelObject, measure_together
from ..voxels.grid import CELL_LIMIT
from .sightlines import Sightlines

FLATNESS = 0.1  # Thickness over length.
_TIMES_THE_SUBJECT = 8
_STEPS_PER_OCTAVE = 12  # Of the subject's depth, so that most edits leave the size as it is.
_SMALL_SCENE = 2048  # Cells along its longest side.


@dataclass(frozen=True)
class FitRule:
    resolution: int
    """Voxels along the scene's longest side, where the camera does not decide."""
    voxels_across: int | None = None
    """Voxels across the frame, at the subject. None fits the scene, and keeps all of it fine."""
    voxel_size: float = 0
    """A fixed size. Above 0, it overrides `resolution` and `voxels_across`."""
    memory_limit_mb: float = np.inf
    """A size that follows the camera is made large enough for this."""
    frame: int | None = None
    """The one frame that decides the size. With None, all frames of a take do."""
    palette_size: int = 0
    attaches: bool = False
    """Whether what moves keeps its voxels."""


@dataclass(frozen=True)
class Fit:
    voxel_size: float
    sightlines: Sightlines | None = None
    """Where voxels stay fine. None if the size is the same everywhere."""
    rests: Rests = field(default_factory=Rests)
    palette: tuple[tuple[int, ...], ...] = ()
    is_limited: bool = False
    """Whether the memory limit has made the voxels larger."""

    @property
    def cascades(self) -> Cascades | None:
        return self.sightlines.cascades if self.sightlines else None

    def seeing(self, camera: Camera | None) -> "Fit":
        """Returns the fit with fine voxels for one more view. Usually it has them already."""
        if camera is None or self.sightlines is None or not camera.is_usable:
            return self
        return replace(self, sightlines=self.sightlines.seeing(camera))


def is_small(boxes: np.ndarray, rule: FitRule) -> bool:
    """Whether a size that was given can simply hold in all of some (n, 2, 3) boxes."""
    longest = np.ptp(enclosing_box(boxes), axis=0).max() if len(boxes) else 0
    return bool(rule.voxel_size and longest <= _SMALL_SCENE * rule.voxel_size)


def bounds_of(bodies: Sequence[Body | PointCloud]) -> np.ndarray:
    """The (n, 2, 3) bounds of the bodies that have any."""
    measure_together([body for body in bodies if isinstance(body, Body)])
    return np.array([body.bounds for body in bodies if body.bounds is not None])


def size_for(camera: Camera, depth: float, voxels_across: int) -> float:
    depth = 2 ** (round(np.log2(depth) * _STEPS_PER_OCTAVE) / _STEPS_PER_OCTAVE)
    size = float(camera.width_at(depth)) / voxels_across
    # Cells are counted from the world's origin, and those round the subject must be in range.
    reach = np.abs(camera.to_world[:3, 3]).max() + depth
    return float(np.float32(max(size, 2 ** np.ceil(np.log2(1.25 * reach / CELL_LIMIT)), 1e-9)))


def fit_voxel_size(bodies: Iterable[Body | PointCloud], resolution: int) -> float | None:
    """The size that puts `resolution` voxels along the longest side, a backdrop left aside.

    None for an empty scene.
    """
    boxes = bounds_of(list(bodies))
    if not len(boxes):
        return None
    backdrops = find_backdrops(boxes)
    size = float(np.ptp(enclosing_box(boxes[~backdrops]), axis=0).max()) / resolution
    size = max(size, 2 * float(np.abs(boxes[backdrops]).max(initial=0)) / CELL_LIMIT)
    # Blender stores the size as float32, and a stored size must give the same voxels.
    return float(np.float32(size)) if size > 1e-12 else None


def find_backdrops(boxes: np.ndarray) -> np.ndarray:
    """(n,) bool for (n, 2, 3) bounds: the flat bodies that dwarf all the others together."""
    sides = np.ptp(boxes, axis=1)
    lengths = sides.max(axis=1)
    order = np.argsort(-lengths, kind="stable")
    # For each place in that order, the bounds of all smaller bodies.
    smaller = boxes[order[:0:-1]]
    rest = (np.maximum.accumulate(smaller[:, 1]) - np.minimum.accumulate(smaller[:, 0]))[::-1]
    is_backdrop = np.zeros(len(boxes), bool)
    for index, others in zip(order[:-1], rest, strict=True):
        if sides[index].min() > FLATNESS * lengths[index]:
            break
        is_backdrop[index] = True
        if lengths[index] > _TIMES_THE_SUBJECT * others.max() > 0:
            return is_backdrop
    return np.zeros(len(boxes), bool)


def finest_voxel_size(objects: Iterable[VoxelObject]) -> float | None:
    """The shortest edge, in world space, of any voxel that they show."""
    sizes = [
        item.world.grid.voxel_size * scales_of(item.shown_matrices).min()
        for item in objects
        if len(item.shown_matrices)
    ]
    return float(f"{min(sizes):.6g}") if sizes else None
