"""Turns a .vox or .binvox file into voxel objects, with its hierarchy, layers and keys."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from mathutils import Matrix

from vox_backend.base.errors import VoxlumeError
from vox_backend.base.progress import report, warn
from vox_backend.formats.asset import VoxelAsset
from vox_backend.formats.binvox import read_binvox
from vox_backend.formats.vox_reading import NODE_LIMIT, read_vox
from vox_backend.formats.vox_scene import Keys, Node, Shape, VoxScene
from vox_backend.voxels.grid import Grid
from vox_backend.worlds.file import pack_world
from vox_backend.worlds.stand_in import MOST_FACES, StandIn, stand_in

from ..blender.versions import own_curves
from ..worlds import objects
from ..worlds.materials import Shelf

KEY_LIMIT = 1_000_000
"""The limit on the number of frames times the number of animated objects."""
_TRANSFORM = "location", "rotation_quaternion", "scale"
_CONSTANT, _LINEAR = 0, 1  # Blender's numbers for these interpolations.
_FACES_IN_ALL = 4 * MOST_FACES


@dataclass(frozen=True)
class _Packed:
    data: bytes
    grid: Grid
    shape: StandIn


@dataclass(frozen=True)
class Prepared:
    """A file ready to import: all that can fail is done, and Blender's data is untouched."""

    name: str
    models: dict[int, _Packed]
    scene: VoxScene | None = None
    voxel_size: float = 1.0
    frame_count: int = 1


