"""Walks the depsgraph and describes the scene."""

import math
import time
from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from vox_backend.base.errors import printable
from vox_backend.base.fingerprint import fingerprint
from vox_backend.base.garbage import collector_paused
from vox_backend.bodies.reveal import revealed_together
from vox_backend.description.expression import constant
from vox_backend.description.scene import Body, Lamp, PointCloud, Scene, Volume, VoxelObject

from ..blender.arrays import read_array
from ..nodes.images import Images
from ..settings.resolved import palette_image
from ..timeline.motion import unbaked_systems
from ..timeline.still import StillItems, has_scripts
from .compositing import LayerCompositing, sky_visibility
from .instance_limit import check_instance_count
from .lineage import FamilyReveal, Inherited
from .properties import read_instance_ids
from .readers.context import Key, ReadContext
from .readers.group import Group
from .readers.objects import ObjectReader
from .strands import hair_modifiers
from .world import even_fog, fog_box

_STUDIO_GREY = 0.5
_MANY_INSTANCES = 200_000  # From here, counting them costs little beside reading them.
_SHADING_TYPES = ("MATERIAL", "NODETREE", "IMAGE", "WORLD", "LIGHT", "TEXTURE")


class Unfinished(Exception):  # noqa: N818 (not an error)
    """Raised when a read has used up its time. The next read goes on from there."""


