"""Adds the engine, its settings and its interface to Blender, and takes them away again."""

import atexit
from typing import Any

import bpy
from bpy.props import PointerProperty

from . import upkeep
from .blender import lifetime, versions
from .exchange import textures
from .migrations import settings as migrations
from .operators import (
    brush,
    files,
    minecraft,
    presets,
    saving,
    scene,
    select_tool,
    selection,
    smoke,
    staging,
    styles,
    to_mesh,
    worlds,
)
from .render import engine, stopping, write_flag
from .render.session import session
from .settings.objects import VoxlumeObjectSettings, VoxlumeSmokeSettings
from .settings.scene import VoxlumeSceneSettings
from .timeline import as_rendered
from .ui import (
    data_panels,
    layer_panels,
    menus,
    object_panels,
    palette_panel,
    preferences,
    render_panels,
    shot_panels,
    stock_panels,
)
from .worlds import properties as world_properties

_CLASSES = (
    VoxlumeSceneSettings,
    VoxlumeSmokeSettings,
    VoxlumeObjectSettings,
    *world_properties.CLASSES,
    engine.VoxlumeEngine,
    *scene.CLASSES,
    *worlds.CLASSES,
    *saving.CLASSES,
    *files.CLASSES,
    *minecraft.CLASSES,
    *to_mesh.CLASSES,
    *brush.CLASSES,
    *selection.CLASSES,
    *select_tool.CLASSES,
    *smoke.CLASSES,
    *staging.CLASSES,
    *styles.CLASSES,
    *presets.CLASSES,
    *shot_panels.CLASSES,
    *render_panels.CLASSES,
    *layer_panels.CLASSES,
    *object_panels.CLASSES,
    *palette_panel.CLASSES,
    *data_panels.CLASSES,
    *preferences.CLASSES,
)


def _on_render_start(b_scene: Any, *_: Any) -> None:
    migrations.migrate([b_scene], stamps_new=False)
    upkeep.before_rendering(b_scene)
    _on_render_end()
    as_rendered.is_rendering.set()


def _on_render_end(*_: Any) -> None:
    as_rendered.is_rendering.clear()
    session.end_job()
    stopping.note_end_of_job()


def _on_load(*_: Any) -> None:
    as_rendered.is_rendering.clear()
    session.clear()
    session.end_job()
    upkeep.before_loading()


def _on_loaded(*_: Any) -> None:
    migrations.migrate_stored(bpy.data.scenes)
    upkeep.after_loading()
    textures.unpack_all()


def _on_imported(b_import: Any, *_: Any) -> None:
    b_ids = (b_item.id for b_item in b_import.import_items)
    migrations.migrate_stored(b_id for b_id in b_ids if isinstance(b_id, bpy.types.Scene))
    textures.unpack_all()


def _on_save(filepath: str, *_: Any) -> None:
    migrations.migrate(bpy.data.scenes, stamps_new=True)
    textures.pack_all()
    upkeep.before_saving(filepath)


def _on_any_change(*_: Any) -> None:
    migrations.migrate(bpy.data.scenes, stamps_new=False)
    upkeep.tend_all()
    textures.unpack_all()


def _on_update(_scene: Any, depsgraph: Any) -> None:
    # Autosaves pass no handler, so in a window a new scene gets its version at once.
    migrations.migrate(bpy.data.scenes, stamps_new=not bpy.app.background)
    upkeep.after_update(depsgraph)


_HANDLERS = (
    ("render_init", _on_render_start),
    ("render_complete", _on_render_end),
    ("render_cancel", _on_render_end),
    ("load_pre", _on_load),
    ("load_post", _on_loaded),
    ("save_pre", _on_save),
    ("save_post", _on_any_change),
    ("save_post_fail", _on_any_change),
    ("undo_post", _on_any_change),
    ("redo_post", _on_any_change),
    ("depsgraph_update_post", _on_update),
    *[("blend_import_post", _on_imported)] * versions.HAS_IMPORT_HANDLER,
)


def register() -> None:
    if engine.VoxlumeEngine.is_registered:
        return
    lifetime.on_disable(session.close)
    for cls in _CLASSES:
        lifetime.add_class(cls)
    lifetime.add_property(bpy.types.Scene, "voxlume", PointerProperty(type=VoxlumeSceneSettings))
    lifetime.add_property(bpy.types.Object, "voxlume", PointerProperty(type=VoxlumeObjectSettings))
    for part in (world_properties, write_flag, stock_panels, menus, select_tool, textures, upkeep):
        part.attach()
    versions.keep_out_of_gltf("voxlume")
    for event, handler in _HANDLERS:
        lifetime.add_handler(event, handler)
    lifetime.on_disable(stopping.stop_job)
    if hasattr(bpy.data, "meshes"):
        _on_loaded()
    else:  # While Blender enables an add-on, it hides the open file.
        lifetime.start_timer(_on_loaded)
    if not bpy.app.binary_path:  # As a module, Blender cannot shut down while our classes hold it.
        atexit.register(unregister)
        lifetime.on_disable(atexit.unregister, unregister)


def unregister() -> None:
    lifetime.end()
