"""Reads meshes, hair, point clouds and volumes."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from vox_backend.base.errors import VoxlumeError
from vox_backend.description import rays
from vox_backend.description.field import Field
from vox_backend.description.material import Material, Medium
from vox_backend.description.mesh import Mesh
from vox_backend.description.scene import Body, Volume
from vox_backend.voxelizer.primitives import check_room

from ...blender.versions import has_settings
from ...nodes.shaders import DEFAULT_MATERIAL, read_material
from ...nodes.volumes import DEFAULT_MEDIUM
from ..lineage import Owners
from ..mesh import read_mesh
from ..movement import VELOCITY, blur_of, half_shutter, with_velocities
from ..strands import (
    least_triangles,
    read_curves,
    read_particle_hair,
    read_point_cloud,
)
from ..volumes import gas_domain, mesh_field, volume_field
from .context import Key, ReadContext
from .group import Group


class _Needs(NamedTuple):
    """What the materials of an object ask of it. Many objects have the same materials."""

    attribute_names: frozenset[str]
    property_names: frozenset[str]
    medium: Medium | None
    has_surface: bool

    @staticmethod
    def of(materials: tuple[Material, ...]) -> "_Needs":
        medium = next((material.medium for material in materials if material.medium), None)
        return _Needs(
            frozenset().union(*(material.attribute_names for material in materials)),
            frozenset().union(*(m.property_names for m in (*materials, medium) if m)),
            medium,
            any(material.has_surface for material in materials),
        )


def _is_gas(b_object: Any) -> bool:
    is_smoke = has_settings(b_object, "voxlume") and b_object.voxlume.smoke.enabled
    return is_smoke or gas_domain(b_object) is not None


class BodyReader:
    """Reads bodies and volumes, and keeps their meshes until it is told to forget them."""

    def __init__(self, context: ReadContext) -> None:
        self._context = context
        self._meshes: dict[Key, tuple[frozenset[str], Mesh]] = {}
        """Each mesh, after the names of the attributes that it was read with."""
        self._hair: dict[Key, dict[Hashable, Mesh]] = {}

    def begin(self, depsgraph: Any) -> None:
        self._strand_bytes, self._half_shutter = 0, half_shutter(depsgraph)
        self._shared_meshes: dict[tuple[int, frozenset[str]], Mesh] = {}
        self._needs: dict[tuple[Material, ...], _Needs] = {}

    def keep_only(self, is_kept: Callable[[Key], bool]) -> None:
        self._meshes = {key: mesh for key, mesh in self._meshes.items() if is_kept(key)}
        self._hair = {key: meshes for key, meshes in self._hair.items() if is_kept(key)}

    def body_group(
        self,
        owners: Owners,
        key: Key,
        depsgraph: Any,
        is_kept: np.ndarray | None = None,
        cube_edge: float = 0,
    ) -> Group:
        b_object, b_owners = owners.b_object, owners.b_originals
        name, ordinal = self._context.unique_name(owners)
        b_override, b_slots = depsgraph.view_layer_eval.material_override, b_object.material_slots
        b_materials = [b_override] if b_override else [b_slot.material for b_slot in b_slots[:]]
        materials = tuple([self._context.material(b, b_object) for b in b_materials or [None]])
        if (needs := self._needs.get(materials)) is None:
            needs = self._needs[materials] = _Needs.of(materials)
        attributes, medium = needs.attribute_names, needs.medium
        if self._half_shutter and "velocity" in b_object.data.attributes:
            attributes |= {VELOCITY}
        if key not in self._meshes or self._meshes[key][0] != attributes:
            shared = self._shared_meshes.get((key[2], attributes))
            read = partial(read_mesh, b_object, name, attributes, is_kept)
            if b_object.type != "MESH":
                reader = read_curves if b_object.type == "CURVES" else read_point_cloud
                read = partial(reader, b_object, name, attributes)
            elif self._context.still and is_kept is None:
                read = partial(self._context.still.mesh, b_owners[0], attributes, read)
            if (
                new_mesh := shared or self._within_limits(name, least_triangles(b_object), read)
            ) is None:
                return Group(lambda matrices: [])
            self._meshes[key] = attributes, new_mesh
        mesh = self._shared_meshes[key[2], attributes] = self._meshes[key][1]
        # Geometry Nodes gives its primitives an empty slot that the user cannot see.
        for slot, b_material in enumerate(b_materials):
            is_empty = b_material is None and slot < len(b_owners[0].material_slots)
            if is_empty and (slot == 0 if mesh.slots is None else slot in mesh.slots):
                self._context.warnings.append(f'"{name}": material slot {slot + 1} is empty')

        options = self._context.body_options(owners, b_materials, depsgraph)
        options["owners"] = frozenset(key[:2])
        if VELOCITY in attributes:
            options["blur"] = with_velocities(blur_of(b_owners), mesh, self._half_shutter)
        if edge := cube_edge or self._context.rigged_voxel_size(owners, depsgraph):
            size = edge * max(b_object.matrix_world.to_scale(), key=abs) * self._context.converts
            options |= {
                "own_grid": True,
                "cube_edge": edge,
                "style": replace(options["style"], voxel_size=abs(size)),
            }
        identity = *key[:2], ordinal
        properties = self._context.properties(needs.property_names, name, owners, depsgraph)
        field = mesh_field(b_object, mesh, medium.grid_names) if medium else None
        volumes = self._volume_maker(owners, field, medium, is_local=False)
        if medium is None and _is_gas(b_object):
            self._context.warnings.append(
                f'"{name}": its smoke needs a material with a volume shader'
            )
        if not needs.has_surface:
            return Group(volumes, properties=properties)
        return Group(
            lambda matrices: [
                Body(identity, name, mesh, materials, matrices, **options),
                *volumes(matrices),
            ],
            properties=properties,
        )

    def hair_group(self, owners: Owners, key: Key, depsgraph: Any, b_hair: Any) -> Group:
        name, ordinal = self._context.unique_name(owners, f": {b_hair.name}")
        b_object = owners.b_object
        b_slots = [b_slot.material for b_slot in b_object.material_slots] or [None]
        b_material = b_slots[min(b_hair.particle_system.settings.material, len(b_slots)) - 1]
        b_material = depsgraph.view_layer_eval.material_override or b_material
        material = (
            self._context.shader(b_material, read_material) if b_material else DEFAULT_MATERIAL
        )
        known, attributes = self._hair.setdefault(key, {}), material.attribute_names
        if (hair_key := (b_hair.name, attributes)) not in known:
            is_final = depsgraph.mode == "RENDER"
            read = partial(read_particle_hair, b_object, b_hair, name, attributes, is_final)
            if (mesh := self._within_limits(name, least_triangles(b_object, b_hair), read)) is None:
                return Group(lambda matrices: [])
            known[hair_key] = mesh
        options = self._context.body_options(owners, [b_material], depsgraph)
        options |= {"solid": False, "skin": None}
        make = partial(Body, (*key[:2], b_hair.name, ordinal), name, known[hair_key], (material,))
        return Group(
            lambda matrices: [make(matrices, owners=frozenset(key[:2]), **options)],
            properties=self._context.properties(material.property_names, name, owners, depsgraph),
        )

    def volume_group(self, owners: Owners, key: Key, depsgraph: Any) -> Group:
        """Reads fog as a volume, and a level set as a solid body."""
        name, ordinal = self._context.unique_name(owners)
        b_object = owners.b_object
        b_material = next(filter(None, (slot.material for slot in b_object.material_slots)), None)
        medium = (
            self._context.shader(b_material, read_material).medium if b_material else DEFAULT_MEDIUM
        )
        field, surface = None, None
        try:
            if (field := volume_field(b_object)) and (surface := field.surface(name)):
                field = None if field.is_only_level_sets else field
            elif medium is None:
                raise VoxlumeError(
                    f'its material "{b_material and b_material.name}" has no volume shader'
                )
        except VoxlumeError as error:
            self._context.warnings.append(f'"{b_object.original.name_full}": {error}')
            field = None
        is_local = b_object.data.render.space == "OBJECT"
        fog = self._volume_maker(owners, field, medium, is_local)
        names = medium.property_names if medium else frozenset()
        if surface is None:
            properties = self._context.properties(names, name, owners, depsgraph)
            return Group(fog, properties=properties)
        b_material = depsgraph.view_layer_eval.material_override or b_material
        material = self._context.material(b_material, b_object)
        material = material if material.has_surface else DEFAULT_MATERIAL
        options = self._context.body_options(owners, [b_material], depsgraph)
        options |= {"solid": True, "owners": frozenset(key[:2])}
        body = partial(Body, (*key[:2], ordinal), name, surface, (material,))
        names |= material.property_names
        return Group(
            lambda matrices: [body(matrices, **options), *fog(matrices)],
            properties=self._context.properties(names, name, owners, depsgraph),
        )

    def _within_limits(self, name: str, triangles: int, read: Callable[[], Mesh]) -> Mesh | None:
        """Reads a mesh, or warns and returns None. Hair and points need room for `triangles`."""
        if triangles:
            check_room(name, triangles, self._strand_bytes, self._context.layer.memory_limit_mb)
        try:
            self._strand_bytes += (mesh := read()).working_bytes
            return mesh
        except VoxlumeError as error:
            self._context.warnings.append(f'"{name}" is left out: {error}')
            return None

    def _volume_maker(
        self,
        owners: Owners,
        field: Field | None,
        medium: Medium | None,
        is_local: bool,
    ) -> Callable[[np.ndarray], list[Volume]]:
        if field is None or medium is None or not self._context.layer.b_layer.use_volumes:
            return lambda matrices: []
        b_object = owners.b_object
        name, is_smooth = b_object.original.name_full, b_object.voxlume.volume_filter == "SMOOTH"
        options = is_smooth, is_local, frozenset([b_object.original.session_uid])
        mask = self._context.layer.visibility(owners)
        if mask & rays.CATCHER or self._context.layer.compositing(owners, ()).is_holdout:
            self._context.warnings.append(
                f'"{name}": a volume cannot be a holdout or a shadow catcher'
            )
        return lambda matrices: [Volume(name, field, medium, matrices, *options, visibility=mask)]
