"""Turns a scene's settings into the backend's."""

from typing import Any

from vox_backend.description.settings import VoxelSettings
from vox_backend.render.settings import RenderSettings
from vox_backend.shot.fit import Fit, FitRule

from ..blender.versions import has_settings

UNLIT = "FLAT", "GRAPHIC"
_DAG_SAVING = 16
_CACHED_NOISE = 0.06  # The threshold for one sample.


def palette_image(b_scene: Any) -> Any | None:
    """Returns the palette image in use. Reading an unset pointer would store it in the scene."""
    settings = b_scene.voxlume
    is_used = settings.palette == "IMAGE" and settings.is_property_set("palette_image")
    return settings.palette_image if is_used else None


def _palette_size(settings: Any) -> int:
    return int(settings.palette_size) if settings.palette == "COUNT" else 0


def fit_rule(b_scene: Any) -> FitRule:
    settings = b_scene.voxlume
    across = settings.voxels_across if settings.fit == "CAMERA" else None
    # A DAG takes far less than the estimate that the fit goes by.
    saving = _DAG_SAVING if settings.structure == "DAG" else 1
    return FitRule(
        settings.resolution,
        across,
        settings.voxel_size,
        memory_limit_mb=settings.memory_limit_mb * saving,
        frame=settings.fit_frame if settings.use_fit_frame else None,
        palette_size=_palette_size(settings),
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
        palette_size=_palette_size(settings),
        dither=settings.dither * (not settings.palette_pixels),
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
    is_unlit, is_debug = settings.lighting in UNLIT, settings.debug_view != "NONE"
    is_plain = is_unlit or is_debug
    return RenderSettings(
        samples=samples,
        noise_threshold=settings.noise_threshold
        or (_CACHED_NOISE / samples**0.5 if settings.lighting == "CACHED" else 0),
        is_adaptive=settings.lighting == "AUTO",
        max_bounces=settings.max_bounces,
        seed=settings.seed,
        smooth=settings.surface != "CUBES",
        has_mesh_gloss=settings.gloss == "MESH",
        unlit=is_unlit,
        has_tones=settings.lighting == "GRAPHIC",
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
        has_hard_pixels=settings.palette_pixels and settings.palette != "OFF" and not is_debug,
        dither=settings.dither,
        outline=settings.outline * (not is_debug),
        outline_color=settings.outline_color[:],
    )


def device_choice(b_scene: Any) -> tuple[str, int | None]:
    """The arguments of `get_device`."""
    is_fixed = b_scene.render.threads_mode == "FIXED"
    return b_scene.voxlume.device.lower(), b_scene.render.threads if is_fixed else None
