# mypy: disable-error-code="valid-type"
"""The settings of a scene, `scene.voxlume`, and their conversion for the backend."""

from typing import Any

import bpy
from bpy.props import (
    BoolProperty,
    FloatProperty,
    IntProperty,
    PointerProperty,
)

from vox_backend.bodies.palette import PALETTE_LIMIT
from vox_backend.description.settings import (
    DEFAULT_CACHE_MB,
    DEFAULT_MEMORY_LIMIT_MB,
    VoxelSettings,
)
from vox_backend.render.settings import RenderSettings
from vox_backend.shot.fit import Fit, FitRule

from ..blender.versions import has_settings
from .choice import choice
from .retag import has_fit_frame, use_fit_frame

ENGINE_ID = "VOXLUME"
FORMAT_VERSION = 3
_DAG_SAVING = 16
_CACHED_NOISE = 0.06  # The threshold for one sample.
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
    """None has an `update`: with one, a script that sets it would outdate the simulation caches."""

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
        ("PATH", "Path Tracing", "Exact global illumination", 0),
        (
            "CACHED",
            "Cached",
            "Global illumination with soft light kept on voxel faces: clean far sooner",
            3,
        ),
        ("DIRECT", "Direct", "Soft shadows and ambient occlusion; quick, for previews", 1),
        ("FLAT", "Flat", "The base colour, without light", 2),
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
        "Palette",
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
        description="Samples for each pixel of a final render",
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
        "see. At 0, Cached lighting chooses one, and the others take every sample",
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


def palette_image(b_scene: Any) -> Any | None:
    """Returns the palette image in use. Reading an unset pointer would store it in the scene."""
    settings = b_scene.voxlume
    is_used = settings.palette == "IMAGE" and settings.is_property_set("palette_image")
    return settings.palette_image if is_used else None


def fit_rule(b_scene: Any) -> FitRule:
    settings = b_scene.voxlume
    across = settings.voxels_across if settings.fit == "CAMERA" else None
    return FitRule(
        settings.resolution,
        across,
        settings.voxel_size,
        # A DAG takes far less than the estimate that the fit goes by.
        memory_limit_mb=settings.memory_limit_mb
        * (_DAG_SAVING if settings.structure == "DAG" else 1),
        frame=settings.fit_frame if settings.use_fit_frame else None,
        palette_size=settings.palette_size * (settings.palette == "COUNT"),
        attaches=settings.attach,
    )


def uses_coverage(settings: Any) -> bool:
    """Whether Coverage counts. With the Mesh surface, a ray into glass must find a voxel there."""
    return not settings.keep_proportions and settings.surface != "MESH"


def voxel_settings(b_scene: Any, fit: Fit | None) -> VoxelSettings:
    settings = b_scene.voxlume
    fit = fit or Fit(settings.voxel_size or 1.0)  # Only an empty scene has none.
    return VoxelSettings(
        voxel_size=fit.voxel_size,
        cascades=fit.cascades,
        attaches=settings.attach,
        is_fitted=not settings.voxel_size,
        rests=fit.rests,
        palette=fit.palette,
        keeps_proportions=settings.keep_proportions,
        thin=uses_coverage(settings) and settings.coverage == "THIN",
        memory_limit_mb=settings.memory_limit_mb,
        structure=settings.structure.lower(),
        needs_normals=settings.surface != "CUBES",
        has_mesh_gloss=settings.gloss == "MESH",
        shows_meshes=settings.surface == "MESH" and settings.debug_view == "NONE",
        cache_mb=settings.cache_mb,
        palette_size=settings.palette_size * (settings.palette == "COUNT"),
        shape=settings.shape.lower(),
        gap=settings.gap,
    )


def _cycles_setting(b_scene: Any, name: str, default: Any) -> Any:
    return getattr(b_scene.cycles, name) if has_settings(b_scene) else default


def _volume_bounces(b_scene: Any) -> int:
    """Returns Cycles' limit on volume bounces, or Max Bounces without Cycles."""
    if not hasattr(type(b_scene), "cycles"):
        return int(b_scene.voxlume.max_bounces)
    return int(_cycles_setting(b_scene, "volume_bounces", 0))


def _mist(b_world: Any) -> tuple[float, float, float]:
    if b_world is None:
        return RenderSettings.mist
    b_mist = b_world.mist_settings
    return b_mist.start, b_mist.depth, {"QUADRATIC": 2, "LINEAR": 1}.get(b_mist.falloff, 0.5)


def render_settings(b_scene: Any, samples: int, passes: frozenset[str]) -> RenderSettings:
    settings = b_scene.voxlume
    is_plain = settings.lighting == "FLAT" or settings.debug_view != "NONE"
    return RenderSettings(
        samples=samples,
        noise_threshold=settings.noise_threshold
        or (_CACHED_NOISE / samples**0.5 if settings.lighting == "CACHED" else 0),
        max_bounces=settings.max_bounces,
        seed=settings.seed,
        smooth=settings.surface != "CUBES",
        has_mesh_gloss=settings.gloss == "MESH",
        unlit=settings.lighting == "FLAT",
        ambient=settings.lighting == "DIRECT",
        is_cached=settings.lighting == "CACHED",
        ao_distance=settings.ao_distance,
        detail=settings.level_of_detail.lower(),
        debug_view=settings.debug_view.lower(),
        transparent=b_scene.render.film_transparent,
        clamp_indirect=settings.clamp_indirect,
        denoise=settings.denoise and not is_plain,
        exposure=1.0 if is_plain else _cycles_setting(b_scene, "film_exposure", 1.0),
        passes=passes,
        mist=_mist(b_scene.world),
        volume_bounces=_volume_bounces(b_scene),
        edges=settings.edges,
        color_variation=settings.color_variation,
    )


def device_choice(b_scene: Any) -> tuple[str, int | None]:
    """The arguments of `get_device`."""
    is_fixed = b_scene.render.threads_mode == "FIXED"
    return b_scene.voxlume.device.lower(), b_scene.render.threads if is_fixed else None
