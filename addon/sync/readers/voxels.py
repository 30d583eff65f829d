"""Reads voxel objects, and points that are free voxels."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np

from vox_backend.bodies.budget import check_instances
from vox_backend.description.scene import VoxelObject
from vox_backend.free.voxels import one_voxel
from vox_backend.worlds.revealed import Revealed

from ...nodes.color_space import from_rec709_matrix
from ...nodes.shaders import read_material
from ...worlds.pieces import Layout
from .. import voxel_objects
from ..lineage import Owners
from ..movement import blur_of
from ..points import free_points, is_bare_points
from ..style import read_style
from .bodies import BodyReader
from .context import Key, ReadContext
from .group import Group


class VoxelReader:
    """Reads voxel objects, and keeps their layouts until it is told to forget them."""

    def __init__(self, context: ReadContext, bodies: BodyReader) -> None:
        self._context, self._bodies = context, bodies
        self._layouts: dict[Key, Layout] = {}

    def begin(self) -> None:
        self._shared_layouts: dict[int, Layout] = {}
        self._made_materials: dict[Hashable, int | None] = {}

    def keep_only(self, is_kept: Callable[[Key], bool]) -> None:
        self._layouts = {key: layout for key, layout in self._layouts.items() if is_kept(key)}

    def shows_stored_voxels(self, owners: Owners, depsgraph: Any) -> bool:
        """Whether an object shows stored voxels. With Voxelize off, renders show the stand-in."""
        b_object = owners.b_object
        if b_object.type != "MESH" or not voxel_objects.has_voxels(b_object, owners.b_parent):
            return False
        if self._context.rigged_voxel_size(owners, depsgraph):
            return False
        return self._context.converts or not read_style(owners).stays_mesh

    def shows_free_voxels(self, owners: Owners) -> bool:
        is_asked = "VOXELS" in (owners.settings[0].points, owners.settings[-1].points)
        return (
            is_asked
            and not self._context.converts
            and is_bare_points(owners.b_object, allows_edges=True)
        )

    def voxel_group(self, owners: Owners, key: Key, depsgraph: Any) -> Group:
        b_object, b_parent = owners.b_object, owners.b_parent
        name = b_object.original.name_full

        def warn(message: str) -> None:
            self._context.warnings.append(f'"{name}": {message}')

        if key not in self._layouts:
            shared = self._shared_layouts.get(key[2])
            self._layouts[key] = shared or voxel_objects.read_evaluated_layout(
                b_object, b_parent, depsgraph
            )
        layout = self._shared_layouts[key[2]] = self._layouts[key]
        styler, b_home = self._styler(name, depsgraph), voxel_objects.home_of(b_object, b_parent)
        worlds = voxel_objects.read_worlds(b_object, b_home, layout, styler, warn)
        edge = voxel_objects.exact_voxel_size(b_home)
        if edge and (layout.is_reshaped or styler.needs_mesh):
            # Stored voxels cannot show what Blender does, so the stand-in is voxelized again.
            self._context.warnings.clear()
            for problem in voxel_objects.problems_as_mesh(layout, b_home):
                warn(problem)
            return self._bodies.body_group(owners, key, depsgraph, cube_edge=edge)
        for problem in layout.problems:
            warn(problem)
        ordinary = Group(lambda matrices: [])
        if layout.is_ordinary.any():
            ordinary = self._bodies.body_group(owners, key, depsgraph, layout.is_ordinary)
        reveal = read_style(owners).reveal
        make_one = self._voxel_object_maker(owners, key, depsgraph, name)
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
        properties = self._context.properties(names, name, owners, depsgraph)
        return Group(make, is_volatile=True, properties=properties)

    def free_group(self, owners: Owners, key: Key, depsgraph: Any) -> Group:
        name, ordinal = self._context.unique_name(owners)
        b_object = owners.b_object
        count = len(b_object.data.attributes["position"].data)
        check_instances([(count, name)])
        b_slots = [b_slot.material for b_slot in b_object.material_slots] or [None]
        styler, sets = self._styler(name, depsgraph), [*free_points(b_object.data, len(b_slots))]
        worlds = [styler.in_slot(one_voxel(), b_slots, points.slot) for points in sets]
        size = read_style(owners).voxel_size
        make_one = self._voxel_object_maker(owners, key, depsgraph, name)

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

        properties = self._context.properties(styler.property_names, name, owners, depsgraph)
        return Group(make, properties=properties)

    def _styler(self, name: str, depsgraph: Any) -> voxel_objects.Styler:
        return voxel_objects.Styler(
            lambda b_material: self._context.shader(b_material, read_material),
            lambda message: self._context.warnings.append(f'"{name}": {message}'),
            depsgraph.view_layer_eval.material_override,
            self._made_materials,
            self._context.converts,
            self._context.layer.names_materials
            and depsgraph.mode == "RENDER"
            and not self._context.converts,
        )

    def _voxel_object_maker(
        self, owners: Owners, key: Key, depsgraph: Any, name: str
    ) -> Callable[..., VoxelObject]:
        b_object = owners.b_object
        b_override, b_slots = depsgraph.view_layer_eval.material_override, b_object.material_slots
        b_materials = [b_override] if b_override else [b_slot.material for b_slot in b_slots]
        return partial(
            VoxelObject,
            name=name,
            object_index=b_object.pass_index,
            owners=frozenset(key[:2]),
            visibility=self._context.layer.visibility(owners),
            compositing=self._context.layer.compositing(owners, b_materials),
            shape=read_style(owners).shape,
            blur=blur_of(owners.b_originals),
        )
