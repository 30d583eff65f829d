# mypy: disable-error-code="valid-type"
"""Convert to Mesh."""

from collections.abc import Callable
from typing import Any

import numpy as np
from bpy.props import BoolProperty, EnumProperty
from mathutils import Matrix

from vox_backend.base.geometry import transformed
from vox_backend.base.progress import warn
from vox_backend.formats.asset import VoxelAsset
from vox_backend.formats.block_mesh import BlockMesh

from ..exchange import rig, to_mesh
from ..timeline import timeline
from ..worlds.objects import select_only
from .mixins import FromSelection
from .task import Task


class VOXLUME_OT_to_mesh(FromSelection, Task):
    """Make an ordinary mesh of the selected objects' voxels. They are hidden, not removed"""

    bl_idname = "voxlume.to_mesh"
    bl_label = "Convert to Mesh"

    # Blender would pass these on to the next conversion, whichever button starts it.
    kind: EnumProperty(
        name="As",
        items=(
            ("FACES", "Faces", "The faces that can be seen, merged where they look alike", 0),
            ("POINTS", "Points", "A point for each voxel, with Color, size and material", 1),
        ),
        options={"ANIMATABLE", "SKIP_SAVE"},
    )
    colors: EnumProperty(
        name="Colors",
        items=(
            ("ATTRIBUTE", "Attribute", "In a colour attribute. Faces of one colour are merged", 0),
            ("TEXTURE", "Texture", "In one small image, for a game engine. Far fewer faces", 1),
        ),
        options={"ANIMATABLE", "SKIP_SAVE"},
    )
    keep_rig: BoolProperty(
        name="Keep Rig",
        description="Keep the armature and its animations, with each voxel rigid on one bone",
        options={"ANIMATABLE", "SKIP_SAVE"},
    )

    def invoke(self, context: Any, _event: Any) -> set[str]:
        if not self.properties.is_property_set("keep_rig"):
            self.keep_rig = any(b.find_armature() for b in context.selected_objects)
        return self.execute(context)

    def prepare(self, context: Any) -> Callable[[], Any]:
        self._b_armature = rig.shared_armature(context.selected_objects) if self.keep_rig else None
        with timeline.at_rest(context, self._b_armature):
            make = self.flattening(context, b_armature=self._b_armature)
            self._skin = None
            if self._b_armature:
                depsgraph = context.evaluated_depsgraph_get()
                self._skin = rig.Skin(depsgraph, self._b_sources, self._b_armature)
        skin, name, to_world = self._skin, self.source_name, self._matrix @ self.placing
        has_faces, has_texture = self.kind == "FACES", self.colors == "TEXTURE"
        wants_rig = self.keep_rig
        scene, limit = self.shots.scenes[0], self.shots.settings.memory_limit_mb
        keeps_voxels = has_faces and not (self.voxel_size or skin or self.shots.has_meshes)
        if keeps_voxels and all(item.world.blocks for item in scene.voxel_objects):
            worlds = [
                (item.world, self.to_local @ item.shown_matrices) for item in scene.voxel_objects
            ]
            for message in dict.fromkeys(self.shots.warnings):
                self.report({"WARNING"}, message)
            return lambda: (BlockMesh.of(worlds, f'"{name}"', limit), None)

        def work() -> tuple[Any, np.ndarray | None]:
            asset = make()
            bones = _bones_of(asset, skin, to_world, name) if skin else None
            if wants_rig and not skin:
                warn(f'"{name}" has no armature, so the result has no rig')
            if has_faces:
                faces = to_mesh.Faces.of(asset, has_texture=has_texture, bones=bones)
                return faces, faces.bones
            if has_texture:
                warn("Points have no texture, so their colours are in an attribute")
            return asset, bones

        return work

    def finish(self, context: Any, result: Any) -> None:
        (model, bones), name = result, f"{self.source_name} Mesh"
        makers: Any = {VoxelAsset: to_mesh.point_mesh, BlockMesh: to_mesh.block_mesh}
        b_mesh = makers.get(type(model), to_mesh.face_mesh)(name, model)
        b_mesh.transform(Matrix(self.placing.tolist()))
        if np.linalg.det(self.placing) < 0:
            b_mesh.flip_normals()
        b_object = self.replace_selection(context, b_mesh)
        if self.kind == "POINTS":
            b_object.voxlume.points = "VOXELS"
        if self._skin:
            rig.bind(b_object, self._b_armature, self._skin.bone_names, bones)
            for message in rig.follow_keys(b_object, self._b_sources):
                self.report({"WARNING"}, message)
            select_only(context, self._b_armature, b_object)  # Ready to export the selection.


def _bones_of(asset: VoxelAsset, skin: rig.Skin, to_world: np.ndarray, name: str) -> np.ndarray:
    bones = skin.bones_at(transformed(to_world @ asset.leaves.grid.to_world, asset.cells + 0.5))
    if loose := np.count_nonzero(bones == rig.NO_BONE):
        warn(f'"{name}": {loose:,} of {len(bones):,} voxels have no weights, and follow no bone')
    return bones


CLASSES = (VOXLUME_OT_to_mesh,)
