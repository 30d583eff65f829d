"""Reads one object, or the sky, into the backend's description."""

from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from vox_backend.base.errors import VoxlumeError
from vox_backend.bodies.budget import check_instances
from vox_backend.description import rays
from vox_backend.description.expression import Texture, constant
from vox_backend.description.field import Field
from vox_backend.description.material import Material, Medium
from vox_backend.description.mesh import Mesh
from vox_backend.description.scene import Body, Volume, VoxelObject
from vox_backend.free.voxels import one_voxel
from vox_backend.shading.compose import attribute, channels
from vox_backend.shading.mixing import averaged
from vox_backend.voxelizer.primitives import check_room
from vox_backend.worlds.revealed import Revealed

from ..blender.arrays import color_attribute_name
from ..nodes.baked import has_bake, is_bake_current, with_bake
from ..nodes.color_space import from_rec709_matrix
from ..nodes.images import Images
from ..nodes.shaders import DEFAULT_MATERIAL, read_light_tint, read_material, read_world
from ..nodes.volumes import DEFAULT_MEDIUM
from ..timeline.still import StillItems
from ..worlds.pieces import Layout
from . import voxel_objects
from .compositing import LayerCompositing, owners_of
from .group import Group
from .ignored import ignored_in_object
from .lights import read_lamp
from .mesh import read_mesh
from .movement import VELOCITY, blur_of, half_shutter, movement_of, with_velocities
from .points import free_points, is_bare_points, point_maker
from .properties import ObjectProperties
from .strands import (
    hair_modifiers,
    least_triangles,
    read_curves,
    read_particle_hair,
    read_point_cloud,
)
from .style import lost_on_a_mesh, read_style
from .volumes import gas_domain, mesh_field, volume_field

_Shader = TypeVar("_Shader")

Key = tuple[int, int, int]
"""The session_uid of an object and of its instancer, and the address of its evaluated data."""


