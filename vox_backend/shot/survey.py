"""Looks at some frames of a take, and chooses the voxels that all of its frames will have."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from statistics import median_high, median_low

import numpy as np

from ..base.geometry import enclosing_box
from ..description import rays
from ..description.camera import Camera
from ..description.mesh import Mesh
from ..description.rest import Rests, matched
from ..description.scene import Body
from ..devices.cpu import host
from ..motion.tracks import Tracker, WeightReader, may_have_own_grid
from ..voxelizer.uploaded_mesh import UploadedMesh, upload_meshes
from ..voxels.grid import CELL_LIMIT
from .fit import (
    FLATNESS,
    Fit,
    FitRule,
    bounds_of,
    find_backdrops,
    fit_voxel_size,
    is_small,
    size_for,
)
from .scenery import Scenery
from .sightlines import NO_SUBJECT, Sightlines, View
from .subject import Subject, find_subject

_UNIFORM_VOXELS = 4e6  # A scene of fewer has one size all over.
_DISTANT_VOXELS = 7e6
"""The most that scenery may add by keeping its size until voxels are as small as pixels."""
_CLOSE_UP_VOXELS = 16e6
"""Up to so many, the whole take is made finer for the sake of its closest view."""
_COARSEST_CLOSE_UP = 1.5  # The closest view's voxels may be so much larger than it would choose.
_MANY_VIEWS = 8  # Among so many, the closest is taken for something that only brushes past.


class Survey:
    """Takes a take's frames in their order. It keeps little of each, as meshes may be large."""

    def __init__(self, rule: FitRule) -> None:
        self._rule, self._tracker = rule, Tracker()
        self._meshes: dict[Mesh, UploadedMesh] = {}
        self._bodies: dict[Hashable, tuple[Body, np.ndarray]] = {}
        """Each body where it is largest, with the box round all of its places."""
        self._views: list[tuple[Camera, Subject | None]] = []
        self._for_camera: list[float] = []
        self._for_scene: list[float] = []

    def add(
        self,
        bodies: Sequence[Body],
        camera: Camera | None,
        unseen: Sequence[Body] = (),
        read_weights: WeightReader | None = None,
    ) -> None:
        """Adds a frame. The `unseen` bodies count for the size, but are not in this picture."""
        subject = self._measure([*bodies, *unseen], camera)
        self._views += [(camera, subject)] if camera else []
        self._tracker.add(
            [b for b in bodies if may_have_own_grid(b, self._rule.attaches)], read_weights
        )
        for body in (*bodies, *unseen):
            largest, box = self._bodies.get(body.key, (body, body.bounds))
            if body.bounds is None:
                continue
            if largest is not body and box is not None:
                largest = body if _extent(body) > 1.01 * _extent(largest) else largest
                box = enclosing_box(np.array([box, body.bounds]))
            self._bodies[body.key] = largest, body.bounds if box is None else box

    def decide_by(self, bodies: Sequence[Body], camera: Camera | None) -> None:
        """Lets one frame alone decide the size, unless it shows nothing. Call it last."""
        before = self._for_camera, self._for_scene
        self._for_camera, self._for_scene = [], []
        self._measure(bodies, camera)
        self._for_camera = self._for_camera or before[0]
        self._for_scene = self._for_scene or before[1]

    def _uploaded(self, bodies: Sequence[Body]) -> list[UploadedMesh]:
        known = {body.mesh: self._meshes.get(body.mesh) for body in bodies}
        new = [mesh for mesh, uploaded in known.items() if uploaded is None]
        self._meshes = {mesh: uploaded for mesh, uploaded in known.items() if uploaded}
        self._meshes |= zip(new, upload_meshes(host(), new), strict=True)
        return [self._meshes[body.mesh] for body in bodies]

    def _measure(self, bodies: Sequence[Body], camera: Camera | None) -> Subject | None:
        """Notes the sizes that one frame would choose, and returns its subject if that matters."""
        rule, boxes = self._rule, bounds_of(bodies)
        if not len(boxes):
            return None
        self._for_scene += filter(None, [fit_voxel_size(bodies, rule.resolution)])
        if (
            not camera
            or is_small(boxes, rule)
            or not (rule.voxels_across or find_backdrops(boxes).any())
        ):
            return None
        seen = [
            body for body in bodies if body.bounds is not None and body.visibility & rays.CAMERA
        ]
        subject = find_subject(camera, seen, self._uploaded(seen))
        if subject and rule.voxels_across:
            self._for_camera.append(size_for(camera, subject.depth, rule.voxels_across))
        return subject

    def fit(self) -> Fit | None:
        """The take's voxel size, cascades and rests. None if there was nothing to see."""
        rule, rests = self._rule, self._tracker.rests()
        if not self._bodies or not (size := rule.voxel_size or _for_scene(self._for_scene)):
            return None
        bodies = [b for b, _ in self._bodies.values()]
        boxes = np.array([b for _, b in self._bodies.values()])
        backdrops = find_backdrops(bounds_of(bodies))
        if is_small(boxes, rule) or not (self._for_camera or backdrops.any()):
            return Fit(size, rests=rests)
        layout = _Layout(bodies, self._uploaded(bodies), boxes, self._views, rests)
        if rule.voxel_size or not self._for_camera:
            kept = None if self._for_camera else enclosing_box(boxes[~backdrops])
            return Fit(size, layout.sightlines(size, kept), rests)
        return replace(self._for_all_views(layout), rests=rests)

    def _for_all_views(self, layout: "_Layout") -> Fit:
        """The size of the take's usual view, or a finer one, so that its closest is legible."""
        sizes, limit = self._for_camera, self._rule.memory_limit_mb * 2**20
        # The first and the last view are often held.
        closest = sorted([sizes[0], *sizes, sizes[-1]])[len(sizes) >= _MANY_VIEWS]
        usual = median_low(sizes)
        size = min(usual, _COARSEST_CLOSE_UP * closest)
        while True:
            size = float(np.float32(size))  # Blender stores it so.
            lines = layout.sightlines(size, None)
            count, memory = layout.scenery.measure(lines.cascades)
            if size < usual and count > _CLOSE_UP_VOXELS:
                size = min(size * max((count / _CLOSE_UP_VOXELS) ** 0.5, 1.1), usual)
            elif memory > limit and count > 1000:
                size *= max((memory / limit) ** (1 / 3), 1.1)
            else:
                return Fit(size, lines, is_limited=size > usual)


