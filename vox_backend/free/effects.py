"""Replaces what shatters, drops or grows by free voxels, once the voxel size is known."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..base.fingerprint import fingerprint
from ..base.frame_cache import FrameCache
from ..base.geometry import scales_of
from ..bodies.budget import check_instances
from ..bodies.flatten import flatten
from ..bodies.objects import Renderable
from ..bodies.reveal import RevealRule
from ..description.scene import UNSIZED, Body, Scene, VoxelObject
from ..description.settings import VoxelSettings
from ..description.style import Shatter
from ..devices.base import Device
from ..formats.asset import VoxelAsset
from ..motion.hinting import needs_own_grid
from ..structures.instances import INSTANCE_LIMIT
from ..voxels.grid import Grid
from ..voxels.reveal import Reveal
from ..voxels.runs import split_runs
from ..worlds.restyled import without_blocks
from ..worlds.revealed import Revealed
from ..worlds.stored import all_leaves
from .shatter import Flights
from .voxels import Model, standing_for

_LONE_POINT_SIZE = 0.1  # Where there is no mesh to fit a size to: that of a default point.
_UNDER_WAY = 0.12  # The share of a model's voxels that drop or grow at one time.
_DROP = 0.5  # From how high they drop, over the model's longest side.


class Effects:
    """Makes the free voxels of a scene. It keeps the models of one scene for the next."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self._cache = FrameCache()

    def applied(self, scene: Scene, settings: VoxelSettings) -> Scene:
        """Returns the scene with free voxels in place of each effect, or itself if it has none."""
        families, items = defaultdict[Shatter, list[Renderable]](list), list[Renderable]()
        size = settings.voxel_size if scene.bodies or not settings.is_fitted else _LONE_POINT_SIZE
        for item in scene.surfaces:
            if isinstance(item, VoxelObject) and item.is_unsized:
                items.append(_sized(item, size))
            elif not (item.shatter or _moving_reveal(item)) or not _has_voxels(item):
                items.append(item)
            elif item.shatter:
                families[item.shatter].append(item)
            else:
                items += self._arriving(item, settings)
        for shatter, members in families.items():
            items += self._shattered(members, shatter, settings)
        if self._cache.is_used:  # A frame before the effect begins must not cost its models.
            self._cache.next_frame()
        if items == scene.surfaces:
            return scene
        bodies = tuple(item for item in items if isinstance(item, Body))
        objects = tuple(item for item in items if isinstance(item, VoxelObject))
        return replace(scene, bodies=bodies, voxel_objects=objects)

    def _model(self, item: Renderable, settings: VoxelSettings) -> Model:
        if isinstance(item, VoxelObject):
            asset = self._cache.get(item.world.digest, lambda: _stored_asset(item))
            return Model(asset, item.shown_matrices)
        # What moves keeps its voxels in its own frame, and the rest those of the world grid.
        has_own_grid = item.moves or item.own_grid or needs_own_grid(item, settings)
        frame = _rigid(item.shown_matrices[0]) if has_own_grid else np.eye(4)
        local = (np.linalg.inv(frame) @ item.shown_matrices).astype(np.float32).round(5)
        body = replace(item, matrices=local.astype(float), properties=item.shown_properties)
        grid = Grid(_voxel_size(item, settings))
        key = fingerprint(body.content_key, local, grid, sorted(body.properties.items()))
        asset = self._cache.get(
            (key, settings.has_true_surface, settings.thin),
            lambda: flatten(self._device, Scene((body,)), np.eye(4), grid, settings),
        )
        return Model(asset, frame[None])

    def _shattered(
        self, items: Sequence[Renderable], shatter: Shatter, settings: VoxelSettings
    ) -> Iterator[VoxelObject]:
        solids = [replace(item, solid=True) if isinstance(item, Body) else item for item in items]
        models = [self._model(item, settings) for item in solids]
        check_instances([(len(m), item.name) for m, item in zip(models, items, strict=True)])
        if not any(models):
            return
        flights = self._cache.get(
            (*((model.asset, model.placements.tobytes()) for model in models), shatter.drop),
            lambda: Flights(np.concatenate([model.cubes() for model in models]), shatter.drop),
        )
        parts = split_runs(flights.matrices_at(shatter.share, shatter.burst), [*map(len, models)])
        for item, model, cubes in zip(items, models, parts, strict=True):
            yield from model.freed(item, cubes, np.arange(len(cubes), dtype=np.int64))

    def _arriving(self, item: Renderable, settings: VoxelSettings) -> Iterator[VoxelObject]:
        """Yields the voxels that have arrived, on their grid, and then those that are under way."""
        reveal, model = _moving_reveal(item), self._model(_unrevealed(item), settings)
        assert reveal
        asset, count = model.asset, model.asset.leaves.count
        places = np.argsort(np.argsort(_ranks(item, reveal, model), kind="stable")) / max(count, 1)
        gone = (reveal.share * (1 + _UNDER_WAY) - places) / _UNDER_WAY
        if (has_arrived := gone >= 1).any():
            arrived = replace(asset, leaves=asset.leaves.filtered(has_arrived))
            yield standing_for(item, -1, arrived.source(), model.placements)
        gone = np.tile(gone, len(model.placements))
        if not len(rows := np.flatnonzero((gone > 0) & (gone < 1))):
            return
        check_instances([(len(rows), item.name)])
        cubes, gone = model.cubes(rows), gone[rows]
        if reveal.style == "drop":
            assert item.bounds is not None
            cubes[:, 2, 3] += _DROP * np.ptp(item.bounds, axis=0).max() * (1 - gone**2)
            gone = np.minimum(4 * gone, 1)  # Each swells up in the air, and does not pop.
        cubes[:, :3, :3] *= (gone * (2 - gone))[:, None, None]
        yield from model.freed(item, cubes, rows)


