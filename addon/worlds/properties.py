# mypy: disable-error-code="valid-type"
"""What a voxel object stores in a .blend file, and the brush, which is not stored.

The data lies on the mesh, so duplicates share or copy their voxels as they do their geometry. The
rules of ../settings for stored settings hold here too.
"""

from typing import Any

import bpy
from bpy.props import (
    BoolProperty,
    BoolVectorProperty,
    CollectionProperty,
    EnumProperty,
    FloatProperty,
    FloatVectorProperty,
    IntProperty,
    IntVectorProperty,
    PointerProperty,
    StringProperty,
)

from vox_backend.formats.minecraft import saves
from vox_backend.worlds.edits import RADIUS_LIMIT
from vox_backend.worlds.terrain import HEIGHT_LIMIT, WIDTH_LIMIT, Landscape

from ..blender import lifetime, versions
from ..settings.retag import reshape, retag
from .palette import VoxlumeSwatch

WORLD_VERSION = 3
"""The version of these settings, the edits' data, the stand-in's attributes and the terrain."""
MODES = (
    ("ADD", "Add", "Fill empty cells", 0),
    ("ERASE", "Erase", "Remove voxels", 1),
    ("PAINT", "Paint", "Colour the voxels that are there", 2),
)
SHAPES = (("SPHERE", "Sphere", "A round brush", 0), ("BOX", "Box", "A cubic brush", 1))


def terrain_properties(defaults: Landscape, **more: Any) -> dict[str, Any]:
    """Returns a Blender property for each field of `Landscape`, by the field's name."""

    def make(kind: Any, field: str, name: str, text: str, **limits: Any) -> Any:
        default = getattr(defaults, field)
        return kind(name=name, description=text, default=default, options=set(), **limits, **more)

    share = {"min": 0, "max": 1, "subtype": "FACTOR"}
    rows = (
        (IntProperty, "seed", "Seed", "Chooses the landscape", {"min": 0}),
        (
            IntProperty,
            "width",
            "Width",
            "In voxels",
            {"min": 16, "max": WIDTH_LIMIT, "soft_max": 8192},
        ),
        (IntProperty, "height", "Height", "In voxels", {"min": 16, "max": HEIGHT_LIMIT}),
        (
            FloatProperty,
            "scale",
            "Scale",
            "Voxels from one mountain to the next",
            {"min": 16, "max": 1e5},
        ),
        (
            FloatProperty,
            "water",
            "Water",
            "The level of the lakes, as a share of the height",
            share,
        ),
        (FloatProperty, "overhangs", "Overhangs", "How far cliffs lean out", share),
        (FloatProperty, "caves", "Caves", "How wide the tunnels are", share),
        (FloatProperty, "trees", "Trees", "How much of the lowland is wooded", share),
    )
    return {row[1]: make(*row[:4], **row[4]) for row in rows}


def radius_property(**more: Any) -> Any:
    return IntProperty(
        name="Radius",
        description="How far a save is shown from its centre, in blocks",
        default=saves.DEFAULT_RADIUS,
        min=1,
        max=saves.RADIUS_LIMIT,
        options=set(),
        **more,
    )


def brush_properties() -> dict[str, Any]:
    return {
        "shape": EnumProperty(name="Shape", items=SHAPES),
        "radius": IntProperty(
            name="Radius",
            description="In voxels, round the one in the middle",
            default=8,
            min=0,
            max=RADIUS_LIMIT,
            soft_max=64,
        ),
        "color": FloatVectorProperty(
            name="Color", subtype="COLOR", default=(0.8, 0.2, 0.08), min=0, max=1
        ),
        "stroke": EnumProperty(
            name="Stroke",
            items=(
                ("FREE", "Free", "Draw wherever the mouse goes", 0),
                ("LINE", "Line", "Drag a straight line", 1),
                ("BOX", "Box", "Drag a box. The mouse wheel sets its height", 2),
                (
                    "FILL",
                    "Fill",
                    "Paint or erase all joined voxels of one colour, or add a layer to their face",
                    3,
                ),
            ),
        ),
        "mirror": BoolVectorProperty(
            name="Mirror",
            description="Do the same across the object's origin, along this axis",
            subtype="XYZ",
        ),
    }


class VoxlumeEdit(bpy.types.PropertyGroup):
    """A stroke, a bundle of strokes, or a stamp. Its `name` is a hash of the rest."""

    mode: EnumProperty(items=MODES)
    shape: EnumProperty(items=(*SHAPES, ("STAMP", "Stamp", "", 2), ("DABS", "Dabs", "", 3)))
    radius: IntProperty()
    color: IntProperty()
    """sRGB, red in the lowest byte."""
    rank: IntProperty(min=0, max=8)
    """A bundle holds 16 to this power of strokes."""
    has_finishes: BoolProperty()
    """Whether a stamp keeps its surface parameters. If not, it is matte, as before version 3."""
    data: StringProperty()
    """Base64: of little-endian int32 cells for a stroke, of a `Dabs.table` for a bundle, and of a
    .vxlm file for a stamp."""


class VoxlumePack(bpy.types.PropertyGroup):
    """A resource pack, a mod or the game's jar. Its path is kept as a part's is."""

    filepath: StringProperty(subtype="FILE_PATH", options=versions.RELATIVE_PATH_OPTIONS)
    file: PointerProperty(type=bpy.types.Sound, options={"HIDDEN"})
    tracked_path: StringProperty(options={"HIDDEN"})
    other_paths: StringProperty(options={"HIDDEN"})


