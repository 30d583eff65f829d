# mypy: disable-error-code="valid-type"
"""The settings of an object, `object.voxlume`."""

from typing import Any

import bpy
from bpy.props import BoolProperty, FloatProperty, FloatVectorProperty, IntProperty, PointerProperty

from vox_backend.volumes.fields import Smoke
from vox_backend.worlds.snow import DEPTH_LIMIT

from .choice import choice
from .retag import retag
from .scene import SHAPES

INHERITED_SETTINGS = "voxelize", "voxel_size", "shape", "grid", "step", "motion", "solid", "points"
"""The settings that, like Reveal and Shatter, pass to children that have not set them."""
STYLE_SETTINGS = (
    *INHERITED_SETTINGS,
    *("reveal", "reveal_order", "reveal_reverse", "reveal_point", "reveal_style"),
    *("shatter", "shatter_drop", "shatter_burst"),
)


def _smoke(kind: Any, field: str, name: str, description: str, **limits: Any) -> Any:
    default = getattr(Smoke, field)
    return kind(name=name, description=description, default=default, update=retag, **limits)


class VoxlumeSmokeSettings(bpy.types.PropertyGroup):
    enabled: BoolProperty(
        name="Noise Smoke",
        description="Give the volume shader a density of noise, within the mesh's bounds",
        options=set(),
        update=retag,
    )
    resolution: _smoke(
        IntProperty,
        "resolution",
        "Resolution",
        "Voxels along the longest side",
        min=1,
        max=2048,
        soft_max=512,
    )
    scale: _smoke(
        FloatProperty, "scale", "Scale", "Billows along the longest side", min=0, max=1000
    )
    threshold: _smoke(
        FloatProperty,
        "threshold",
        "Threshold",
        "Noise below this is clear air",
        min=-2,
        max=2,
        step=1,
    )
    seed: _smoke(IntProperty, "seed", "Seed", "Chooses the shape", min=0)
    octaves: _smoke(IntProperty, "octaves", "Octaves", "Layers of ever finer noise", min=1, max=12)
    persistence: _smoke(
        FloatProperty,
        "persistence",
        "Persistence",
        "The strength of each layer against the last",
        min=0,
        max=1,
    )
    falloff: _smoke(
        FloatProperty,
        "falloff",
        "Falloff",
        "Thickens the middle and clears the walls",
        min=0,
        max=4,
        step=1,
    )
    offset: _smoke(
        FloatVectorProperty,
        "offset",
        "Offset",
        "Moves the noise. Key it to make the smoke drift",
        subtype="XYZ",
        min=-1e4,
        max=1e4,
    )