def _has_voxels(item: Renderable) -> bool:
    return item.bounds is not None and not (isinstance(item, Body) and item.style.stays_mesh)


def _sized(item: VoxelObject, voxel_size: float) -> VoxelObject:
    scaling = np.array([*[voxel_size / UNSIZED] * 3, 1], item.matrices.dtype)
    return replace(item, matrices=item.matrices * scaling, is_unsized=False)


def _moving_reveal(item: Renderable) -> Reveal | None:
    if isinstance(item, Body):
        reveal = item.style.reveal
    else:
        reveal = item.world.reveal if isinstance(item.world, Revealed) else None
    return reveal if reveal and reveal.style != "pop" and 0 < reveal.share < 1 else None


def _unrevealed(item: Renderable) -> Renderable:
    if isinstance(item, Body):
        return replace(item, style=replace(item.style, reveal=None))
    assert isinstance(item.world, Revealed)
    return replace(item, world=item.world.source)


def _ranks(item: Renderable, reveal: Reveal, model: Model) -> np.ndarray:
    grid, matrices = model.asset.leaves.grid, np.eye(4)[None]
    if isinstance(item, Body):
        matrices = np.linalg.inv(model.placements[0]) @ item.shown_matrices
    return RevealRule.of(reveal, matrices, grid.voxel_size).cell_ranks(grid, model.asset.cells)


def _stored_asset(item: VoxelObject) -> VoxelAsset:
    def has_room(count: int) -> bool:
        if count > INSTANCE_LIMIT:
            check_instances([(count, item.name)])
        return True

    leaves = all_leaves(without_blocks(item.world), has_room)
    assert leaves is not None
    return VoxelAsset(leaves, item.world.materials)


def _rigid(matrix: np.ndarray) -> np.ndarray:
    """The turn and the move of a (4, 4) matrix, without its scale."""
    left, _, right = np.linalg.svd(matrix[:3, :3])
    rigid = matrix.copy()
    rigid[:3, :3] = left @ right
    return rigid


def _voxel_size(body: Body, settings: VoxelSettings) -> float:
    if body.cube_edge:
        return float(body.cube_edge * scales_of(body.shown_matrices).min())
    assert body.bounds is not None
    return settings.voxel_size_of(body.style, body.bounds)
