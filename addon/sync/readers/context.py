"""What the readers of all kinds of object share: the view layer, shaders, names and warnings."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from vox_backend.base.errors import VoxlumeError
from vox_backend.description.expression import Texture, constant
from vox_backend.description.material import Material
from vox_backend.shading.compose import attribute, channels

from ...blender.arrays import color_attribute_name
from ...nodes.baked import has_bake, is_bake_current, with_bake
from ...nodes.images import Images
from ...nodes.shaders import DEFAULT_MATERIAL, read_material, read_world
from ...timeline.still import StillItems
from .. import voxel_objects
from ..compositing import LayerCompositing
from ..lineage import Owners
from ..movement import movement_of
from ..properties import ObjectProperties
from ..style import read_style

_Shader = TypeVar("_Shader")

Key = tuple[int, int, int]
"""The session_uid of an object and of its instancer, and the address of its evaluated data."""


class ReadContext:
    def __init__(self, images: Images, converts: bool, still: StillItems | None) -> None:
        self.images, self.converts, self.still = images, converts, still
        self._shaders: dict[int, tuple[Any, tuple[str, ...]]] = {}

    def begin(self, layer: LayerCompositing) -> None:
        self.layer, self._names = layer, dict[str, int]()
        self.warnings: list[str] = []

    def forget_shaders(self) -> None:
        self._shaders = {}

    def properties(
        self, names: frozenset[str], name: str, owners: Owners, depsgraph: Any
    ) -> ObjectProperties | None:
        if not names:
            return None

        def warn(message: str) -> None:
            self.warnings.append(f'"{name}": {message}')

        return ObjectProperties(names, owners.b_object, owners.b_parent, depsgraph, warn)

    def unique_name(self, owners: Owners, part: str = "") -> tuple[str, int]:
        """Returns a unique name, and its ordinal among the items that share the base name."""
        own, outer = owners.b_originals[0].name_full, owners.b_originals[-1].name_full
        name = (own if own == outer else f"{own} in {outer}") + part
        ordinal = self._names[name] = self._names.get(name, 0) + 1
        return name + (f" ({ordinal})" if ordinal > 1 else ""), ordinal

    def body_options(
        self, owners: Owners, b_materials: list[Any], depsgraph: Any
    ) -> dict[str, Any]:
        return movement_of(owners, self.layer.lineage, depsgraph) | {
            "solid": owners.settings[0].solid or owners.settings[-1].solid,
            "object_index": owners.b_object.pass_index,
            "visibility": self.layer.visibility(owners),
            "compositing": self.layer.compositing(owners, b_materials),
            "style": read_style(owners),
        }

    def material(self, b_material: Any, b_object: Any) -> Material:
        if b_material is None:
            # A render ignores vertex colours here, as Cycles does, but a file would lose them.
            if (
                self.converts
                and b_object.type == "MESH"
                and (colors := color_attribute_name(b_object.data))
            ):
                rgba = attribute(f"color:{colors}", (0, 0, 0, 0))
                return Material((replace(DEFAULT_MATERIAL.bsdfs[0], color=channels(rgba, 0, 3)),))
            return DEFAULT_MATERIAL
        warning_count = len(self.warnings)
        material = self.shader(b_material, read_material)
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
        return self.shader(b_world, read_world) if b_world else Material(emission=constant(0))

    def shader(
        self,
        b_owner: Any,
        read: Callable[[Any, Images], tuple[_Shader, tuple[str, ...]]],
    ) -> _Shader:
        key = b_owner.original.session_uid
        if key not in self._shaders:
            translate = partial(read, b_owner, self.images)
            self._shaders[key] = (
                self.still.shader(b_owner.original, translate) if self.still else translate()
            )
        shader: _Shader
        shader, warnings = self._shaders[key]
        self.warnings += warnings
        return shader

    def rigged_voxel_size(self, owners: Owners, depsgraph: Any) -> float:
        """Above 0 for a voxel object whose stand-in is to be voxelized again, bone by bone."""
        if owners.b_object.type != "MESH" or not owners.b_originals[0].vertex_groups:
            return 0
        return voxel_objects.rigged_voxel_size(
            owners.b_object, owners.b_parent, depsgraph, only_if_posed=self.converts
        )
