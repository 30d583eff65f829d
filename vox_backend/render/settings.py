"""How a scene is lit and sampled."""

from dataclasses import dataclass

DEBUG_VIEWS = ("none", "normals", "level", "steps")
"""In the order of their numbers in kernels/render/debug_view.h."""


@dataclass(frozen=True, kw_only=True)
class RenderSettings:
    samples: int = 16
    noise_threshold: float = 0
    """A pixel with less noise takes no more samples; 0 for none."""
    is_adaptive: bool = False
    """With `denoise`, pixels get more or fewer than `samples`, for a picture that is as clean."""
    max_bounces: int = 8
    seed: int = 0
    smooth: bool = False
    has_mesh_gloss: bool = False
    """Highlights and reflections follow the mesh's normals, even without `smooth`."""
    unlit: bool = False
    has_tones: bool = False
    """With `unlit`: each side of a voxel has a fixed tone of the base colour."""
    ambient: bool = False
    """Direct light and ambient occlusion, in place of diffuse bounces."""
    is_cached: bool = False
    """Indirect irradiance comes from an irradiance cache."""
    ao_distance: float = 1.0
    """The distance over which occlusion falls to 1/e; 0 for no falloff."""
    detail: str = "off"
    """Level of detail: "off", "pixel", or "coarse" for coarser secondary rays too."""
    debug_view: str = "none"
    is_draft: bool = False
    """Bricks that look small are not waited for, so the image depends on what is loaded."""
    transparent: bool = False
    clamp_indirect: float = 10.0
    """The limit on a sample's indirect light; 0 for none."""
    exposure: float = 1.0
    denoise: bool = False
    passes: frozenset[str] = frozenset()
    mist: tuple[float, float, float] = (5.0, 25.0, 2.0)
    """The mist's start, its depth, and the power of its falloff."""
    volume_bounces: int = 1024
    """How often light scatters in volumes after the first time."""
    edges: float = 0
    color_variation: float = 0
    has_hard_pixels: bool = False
    """No pixel is a blend. If the scene has a palette, that holds for pixels, not for voxels."""
    dither: float = 0
    """For those pixels, from 0 to 1."""
    outline: int = 0
    """The width of the line round objects, in pixels."""
    outline_color: tuple[float, ...] = (0.0, 0.0, 0.0)

    @property
    def is_stylized(self) -> bool:
        return self.has_hard_pixels or self.outline > 0
