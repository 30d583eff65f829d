"""Finds how far from the camera a shot's subject is."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from ..base.geometry import transformed, transformed_boxes
from ..description.camera import Camera
from ..description.expression import is_all
from ..description.scene import Body
from ..devices.cpu import host
from ..voxelizer.uploaded_mesh import BLOCK_SIZE, UploadedMesh, host_records
from ..voxels.runs import check_index_range, host_starts

_SIDE = 64
_CENTRE_WIDTH = 0.5  # Of half the frame: the deviation of the weight toward its middle.
_OUT_OF_FOCUS = 0.35  # In the logarithm of the depth: there, a point weighs half.
# Where most of the picture lies far behind the subject, it would no longer look like voxels. So the
# subject is then taken to be somewhat further off.
_FINEST_SETTING, _MOST_CONCESSION = 2.6, 1.5
_NOTHING = np.uint64(2**64 - 1)


@dataclass(frozen=True)
class Subject:
    depth: float
    nearest: float
    farthest: float
    """`nearest` and `farthest` are depths of things in view."""
    nearest_points: Mapping[Hashable, tuple[float, ...]] = field(
        default_factory=dict, compare=False
    )
    """The nearest point of each body in view, by the body's key."""


def find_subject(
    camera: Camera, bodies: Sequence[Body], meshes: Sequence[UploadedMesh]
) -> Subject | None:
    """Returns the shot's subject, or None if the camera sees none of the bodies.

    Each point in view votes with its depth. It counts for more near the middle of the frame, near
    the camera, in focus, and on a thing that would fit in the frame, unlike a floor or a wall.
    Every weight changes smoothly, so a small edit never moves the result far.
    """
    nearest = _depth_buffers(camera, bodies, meshes) if bodies else np.empty(0, np.uint64)
    if not len(samples := np.flatnonzero(nearest != _NOTHING)):
        return None
    copies, depths = nearest[samples].view(np.int32).reshape(-1, 2).T
    depths = np.maximum(depths.view(np.float32).astype(float), 1e-9)
    places = (np.array([samples % _SIDE, samples // _SIDE % _SIDE]) + 0.5) * (2 / _SIDE) - 1
    central = np.exp(-(places**2).sum(axis=0) / (2 * _CENTRE_WIDTH**2))
    weights = central / depths * _framing(camera, bodies, meshes, copies, depths)
    if camera.aperture[0] > 0:
        weights /= 1 + (np.log(depths / max(camera.focus_distance, 1e-9)) / _OUT_OF_FOCUS) ** 2
    depth, setting = _typical(depths, weights), _typical(depths, central)
    depth = min(max(depth, setting / _FINEST_SETTING), _MOST_CONCESSION * depth)
    order = np.argsort(depths, kind="stable")
    owners, firsts = np.unique(_owners(bodies, copies[order])[0], return_index=True)
    points = camera.points_at(places.T[order[firsts]], depths[order[firsts]])
    points = transformed(camera.rigid_to_world, points).tolist()
    nearest_points = {bodies[i].key: tuple(p) for i, p in zip(owners, points, strict=True)}
    return Subject(depth, float(depths.min()), float(depths.max()), nearest_points)


def _owners(bodies: Sequence[Body], copies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns each copy's body and its number there, for copies numbered through all bodies."""
    starts = host_starts([len(body.shown_matrices) for body in bodies])
    owners = np.asarray(np.searchsorted(starts, copies, "right") - 1)
    return owners, copies - starts[owners]


def _typical(depths: np.ndarray, weights: np.ndarray) -> float:
    """The mean of the middle half: a median would jump from the foreground to the background."""
    order = np.argsort(depths, kind="stable")
    ranks = np.hstack([0, np.cumsum(weights[order]) / weights.sum()]).clip(0.25, 0.75)
    return float(np.exp(2 * (np.diff(ranks) * np.log(depths[order])).sum()))


def _framing(
    camera: Camera,
    bodies: Sequence[Body],
    meshes: Sequence[UploadedMesh],
    copies: np.ndarray,
    depths: np.ndarray,
) -> np.ndarray:
    """Each sample's weight: 1 if its copy fits the frame's width, and falling fast beyond that."""
    seen, which = np.unique(copies, return_inverse=True)
    owners, body_copies = _owners(bodies, seen)
    rows = zip(owners.tolist(), body_copies.tolist(), strict=True)
    matrices = np.array([bodies[owner].shown_matrices[copy] for owner, copy in rows])
    boxes = transformed_boxes(np.array([meshes[owner].bounds for owner in owners]), matrices)
    closest = np.full(len(seen), np.inf)
    np.minimum.at(closest, which, depths)
    shares = camera.width_at(closest) / np.ptp(boxes, axis=1).max(axis=1)
    return np.asarray(shares.clip(1e-30, 1)[which] ** 3)


def _depth_buffers(
    camera: Camera, bodies: Sequence[Body], meshes: Sequence[UploadedMesh]
) -> np.ndarray:
    """Rasterizes opaque and clear depths apart: the subject may be a glass, or behind a window."""
    device, records = host(), host_records(meshes)
    is_clear = cache(lambda material: material.has_glass or not is_all(material.alpha, 1))
    layers = [list(map(is_clear, body.slot_materials)) for body in bodies]
    copy_counts = np.array([len(body.shown_matrices) for body in bodies], np.int64)
    block_counts = np.array([len(mesh.blocks) for mesh in meshes], np.int64)
    records["first_copy"] = host_starts(copy_counts)[:-1]
    records["first_slot"] = host_starts([len(slots) for slots in layers])[:-1]
    item_starts = host_starts(copy_counts * block_counts)
    check_index_range(int(item_starts[-1]))

    to_camera = np.linalg.inv(camera.rigid_to_world)
    x, y, _, w = camera.projection @ to_camera
    rows = np.array([(x + w) * _SIDE / 2, (y + w) * _SIDE / 2, w, -to_camera[2]])
    matrices = np.concatenate([body.shown_matrices for body in bodies])
    nearest = np.full((2, _SIDE, _SIDE), _NOTHING, np.uint64)
    device.launch(
        "rasterize_depths",
        int(item_starts[-1]),
        parts=device.upload_records(records),
        item_starts=item_starts.astype(np.int32),
        part_count=len(records),
        blocks=np.concatenate([mesh.blocks for mesh in meshes]).view(np.uint32),
        block_starts=host_starts(block_counts).astype(np.int32),
        block_size=BLOCK_SIZE,
        to_view=np.ascontiguousarray(rows @ matrices),
        slot_layers=np.array([layer for slots in layers for layer in slots], np.uint8),
        clip=camera.clip,
        side=_SIDE,
        nearest=nearest,
    )
    nearest[1][nearest[1] > nearest[0]] = _NOTHING
    return nearest.ravel()