def fit_frame(bodies: Sequence[Body], camera: Camera | None, rule: FitRule) -> Fit | None:
    """Fits one frame by itself."""
    (survey := Survey(rule)).add(bodies, camera)
    return survey.fit()


def _extent(body: Body) -> float:
    """Grows with the body's size, and with the number of its copies."""
    linear = body.shown_matrices[:, :3, :3]
    return float(np.einsum("nij,nij->", linear, linear)) * len(body.mesh.triangles)


def _for_scene(sizes: Sequence[float]) -> float | None:
    """The first frame's size, unless the scene is far larger or smaller for most of the time."""
    if not sizes:
        return None
    usual = median_high(sizes)
    return sizes[0] if 1 / 2 < sizes[0] / usual < 2 else usual


class _Layout:
    """Lays out the cascades of a take, for any voxel size."""

    def __init__(
        self,
        bodies: Sequence[Body],
        meshes: Sequence[UploadedMesh],
        boxes: np.ndarray,
        views: Sequence[tuple[Camera, Subject | None]],
        rests: Rests,
    ) -> None:
        pairs = zip(bodies, matched(bodies, rests.by_name), strict=True)
        is_attached = [body.own_grid or bool(rest and rest.moves) for body, rest in pairs]
        self.scenery = Scenery(bodies, meshes, is_attached)
        self._bodies = bodies
        self._boxes = boxes
        self._subject = next((subject for _, subject in views if subject), NO_SUBJECT)
        self._views = [View(camera, subject or self._subject) for camera, subject in views]

    def sightlines(self, size: float, kept: np.ndarray | None) -> Sightlines:
        """`kept` is a (2, 3) box that stays fine, whatever the cameras see."""
        scenery, anchor, boxes = self.scenery, self._anchor(size), self._boxes
        if (
            scenery.area / size**2 <= _UNIFORM_VOXELS
            and np.abs(boxes).max() / size < CELL_LIMIT / 2
        ):
            return Sightlines.around(enclosing_box(boxes), size, anchor, self._views)
        choices = list(Sightlines.around(kept, size, anchor, self._views).ever_shorter())
        limit = scenery.measure(choices[-1].cascades)[0] + _DISTANT_VOXELS
        return next(c for c in choices if scenery.measure(c.cascades)[0] <= limit)

    def _anchor(self, size: float) -> tuple[float, ...]:
        """A point on top of the fine voxels of the longest flat body, likely the ground."""
        boxes = bounds_of(self._bodies)
        sides = np.ptp(boxes, axis=1)
        lengths = sides.max(axis=1) * (sides.min(axis=1) <= FLATNESS * sides.max(axis=1))
        ground = lengths.argmax()
        is_thin = (np.arange(3, dtype=np.int64) == sides[ground].argmin()) & (lengths[ground] > 0)
        top = self._subject.nearest_points.get(self._bodies[ground].key) or boxes[ground, 1]
        return tuple(np.where(is_thin, np.ceil(np.array(top) / size - 1 / 512) * size, 0).tolist())
