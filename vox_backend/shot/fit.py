"""Chooses the voxel size, and where it may grow."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ..base.geometry import cofactors, enclosing_box, transformed_boxes
from ..bodies.levels import share_of_level
from ..description import rays
from ..description.camera import Camera
from ..description.cascades import Cascades
from ..description.scene import Body, PointCloud, VoxelObject, measure_together
from ..devices.cpu import host
from ..voxelizer.uploaded_mesh import UploadedMesh, upload_meshes
from ..voxels.grid import CELL_LIMIT
from .sightlines import Sightlines
from .subject import Subject, find_subject

_FLATNESS = 0.1  # Thickness over length.
_TIMES_THE_SUBJECT = 8
_STEPS_PER_OCTAVE = 12  # Of the subject's depth, so that most edits leave the size as it is.
_SMALL_SCENE = 2048  # Cells along its longest side.
_UNIFORM_VOXELS = 4e6  # A scene of fewer has one size all over.
_DISTANT_VOXELS = 7e6
"""The most that scenery may add by keeping its size until voxels are as small as pixels."""


@dataclass(frozen=True)
class FitRule:
    resolution: int
    """Voxels along the scene's longest side, where the camera does not decide."""
    voxels_across: int | None = None
    """Voxels across the frame, at the subject. None fits the scene, and keeps all of it fine."""
    voxel_size: float = 0
    """A fixed size. Above 0, it overrides `resolution` and `voxels_across`."""


@dataclass(frozen=True)
class Fit:
    voxel_size: float
    sightlines: Sightlines | None = None
    """Where voxels stay fine. None if the size is the same everywhere."""

    @property
    def cascades(self) -> Cascades | None:
        return self.sightlines.cascades if self.sightlines else None

    def seeing(self, camera: Camera | None) -> "Fit":
        """Returns the fit with fine voxels for one more view. Usually it has them already."""
        if camera is None or self.sightlines is None or not camera.is_usable:
            return self
        return Fit(self.voxel_size, self.sightlines.including([[camera]]))


def fit_shot(
    bodies: Sequence[Body],
    camera: Camera | None,
    rule: FitRule,
    takes: Callable[[], Sequence[Sequence[Camera]]] = list,
    *,
    needs_subject: bool = False,
) -> Fit | None:
    """Chooses a shot's voxel size and cascades.

    `camera` is that of the frame which `bodies` are from. Each take samples one camera's path.
    Returns None for an empty scene, and with `needs_subject` also if the camera is to decide and
    sees no body.
    """
    measure_together(bodies)
    if not (bodies := [body for body in bodies if body.bounds is not None]):
        return None
    boxes = np.array([body.bounds for body in bodies])
    backdrops = _find_backdrops(boxes)
    size = rule.voxel_size or fit_voxel_size(bodies, rule.resolution)
    follows_camera = camera is not None and rule.voxels_across is not None
    if not size or not (follows_camera or backdrops.any()) or is_small(bodies, rule):
        return Fit(size) if size else None

    distinct = list(dict.fromkeys(body.mesh for body in bodies))
    uploaded = dict(zip(distinct, upload_meshes(host(), distinct), strict=True))
    meshes = [uploaded[body.mesh] for body in bodies]
    seen = [index for index, body in enumerate(bodies) if body.visibility & rays.CAMERA]
    shown = [bodies[i] for i in seen], [meshes[i] for i in seen]
    subject = find_subject(camera, *shown) if camera else None
    if follows_camera and needs_subject and not subject:
        return None
    kept: np.ndarray | None = enclosing_box(boxes[~backdrops])
    if camera and subject and rule.voxels_across:
        kept = None
        size = rule.voxel_size or _size_for(camera, subject.depth, rule.voxels_across)
    elif not backdrops.any():
        return Fit(size)

    scenery, anchor = _Scenery(bodies, meshes), _anchor(bodies, boxes, size, subject)
    if scenery.area / size**2 <= _UNIFORM_VOXELS and np.abs(boxes).max() / size < CELL_LIMIT / 2:
        return Fit(size, Sightlines.around(enclosing_box(boxes), size, anchor, subject))
    views = [*([[camera]] if camera else []), *takes()]
    bare = Sightlines.around(kept, size, anchor, subject)
    choices = [shorter.including(views) for shorter in bare.ever_shorter(views)]
    limit = scenery.voxel_count(choices[-1].cascades) + _DISTANT_VOXELS
    return Fit(size, next(c for c in choices if scenery.voxel_count(c.cascades) <= limit))


def is_small(bodies: Sequence[Body], rule: FitRule) -> bool:
    """Whether a size that was given can simply hold everywhere, so that nothing needs fitting."""
    if not rule.voxel_size:
        return False
    boxes = _bounds_of(bodies)
    longest = np.ptp(enclosing_box(boxes), axis=0).max() if len(boxes) else 0
    return bool(longest <= _SMALL_SCENE * rule.voxel_size)


def _bounds_of(bodies: Sequence[Body | PointCloud]) -> np.ndarray:
    """The (n, 2, 3) bounds of the bodies that have any."""
    measure_together([body for body in bodies if isinstance(body, Body)])
    return np.array([body.bounds for body in bodies if body.bounds is not None])