class VoxlumeObjectSettings(bpy.types.PropertyGroup):
    voxelize: BoolProperty(
        name="Voxelize",
        description="Show the object as voxels. Otherwise it stays an ordinary mesh among them",
        default=True,
        update=retag,
    )
    voxel_size: FloatProperty(
        name="Voxel Size",
        description="Edge length of this object's voxels. At 0, they have the scene's",
        min=0,
        soft_max=1,
        step=0.1,
        precision=4,
        unit="LENGTH",
        update=retag,
    )
    shape: choice(
        "Shape",
        "The solid in each of this object's voxels",
        ("SCENE", "Scene", "The scene's shape", 0),
        *((*texts, number + 1) for *texts, number in SHAPES),
        update=retag,
    )
    reveal: FloatProperty(
        name="Reveal",
        description="The share of the voxels that are shown. Key it to build up or dissolve",
        default=1,
        min=0,
        max=1,
        subtype="FACTOR",
        update=retag,
    )
    reveal_order: choice(
        "Order",
        "Which voxels appear first",
        ("Z", "Along Z", "From the object's bottom to its top", 0),
        ("X", "Along X", "Along the object's X axis", 1),
        ("Y", "Along Y", "Along the object's Y axis", 2),
        ("POINT", "From a Point", "Outward from a point", 3),
        ("RANDOM", "Random", "Scattered all over", 4),
        update=retag,
    )
    reveal_reverse: BoolProperty(
        name="Reverse", description="Begin at the other end", options=set(), update=retag
    )
    reveal_point: FloatVectorProperty(
        name="Point",
        description="Where it begins, in the object's own space",
        subtype="TRANSLATION",
        min=-1e9,
        max=1e9,
        update=retag,
    )
    reveal_style: choice(
        "Style",
        "How each voxel arrives",
        ("POP", "Pop", "It is there at once", 0),
        ("DROP", "Drop", "It falls into place", 1),
        ("GROW", "Grow", "It swells from a point", 2),
        update=retag,
    )
    shatter: FloatProperty(
        name="Shatter",
        description="Whole at 0, and a heap of voxels on the floor at 1. Key it to burst",
        min=0,
        max=1,
        subtype="FACTOR",
        update=retag,
    )
    shatter_burst: FloatProperty(
        name="Burst",
        description="How hard the voxels are thrown. At 0, the model crumbles where it stands",
        default=1,
        min=0,
        max=1,
        subtype="FACTOR",
        update=retag,
    )
    shatter_drop: FloatProperty(
        name="Floor Below",
        description="How far the floor is below the model's lowest point",
        min=0,
        max=1e9,
        soft_max=10,
        unit="LENGTH",
        update=retag,
    )
    points: choice(
        "Points",
        "What the points of a point cloud, or of a mesh without faces, are",
        ("BALLS", "Balls", "A point cloud's are balls, as in Cycles, and a mesh's are unseen", 0),
        ("VOXELS", "Voxels", "Each is a voxel, with the attributes Color, size and rotation", 1),
        update=retag,
    )
    motion: choice(
        "Motion",
        "Where the object's voxels are kept. This affects speed, never the picture",
        ("AUTO", "Automatic", "Detect whether it moves", 0),
        ("STATIC", "Static", "With the static scene, which is rebuilt if the object changes", 1),
        ("DYNAMIC", "Dynamic", "Over the static scene, where changes are cheap", 2),
    )
    solid: BoolProperty(
        name="Solid",
        description="Fill the inside with voxels. Small holes in the mesh are tolerated",
        options=set(),
        update=retag,
    )
    grid: choice(
        "Grid",
        "The grid that the object's voxels lie on",
        ("AUTO", "Auto", "Its own if it moves and the scene's voxels move with objects", 2),
        ("WORLD", "World", "The scene's grid: the object is voxelized again when it moves", 0),
        ("OBJECT", "Object", "Its own: voxels move and turn with it, and instances share them", 1),
        default="AUTO",
        update=retag,
    )
    step: IntProperty(
        name="Step",
        description='Frames for which each pose is held. 2 is "on twos"',
        default=1,
        min=1,
        soft_max=6,
        max=1000,
        options=set(),
        update=retag,
    )
    snow: FloatProperty(
        name="Snow",
        description="The depth of snow on a voxel object, in voxels",
        min=0,
        max=DEPTH_LIMIT,
        update=retag,
    )
    smoke: PointerProperty(type=VoxlumeSmokeSettings)
    volume_filter: choice(
        "Volume",
        "How the voxels of a volume look",
        ("SMOOTH", "Smooth", "Blended with their neighbours, as in Cycles", 0),
        ("CRISP", "Crisp", "Each is a cube of even density", 1),
        update=retag,
    )
    volume_resolution: IntProperty(
        name="Volume Resolution",
        description="Voxels along the longest side of a mesh that a volume shader fills",
        default=64,
        min=1,
        max=512,
        options=set(),
        update=retag,
    )
    baked_color: PointerProperty(type=bpy.types.Image, options={"HIDDEN"})
    baked_emission: PointerProperty(type=bpy.types.Image, options={"HIDDEN"})
