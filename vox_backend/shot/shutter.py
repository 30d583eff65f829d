"""A shot at any time between the moments at which it was read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from ..bodies.objects import Renderable, identity_of
from ..description.camera import Camera
from ..description.scene import Body, Scene, VoxelObject

MOST_STEPS = 32
_STEPS_PER_VOXEL = 2
_Renderable = TypeVar("_Renderable", Body, VoxelObject)


@dataclass(frozen=True, eq=False)
class Moment:
    scene: Scene
    cameras: Sequence[Camera]
    """One camera for each view."""

    @cached_property
    def _renderables(self) -> dict[object, Renderable]:
        return {identity_of(renderable): renderable for renderable in self.scene.surfaces}

    def find(self, renderable: Renderable) -> Renderable:
        return self._renderables.get(identity_of(renderable), renderable)

    def same_as(self, renderable: Renderable) -> Renderable:
        """Returns the object at this moment, or unmoved if its copies here do not match."""
        other = self.find(renderable)
        if other.matrices.shape != renderable.matrices.shape:
            return renderable
        return other if np.isfinite(other.matrices - renderable.matrices).all() else renderable


def deformation(renderable: Renderable, other: Renderable) -> np.ndarray | None:
    """The (vertices, 3) offsets in object space. None if none moves or the meshes do not match."""
    if (
        not isinstance(renderable, Body)
        or not isinstance(other, Body)
        or renderable.mesh is other.mesh
    ):
        return None
    if not np.array_equal(renderable.mesh.triangles, other.mesh.triangles):
        return None
    is_alike = renderable.mesh.vertices.shape == other.mesh.vertices.shape
    moves = (
        np.nan_to_num(other.mesh.vertices - renderable.mesh.vertices) if is_alike else np.zeros(1)
    )
    return moves if moves.any() else None


def shutter_times(moments: Sequence[Moment], voxel_size: float, samples: int) -> list[float]:
    """The times to render, from -1 to 1 and nearest to 0 first. `moments` are at -1, 0 and 1."""
    middle, steps = moments[1], 1.0
    for end in moments[::2]:
        views = zip(end.cameras, middle.cameras, strict=True)
        if any((a.shader_matrices != b.shader_matrices).any() for a, b in views):
            steps = MOST_STEPS
        for renderable in middle.scene.surfaces:
            steps = max(steps, 2 * _STEPS_PER_VOXEL * _distance(renderable, end) / voxel_size)
    count = int(min(np.ceil(steps), MOST_STEPS, samples))
    return sorted(((2 * index + 1) / count - 1 for index in range(count)), key=abs)


def _distance(renderable: Renderable, end: Moment) -> float:
    """An upper bound on how far any point of the object moves until `end`."""
    other = end.same_as(renderable)
    change, moves = other.matrices - renderable.matrices, deformation(renderable, other)
    if renderable.bounds is None or (moves is None and not change.any()):
        return 0
    # A voxel object's voxels have another size, and cost nothing to move.
    if isinstance(renderable, VoxelObject):
        return np.inf
    reach = np.abs(renderable.mesh.used_points).max(axis=1)
    rigid = np.linalg.norm(np.abs(change[:, :3]) @ np.hstack([reach, 1]), axis=1).max()
    scale = np.linalg.norm(renderable.matrices[:, :3, :3], axis=1).max()
    return float(rigid + (0 if moves is None else np.linalg.norm(moves, axis=1).max() * scale))


def moment_at(moments: Sequence[Moment], time: float) -> Moment:
    """Interpolates the shot at `time`. Lights, volumes and materials stay as in the middle."""
    middle, end, share = moments[1], moments[2 if time > 0 else 0], abs(time)

    def moved(renderable: _Renderable) -> _Renderable:
        if np.array_equal(renderable.matrices, ends := end.same_as(renderable).matrices):
            return renderable
        return replace(renderable, matrices=_between(renderable.matrices, ends, share))

    def deformed(body: Body) -> Body:
        if (moves := deformation(body, end.same_as(body))) is None:
            return body
        vertices = body.mesh.vertices + moves * np.float32(share)
        return replace(body, mesh=replace(body.mesh, vertices=vertices))

    cameras = [
        replace(
            camera,
            to_world=_between(camera.to_world[None], other.to_world[None], share)[0],
            projection=camera.projection + (other.projection - camera.projection) * share,
        )
        for camera, other in zip(middle.cameras, end.cameras, strict=True)
    ]
    bodies = tuple(moved(deformed(body)) for body in middle.scene.bodies)
    objects = tuple(moved(item) for item in middle.scene.voxel_objects)
    return Moment(replace(middle.scene, bodies=bodies, voxel_objects=objects), cameras)


def _between(starts: np.ndarray, ends: np.ndarray, share: float) -> np.ndarray:
    """Interpolates (n, 4, 4) matrices along arcs, since a chord would shrink a spinning wheel."""
    left, _, right = np.linalg.svd(ends[:, :3, :3] @ starts[:, :3, :3].swapaxes(1, 2))
    turns = left @ right
    turns[np.linalg.det(turns) < 0] = np.eye(3)
    skew = (turns - turns.swapaxes(1, 2)) / 2
    sines = np.linalg.norm(skew, axis=(1, 2), keepdims=True) / 2**0.5
    cosines = (np.trace(turns, axis1=1, axis2=2)[:, None, None] - 1) / 2
    angles, axes = np.arctan2(sines, cosines) * share, skew / np.maximum(sines, 1e-12)
    part = np.eye(3) + np.sin(angles) * axes + (1 - np.cos(angles)) * (axes @ axes)
    blended = starts + (ends - starts) * share
    unturned = turns.swapaxes(1, 2) @ ends[:, :3, :3]
    blended[:, :3, :3] = part @ (starts[:, :3, :3] * (1 - share) + unturned * share)
    return blended
