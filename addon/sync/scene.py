"""Walks the depsgraph and describes the scene."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from vox_backend.errors import VoxlumeError
from vox_backend.fingerprint import fingerprint
from vox_backend.scene.description import Body, Lamp, Mesh, Scene
from vox_backend.shading.expression import Expression, Material, Texture, constant

from ..nodes.baked import has_bake, with_bake
from ..nodes.shaders import DEFAULT_MATERIAL, read_emission, read_material
from .lights import read_lamp
from .mesh import read_array, read_mesh
from .motion import is_animated

_UNSUPPORTED_TYPES = {"VOLUME": "volumes", "CURVES": "hair curves", "POINTCLOUD": "point clouds"}
_SHADING_TYPES = ("MATERIAL", "NODETREE", "IMAGE", "WORLD", "LIGHT", "TEXTURE")
_STUDIO_GREY = 0.5
_Shader = TypeVar("_Shader")


@dataclass
class _Group:
    """The instances that one object makes of one thing. `finish` turns their matrices into it."""

    finish: Callable[[np.ndarray], list[Any]]
    rows: list[int] = field(default_factory=list)


class SceneSync:
    """Reading again copies only the meshes and shaders that the depsgraph lists as updated."""

    def __init__(self, textures: dict[int, Texture]) -> None:
        self._textures = textures
        self._shaders: dict[int, tuple[Any, tuple[str, ...]]] = {}
        self._meshes: dict[tuple[Any, ...], Mesh] = {}
        self._last: tuple[bytes, Scene] | None = None
        self._used_meshes: dict[tuple[Any, ...], Mesh] = {}
        self._names: Counter[str] = Counter()
        self._warnings: list[str] = []

    def read(self, depsgraph: Any, b_space: Any = None) -> tuple[Scene, tuple[str, ...]]:
        """The scene and its warnings; the same `Scene` as last time if nothing in it changed."""
        if self._last:
            self._forget_updated(depsgraph)
        self._used_meshes, self._names, self._warnings = {}, Counter(), []
        groups = self._group_instances(depsgraph, b_space)
        self._meshes = self._used_meshes
        matrices = read_array(depsgraph.object_instances, "matrix_world", 16)
        matrices = matrices.reshape(-1, 4, 4).transpose(0, 2, 1)
        items = [
            item for group in groups for item in group.finish(matrices[group.rows].astype(float))
        ]
        scene = Scene(
            bodies=tuple(item for item in items if isinstance(item, Body)),
            lamps=tuple(item for item in items if isinstance(item, Lamp)),
            sky=self._read_sky(depsgraph.scene_eval.world, b_space),
        )
        if b_space:  # Selecting an object also calls for a sync, and must not restart the render.
            digest = fingerprint([item.digest for item in (*items, scene.sky)])
            self._last = self._last if self._last and self._last[0] == digest else (digest, scene)
            scene = self._last[1]
        return scene, tuple(dict.fromkeys(self._warnings))

    def _forget_updated(self, depsgraph: Any) -> None:
        if depsgraph.id_type_updated("IMAGE"):
            self._textures.clear()
        if any(depsgraph.id_type_updated(name) for name in _SHADING_TYPES):
            self._shaders.clear()
        reshaped = {u.id.original.session_uid for u in depsgraph.updates if u.is_updated_geometry}
        self._meshes = {
            key: mesh for key, mesh in self._meshes.items() if reshaped.isdisjoint(key[:2])
        }

    def _group_instances(self, depsgraph: Any, b_space: Any) -> list[_Group]:
        """An item is valid for one step of the loop only, so all is copied on first sight."""
        groups: dict[tuple[int, int, int], _Group | None] = {}
        shared_meshes: dict[tuple[Any, ...], Mesh] = {}
        for row, b_item in enumerate(depsgraph.object_instances):
            b_object, b_parent = b_item.object, b_item.parent
            b_data = b_object.data
            if b_data is None or not b_item.show_self:
                continue
            parent_id = b_parent.original.session_uid if b_parent else 0
            key = b_object.original.session_uid, parent_id, b_data.as_pointer()
            if key not in groups:
                groups[key] = None
                if b_space and not (b_parent or b_object).visible_in_viewport_get(b_space):
                    continue
                if b_object.type == "MESH":
                    groups[key] = self._body_group(
                        b_object, b_parent, key, depsgraph, shared_meshes
                    )
                elif b_object.type == "LIGHT":
                    if not b_space or b_space.shading.use_scene_lights_render:
                        groups[key] = self._lamp_group(b_data)
                elif kind := _UNSUPPORTED_TYPES.get(b_object.type):
                    self._warnings.append(f'"{b_object.name}": {kind} are not rendered')
            if group := groups[key]:
                group.rows.append(row)
        return [group for group in groups.values() if group]

    def _lamp_group(self, b_light: Any) -> _Group:
        tint = self._shader(b_light, read_emission).value or (1.0,)
        return _Group(lambda matrices: [read_lamp(b_light, matrix, tint) for matrix in matrices])

    def _body_group(
        self,
        b_object: Any,
        b_parent: Any,
        key: tuple[int, int, int],
        depsgraph: Any,
        shared_meshes: dict[tuple[Any, ...], Mesh],
    ) -> _Group:
        b_owners = [b_object.original, *([b_parent.original] if b_parent else [])]
        name = " in ".join(dict.fromkeys(b_owner.name_full for b_owner in b_owners))
        self._names[name] += 1
        ordinal = self._names[name]
        name += f" ({ordinal})" if ordinal > 1 else ""

        b_override = depsgraph.view_layer_eval.material_override
        b_materials = [b_override] if b_override else [s.material for s in b_object.material_slots]
        materials = tuple(
            self._material(b_material, b_object) for b_material in b_materials or [None]
        )
        wanted = frozenset().union(*(material.attribute_names for material in materials))
        mesh = self._meshes.get((*key, wanted)) or shared_meshes.get((key[2], wanted))
        mesh = mesh or read_mesh(b_object, name, wanted)
        self._used_meshes[*key, wanted] = shared_meshes[key[2], wanted] = mesh
        for slot, b_material in enumerate(b_materials):
            if b_material is None and (slot == 0 if mesh.slots is None else slot in mesh.slots):
                self._warnings.append(f'"{name}": material slot {slot + 1} is empty')

        if any(map(_has_ray_tricks, b_owners)):
            self._warnings.append(
                f'"{name}": ray visibility, holdout and shadow catcher are ignored'
            )

        b_settings = [b_owner.voxlume for b_owner in b_owners]
        motion = next((s.motion for s in b_settings if s.motion != "AUTO"), "AUTO")
        options = {
            "solid": any(settings.solid for settings in b_settings),
            "own_grid": any(settings.grid == "OBJECT" for settings in b_settings),
            "motion": motion.lower(),
            "is_animated": any(map(is_animated, b_owners)),
            "object_index": b_object.pass_index,
        }
        identity = *key[:2], ordinal
        return _Group(lambda matrices: [Body(identity, name, mesh, materials, matrices, **options)])

    def _material(self, b_material: Any, b_object: Any) -> Material:
        if b_material is None:
            return DEFAULT_MATERIAL
        warning_count = len(self._warnings)
        material = self._shader(b_material, read_material)
        if material.is_approximate and has_bake(b_object):
            try:
                material = with_bake(material, b_object.original.voxlume, self._textures)
                del self._warnings[warning_count:]
            except VoxlumeError as error:
                self._warnings.append(f'"{b_object.name}": the baked {error}')
        return material

    def _read_sky(self, b_world: Any, b_space: Any) -> Expression:
        if b_space and not b_space.shading.use_scene_world_render:
            return constant(_STUDIO_GREY * b_space.shading.studiolight_intensity)
        return self._shader(b_world, read_emission) if b_world else constant(0)

    def _shader(
        self,
        b_owner: Any,
        read: Callable[[Any, dict[int, Texture]], tuple[_Shader, tuple[str, ...]]],
    ) -> _Shader:
        key = b_owner.original.session_uid
        if key not in self._shaders:
            self._shaders[key] = read(b_owner, self._textures)
        shader: _Shader
        shader, warnings = self._shaders[key]
        self._warnings += warnings
        return shader


def _has_ray_tricks(b_object: Any) -> bool:
    is_hidden = not (b_object.visible_camera and b_object.visible_shadow)
    return bool(is_hidden or b_object.is_holdout or b_object.is_shadow_catcher)
