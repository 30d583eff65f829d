"""Run by test_zip.py: updates the add-on after a render, or without arguments, starts again."""

import os
import sys
from pathlib import Path

import bpy


def render():
    bpy.context.scene.render.engine = "VOXLUME"
    bpy.context.scene.render.resolution_percentage = 4
    bpy.context.scene.voxlume.resolution = 128
    bpy.context.scene.voxlume.fit = "SCENE"
    bpy.ops.render.render()
    reports = sys.modules["bl_ext.user_default.voxlume.render.session"].session.reports
    assert reports[bpy.context.scene.session_uid].statistics.voxel_count == 128**3 - 126**3


def refuse_loaded_libraries(event, arguments):
    """As Windows does, which can neither delete nor overwrite them."""
    # A whole folder is removed by names that are relative to it.
    is_removed = event == "os.remove" and Path(arguments[0]).name in {Path(p).name for p in loaded}
    if is_removed or (event == "open" and "w" in str(arguments[1]) and str(arguments[0]) in loaded):
        raise PermissionError(13, "The file is in use", arguments[0])


if sys.argv[2:]:
    locks, older, newer = sys.argv[2:]
    install = bpy.ops.extensions.package_install_files
    install(filepath=older, repo="user_default", enable_on_install=True)
    render()
    lines = Path("/proc/self/maps").read_text("utf-8").splitlines()
    loaded = {line.split(maxsplit=5)[-1] for line in lines if sys.argv[1] in line}
    assert len(loaded) >= 2
    if locks == "locked":
        sys.addaudithook(refuse_loaded_libraries)
    install(filepath=newer, repo="user_default", enable_on_install=True)
    bpy.ops.wm.save_userpref()
else:  # As a module, Blender starts without the user's preferences.
    bpy.ops.wm.read_userpref()
render()
assert sys.modules["vox_backend.base.errors"].IS_NEW
print("The new backend has rendered", flush=True)
os._exit(0)
