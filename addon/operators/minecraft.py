# mypy: disable-error-code="valid-type"
"""The operators that open and write Minecraft's files, and that choose the packs for its blocks."""

from collections.abc import Callable
from typing import Any, ClassVar

import bpy
from bpy.props import (
    BoolProperty,
    EnumProperty,
    FloatProperty,
    IntProperty,
    IntVectorProperty,
    StringProperty,
)

from vox_backend.base.errors import VoxlumeError
from vox_backend.base.files import reading
from vox_backend.base.progress import warn
from vox_backend.formats.asset import check_filled
from vox_backend.formats.minecraft import exporting, opening
from vox_backend.formats.minecraft.library import library_of
from vox_backend.formats.minecraft.nbt import UNPACKED_LIMIT
from vox_backend.formats.minecraft.packs import PackFile, Packs, find_game_jar
from vox_backend.formats.minecraft.saves import Area, is_save
from vox_backend.shot.fit import finest_voxel_size
from vox_backend.worlds.stand_in import stand_in

from ..worlds import minecraft, objects
from ..worlds.materials import Shelf
from ..worlds.parts import parts_of
from ..worlds.paths import check_unread
from ..worlds.properties import radius_property
from .files import Drop, Export, Import
from .mixins import OnVoxelObject, WithFile, patterns
from .task import Task

_SUFFIXES = (*opening.SUFFIXES, *opening.REFUSED_SUFFIXES)


def _game_jar() -> tuple[PackFile, ...]:
    return (PackFile.at(jar),) if (jar := find_game_jar()) else ()


class VOXLUME_OT_import_minecraft(Import, Task):
    """Add a Minecraft save (its level.dat), a region file or a schematic as a voxel object"""

    bl_idname = "voxlume.import_minecraft"
    bl_label = "Import Minecraft"

    filter_glob: patterns(*_SUFFIXES)
    voxel_size: FloatProperty(
        name="Block Size", default=1, min=1e-6, max=1e6, precision=3, unit="LENGTH"
    )
    use_game_jar: BoolProperty(
        name="Game's Textures",
        description="Use the game's models and textures, if it is installed in its usual place",
        default=True,
    )
    dimension: StringProperty(
        name="Dimension",
        description="Of a save: overworld, the_nether, the_end, or a mod's, with its namespace",
        default=Area.dimension,
    )
    center: IntVectorProperty(
        name="Center",
        description="The x and z in a save that go to the 3D cursor. Unless set, its spawn point",
        size=2,
        min=-30_000_000,
        max=30_000_000,
        options={"SKIP_SAVE"},
    )
    radius: radius_property()

    def prepare(self, context: Any) -> Callable[[], Any]:
        paths = self.chosen_paths("Choose a level.dat, .mca, .schem, .litematic or .nbt file")
        centre = tuple(self.center) if self.properties.is_property_set("center") else None
        wanted = Area(centre, self.radius, self.dimension)
        size, uses_jar = self.voxel_size, self.use_game_jar

        def work() -> list[Any]:
            results, packs = [], _game_jar() if uses_jar else ()
            for path in map(opening.main_file, paths):
                area, data = opening.first_area(path, wanted), None
                if not opening.has_regions(path):
                    with reading(path) as file:
                        data = file.read(UNPACKED_LIMIT + 1)
                world = opening.cached_world(path, area, size, packs, data)
                problems = [*world.problems]  # Any more are told as they are found.
                results.append((path, area, packs, world, stand_in(world)))
                for problem in problems:
                    warn(problem)
            return results

        return work

    def finish(self, context: Any, result: Any) -> None:
        shelf: Shelf = {}
        b_objects = []
        for path, area, packs, world, shape in result:
            b_mesh = bpy.data.meshes.new(path.parent.name if is_save(path) else path.stem)
            minecraft.use_blocks(b_mesh.voxlume, path, area, packs, world)
            objects.set_stand_in(b_mesh.voxlume, shape, shelf)
            b_objects.append(objects.add_object(context, b_mesh, context.scene.cursor.location))
        objects.select_only(context, *b_objects)


class VOXLUME_FH_minecraft(Drop):
    bl_label = "Minecraft"
    bl_import_operator = "voxlume.import_minecraft"
    bl_file_extensions = ";".join(_SUFFIXES)