class SceneSync:
    """Reads a depsgraph into a `Scene`. For a 3D view, later reads copy only what was updated."""

    def __init__(
        self,
        images: Images | None = None,
        *,
        converts: bool = False,
        still: StillItems | None = None,
    ) -> None:
        """`converts` also reads bare points, and the colours of meshes without a material."""
        # By default images stay loaded: a 3D view copies them all again when one is edited.
        self._context = ReadContext(images or Images(), converts, still)
        self._reader = ObjectReader(self._context)
        self._still = still
        self._groups: dict[Key, Group] = {}
        self._items: dict[Key, list[Any]] = {}
        self._inherited: dict[Key, Inherited] = {}
        self._layer_key: object = None
        self._is_counted = False
        self._last: tuple[bytes, Scene] | None = None

    def read_again(self, depsgraph: Any) -> Scene:
        """Reads the same depsgraph at another frame, and keeps the objects that do not change."""
        return self.read(depsgraph, is_again=not has_scripts())[0]

    @collector_paused()
    def read(
        self,
        depsgraph: Any,
        b_space: Any = None,
        seconds: float = math.inf,
        *,
        is_again: bool = False,
    ) -> tuple[Scene, tuple[str, ...]]:
        """The scene and its warnings; the same `Scene` as last time if nothing in it changed.

        For a 3D view, it raises `Unfinished` after reading objects for about `seconds`.
        """
        reader, context, layer = self._reader, self._context, LayerCompositing(depsgraph)
        has_new_pictures = context.images.go_to(depsgraph.scene_eval.frame_current)
        if has_new_pictures or layer.key != self._layer_key or not (b_space or is_again):
            self._layer_key, self._groups = layer.key, {}
            context.forget_shaders()
        if b_space:
            self._forget_updated(depsgraph)
        else:
            reader.keep_only(lambda _: False)
            context.forget_shaders()
            self._groups = {key: g for key, g in self._groups.items() if not g.is_animated}
        if self._still:
            self._still.begin_frame(depsgraph)
        self._lineage = layer.lineage
        reader.begin(layer, depsgraph)
        # Blender lists all instances anew for each loop, so the loops must not be nested.
        while (rows := self._group_instances(depsgraph, b_space, seconds)) is None:
            check_instance_count(depsgraph)
            self._is_counted = True
        self._is_counted = False
        self._groups = {key: self._groups[key] for key in rows}
        self._inherited = {key: self._inherited[key] for key in rows}
        reader.keep_only(rows.__contains__)
        matrices = read_array(depsgraph.object_instances, "matrix_world", 16, count=self._count)
        matrices = matrices.reshape(-1, 4, 4).transpose(0, 2, 1)
        groups, ids = self._groups.values(), None
        has_properties = any(group.properties for group in groups)
        if has_properties or any(group.is_animated and group.has_instances for group in groups):
            ids = read_instance_ids(depsgraph, self._count, with_randoms=has_properties)
        self._items = {
            key: self._groups[key].items(matrices[chosen], None if ids is None else ids[chosen])
            for key, chosen in zip(rows, map(_as_index, rows.values()), strict=True)
        }
        self._reveal_families()
        self._shatter_families()
        items = [item for group_items in self._items.values() for item in group_items]
        context.warnings = [*_warnings_of(self._groups.values()), *layer.warnings]
        scene = Scene(
            bodies=tuple(item for item in items if isinstance(item, Body)),
            lamps=tuple(item for item in items if isinstance(item, Lamp)),
            voxel_objects=tuple(item for item in items if isinstance(item, VoxelObject)),
            volumes=tuple(item for item in items if isinstance(item, Volume)),
            point_clouds=tuple(item for item in items if isinstance(item, PointCloud)),
            palette_image=context.read_palette(palette_image(depsgraph.scene)),
        )
        scene = self._with_world(scene, depsgraph, b_space)
        if b_space:  # Selecting an object also calls for a sync, and must not restart the render.
            parts = *items, *scene.volumes, scene.sky, scene.fog, scene.palette_image
            digest = fingerprint([part and part.digest for part in parts], scene.sky_visibility)
            self._last = self._last if self._last and self._last[0] == digest else (digest, scene)
            scene = self._last[1]
        return scene, tuple(dict.fromkeys(map(printable, context.warnings)))

    def particle_models(self, depsgraph: Any) -> Scene:
        """One of each thing that unbaked particles can show. Call it after a read."""
        b_kinds = [b.settings for b_object in depsgraph.objects for b in unbaked_systems(b_object)]
        b_models = [b.instance_object for b in b_kinds if b.render_type == "OBJECT"]
        b_collections = (b.instance_collection for b in b_kinds if b.render_type == "COLLECTION")
        b_models += [b for b_group in filter(None, b_collections) for b in b_group.all_objects]
        items = []
        for b_model in (b.evaluated_get(depsgraph) for b in b_models if b and b.type == "MESH"):
            key = b_model.original.session_uid, 0, b_model.data.as_pointer()
            group = self._reader.read_group(b_model, None, key, depsgraph, shows_self=True)
            items += group.items(np.eye(4)[None], None)
        return Scene(
            bodies=tuple(item for item in items if isinstance(item, Body)),
            voxel_objects=tuple(item for item in items if isinstance(item, VoxelObject)),
        )

    def _reveal_families(self) -> None:
        families: dict[FamilyReveal, list[Key]] = {}
        for key in self._items:
            if family := self._inherited[key].family_reveal:
                families.setdefault(family, []).append(key)
        for family, keys in families.items():
            items = [item for key in keys for item in self._items[key]]
            if len({_placer(key) for key in keys} | {family.owner}) > 1:
                revealed = iter(revealed_together(items, family.reveal, family.to_world))
                self._items |= {key: [next(revealed) for _ in self._items[key]] for key in keys}

    def _shatter_families(self) -> None:
        for key, items in self._items.items():
            if shatter := self._inherited[key].shatter:
                self._items[key] = [
                    replace(item, shatter=shatter) if isinstance(item, Body | VoxelObject) else item
                    for item in items
                ]

    def _with_world(self, scene: Scene, depsgraph: Any, b_space: Any) -> Scene:
        if b_space and not b_space.shading.use_scene_world_render:
            return replace(
                scene, sky=constant(_STUDIO_GREY * b_space.shading.studiolight_intensity)
            )
        b_layer = depsgraph.view_layer_eval
        b_world = b_layer.world_override or depsgraph.scene_eval.world
        world = self._context.read_world(b_world)
        sky = world.emission if b_layer.use_sky else constant(0)
        scene = replace(scene, sky=sky, sky_visibility=sky_visibility(b_world))
        if not world.medium or not b_layer.use_volumes or not b_layer.use_sky:
            return scene
        if fog := even_fog(world.medium):
            return replace(scene, fog=fog)
        text = "its fog varies, and so fills only a box round the objects"
        self._context.warnings.append(f'World "{b_world.name}": {text}')
        box = fog_box(b_world.name, world.medium, scene.surfaces)
        return replace(scene, volumes=(*scene.volumes, *box))

    def items_by_placer(self, placers: set[int] | None) -> dict[int, list[Any]]:
        """Returns the last scene's items, instances included, by placer. None selects all."""
        by_placer: dict[int, list[Any]] = {}
        for key, items in self._items.items():
            if placers is None or _placer(key) in placers:
                by_placer.setdefault(_placer(key), []).extend(items)
        return by_placer

    def steps(self) -> dict[int, int]:
        """The frames for which each placer of the last scene holds a pose, where that is over 1."""
        return {_placer(key): each.step for key, each in self._inherited.items() if each.step > 1}

    def object_warnings(self, placers: set[int] | None) -> list[str]:
        """Returns the last read's warnings about what `placers` have placed. None selects all."""
        groups = self._groups.items()
        selected = (g for key, g in groups if placers is None or _placer(key) in placers)
        return list(map(printable, _warnings_of(selected)))

    def _forget_updated(self, depsgraph: Any) -> None:
        if depsgraph.id_type_updated("IMAGE"):
            self._context.images.forget()
        if any(map(depsgraph.id_type_updated, _SHADING_TYPES)):
            self._groups = {}
            self._context.forget_shaders()
        updated = {u.id.original.session_uid: u.is_updated_geometry for u in depsgraph.updates}
        self._reader.keep_only(lambda key: not (updated.get(key[0]) or updated.get(key[1])))
        for key in [key for key in self._groups if key[0] in updated or key[1] in updated]:
            del self._groups[key]
        self._groups = {key: group for key, group in self._groups.items() if not group.is_volatile}

    def _group_instances(
        self, depsgraph: Any, b_space: Any, seconds: float
    ) -> dict[Key, list[int]] | None:
        """Returns each visible group's instance indices; None if they must be counted first.

        A depsgraph instance is valid for one step of the loop only.
        """
        rows: dict[Key, list[int] | None] = {}
        start, reading = time.perf_counter(), 0.0
        last, group_rows, row = None, None, -1
        b_items = iter(depsgraph.object_instances)
        for row, b_item in enumerate(b_items):
            if row == _MANY_INSTANCES and not self._is_counted:
                deque(b_items, maxlen=0)  # Blender frees an instancer's list only at its end.
                return None
            b_object, b_parent = b_item.object, b_item.parent
            b_data = b_object.data
            shows_self = b_item.show_self
            if b_data is None or not (shows_self or _shows_hair(b_item, depsgraph)):
                continue
            # Instances come in long runs, and comparing is quicker than reading their numbers.
            if (identity := (b_data, b_parent, b_object.original)) != last:
                parent_id = b_parent.original.session_uid if b_parent else 0
                last, key = identity, (identity[2].session_uid, parent_id, b_data.as_pointer())
                if key not in rows:
                    rows[key] = [] if _is_shown(b_object, b_parent, b_space) else None
                    inherited = self._lineage.of(b_parent or b_object)
                    if self._inherited.get(key) != inherited:  # A parent's keys tag no child.
                        self._groups.pop(key, None)
                    self._inherited[key] = inherited
                    if rows[key] is not None and key not in self._groups:
                        before = time.perf_counter()
                        # Reading at least as long as it took to get here keeps the total linear.
                        if b_parent is None and reading > max(seconds, before - start - reading):
                            raise Unfinished
                        group = self._reader.read_group(
                            b_object, b_parent, key, depsgraph, shows_self
                        )
                        self._groups[key] = group
                        reading += (time.perf_counter() - before) * (not group.is_volatile)
                group_rows = rows[key]
            if group_rows is not None:
                group_rows.append(row)
        self._count = row + 1
        return {key: group_rows for key, group_rows in rows.items() if group_rows}


