"""Compiles the kernels with NVRTC, which needs no GPU, and prints what each needs as JSON.

python -m scripts.cuda_report sm_86
"""

import json
import re
import sys
from importlib import import_module

from vox_backend.devices.cuda import NVRTC_OPTIONS
from vox_backend.devices.cupy_setup import import_cupy
from vox_backend.kernels.source import source_text

# A mangled name is that of a function which kernels call, and their figures include it.
_USAGE = re.compile(
    r"Function properties for (?!_Z)(\w+)\s+ptxas\s+\.\s+(\d+) bytes stack frame, (\d+) bytes "
    r"spill stores.*?Used (\d+) registers",
    re.DOTALL,
)
_ENTRY = re.compile(r"\.entry (\w+)\((.*?)^}$", re.DOTALL | re.MULTILINE)
# The compiler could not tell which memory it reads, as with a pointer that went through the stack.
_GENERIC_LOAD = re.compile(r"\bld\.(?:v\d\.)?[usfb]\d+\s")


def kernel_usage(architecture: str) -> dict[str, dict[str, int]]:
    import_cupy()
    nvrtc = import_module("cupy_backends.cuda.libs.nvrtc")
    program = nvrtc.createProgram(source_text(), "kernels.cu", (), ())
    try:
        # CuPy adds -ftz=true to every module.
        options = (*NVRTC_OPTIONS, "-ftz=true", f"-arch={architecture}", "--ptxas-options=-v")
        nvrtc.compileProgram(program, options)
    except nvrtc.NVRTCError:
        raise SystemExit(nvrtc.getProgramLog(program)) from None
    ptx = dict(_ENTRY.findall(nvrtc.getPTX(program).decode()))
    return {
        name: {
            "registers": int(registers),
            "spill_bytes": int(spills),
            "stack_bytes": int(stack),
            "generic_loads": len(_GENERIC_LOAD.findall(ptx[name])),
        }
        for name, stack, spills, registers in _USAGE.findall(nvrtc.getProgramLog(program))
    }


if __name__ == "__main__":
    print(json.dumps(kernel_usage(sys.argv[1]), indent=1))
