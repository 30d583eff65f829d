"""Settings whose value, until it is chosen, follows from what else is set.

That is how scripts and files from before them keep their voxels. These are callbacks, so for the
reason in retag.py this module must not import `bpy`.
"""

from typing import Any

FIT_CAMERA, FIT_SCENE = range(2)


def is_format_1(settings: Any) -> bool:
    return bool(settings.is_property_set("format_version") and settings.format_version == 1)


def get_fit(settings: Any) -> int:
    fits_scene = is_format_1(settings) or settings.is_property_set("resolution")
    return int(settings.get("fit", FIT_SCENE if fits_scene else FIT_CAMERA))


def set_fit(settings: Any, value: int) -> None:
    settings["fit"] = value


def get_keep_proportions(settings: Any) -> bool:
    wants_all_cells = is_format_1(settings) or settings.is_property_set("coverage")
    return bool(settings.get("keep_proportions", not wants_all_cells))


def set_keep_proportions(settings: Any, value: bool) -> None:
    settings["keep_proportions"] = value