class ObjectReader:
    """Reads objects, and caches their meshes and shaders until the caller removes the entries."""

    def __init__(self, images: Images, converts: bool, still: StillItems | None) -> None:
        self.images, self._converts, self._still = images, converts, still
        self.layouts: dict[Key, Layout] = {}
        self.shaders: dict[int, tuple[Any, tuple[str, ...]]] = {}
        self.meshes: dict[Key, tuple[frozenset[str], Mesh]] = {}
        """Each mesh, after the names of the attributes that it was read with."""
        self.hair: dict[Key, dict[Hashable, Mesh]] = {}

    def begin(self, layer: LayerCompositing, depsgraph: Any) -> None:
        """Starts a pass over the depsgraph, which may have reused addresses since the last pass."""
        self._layer, self._strand_bytes, self._half_shutter = layer, 0, half_shutter(depsgraph)
        self._shared_meshes: dict[tuple[int, frozenset[str]], Mesh] = {}
        self._shared_layouts: dict[int, Layout] = {}
        self._made_materials: dict[Hashable, int | None] = {}
        self._names: Counter[str] = Counter()
        self.warnings: list[str] = []

    def read_group(
        self, b_object: Any, b_parent: Any, key: Key, depsgraph: Any, shows_self: bool
    ) -> Group:
        """Reads an object into a group. Without `shows_self`, only its particle hair is read."""
        self.warnings, group, b_layer = [], Group(lambda matrices: []), self._layer.b_layer
        is_filtered = {"MESH": not b_layer.use_solid, "CURVES": not b_layer.use_strand}
        if not shows_self or is_filtered.get(b_object.type):
            pass
        elif self._shows_stored_voxels(b_object, b_parent, depsgraph):
            group = self._voxel_group(b_object, b_parent, key, depsgraph)
        elif self._converts and is_bare_points(b_object):
            b_material = b_object.active_material
            material = self._material(b_material, b_object) if b_material else None
            plain = averaged(material).bsdfs[0].color.value if material else None
            group = Group(point_maker(b_object, plain, frozenset(key[:2])))
        elif self._shows_free_voxels(b_object, b_parent):
            group = self._free_group(b_object, b_parent, key, depsgraph)
        elif b_object.type in ("MESH", "CURVES", "POINTCLOUD"):
            group = self._body_group(b_object, b_parent, key, depsgraph)
        elif b_object.type == "VOLUME":
            group = self._volume_group(b_object, b_parent, key, depsgraph)
        elif b_object.type == "LIGHT":
            group = self._lamp_group(b_object.data, self._layer.visibility(b_object, b_parent))
        if b_layer.use_strand and b_object.type == "MESH":
            for b_hair in hair_modifiers(b_object, depsgraph.mode == "RENDER"):
                group = group.joined(self._hair_group(b_object, b_parent, key, depsgraph, b_hair))
        ignored = *ignored_in_object(b_object), *lost_on_a_mesh(b_object, self._layer.lineage)
        self.warnings += [f'"{b_object.name}": {text}' for text in ignored]
        group.warnings, group.name = tuple(self.warnings), b_object.original.name_full
        group.is_animated = any(map(self._layer.lineage.is_animated, owners_of(b_object, b_parent)))
        group.has_instances = b_parent is not None
        group.is_volatile |= bool(group.properties and group.properties.reads_scene)
        return group

    def _shows_stored_voxels(self, b_object: Any, b_parent: Any, depsgraph: Any) -> bool:
        """Whether an object shows stored voxels. With Voxelize off, renders show the stand-in."""
        if b_object.type != "MESH" or not voxel_objects.has_voxels(b_object, b_parent):
            return False
        if self._rigged_voxel_size(b_object, b_parent, depsgraph):
            return False
        return self._converts or not read_style(b_object, b_parent, self._layer.lineage).stays_mesh

    def _rigged_voxel_size(self, b_object: Any, b_parent: Any, depsgraph: Any) -> float:
        """Above 0 for a voxel object whose stand-in is to be voxelized again, bone by bone."""
        if b_object.type != "MESH" or not b_object.original.vertex_groups:
            return 0
        return voxel_objects.rigged_voxel_size(
            b_object, b_parent, depsgraph, only_if_posed=self._converts
        )

    def _shows_free_voxels(self, b_object: Any, b_parent: Any) -> bool:
        is_asked = any(
            self._layer.lineage.of(b).points == "VOXELS" for b in (b_object, b_parent) if b
        )
        return is_asked and not self._converts and is_bare_points(b_object, allows_edges=True)

    def _styler(self, name: str, depsgraph: Any) -> voxel_objects.Styler:
        return voxel_objects.Styler(
            lambda b_material: self._shader(b_material, read_material),
            lambda message: self.warnings.append(f'"{name}": {message}'),
            depsgraph.view_layer_eval.material_override,
            self._made_materials,
            self._converts,
            self._layer.names_materials and depsgraph.mode == "RENDER" and not self._converts,
        )

    def _voxel_object_maker(
        self, b_object: Any, b_parent: Any, key: Key, depsgraph: Any, name: str
    ) -> Callable[..., VoxelObject]:
        b_override, b_slots = depsgraph.view_layer_eval.material_override, b_object.material_slots
        b_materials = [b_override] if b_override else [b_slot.material for b_slot in b_slots]
        return partial(
            VoxelObject,
            name=name,
            object_index=b_object.pass_index,
            owners=frozenset(key[:2]),
            visibility=self._layer.visibility(b_object, b_parent),
            compositing=self._layer.compositing(b_object, b_parent, b_materials),
            shape=read_style(b_object, b_parent, self._layer.lineage).shape,
            blur=blur_of(owners_of(b_object, b_parent)),
        )

    def _free_group(self, b_object: Any, b_parent: Any, key: Key, depsgraph: Any) -> Group:
        name, ordinal = self._unique_name(owners_of(b_object, b_parent))
        count = len(b_object.data.attributes["position"].data)
        check_instances([(count, name)])
        b_slots = [b_slot.material for b_slot in b_object.material_slots] or [None]
        styler, sets = self._styler(name, depsgraph), [*free_points(b_object.data, len(b_slots))]
        worlds = [styler.in_slot(one_voxel(), b_slots, points.slot) for points in sets]
        size = read_style(b_object, b_parent, self._layer.lineage).voxel_size
        make_one = self._voxel_object_maker(b_object, b_parent, key, depsgraph, name)

        def make(matrices: np.ndarray) -> list[Any]:
            check_instances([(count * len(matrices), name)])
            return [
                make_one(
                    (*key[:2], ordinal, points.slot),
                    world=world,
                    materials=styler.materials.get(world.digest, ()),
                    **points.placed(matrices, size),
                )
                for points, world in zip(sets, worlds, strict=True)
            ]

        properties = self._properties(styler.property_names, name, b_object, b_parent, depsgraph)
        return Group(make, properties=properties)

    def _voxel_group(self, b_object: Any, b_parent: Any, key: Key, depsgraph: Any) -> Group:
        name = b_object.original.name_full

        def warn(message: str) -> None:
            self.warnings.append(f'"{name}": {message}')

        if key not in self.layouts:
            shared = self._shared_layouts.get(key[2])
            self.layouts[key] = shared or voxel_objects.read_evaluated_layout(
                b_object, b_parent, depsgraph
            )
        layout = self._shared_layouts[key[2]] = self.layouts[key]
        styler, b_home = self._styler(name, depsgraph), voxel_objects.home_of(b_object, b_parent)
        worlds = voxel_objects.read_worlds(b_object, b_home, layout, styler, warn)
        edge = voxel_objects.exact_voxel_size(b_home)
        if edge and (layout.is_reshaped or styler.needs_mesh):
            # Stored voxels cannot show what Blender does, so the stand-in is voxelized again.
            self.warnings.clear()
            for problem in voxel_objects.problems_as_mesh(layout, b_home):
                warn(problem)
            return self._body_group(b_object, b_parent, key, depsgraph, cube_edge=edge)
        for problem in layout.problems:
            warn(problem)
        ordinary = Group(lambda matrices: [])
        if layout.is_ordinary.any():
            ordinary = self._body_group(b_object, b_parent, key, depsgraph, layout.is_ordinary)
        reveal = read_style(b_object, b_parent, self._layer.lineage).reveal
        make_one = self._voxel_object_maker(b_object, b_parent, key, depsgraph, name)
        if from_rec709_matrix() is not None:
            warn("its stored colours are not converted from Rec.709 to the working colour space")

        def make(matrices: np.ndarray) -> list[Any]:
            return ordinary.make(matrices) + [
                make_one(
                    world_key,
                    world=Revealed(world, reveal) if reveal else world,
                    matrices=(matrices[:, None] @ copies).reshape(-1, 4, 4),
                    materials=styler.materials.get(world.digest, ()),
                )
                for world_key, world, copies in worlds
            ]

        names = styler.property_names | (
            ordinary.properties.names if ordinary.properties else set()
        )
        properties = self._properties(names, name, b_object, b_parent, depsgraph)
        return Group(make, is_volatile=True, properties=properties)

    def _volume_group(self, b_object: Any, b_parent: Any, key: Key, depsgraph: Any) -> Group:
        """Reads fog as a volume, and a level set as a solid body."""
        name, ordinal = self._unique_name(owners_of(b_object, b_parent))
        b_material = next(filter(None, (slot.material for slot in b_object.material_slots)), None)
        medium = self._shader(b_material, read_material).medium if b_material else DEFAULT_MEDIUM
        field, surface = None, None
        try:
            if (field := volume_field(b_object)) and (surface := field.surface(name)):
                field = None if field.is_only_level_sets else field
            elif medium is None:
                raise VoxlumeError(
                    f'its material "{b_material and b_material.name}" has no volume shader'
                )
        except VoxlumeError as error:
            self.warnings.append(f'"{b_object.original.name_full}": {error}')
            field = None
        is_local = b_object.data.render.space == "OBJECT"
        fog = self._volume_maker(b_object, b_parent, field, medium, is_local)
        names = medium.property_names if medium else frozenset()
        if surface is None:
            properties = self._properties(names, name, b_object, b_parent, depsgraph)
            return Group(fog, properties=properties)
        b_material = depsgraph.view_layer_eval.material_override or b_material
        material = self._material(b_material, b_object)
        material = material if material.has_surface else DEFAULT_MATERIAL
        options = self._body_options(b_object, b_parent, [b_material], depsgraph)
        options |= {"solid": True, "owners": frozenset(key[:2])}
        body = partial(Body, (*key[:2], ordinal), name, surface, (material,))
        names |= material.property_names
        return Group(
            lambda matrices: [body(matrices, **options), *fog(matrices)],
            properties=self._properties(names, name, b_object, b_parent, depsgraph),
        )

    def _properties(
        self, names: frozenset[str], name: str, b_object: Any, b_parent: Any, depsgraph: Any
    ) -> ObjectProperties | None:
        def warn(message: str) -> None:
            self.warnings.append(f'"{name}": {message}')

        return ObjectProperties(names, b_object, b_parent, depsgraph, warn) if names else None

    def _lamp_group(self, b_light: Any, visibility: int) -> Group:
        tint = self._shader(b_light, read_light_tint).value or (1.0,)
        return Group(lambda matrices: [read_lamp(b_light, m, tint, visibility) for m in matrices])

    def _unique_name(self, b_owners: list[Any], part: str = "") -> tuple[str, int]:
        """Returns a unique name, and its ordinal among the items that share the base name."""
        name = " in ".join(dict.fromkeys(b_owner.name_full for b_owner in b_owners)) + part
        self._names[name] += 1
        ordinal = self._names[name]
        return name + (f" ({ordinal})" if ordinal > 1 else ""), ordinal

    def _body_options(
        self, b_object: Any, b_parent: Any, b_materials: list[Any], depsgraph: Any
    ) -> dict[str, Any]:
        lineage = self._layer.lineage
        return movement_of(b_object, b_parent, lineage, depsgraph) | {
            "solid": any(lineage.of(b).solid for b in (b_object, b_parent) if b),
            "object_index": b_object.pass_index,
            "visibility": self._layer.visibility(b_object, b_parent),
            "compositing": self._layer.compositing(b_object, b_parent, b_materials),
            "style": read_style(b_object, b_parent, self._layer.lineage),
        }

    def _hair_group(
        self, b_object: Any, b_parent: Any, key: Key, depsgraph: Any, b_hair: Any
    ) -> Group:
        name, ordinal = self._unique_name(owners_of(b_object, b_parent), f": {b_hair.name}")
        b_slots = [b_slot.material for b_slot in b_object.material_slots] or [None]
        b_material = b_slots[min(b_hair.particle_system.settings.material, len(b_slots)) - 1]
        b_material = depsgraph.view_layer_eval.material_override or b_material
        material = self._shader(b_material, read_material) if b_material else DEFAULT_MATERIAL
        known, attributes = self.hair.setdefault(key, {}), material.attribute_names
        if (hair_key := (b_hair.name, attributes)) not in known:
            is_final = depsgraph.mode == "RENDER"
            read = partial(read_particle_hair, b_object, b_hair, name, attributes, is_final)
            if (mesh := self._within_limits(name, least_triangles(b_object, b_hair), read)) is None:
                return Group(lambda matrices: [])
            known[hair_key] = mesh
        options = self._body_options(b_object, b_parent, [b_material], depsgraph)
        options |= {"solid": False, "skin": None}
        make = partial(Body, (*key[:2], b_hair.name, ordinal), name, known[hair_key], (material,))
        return Group(
            lambda matrices: [make(matrices, owners=frozenset(key[:2]), **options)],
            properties=self._properties(
                material.property_names, name, b_object, b_parent, depsgraph
            ),
        )

    def _within_limits(self, name: str, triangles: int, read: Callable[[], Mesh]) -> Mesh | None:
        """Reads a mesh, or warns and returns None. Hair and points need room for `triangles`."""
        if triangles:
            check_room(name, triangles, self._strand_bytes, self._layer.memory_limit_mb)
        try:
            self._strand_bytes += (mesh := read()).working_bytes
            return mesh
        except VoxlumeError as error:
            self.warnings.append(f'"{name}" is left out: {error}')
            return None

    def _body_group(
        self,
        b_object: Any,
        b_parent: Any,
        key: Key,
        depsgraph: Any,
        is_kept: np.ndarray | None = None,
        cube_edge: float = 0,
    ) -> Group:
        b_owners = owners_of(b_object, b_parent)
        name, ordinal = self._unique_name(b_owners)
        b_override = depsgraph.view_layer_eval.material_override
        b_materials = [b_override] if b_override else [s.material for s in b_object.material_slots]
        materials = tuple(
            self._material(b_material, b_object) for b_material in b_materials or [None]
        )
        attributes = frozenset().union(*(material.attribute_names for material in materials))
        if self._half_shutter and "velocity" in b_object.data.attributes:
            attributes |= {VELOCITY}
        if key not in self.meshes or self.meshes[key][0] != attributes:
            shared = self._shared_meshes.get((key[2], attributes))
            read = partial(read_mesh, b_object, name, attributes, is_kept)
            if b_object.type != "MESH":
                reader = read_curves if b_object.type == "CURVES" else read_point_cloud
                read = partial(reader, b_object, name, attributes)
            elif self._still and is_kept is None:
                read = partial(self._still.mesh, b_owners[0], attributes, read)
            if (
                new_mesh := shared or self._within_limits(name, least_triangles(b_object), read)
            ) is None:
                return Group(lambda matrices: [])
            self.meshes[key] = attributes, new_mesh
        mesh = self._shared_meshes[key[2], attributes] = self.meshes[key][1]
        # Geometry Nodes gives its primitives an empty slot that the user cannot see.
        for slot, b_material in enumerate(b_materials[: len(b_owners[0].material_slots)]):
            if b_material is None and (slot == 0 if mesh.slots is None else slot in mesh.slots):
                self.warnings.append(f'"{name}": material slot {slot + 1} is empty')

        options = self._body_options(b_object, b_parent, b_materials, depsgraph)
        options["owners"] = frozenset(key[:2])
        if VELOCITY in attributes:
            options["blur"] = with_velocities(blur_of(b_owners), mesh, self._half_shutter)
        if edge := cube_edge or self._rigged_voxel_size(b_object, b_parent, depsgraph):
            size = edge * max(b_object.matrix_world.to_scale(), key=abs) * self._converts
            options |= {
                "own_grid": True,
                "cube_edge": edge,
                "style": replace(options["style"], voxel_size=abs(size)),
            }
        identity = *key[:2], ordinal
        medium = next((material.medium for material in materials if material.medium), None)
        names = frozenset().union(*(m.property_names for m in (*materials, medium) if m))
        properties = self._properties(names, name, b_object, b_parent, depsgraph)
        field = mesh_field(b_object, mesh, medium.grid_names) if medium else None
        volumes = self._volume_maker(b_object, b_parent, field, medium, is_local=False)
        is_gas = gas_domain(b_object) is not None or b_object.voxlume.smoke.enabled
        if is_gas and medium is None:
            self.warnings.append(f'"{name}": its smoke needs a material with a volume shader')
        if not any(material.has_surface for material in materials):
            return Group(volumes, properties=properties)
        return Group(
            lambda matrices: [
                Body(identity, name, mesh, materials, matrices, **options),
                *volumes(matrices),
            ],
            properties=properties,
        )

    def _material(self, b_material: Any, b_object: Any) -> Material:
        if b_material is None:
            # A render ignores vertex colours here, as Cycles does, but a file would lose them.
            if (
                self._converts
                and b_object.type == "MESH"
                and (colors := color_attribute_name(b_object.data))
            ):
                rgba = attribute(f"color:{colors}", (0, 0, 0, 0))
                return Material((replace(DEFAULT_MATERIAL.bsdfs[0], color=channels(rgba, 0, 3)),))
            return DEFAULT_MATERIAL
        warning_count = len(self.warnings)
        material = self._shader(b_material, read_material)
        if material.is_approximate and b_object.type == "MESH" and has_bake(b_object):
            try:
                if not is_bake_current(b_object, b_material):
                    raise VoxlumeError(f'colours are older than "{b_material.name}". Bake again')
                material = with_bake(material, b_object.original.voxlume, self.images)
                del self.warnings[warning_count:]
            except VoxlumeError as error:
                self.warnings.append(f'"{b_object.name}": the baked {error}')
        return material

    def read_palette(self, b_image: Any) -> Texture | None:
        try:
            return self.images.texture(b_image) if b_image else None
        except VoxlumeError as error:
            self.warnings.append(f"The palette {error}")
            return None

    def read_world(self, b_world: Any) -> Material:
        return self._shader(b_world, read_world) if b_world else Material(emission=constant(0))

    def _shader(
        self,
        b_owner: Any,
        read: Callable[[Any, Images], tuple[_Shader, tuple[str, ...]]],
    ) -> _Shader:
        key = b_owner.original.session_uid
        if key not in self.shaders:
            translate = partial(read, b_owner, self.images)
            self.shaders[key] = (
                self._still.shader(b_owner.original, translate) if self._still else translate()
            )
        shader: _Shader
        shader, warnings = self.shaders[key]
        self.warnings += warnings
        return shader

    def _volume_maker(
        self,
        b_object: Any,
        b_parent: Any,
        field: Field | None,
        medium: Medium | None,
        is_local: bool,
    ) -> Callable[[np.ndarray], list[Volume]]:
        if field is None or medium is None or not self._layer.b_layer.use_volumes:
            return lambda matrices: []
        name, is_smooth = b_object.original.name_full, b_object.voxlume.volume_filter == "SMOOTH"
        options = is_smooth, is_local, frozenset([b_object.original.session_uid])
        mask = self._layer.visibility(b_object, b_parent)
        if mask & rays.CATCHER or self._layer.compositing(b_object, b_parent, ()).is_holdout:
            self.warnings.append(f'"{name}": a volume cannot be a holdout or a shadow catcher')
        return lambda matrices: [Volume(name, field, medium, matrices, *options, visibility=mask)]