class _OnPacks(OnVoxelObject):
    part: IntProperty(
        description="Among the object's parts", min=0, options={"HIDDEN", "SKIP_SAVE"}
    )

    def chosen_part(self, context: Any) -> Any:
        objects.check_editable(b_mesh := context.object.data)
        b_parts = [b for b in parts_of(b_mesh)[self.part :] if b.source == "MINECRAFT"]
        if not b_parts:
            raise VoxlumeError(f'"{context.object.name}" was not imported from Minecraft')
        return b_parts[0]


class VOXLUME_OT_add_resource_pack(_OnPacks, WithFile, Task):
    """Lay the models and textures of a resource pack, a mod or the game's jar over the others"""

    bl_idname = "voxlume.add_resource_pack"
    bl_label = "Add Pack, Mod or Jar"

    filter_glob: patterns(".zip", ".jar", ".mcmeta")

    def prepare(self, context: Any) -> Callable[[], Any]:
        self.chosen_part(context)
        if not self.filepath:
            raise VoxlumeError("Choose a .zip, a .jar, or a pack's folder")
        pack = PackFile.at(self.chosen_path())

        def work() -> PackFile:
            for problem in Packs([pack]).problems:
                raise VoxlumeError(problem)
            return pack

        return work

    def finish(self, context: Any, result: Any) -> None:
        b_packs = self.chosen_part(context).packs
        listed = [minecraft.found_path(b_pack) for b_pack in b_packs]
        if result.path not in listed:
            minecraft.point_at(b_packs.add(), result.path)
        b_packs.move([*listed, result.path].index(result.path), 0)
        objects.redraw_all(context.object.data)


class VOXLUME_OT_remove_resource_pack(_OnPacks, Task):
    """Stop using this pack"""

    bl_idname = "voxlume.remove_resource_pack"
    bl_label = "Remove Pack"
    bl_options: ClassVar = {"UNDO", "INTERNAL"}

    index: IntProperty(description="From the topmost", min=0, options={"HIDDEN", "SKIP_SAVE"})

    def prepare(self, context: Any) -> Callable[[], Any]:
        if self.index >= len(self.chosen_part(context).packs):
            raise VoxlumeError(f'"{context.object.name}" has no such pack')
        return lambda: None

    def finish(self, context: Any, result: Any) -> None:
        self.chosen_part(context).packs.remove(self.index)
        objects.redraw_all(context.object.data)


class VOXLUME_OT_export_minecraft(Export, Task):
    """Save the scene's voxels as blocks: a .schem, or, with a name that ends so, a .litematic"""

    bl_idname = "voxlume.export_minecraft"
    bl_label = "Export Minecraft"
    suffixes = exporting.SUFFIXES
    shown_options = "block_set", "dither"

    filter_glob: patterns(*suffixes)
    block_set: EnumProperty(
        name="Blocks",
        description="The blocks to choose from. What is clear or glows becomes glass or a lamp",
        items=(
            ("ALL", "All", "All of the sets below", 0),
            ("CONCRETE", "Concrete", "16 strong colours", 1),
            ("WOOL", "Wool", "16 soft colours", 2),
            ("TERRACOTTA", "Terracotta", "17 earthy colours", 3),
            ("NATURAL", "Wood and Stone", "Planks, rocks and bricks", 4),
        ),
    )
    dither: FloatProperty(
        name="Dither",
        description="How far two blocks are mixed, to come nearer to a colour between them",
        min=0,
        max=1,
        subtype="FACTOR",
    )

    def prepare(self, context: Any) -> Callable[[], Any]:
        path, shots = self.target_path(context), self.shots(context)
        options = self.block_set, self.dither
        check_unread([path])
        imported = (item for item in shots.scenes[0].voxel_objects if item.world.blocks)
        shots.voxel_size = self.voxel_size or finest_voxel_size(imported) or shots.voxel_size

        def work() -> Any:
            choice = exporting.BlockChoice(*options, library_of(_game_jar()))
            exporting.write_schematic(path, check_filled(next(shots.assets())), choice)
            return path

        return work


CLASSES = (
    VOXLUME_OT_import_minecraft,
    VOXLUME_FH_minecraft,
    VOXLUME_OT_add_resource_pack,
    VOXLUME_OT_remove_resource_pack,
    VOXLUME_OT_export_minecraft,
)
