"""Migrates `scene.voxlume`. A linked scene is migrated in memory each time that it is loaded."""

from collections.abc import Iterable
from typing import Any

from ..settings.objects import INHERITED_SETTINGS
from ..settings.scene import ENGINE_ID, FORMAT_VERSION


def migrate_stored(b_scenes: Iterable[Any]) -> None:
    """Migrates scenes that have just come from a file, where one without a version is old.

    Formats 1 and 2 were not stamped on autosaves, nor on scenes that had another engine.
    """
    for b_scene in _with_settings(b_scenes):
        if not b_scene.voxlume.is_property_set("format_version"):
            b_scene.voxlume.format_version = 1 if b_scene.render.engine == ENGINE_ID else 2
        _migrate(b_scene)


def migrate(b_scenes: Iterable[Any], *, stamps_new: bool) -> None:
    """Migrates scenes of any origin, where one without a version is new."""
    for b_scene in _with_settings(b_scenes):
        if b_scene.voxlume.is_property_set("format_version"):
            _migrate(b_scene)
        elif stamps_new:
            b_scene.voxlume.format_version = FORMAT_VERSION


def _with_settings(b_scenes: Iterable[Any]) -> list[Any]:
    return [b for b in b_scenes if b.render.engine == ENGINE_ID or b.is_property_set("voxlume")]


def _migrate(b_scene: Any) -> None:
    settings = b_scene.voxlume
    for version in range(max(settings.format_version, 1), FORMAT_VERSION):
        _STEPS[version](b_scene)
        settings.format_version = version + 1


def _from_1(b_scene: Any) -> None:
    """Migrates format 1, which fitted the scene, filled every cell, and had one bounce limit."""
    _set_unless_chosen(b_scene.voxlume, fit="SCENE", keep_proportions=False)
    if hasattr(b_scene, "cycles"):
        b_scene.cycles.volume_bounces = b_scene.voxlume.max_bounces


def _from_2(b_scene: Any) -> None:
    """Migrates format 2, where one setting changed another's default.

    Nothing was inherited there, nothing that moved kept its voxels, and each pixel took every
    sample.
    """
    for b_child in (b for b in b_scene.objects if b.parent):
        for name in _chosen_above(b_child.parent):
            _set_unless_chosen(b_child.voxlume, **{name: getattr(b_child.voxlume, name)})
    settings = b_scene.voxlume
    _set_unless_chosen(settings, attach=False, lighting="PATH")
    if settings.is_property_set("resolution"):
        _set_unless_chosen(settings, fit="SCENE")
    if settings.is_property_set("coverage"):
        _set_unless_chosen(settings, keep_proportions=False)


def _chosen_above(b_parent: Any) -> set[str]:
    names = set()
    while b_parent:
        names |= set(b_parent.voxlume.keys()) if b_parent.is_property_set("voxlume") else set()
        b_parent = b_parent.parent
    return names & {*INHERITED_SETTINGS, "reveal"}


def _set_unless_chosen(settings: Any, **values: Any) -> None:
    for name, value in values.items():
        if not settings.is_property_set(name):
            setattr(settings, name, value)


_STEPS = {1: _from_1, 2: _from_2}