def _as_index(rows: list[int]) -> slice | list[int]:
    """Ascending rows as a slice if they have no gap, as NumPy takes that far sooner."""
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < len(rows) else rows


def _placer(key: Key) -> int:
    return key[1] or key[0]


def _warnings_of(groups: Iterable[Group]) -> list[str]:
    """Returns each warning once. A warning about a material or a light also names its users."""
    users: dict[str, dict[str, None]] = {}
    for group in groups:
        for text in group.warnings:
            users.setdefault(text, {})[group.name] = None

    def with_users(text: str, names: dict[str, None]) -> str:
        more = f" and {len(names) - 1:,} more" * (len(names) > 1)
        return text if text.startswith('"') else f'{text} (on "{min(names)}"{more})'

    return [with_users(text, names) for text, names in users.items()]


def _shows_hair(b_item: Any, depsgraph: Any) -> bool:
    return bool(b_item.show_particles and hair_modifiers(b_item.object, depsgraph.mode == "RENDER"))


def _is_shown(b_object: Any, b_parent: Any, b_space: Any) -> bool:
    if b_space is None:
        return True
    is_switched_off = b_object.type == "LIGHT" and not b_space.shading.use_scene_lights_render
    return not is_switched_off and (b_parent or b_object).visible_in_viewport_get(b_space)
