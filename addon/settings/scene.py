# mypy: disable-error-code="valid-type"
"""The settings of a scene, `scene.voxlume`."""

from typing import Any

import bpy
from bpy.props import (
    BoolProperty,
    FloatProperty,
    FloatVectorProperty,
    IntProperty,
    PointerProperty,
)

from vox_backend.bodies.palette import PALETTE_LIMIT
from vox_backend.description.settings import (
    DEFAULT_CACHE_MB,
    DEFAULT_MEMORY_LIMIT_MB,
)

from .choice import choice
from .retag import has_fit_frame, use_fit_frame

ENGINE_ID = "VOXLUME"
FORMAT_VERSION = 3
SHAPES = (
    ("CUBE", "Cube", "Plain cubes", 0),
    ("ROUNDED", "Rounded", "Cubes with rounded edges", 1),
    ("SPHERE", "Sphere", "Beads", 2),
    ("CYLINDER", "Cylinder", "Upright pegs", 3),
    ("BRICK", "Brick", "Toy bricks, with a stud on each open top", 4),
)


def _share(name: str, description: str, most: float = 1) -> Any:
    return FloatProperty(name=name, description=description, min=0, max=most, subtype="FACTOR")


class VoxlumeSceneSettings(bpy.types.PropertyGroup):
    """The scene's render settings.

    None has an `update`: with one, a script that sets it would outdate the simulation caches.
    """

    format_version: IntProperty(default=1, options={"HIDDEN"})
    fit: choice(
        "Fit",
        "What the voxel size is fitted to, while Voxel Size is 0",
        (
            "CAMERA",
            "Camera",
            "Size voxels for the subject that the camera sees, and let distant scenery be "
            "coarser. Without a camera, fit the scene",
            0,
        ),
        ("SCENE", "Scene", "Size voxels for the scene's longest side", 1),
    )
    voxels_across: IntProperty(
        name="Voxels Across",
        description="Voxels across the width of the frame, at the subject",
        default=128,
        min=1,
        soft_min=16,
        soft_max=1024,
        max=1 << 16,
        options=set(),
    )
    voxel_size: FloatProperty(
        name="Voxel Size",
        description="Edge length of a voxel. At 0, it is fitted to the camera or the scene",
        min=0,
        soft_max=1,
        step=0.1,
        precision=4,
        unit="LENGTH",
        options=set(),
    )
    resolution: IntProperty(
        name="Resolution",
        description="Voxels along the longest side, while Voxel Size is 0: of what is exported or "
        "converted, and in renders of the scene, if Fit is Scene",
        default=128,
        min=1,
        soft_min=16,
        soft_max=2048,
        max=1 << 20,
        options=set(),
    )
    fit_frame: IntProperty(
        name="Fit at Frame",
        description="The one frame that decides the voxel size of the whole film",
        default=1,
        options=set(),
    )
    use_fit_frame: BoolProperty(
        name="Fit at Frame",
        description="Let one frame decide the voxel size. Otherwise each cut gets the size that "
        "suits all of its frames",
        options=set(),
        get=has_fit_frame,
        set=use_fit_frame,
    )
    attach: BoolProperty(
        name="Voxels Move with Objects",
        description="What moves keeps its voxels. Off, it is voxelized anew in each frame, like a "
        "sprite on a screen",
        default=True,
        options=set(),
    )
    shape: choice("Shape", "The solid in each voxel, for every kind of ray", *SHAPES)
    gap: _share("Gap", "The share of a voxel's width that is left empty round its shape", 0.9)
    edges: _share("Edges", "Dark lines along the edges of each voxel")
    color_variation: _share("Variation", "A random tint for each voxel, which moves with it")
    gloss: choice(
        "Gloss",
        "What highlights and reflections follow",
        ("MESH", "Mesh", "The mesh's normals, so that metal keeps its highlights", 0),
        ("FACES", "Faces", "Each face of a voxel is a mirror of its own", 1),
    )
    coverage: choice(
        "Coverage",
        "Which cells a surface fills",
        ("CONSERVATIVE", "Conservative", "Every cell that the surface passes through", 0),
        ("THIN", "Thin", "The fewest cells that leave no gaps; very fine parts may vanish", 1),
    )
    keep_proportions: BoolProperty(
        name="Keep Proportions",
        description="Models have their true size, and twigs, wires and crumbs fill their voxels "
        "only in part. Off, every surface fills its cells by Coverage",
        default=True,
        options=set(),
    )
    structure: choice(
        "Structure",
        "How voxels are stored for tracing",
        ("OCTREE", "Octree", "A sparse octree that rebuilds only what has moved", 0),
        ("DAG", "DAG", "Stores equal parts once: far finer voxels in the same memory", 1),
        ("BRICKMAP", "Brickmap", "Small bricks with compressed colours, loaded as rays ask", 2),
    )
    lighting: choice(
        "Lighting",
        "How light is computed",
        (
            "AUTO",
            "Automatic",
            "Path tracing that spends its samples where the denoiser needs them",
            5,
        ),
        ("PATH", "Path Tracing", "Exact global illumination, with every sample in every pixel", 0),
        (
            "CACHED",
            "Cached",
            "Global illumination with soft light kept on voxel faces: clean far sooner",
            3,
        ),
        ("DIRECT", "Direct", "Soft shadows and ambient occlusion; quick, for previews", 1),
        ("FLAT", "Flat", "The base colour, without light", 2),
        ("GRAPHIC", "Graphic", "Exact colours with shaded sides, without lamps or noise", 4),
        default="AUTO",
    )
    surface: choice(
        "Surface",
        "How voxels are shaded",
        ("CUBES", "Voxels", "Each voxel is shaded as its shape is", 0),
        ("SMOOTH", "Smooth", "Each plain cube has the normal of the mesh", 1),
        ("MESH", "Mesh", "The camera sees the triangles; shadows and bounces see voxels", 2),
    )
    level_of_detail: choice(
        "Level of Detail",
        "Lets rays stop at groups of voxels that are too small to tell apart",
        ("OFF", "Off", "Every ray sees every voxel", 0),
        ("PIXEL", "Pixel", "The camera sees groups of voxels that are at most a pixel wide", 1),
        ("COARSE", "Coarse Bounces", "Diffuse and occlusion rays also see coarser groups", 2),
    )
    debug_view: choice(
        "Debug View",
        "Shows what camera rays do, in place of the picture",
        ("NONE", "None", "The rendered picture", 0),
        ("NORMALS", "Normals", "The shading normal as a colour", 1),
        ("LEVEL", "Tree Level", "The level at which rays stop, from blue for voxels to red", 2),
        ("STEPS", "Steps", "Steps through the tree, from blue for none to red for 96", 3),
    )
    palette: choice(
        "Limit Colors",
        "Limits the base colours of all surfaces",
        ("OFF", "Off", "Any colour", 0),
        ("COUNT", "Count", "The few colours that stand best for the scene's own", 1),
        ("IMAGE", "Image", "The nearest colour that an image has", 2),
    )
    palette_size: IntProperty(
        name="Colors",
        description="The number of base colours",
        default=16,
        min=1,
        max=PALETTE_LIMIT,
        options=set(),
    )
    palette_image: PointerProperty(
        name="Image", description="Its opaque pixels are the palette", type=bpy.types.Image
    )
    palette_pixels: BoolProperty(
        name="Pixel Art",
        description="Every pixel is one of the palette's colours, and none is blended",
        options=set(),
    )
    dither: _share("Dither", "Mixes the palette's colours in a pattern, for those that it lacks")
    outline: IntProperty(
        name="Outline",
        description="The width of a line round objects",
        min=0,
        max=16,
        subtype="PIXEL",
    )
    outline_color: FloatVectorProperty(
        name="Outline Color", description="The line's colour", subtype="COLOR", min=0, max=1
    )
    ao_distance: FloatProperty(
        name="AO Distance",
        description="The distance at which a surface occludes a third as much as from close by. "
        "At 0, it occludes fully from any distance",
        default=1,
        min=0,
        unit="LENGTH",
    )
    samples: IntProperty(
        name="Render Samples",
        description="Samples for each pixel of a final render. Automatic lighting gets as clean "
        "with fewer",
        default=32,
        min=1,
        max=1 << 24,
        soft_max=4096,
    )
    preview_samples: IntProperty(
        name="Viewport Samples",
        description="Samples for each pixel of the viewport. At 0, it never stops refining",
        default=32,
        min=0,
        max=1 << 24,
        soft_max=4096,
    )
    noise_threshold: FloatProperty(
        name="Noise Threshold",
        description="A pixel takes no more samples once its noise is below this; 0.01 is hard to "
        "see. At 0, the lighting decides",
        min=0,
        max=1,
        soft_max=0.1,
        step=0.1,
        precision=4,
    )
    max_bounces: IntProperty(
        name="Max Bounces",
        description="How often light may bounce. At 0, there is direct light only",
        default=8,
        min=0,
        max=1024,
        soft_max=32,
    )
    clamp_indirect: FloatProperty(
        name="Clamp Indirect",
        description="Limits the brightness of bounced light in a sample, to avoid fireflies at "
        "the cost of some light. At 0, there is no limit",
        default=10,
        min=0,
    )
    seed: IntProperty(
        name="Seed",
        description="Chooses the pattern of the noise",
        min=0,
    )
    denoise: BoolProperty(
        name="Denoise",
        description="Remove noise with Open Image Denoise, once all samples are done",
        default=True,
    )
    device: choice(
        "Device",
        "Where to voxelize and render",
        ("AUTO", "Automatic", "An NVIDIA GPU if one works, otherwise the CPU. See Preferences", 0),
        ("CPU", "CPU", "Always the CPU", 1),
    )
    memory_limit_mb: IntProperty(
        name="Memory Limit (MB)",
        description="A build that would need more than this is refused before it starts",
        default=DEFAULT_MEMORY_LIMIT_MB,
        min=1,
        options=set(),
    )
    cache_mb: IntProperty(
        name="Brick Cache (MB)",
        description="Memory for the loaded parts of voxel objects and brickmaps. With less, "
        "rendering takes longer, and gives the same picture",
        default=DEFAULT_CACHE_MB,
        min=1,
        max=2560,
        options=set(),
    )