class VoxlumePart(bpy.types.PropertyGroup):
    version: IntProperty(default=1, options={"HIDDEN"})
    source: EnumProperty(
        name="Source",
        items=(
            ("NONE", "None", "An ordinary mesh", 0),
            ("TERRAIN", "Terrain", "Generated as it is seen", 1),
            ("FILE", "File", "Read from a .vxlm file as it is seen", 2),
            ("PACKED", "Packed", "Stored in the .blend file", 3),
            ("MINECRAFT", "Minecraft", "Read from a Minecraft save or schematic", 4),
        ),
        options=set(),
        update=retag,
    )
    filepath: StringProperty(
        name="File", subtype="FILE_PATH", options=versions.RELATIVE_PATH_OPTIONS, update=reshape
    )
    file: PointerProperty(type=bpy.types.Sound, options={"HIDDEN"})
    tracked_path: StringProperty(options={"HIDDEN"})
    """The hidden Sound that tracks the file, and the path that it was made for. See paths.py."""
    other_paths: StringProperty(options={"HIDDEN"})
    """Where else to look for one of Minecraft's files, a line each. See minecraft.py."""
    dimension: StringProperty(default=saves.Area.dimension, options={"HIDDEN"})
    centre: IntVectorProperty(options={"HIDDEN"})
    """The block of a save that is on the origin. The cells of its edits count from near there."""
    radius: radius_property(update=reshape)
    packs: CollectionProperty(type=VoxlumePack, options={"HIDDEN"})
    """The topmost first."""
    identity: StringProperty(options={"HIDDEN"})
    """The file's digest, in hexadecimal, from when the edits were made on it."""
    blends: StringProperty(options={"HIDDEN"})
    """For each .blend that the part was saved in, hashes of that path and of the world's path."""
    packed: StringProperty(options={"HIDDEN"})
    """Base64 of a .vxlm file."""
    packed_hash: StringProperty(options={"HIDDEN"})
    voxel_size: FloatProperty(
        name="Voxel Size",
        default=1,
        min=1e-9,
        max=1e9,
        precision=4,
        unit="LENGTH",
        options=set(),
        update=reshape,
    )
    origin: FloatVectorProperty(options={"HIDDEN"})
    """The origin of a file's grid, so that the edits stay in place while the file is missing."""
    edits: CollectionProperty(type=VoxlumeEdit, options={"HIDDEN"})
    selection: StringProperty(options={"HIDDEN"})
    """Base64 of a .vxlm file of the selected cells, or nothing."""
    token: IntProperty(options={"HIDDEN"})
    """The mark on the part's faces, which changes with its voxels. Version 1 has 0: no marks."""
    matrix: FloatVectorProperty(
        size=16, default=[float(at % 5 == 0) for at in range(16)], options={"HIDDEN"}
    )
    face_count: IntProperty(options={"HIDDEN"})
    area: FloatProperty(options={"HIDDEN"})
    is_exact: BoolProperty(options={"HIDDEN"})
    """These four describe the faces as they were made. The matrix is row-major, grid to mesh."""
    is_ahead: BoolProperty(options={"HIDDEN"})
    """Whether bursts.py has put off rebuilding the part's faces."""
    has_floor: BoolProperty(options={"HIDDEN"})
    """Whether the part began empty, so the brush also builds on the ground round its origin."""
    __annotations__.update(terrain_properties(Landscape(), update=reshape))


class VoxlumeWorldSettings(bpy.types.PropertyGroup):
    """The first part, and the others."""

    parts: CollectionProperty(type=VoxlumePart, options={"HIDDEN"})
    had_own_faces: BoolProperty(options={"HIDDEN"})
    """Ordinary faces were joined to it, so a material that no face has may be theirs."""
    __annotations__.update(VoxlumePart.__annotations__)


class VoxlumeBrush(bpy.types.PropertyGroup):
    mode: EnumProperty(
        name="Mode", items=(*MODES, ("PICK", "Pick", "Take the brush's colour from a voxel", 3))
    )
    select_by: EnumProperty(
        name="Select",
        items=(
            ("BOX", "Box", "Drag a rectangle. Shift adds, and Ctrl takes away", 0),
            ("COLOR", "Color", "Click a voxel, for all that look like it", 1),
            ("PART", "Part", "Click a voxel, for all that are joined to it", 2),
            ("FACE", "Push/Pull", "Drag a flat face of one colour out or in", 3),
        ),
    )
    fitted_radius: IntProperty(default=-1, options={"HIDDEN"})
    """While the radius equals this, the user has not chosen it, and it follows the model."""
    __annotations__.update(brush_properties())


CLASSES = (VoxlumeSwatch, VoxlumeEdit, VoxlumePack, VoxlumePart, VoxlumeWorldSettings, VoxlumeBrush)


def attach() -> None:
    for owner, name, group in (
        (bpy.types.Mesh, "voxlume", VoxlumeWorldSettings),
        (bpy.types.WindowManager, "voxlume_brush", VoxlumeBrush),
        (bpy.types.Material, "voxlume", VoxlumeSwatch),
    ):
        lifetime.add_property(owner, name, PointerProperty(type=group))
