"""Run by test_zip.py in a clean profile: installs the zip, renders, and writes a summary."""

import json
import sys
from pathlib import Path

import bpy
import numpy

folder, zip_path = Path(sys.argv[1]), sys.argv[2]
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

cupy = sys.modules.get("cupy")
if cupy:
    # CuPy's own kernels need its headers and the CUDA runtime's, as ours do not.
    options = cupy._core.core.assemble_cupy_compiler_options(("--std=c++17",))
    own = """
        #include <cupy/carray.cuh>
        #include <cuda_fp16.h>
        __global__ void halve(__half *x) { *x = __float2half(__half2float(*x) / 2); }
    """
    ours = sys.modules["vox_backend.kernels.modules"].Module(("shade_paths",))
    # CuPy remembers the architecture for each GPU, and so asks for one.
    cupy.cuda.compiler._get_arch_for_options_for_nvrtc = lambda arch: (f"-arch=sm_{arch}", "cubin")
    compiled = [
        cupy.cuda.compiler.compile_using_nvrtc(source, flags, "86")[0]
        for source, flags in ((own, options), (ours.source, ours.options))
    ]
    mapped = {
        line.split(maxsplit=5)[-1]
        for line in Path("/proc/self/maps").read_text("utf-8").splitlines()
    }

summary = {
    "cuda": cupy
    and {
        "files": [cupy.__file__, *(path for path in mapped if "libnvrtc" in path)],
        "compiled": [b"halve" in compiled[0], b"shade_paths" in compiled[1]],
    },
    "backend": sys.modules["vox_backend"].__file__,
    "numpy_is_unchanged": numpy_before == (numpy.__version__, numpy.__file__),
    # Blender forbids an extension to import itself under any other name.
    "other_names": [name for name in sys.modules if name.split(".")[0] in ("addon", "voxlume")],
}
bpy.ops.preferences.addon_disable(module="bl_ext.user_default.voxlume")
(folder / "summary.json").write_text(json.dumps(summary), "utf-8")
