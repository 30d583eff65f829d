"""Run by test_zip.py in a clean profile: installs the zip, renders, and writes a summary."""

import json
import sys
from pathlib import Path

import bpy
import numpy

zip_path, folder = sys.argv[1], Path(sys.argv[2])
numpy_before = numpy.__version__, numpy.__file__
bpy.ops.extensions.package_install_files(
    filepath=zip_path, repo="user_default", enable_on_install=True
)
for path in Path(bpy.utils.resource_path("USER"), "extensions").rglob("*"):
    path.chmod(0o555)

scene, cube = bpy.context.scene, bpy.data.objects["Cube"]
scene.render.engine, scene.render.resolution_percentage, scene.frame_end = "VOXLUME", 8, 3
scene.render.filepath, scene.render.film_transparent = str(folder / "#"), True
for frame in (1, 3):
    cube.location.y = frame - 2
    cube.keyframe_insert("location", frame=frame)
bpy.ops.render.render(animation=True)

summary = {
    "backend": sys.modules["vox_backend"].__file__,
    "numpy_is_unchanged": numpy_before == (numpy.__version__, numpy.__file__),
    # Blender forbids an extension to import itself under any other name.
    "other_names": [name for name in sys.modules if name.split(".")[0] in ("addon", "voxlume")],
}
bpy.ops.preferences.addon_disable(module="bl_ext.user_default.voxlume")
(folder / "summary.json").write_text(json.dumps(summary), "utf-8")
