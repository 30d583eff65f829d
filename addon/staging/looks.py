"""The light, sky, ground and colour management of each look. Suns suit a model of any size."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple


class Sun(NamedTuple):
    name: str
    color: str
    strength: float
    azimuth: float
    """In degrees from the camera, toward its right. The next two are in degrees too."""
    elevation: float
    width: float


@dataclass(frozen=True)
class Look:
    label: str
    description: str
    sky: tuple[str, ...]
    """Its colour, or those at the horizon and overhead."""
    sky_strength: float = 1
    ground: str = ""
    suns: tuple[Sun, ...] = ()
    bloom: float = 0
    settings: Mapping[str, Any] = field(default_factory=dict)
    """Values for the scene, by their paths."""


_NEUTRAL = {"view_settings.look": "None", "view_settings.exposure": 0, "view_settings.gamma": 1}
# This view keeps base colours as they are, where AgX would turn them pale.
_LIT = {"view_settings.view_transform": "Khronos PBR Neutral", **_NEUTRAL}
_EXACT = {
    "view_settings.view_transform": "Standard",
    **_NEUTRAL,
    "render.dither_intensity": 0,
    "voxlume.lighting": "GRAPHIC",
}
LOOKS = {
    "DAYLIGHT": Look(
        "Daylight",
        "A warm sun and a blue sky",
        ("e4eeff", "9cc0f5"),
        0.8,
        "e2dfd6",
        (Sun("Sun", "fff1dc", 3.1, -62, 46, 3),),
        settings=_LIT,
    ),
    "STUDIO": Look(
        "Studio",
        "Soft lamps on a neutral backdrop",
        ("ffffff",),
        0.3,
        "8f96a3",
        (
            Sun("Key Light", "fff6ea", 2.9, -52, 42, 28),
            Sun("Fill Light", "e2ecff", 0.5, 62, 18, 45),
            Sun("Rim Light", "ffffff", 1.3, 152, 36, 20),
        ),
        settings=_LIT,
    ),
    "DUSK": Look(
        "Dusk",
        "A low, golden sun with long violet shadows",
        ("ffc9a8", "8c9ae0"),
        0.7,
        "cfc8bf",
        (Sun("Sun", "ffc488", 4.8, -64, 19, 2.5),),
        bloom=0.25,
        settings=_LIT,
    ),
    "NIGHT": Look(
        "Night",
        "Moonlight, in which whatever glows has a halo",
        ("7484bd", "465590"),
        0.7,
        "6b7185",
        (Sun("Moon", "c2d4ff", 1.5, -66, 40, 4), Sun("Rim Light", "8fb0ff", 0.8, 140, 22, 12)),
        bloom=0.7,
        settings=_LIT,
    ),
    "GRAPHIC": Look(
        "Graphic",
        "Exact colours with shaded sides, for logos and icons",
        ("f2efe8",),
        settings=_EXACT,
    ),
    "PIXEL_ART": Look(
        "Pixel Art",
        "A small picture of few colours, with hard edges and an outline",
        ("f2efe8",),
        settings=_EXACT
        | {"voxlume.palette_pixels": True, "voxlume.outline": 1, "render.film_transparent": True},
    ),
}
