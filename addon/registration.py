"""Adds the engine, its settings and its interface to Blender, and takes them away again."""

import atexit
from typing import Any

import bpy
from bpy.app.handlers import persistent
from bpy.props import PointerProperty

from vox_backend.devices.selection import release_devices

from .operators import brush, files, presets, scene, smoke, task, worlds
from .render import caches, engine, stopping, viewport
from .settings.objects import VoxlumeObjectSettings, VoxlumeSmokeSettings
from .settings.scene import VoxlumeSceneSettings, stamp_format_version
from .ui import menus, object_panels, preferences, render_panels, stock_panels
from .worlds import paths
from .worlds import properties as world_properties

_CLASSES = (
    VoxlumeSceneSettings,
    VoxlumeSmokeSettings,
    VoxlumeObjectSettings,
    *world_properties.CLASSES,
    engine.VoxlumeEngine,
    *scene.CLASSES,
    *worlds.CLASSES,
    *files.CLASSES,
    *brush.CLASSES,
    *smoke.CLASSES,
    *presets.CLASSES,
    *render_panels.CLASSES,
    *object_panels.CLASSES,
    *preferences.CLASSES,
)


@persistent  # type: ignore[untyped-decorator]
def _on_render_boundary(*_: Any) -> None:
    caches.forget_render_job()
    stopping.note_end_of_job()


@persistent  # type: ignore[untyped-decorator]
def _on_load(*_: Any) -> None:
    caches.clear()


@persistent  # type: ignore[untyped-decorator]
def _on_save(filepath: str, *_: Any) -> None:
    stamp_format_version()
    paths.before_saving(filepath)


@persistent  # type: ignore[untyped-decorator]
def _on_saved(*_: Any) -> None:
    paths.after_saving()


_HANDLERS = (
    ("render_init", _on_render_boundary),
    ("render_complete", _on_render_boundary),
    ("render_cancel", _on_render_boundary),
    ("load_pre", _on_load),
    ("save_pre", _on_save),
    ("save_post", _on_saved),
    ("save_post_fail", _on_saved),
)


def register() -> None:
    if engine.VoxlumeEngine.is_registered:
        return
    for cls in _CLASSES:
        bpy.utils.register_class(cls)
    bpy.types.Scene.voxlume = PointerProperty(type=VoxlumeSceneSettings)
    bpy.types.Object.voxlume = PointerProperty(type=VoxlumeObjectSettings)
    world_properties.attach()
    stock_panels.show()
    menus.show()
    for name, handler in _HANDLERS:
        getattr(bpy.app.handlers, name).append(handler)
    if not bpy.app.binary_path:  # As a module, Blender cannot shut down while our classes hold it.
        atexit.register(unregister)


def unregister() -> None:
    if not engine.VoxlumeEngine.is_registered:
        return
    stopping.stop_job()
    task.stop_all()
    preferences.forget()
    for name, handler in _HANDLERS:
        getattr(bpy.app.handlers, name).remove(handler)
    atexit.unregister(unregister)
    viewport.close_all()
    menus.hide()
    stock_panels.hide()
    world_properties.detach()
    del bpy.types.Scene.voxlume, bpy.types.Object.voxlume
    for cls in reversed(_CLASSES):
        bpy.utils.unregister_class(cls)
    caches.clear()
    release_devices()