def prepare(
    path: Path, voxel_size: float, frame_count: int, limit_mb: float, hold: int, loops: bool
) -> Prepared:
    """Reads a file. Loops are keyed for `frame_count` frames, or the file's count if greater."""
    if path.suffix.lower() == ".binvox":
        return Prepared(path.stem, {0: _pack(read_binvox(path, limit_mb), MOST_FACES)})
    scene = read_vox(path)
    nodes = [node for node, _ in scene.walk()]
    for node in set(nodes):
        node.retime(hold, loops)
    frame_count = max(frame_count, hold * scene.frame_count)
    shown = [set(node.shape.models) if node.shape else set() for node in nodes]
    keys = sum(len(_keyed_frames(node.keys, frame_count)) for node in nodes)
    keys += sum(len(_keyed_frames(node.shape.keys, frame_count)) for node in nodes if node.shape)
    if sum(map(len, shown)) > NODE_LIMIT or keys > KEY_LIMIT:
        raise VoxlumeError(
            f"{path} cannot be read: it needs over {NODE_LIMIT:,} objects or {KEY_LIMIT:,} keys"
        )
    used = [index for index in sorted(set().union(*shown)) if len(scene.models[index].records)]
    models, total = {}, sum(len(scene.models[index].records) for index in used)
    for done, index in enumerate(used):
        report(f"Reading {path.name}", done / len(used))
        most_faces = min(_FACES_IN_ALL * len(scene.models[index].records) // total, MOST_FACES)
        models[index] = _pack(scene.model(index, voxel_size), most_faces)
    if not models:
        warn(f"{path} has no voxels")
    return Prepared(path.stem, models, scene, voxel_size, frame_count)


def _pack(model: VoxelAsset, most_faces: int) -> _Packed:
    source = model.source()
    return _Packed(pack_world(source), source.grid, stand_in(source, most_faces))


def _keyed_frames(keys: Keys, frame_count: int) -> range:
    if len(keys.frames) == 1:
        return range(0)
    return range(frame_count) if keys.loops else range(keys.frames[0], keys.frames[-1] + 1)


class Importer:
    def __init__(self, context: Any, prepared: Prepared, shelf: Shelf, *, is_alone: bool) -> None:
        """Files that are imported together share a `shelf` of materials.

        Among others, a file of one model gets no collection: Blender slows down with each one.
        """
        self._prepared, self._b_scene, self._b_added = prepared, context.scene, list[Any]()
        self._b_collection = context.collection
        if is_alone or (prepared.scene and len(list(prepared.scene.walk())) > 1):
            self._b_collection = bpy.data.collections.new(prepared.name)
            context.collection.children.link(self._b_collection)
        self._b_layers: dict[int, Any] = {}
        self._b_meshes = {
            index: objects.packed_mesh(prepared.name, item.data, item.grid, item.shape, shelf=shelf)
            for index, item in prepared.models.items()
        }

    def add_objects(self) -> list[Any]:
        scene, name = self._prepared.scene, self._prepared.name
        if scene is None:
            return [self._add(name, self._b_meshes[0], None, -1, is_hidden=False)]
        made: list[tuple[Any, bool]] = []
        for node, parent in scene.walk():
            b_parent, is_hidden = made[parent] if parent >= 0 else (None, False)
            made.append(self._add_node(node, b_parent, is_hidden or node.is_hidden))
        if not scene.is_placed:  # An unplaced model stands on the origin.
            made[0][0].location.xy = 0, 0
        return self._b_added

    def _add_node(self, node: Node, b_parent: Any, is_hidden: bool) -> tuple[Any, bool]:
        name, shape = node.name or self._prepared.name, node.shape
        is_single = shape is not None and len(set(shape.models)) == 1
        b_mesh = self._b_meshes.get(shape.models[0]) if shape and is_single else None
        b_object = self._add(name, b_mesh, b_parent, node.layer if shape else -1, is_hidden)
        frames = _keyed_frames(node.keys, self._prepared.frame_count)
        if keyed := dict(_changes(frames, lambda frame: node.matrix_at(frame).tolist())):
            columns = zip(*map(self._decomposed, keyed.values()), strict=True)
            self._add_keys(b_object, [*keyed], dict(zip(_TRANSFORM, columns, strict=True)), _LINEAR)
        self._place(b_object, node.matrix_at(0), is_keyed=bool(keyed))
        if shape and not is_single:
            self._add_frames(shape, name, b_object, node.layer, is_hidden)
        return b_object, is_hidden

    def _add_frames(
        self, shape: Shape, name: str, b_parent: Any, layer: int, is_hidden: bool
    ) -> None:
        """Adds an object for each model of an animated shape, keyed to show in its turn."""
        b_objects = {
            model: self._add(f"{name} {ordinal}", self._b_meshes[model], b_parent, layer, True)
            for ordinal, model in enumerate(dict.fromkeys(shape.models), start=1)
            if model in self._b_meshes
        }
        if is_hidden:
            return

        keys, last = {model: {0: True} for model in b_objects}, -1
        for frame in (0, *_keyed_frames(shape.keys, self._prepared.frame_count)):
            if (model := shape.model_at(frame)) != last:
                for which in {last, model} & keys.keys():
                    keys[which][frame] = which != model
                last = model
        for model, hidden in keys.items():
            values = dict.fromkeys(("hide_render", "hide_viewport"), tuple(hidden.values()))
            self._add_keys(b_objects[model], [*hidden], values, _CONSTANT)

    def _add_keys(
        self, b_object: Any, frames: list[int], values: Mapping[str, Any], interpolation: int
    ) -> None:
        """Adds all keys at once, as Blender goes through a whole curve for each inserted key."""
        times = np.add(frames, self._b_scene.frame_start, dtype=np.int64)
        for path in values:
            b_object.keyframe_insert(path, frame=int(times[0]))
        for b_curve in own_curves(b_object):
            column = np.reshape(values[b_curve.data_path], (len(times), -1))[:, b_curve.array_index]
            b_points = b_curve.keyframe_points
            b_points.add(len(times) - 1)
            b_points.foreach_set("co", np.column_stack([times, column]).astype(np.float32).ravel())
            b_points.foreach_set("interpolation", [interpolation] * len(times))
            b_curve.update()

    def _add(self, name: str, b_mesh: Any, b_parent: Any, layer: int, is_hidden: bool) -> Any:
        b_object = bpy.data.objects.new(name, b_mesh)
        b_object.parent, b_object.empty_display_size = b_parent, 4 * self._prepared.voxel_size
        b_object.hide_render = b_object.hide_viewport = is_hidden
        self._collection(layer).objects.link(b_object)
        self._b_added.append(b_object)
        return b_object

    def _collection(self, index: int) -> Any:
        layer = self._prepared.scene.layers.get(index) if self._prepared.scene else None
        if layer and index not in self._b_layers:
            b_layer = self._b_layers[index] = bpy.data.collections.new(
                layer.name or f"Layer {index}"
            )
            b_layer.hide_render = b_layer.hide_viewport = layer.is_hidden
            self._b_collection.children.link(b_layer)
        return self._b_layers.get(index, self._b_collection)

    def _place(self, b_object: Any, matrix: Any, *, is_keyed: bool) -> None:
        """Keys need quaternions, but artists turn a model by its angles."""
        b_object.rotation_mode = "QUATERNION"
        for path, value in zip(_TRANSFORM, self._decomposed(matrix), strict=True):
            setattr(b_object, path, value)
        b_object.rotation_mode = "QUATERNION" if is_keyed else "XYZ"

    def _decomposed(self, matrix: Any) -> tuple[tuple[float, ...], ...]:
        location, rotation, scale = Matrix(np.array(matrix).tolist()).decompose()
        return (location * self._prepared.voxel_size)[:], rotation[:], scale[:]


def _changes(frames: range, value_at: Any) -> Iterable[tuple[int, Any]]:
    """The frames on either side of each change. Between equal keys, Blender's curve is flat."""
    values = [value_at(frame) for frame in frames]
    for at, frame in enumerate(frames):
        if any(other != values[at] for other in values[max(at - 1, 0) : at + 2]):
            yield frame, values[at]
