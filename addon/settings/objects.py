# mypy: disable-error-code="valid-type"
"""`object.voxlume`."""

from typing import Any

import bpy
from bpy.props import BoolProperty, FloatProperty, FloatVectorProperty, IntProperty, PointerProperty

from vox_backend.volumes.fields import Smoke
from vox_backend.worlds.snow import DEPTH_LIMIT

from .choice import choice
from .retag import retag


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
        ("WORLD", "World", "The scene's grid: the object is voxelized again when it moves", 0),
        ("OBJECT", "Object", "Its own: voxels move and turn with it, and instances share them", 1),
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
