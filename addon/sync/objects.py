"""Reads one object, or the sky, into the backend's description."""

from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from vox_backend.description import rays
from vox_backend.description.expression import Expression, Texture, constant
from vox_backend.description.field import Field
from vox_backend.description.material import Material, Medium
from vox_backend.description.mesh import Mesh
from vox_backend.description.scene import Body, Volume, VoxelObject
from vox_backend.errors import VoxlumeError
from vox_backend.shading.compose import attribute, channels
from vox_backend.shading.mixing import averaged

from ..arrays import color_attribute_name
from ..nodes.baked import has_bake, with_bake
from ..nodes.images import Images
from ..nodes.shaders import DEFAULT_MATERIAL, read_emission, read_material
from ..nodes.volumes import DEFAULT_MEDIUM
from ..worlds.pieces import Layout
from . import voxel_objects
from .ignored import ignored_in_object
from .lights import read_lamp
from .mesh import read_mesh
from .motion import is_animated
from .points import is_bare_points, point_maker
from .properties import ObjectProperties
from .still import StillItems
from .volumes import gas_domain, mesh_field, volume_field

_UNSUPPORTED_TYPES = {"CURVES": "hair curves", "POINTCLOUD": "point clouds"}
RAY_SWITCHES = {
    "visible_camera": rays.CAMERA,
    "visible_diffuse": rays.DIFFUSE,
    "visible_glossy": rays.GLOSSY,
    "visible_transmission": rays.TRANSMISSION,
    "visible_volume_scatter": rays.VOLUME,
    "visible_shadow": rays.SHADOW,
}
_STUDIO_GREY = 0.5
_Shader = TypeVar("_Shader")

Key = tuple[int, int, int]
"""The session_uid of an object and of its instancer, and the address of its evaluated data."""


@dataclass
class Group:
    """The instances that one object makes of one thing. `make` turns their matrices into items."""

    make: Callable[[np.ndarray], list[Any]]
    warnings: tuple[str, ...] = ()
    name: str = ""
    is_volatile: bool = False
    """It may change without the depsgraph saying so."""
    properties: ObjectProperties | None = None
    _made: tuple[bytes, list[Any]] | None = None

    def items(self, matrices: np.ndarray, ids: np.ndarray | None) -> list[Any]:
        """The same objects while nothing moves, so that what they have cached stays."""
        if self._made is None or self._made[0] != matrices.tobytes():
            items = self.make(matrices.astype(float))
            if self.properties and ids is not None:
                values = self.properties.values(matrices, ids)
                items = [own for item in items for own in _with_properties(item, values)]
            self._made = matrices.tobytes(), items
        return self._made[1]


