"""Voxlume's entries in Blender's own menus, and its tool."""

from typing import Any

import bpy

from ..blender import lifetime
from ..operators.brush import BrushTool
from ..operators.select_tool import SelectTool


def _add(menu: Any, _context: Any) -> None:
    menu.layout.separator()
    menu.layout.operator("voxlume.add_voxel_object", text="Voxel Object", icon="MESH_GRID")
    menu.layout.operator_context = "INVOKE_REGION_WIN"
    menu.layout.operator("voxlume.add_terrain", text="Voxel Terrain", icon="RNDCURVE")
    menu.layout.operator("voxlume.add_smoke", text="Voxel Smoke", icon="VOLUME_DATA")


def _convert(menu: Any, _context: Any) -> None:
    menu.layout.operator("voxlume.make_voxel_object", text="Voxel Object", icon="MOD_REMESH")
    menu.layout.operator("voxlume.to_mesh", text="Mesh of Voxels", icon="MESH_CUBE")
    for_games = menu.layout.operator("voxlume.to_mesh", text="Game Mesh of Voxels", icon="EXPORT")
    for_games.colors = "TEXTURE"


def _render(menu: Any, _context: Any) -> None:
    menu.layout.separator()
    menu.layout.operator("voxlume.set_up_shot", text="Set Up Voxel Shot", icon="OUTLINER_OB_CAMERA")
    menu.layout.operator("voxlume.render_sprites", text="Render Voxel Sprites", icon="IMGDISPLAY")


def _import(menu: Any, _context: Any) -> None:
    menu.layout.operator("voxlume.open_world", text="Voxlume World (.vxlm)")
    menu.layout.operator("voxlume.import_vox", text="MagicaVoxel, binvox (.vox/.binvox)")
    menu.layout.operator("voxlume.import_minecraft", text="Minecraft (level.dat/.schem/.litematic)")


def _export(menu: Any, _context: Any) -> None:
    menu.layout.operator("voxlume.save_world", text="Voxlume World (.vxlm)")
    menu.layout.operator("voxlume.export_vox", text="MagicaVoxel, binvox (.vox/.binvox)")
    menu.layout.operator("voxlume.export_minecraft", text="Minecraft (.schem/.litematic)")
    menu.layout.operator("voxlume.export_vdb", text="Voxels as OpenVDB (.vdb)")


_ENTRIES = {
    "VIEW3D_MT_add": _add,
    "VIEW3D_MT_object_convert": _convert,
    "TOPBAR_MT_render": _render,
    "TOPBAR_MT_file_import": _import,
    "TOPBAR_MT_file_export": _export,
}


def attach() -> None:
    for name, draw in _ENTRIES.items():
        (menu := getattr(bpy.types, name)).append(draw)
        lifetime.on_disable(menu.remove, draw)
    if not bpy.app.background:
        for tool in (BrushTool, SelectTool):
            bpy.utils.register_tool(tool, separator=tool is BrushTool)
            lifetime.on_disable(bpy.utils.unregister_tool, tool)
