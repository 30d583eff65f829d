"""Chooses the reader for each kind of object."""

from collections.abc import Callable
from typing import Any

from vox_backend.shading.mixing import averaged

from ...nodes.shaders import read_light_tint
from ..compositing import LayerCompositing
from ..ignored import ignored_in_object
from ..lights import read_lamp
from ..points import is_bare_points, point_maker
from ..strands import hair_modifiers
from ..style import lost_on_a_mesh
from .bodies import BodyReader
from .context import Key, ReadContext
from .group import Group
from .voxels import VoxelReader


class ObjectReader:
    def __init__(self, context: ReadContext) -> None:
        self._context, self._bodies = context, BodyReader(context)
        self._voxels = VoxelReader(context, self._bodies)

    def begin(self, layer: LayerCompositing, depsgraph: Any) -> None:
        """Starts a pass over the depsgraph, which may have reused addresses since the last pass."""
        self._context.begin(layer)
        self._bodies.begin(depsgraph)
        self._voxels.begin()

    def keep_only(self, is_kept: Callable[[Key], bool]) -> None:
        """Forgets the geometry of all other objects."""
        self._bodies.keep_only(is_kept)
        self._voxels.keep_only(is_kept)

    def read_group(
        self, b_object: Any, b_parent: Any, key: Key, depsgraph: Any, shows_self: bool
    ) -> Group:
        """Reads an object into a group. Without `shows_self`, only its particle hair is read."""
        self._context.warnings, group = [], Group(lambda matrices: [])
        b_layer, kind = self._context.layer.b_layer, b_object.type
        owners = self._context.layer.lineage.owners(b_object, b_parent)
        is_filtered = (
            not b_layer.use_solid if kind == "MESH" else kind == "CURVES" and not b_layer.use_strand
        )
        if not shows_self or is_filtered:
            pass
        elif self._voxels.shows_stored_voxels(owners, depsgraph):
            group = self._voxels.voxel_group(owners, key, depsgraph)
        elif self._context.converts and is_bare_points(b_object):
            b_material = b_object.active_material
            material = self._context.material(b_material, b_object) if b_material else None
            plain = averaged(material).bsdfs[0].color.value if material else None
            group = Group(point_maker(b_object, plain, frozenset(key[:2])))
        elif self._voxels.shows_free_voxels(owners):
            group = self._voxels.free_group(owners, key, depsgraph)
        elif kind in ("MESH", "CURVES", "POINTCLOUD"):
            group = self._bodies.body_group(owners, key, depsgraph)
        elif kind == "VOLUME":
            group = self._bodies.volume_group(owners, key, depsgraph)
        elif kind == "LIGHT":
            group = self._lamp_group(b_object.data, self._context.layer.visibility(owners))
        if b_layer.use_strand and kind == "MESH":
            for b_hair in hair_modifiers(b_object, depsgraph.mode == "RENDER"):
                group = group.joined(self._bodies.hair_group(owners, key, depsgraph, b_hair))
        for text in (*ignored_in_object(b_object), *lost_on_a_mesh(owners.settings[0])):
            self._context.warnings.append(f'"{b_object.name}": {text}')
        group.warnings, group.name = tuple(self._context.warnings), owners.b_originals[0].name_full
        group.is_animated = owners.is_animated
        group.has_instances = b_parent is not None
        group.is_volatile |= bool(group.properties and group.properties.reads_scene)
        return group

    def _lamp_group(self, b_light: Any, visibility: int) -> Group:
        tint = self._context.shader(b_light, read_light_tint).value or (1.0,)
        return Group(lambda matrices: [read_lamp(b_light, m, tint, visibility) for m in matrices])