def _with_properties(item: Any, values: dict[str, np.ndarray]) -> list[Any]:
    if isinstance(item, Body):
        return [replace(item, properties=values)]
    if isinstance(item, VoxelObject):  # Each of the object's copies may show it several times.
        repeated = {n: v.repeat(len(item.matrices) // len(v), axis=0) for n, v in values.items()}
        return [replace(item, properties=repeated)]
    if not isinstance(item, Volume) or not item.medium.property_names:
        return [item]
    # A volume's shader runs when its tree is built, so copies that differ cannot share one.
    return [
        replace(
            item,
            matrices=matrix[None],
            properties={n: values[n][[i]] for n in item.medium.property_names},
        )
        for i, matrix in enumerate(item.matrices)
    ]


class ObjectReader:
    """Keeps meshes and shaders until they are taken out of its dictionaries."""

    def __init__(self, images: Images, converts: bool, still: StillItems | None) -> None:
        self.images, self._converts, self._still = images, converts, still
        self.layouts: dict[Key, Layout] = {}
        self.shaders: dict[int, tuple[Any, tuple[str, ...]]] = {}
        self.meshes: dict[Key, tuple[frozenset[str], Mesh]] = {}
        """With the attributes that each was read with."""
        self.begin()

    def begin(self) -> None:
        """Before each pass over the depsgraph, which may have reused addresses since the last."""
        self._shared_meshes: dict[tuple[int, frozenset[str]], Mesh] = {}
        self._shared_layouts: dict[int, Layout] = {}
        self._made_materials: dict[Hashable, int | None] = {}
        self._names: Counter[str] = Counter()
        self.warnings: list[str] = []

    def read_group(self, b_object: Any, b_parent: Any, key: Key, depsgraph: Any) -> Group:
        self.warnings, group = [], Group(lambda matrices: [])
        if b_object.type == "MESH" and voxel_objects.has_voxels(b_object, b_parent):
            group = self._voxel_group(b_object, b_parent, key, depsgraph)
        elif self._converts and is_bare_points(b_object):
            b_material = b_object.active_material
            material = self._material(b_material, b_object) if b_material else None
            plain = averaged(material).bsdfs[0].color.value if material else None
            group = Group(point_maker(b_object, plain, frozenset(key[:2])))
        elif b_object.type == "MESH":
            group = self._body_group(b_object, b_parent, key, depsgraph)
        elif b_object.type == "VOLUME":
            group = self._volume_group(b_object, b_parent, depsgraph)
        elif b_object.type == "LIGHT":
            group = self._lamp_group(b_object.data)
        elif kind := _UNSUPPORTED_TYPES.get(b_object.type):
            self.warnings.append(f'"{b_object.name}": {kind} are not rendered')
        self.warnings += [f'"{b_object.name}": {text}' for text in ignored_in_object(b_object)]
        b_linking = b_object.light_linking
        if b_linking.receiver_collection or b_linking.blocker_collection:
            self.warnings.append(f'"{b_object.name}": light and shadow linking are ignored')
        group.warnings, group.name = tuple(self.warnings), b_object.original.name_full
        group.is_volatile |= bool(group.properties and group.properties.reads_scene)
        return group

    def _voxel_group(self, b_object: Any, b_parent: Any, key: Key, depsgraph: Any) -> Group:
        name, index, owners = b_object.original.name_full, b_object.pass_index, frozenset(key[:2])

        def warn(message: str) -> None:
            self.warnings.append(f'"{name}": {message}')

        if key not in self.layouts:
            shared = self._shared_layouts.get(key[2])
            self.layouts[key] = shared or voxel_objects.read_evaluated_layout(
                b_object, b_parent, depsgraph
            )
        layout = self._shared_layouts[key[2]] = self.layouts[key]
        for problem in layout.problems:
            warn(problem)
        styler = voxel_objects.Styler(
            lambda b_material: self._shader(b_material, read_material),
            warn,
            depsgraph.view_layer_eval.material_override,
            self._made_materials,
            self._converts,
        )
        b_home = voxel_objects.home_of(b_object, b_parent)
        worlds = voxel_objects.read_worlds(b_object, b_home, layout, styler, warn)
        ordinary = Group(lambda matrices: [])
        if layout.is_ordinary.any():
            ordinary = self._body_group(b_object, b_parent, key, depsgraph, layout.is_ordinary)
        else:
            self._check_ray_tricks(name, b_object, b_parent)

        visibility = visibility_of(b_object, b_parent)

        def make(matrices: np.ndarray) -> list[Any]:
            return ordinary.make(matrices) + [
                VoxelObject(
                    own,
                    name,
                    world,
                    (matrices[:, None] @ copies).reshape(-1, 4, 4),
                    index,
                    owners,
                    visibility,
                    styler.materials.get(world.digest, ()),
                )
                for own, world, copies in worlds
            ]

        shaded = (material for own in styler.materials.values() for material in own)
        names = frozenset().union(*(material.property_names for material in shaded))
        names |= ordinary.properties.names if ordinary.properties else set()
        properties = self._properties(names, name, b_object, b_parent, depsgraph)
        return Group(make, is_volatile=True, properties=properties)

    def _check_ray_tricks(
        self, name: str, b_object: Any, b_parent: Any, *, has_volume: bool = False
    ) -> None:
        if any(b.is_holdout or b.is_shadow_catcher for b in (b_object, b_parent) if b):
            self.warnings.append(f'"{name}": holdout and shadow catcher are ignored')
        if has_volume and visibility_of(b_object, b_parent) != rays.ALL_RAYS:
            self.warnings.append(f'"{name}": ray visibility is ignored for its volume')

    def _volume_group(self, b_object: Any, b_parent: Any, depsgraph: Any) -> Group:
        name, b_volume = b_object.original.name_full, b_object.data
        b_material = next(filter(None, (slot.material for slot in b_object.material_slots)), None)
        medium = self._shader(b_material, read_material).medium if b_material else DEFAULT_MEDIUM
        field = None
        try:
            if medium is None:
                raise VoxlumeError(
                    f'its material "{b_material and b_material.name}" has no volume shader'
                )
            field = volume_field(b_object)
        except VoxlumeError as error:
            self.warnings.append(f'"{name}": {error}')
        self._check_ray_tricks(name, b_object, b_parent, has_volume=True)
        make = _volume_maker(b_object, field, medium, b_volume.render.space == "OBJECT")
        names = medium.property_names if medium else frozenset()
        return Group(make, properties=self._properties(names, name, b_object, b_parent, depsgraph))

    def _properties(
        self, names: frozenset[str], name: str, b_object: Any, b_parent: Any, depsgraph: Any
    ) -> ObjectProperties | None:
        def warn(message: str) -> None:
            self.warnings.append(f'"{name}": {message}')

        return ObjectProperties(names, b_object, b_parent, depsgraph, warn) if names else None

    def _lamp_group(self, b_light: Any) -> Group:
        tint = self._shader(b_light, read_emission).value or (1.0,)
        return Group(lambda matrices: [read_lamp(b_light, matrix, tint) for matrix in matrices])

    def _body_group(
        self,
        b_object: Any,
        b_parent: Any,
        key: Key,
        depsgraph: Any,
        is_kept: np.ndarray | None = None,
    ) -> Group:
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
        if key not in self.meshes or self.meshes[key][0] != wanted:
            shared = self._shared_meshes.get((key[2], wanted))
            read = partial(read_mesh, b_object, name, wanted, is_kept)
            if self._still and is_kept is None:
                read = partial(self._still.mesh, b_owners[0], wanted, read)
            self.meshes[key] = wanted, shared or read()
        mesh = self._shared_meshes[key[2], wanted] = self.meshes[key][1]
        # Geometry Nodes gives its primitives an empty slot that the user cannot see.
        for slot, b_material in enumerate(b_materials[: len(b_owners[0].material_slots)]):
            if b_material is None and (slot == 0 if mesh.slots is None else slot in mesh.slots):
                self.warnings.append(f'"{name}": material slot {slot + 1} is empty')

        b_settings = [b_owner.voxlume for b_owner in b_owners]
        motion = next((s.motion for s in b_settings if s.motion != "AUTO"), "AUTO")
        options = {
            "solid": any(settings.solid for settings in b_settings),
            "own_grid": any(settings.grid == "OBJECT" for settings in b_settings),
            "motion": motion.lower(),
            "is_animated": any(map(is_animated, b_owners)),
            "object_index": b_object.pass_index,
            "owners": frozenset(key[:2]),
            "visibility": visibility_of(b_object, b_parent),
        }
        identity = *key[:2], ordinal
        medium = next((material.medium for material in materials if material.medium), None)
        self._check_ray_tricks(name, b_object, b_parent, has_volume=medium is not None)
        names = frozenset().union(*(m.property_names for m in (*materials, medium) if m))
        properties = self._properties(names, name, b_object, b_parent, depsgraph)
        field = mesh_field(b_object, mesh, medium.grid_names) if medium else None
        volumes = _volume_maker(b_object, field, medium, is_in_object_space=False)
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
            # A render leaves them grey, as Cycles does, but a file would lose them for good.
            if self._converts and (colors := color_attribute_name(b_object.data)):
                own = attribute(f"color:{colors}", (0, 0, 0, 0))
                return Material((replace(DEFAULT_MATERIAL.bsdfs[0], color=channels(own, 0, 3)),))
            return DEFAULT_MATERIAL
        warning_count = len(self.warnings)
        material = self._shader(b_material, read_material)
        if material.is_approximate and has_bake(b_object):
            try:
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

    def read_sky(self, b_world: Any, b_space: Any) -> Expression:
        if b_space and not b_space.shading.use_scene_world_render:
            return constant(_STUDIO_GREY * b_space.shading.studiolight_intensity)
        return self._shader(b_world, read_emission) if b_world else constant(0)

    def _shader(
        self,
        b_owner: Any,
        read: Callable[[Any, Images], tuple[_Shader, tuple[str, ...]]],
    ) -> _Shader:
        key = b_owner.original.session_uid
        if key not in self.shaders:
            own = partial(read, b_owner, self.images)
            self.shaders[key] = self._still.shader(b_owner.original, own) if self._still else own()
        shader: _Shader
        shader, warnings = self.shaders[key]
        self.warnings += warnings
        return shader


def _volume_maker(
    b_object: Any, field: Field | None, medium: Medium | None, is_in_object_space: bool
) -> Callable[[np.ndarray], list[Volume]]:
    if field is None or medium is None:
        return lambda matrices: []
    name, is_smooth = b_object.original.name_full, b_object.voxlume.volume_filter == "SMOOTH"
    options = is_smooth, is_in_object_space, frozenset([b_object.original.session_uid])
    return lambda matrices: [Volume(name, field, medium, matrices, *options)]


def visibility_of(b_object: Any, b_parent: Any) -> int:
    """An instance is hidden from the rays that its instancer is hidden from, too."""
    own = sum(bit for name, bit in RAY_SWITCHES.items() if getattr(b_object, name))
    return own & visibility_of(b_parent, None) if b_parent else own