def _size_for(camera: Camera, depth: float, voxels_across: int) -> float:
    depth = 2 ** (round(np.log2(depth) * _STEPS_PER_OCTAVE) / _STEPS_PER_OCTAVE)
    size = float(camera.width_at(depth)) / voxels_across
    # Cells are counted from the world's origin, and those round the subject must be in range.
    reach = np.abs(camera.to_world[:3, 3]).max() + depth
    return float(np.float32(max(size, 2 ** np.ceil(np.log2(1.25 * reach / CELL_LIMIT)), 1e-9)))


class _Scenery:
    """Estimates how many voxels bodies would have. Copies on own grids share theirs."""

    def __init__(self, bodies: Sequence[Body], meshes: Sequence[UploadedMesh]) -> None:
        counts = np.array([len(body.shown_matrices) for body in bodies], np.int64)
        self._meshes, self._owners = meshes, np.arange(len(bodies), dtype=np.int64).repeat(counts)
        measures = np.array([mesh.measures for mesh in meshes]).repeat(counts, axis=0)
        self._matrices = matrices = np.concatenate([body.shown_matrices for body in bodies])
        self._boxes = transformed_boxes(measures[:, 5:].reshape(-1, 2, 3), matrices)
        stretch = np.abs(cofactors(matrices[:, :3, :3])).sum(axis=1)
        renderables = np.where([body.own_grid for body in bodies], counts, 1).repeat(counts)
        self._areas = (stretch * measures[:, :3]).sum(axis=1) / renderables

    @property
    def area(self) -> float:
        return float(self._areas.sum())

    def voxel_count(self, cascades: Cascades) -> float:
        finest, coarsest = cascades.levels(self._boxes)
        counts = self._areas / cascades.voxel_size**2 / 4.0**finest
        for copy in np.flatnonzero(coarsest > finest + 1).tolist():
            levels = range(int(finest[copy]), int(coarsest[copy]) + 1)
            mesh, matrix = self._meshes[self._owners[copy]], self._matrices[copy, None]
            counts[copy] *= sum(
                share_of_level(mesh, matrix, cascades, level) / 4.0 ** (level - levels.start)
                for level in levels
            )
        return float(counts.sum())


def _anchor(
    bodies: Sequence[Body], boxes: np.ndarray, size: float, subject: Subject | None
) -> tuple[float, ...]:
    """A point on top of the fine voxels of the longest flat body, which is likely the ground."""
    sides = np.ptp(boxes, axis=1)
    lengths = sides.max(axis=1) * (sides.min(axis=1) <= _FLATNESS * sides.max(axis=1))
    ground = lengths.argmax()
    is_thin = (np.arange(3, dtype=np.int64) == sides[ground].argmin()) & (lengths[ground] > 0)
    top = np.array((subject and subject.nearest_points.get(bodies[ground].key)) or boxes[ground, 1])
    return tuple(np.where(is_thin, np.ceil(top / size - 1 / 512) * size, 0).tolist())


def fit_voxel_size(bodies: Iterable[Body | PointCloud], resolution: int) -> float | None:
    """The size that puts `resolution` voxels along the longest side, a backdrop left aside.

    None for an empty scene.
    """
    boxes = _bounds_of(list(bodies))
    if not len(boxes):
        return None
    backdrops = _find_backdrops(boxes)
    size = float(np.ptp(enclosing_box(boxes[~backdrops]), axis=0).max()) / resolution
    size = max(size, 2 * float(np.abs(boxes[backdrops]).max(initial=0)) / CELL_LIMIT)
    # Blender stores the size as float32, and a stored size must give the same voxels.
    return float(np.float32(size)) if size > 1e-12 else None


def _find_backdrops(boxes: np.ndarray) -> np.ndarray:
    """(n,) bool for (n, 2, 3) bounds: the flat bodies that dwarf all the others together."""
    sides = np.ptp(boxes, axis=1)
    lengths = sides.max(axis=1)
    order = np.argsort(-lengths, kind="stable")
    # For each place in that order, the bounds of all smaller bodies.
    smaller = boxes[order[:0:-1]]
    rest = (np.maximum.accumulate(smaller[:, 1]) - np.minimum.accumulate(smaller[:, 0]))[::-1]
    is_backdrop = np.zeros(len(boxes), bool)
    for index, others in zip(order[:-1], rest, strict=True):
        if sides[index].min() > _FLATNESS * lengths[index]:
            break
        is_backdrop[index] = True
        if lengths[index] > _TIMES_THE_SUBJECT * others.max() > 0:
            return is_backdrop
    return np.zeros(len(boxes), bool)


def finest_voxel_size(objects: Iterable[VoxelObject]) -> float | None:
    """The shortest edge, in world space, of any voxel that they show."""
    sizes = [
        item.world.grid.voxel_size * np.linalg.norm(item.shown_matrices[:, :3, :3], axis=1).min()
        for item in objects
        if len(item.shown_matrices)
    ]
    return float(f"{min(sizes):.6g}") if sizes else None
