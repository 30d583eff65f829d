"""Compiles the kernels with NVRTC, which needs no GPU, and prints what each needs as JSON.

python -m scripts.cuda_report sm_86 [--basic]
"""

import json
import os
import re
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib import import_module

from vox_backend.devices.cupy_setup import import_cupy
from vox_backend.kernels.modules import Module, modules

# A mangled name is that of a function which kernels call, and their figures include it.
_USAGE = re.compile(
    r"Function properties for (?!_Z)(\w+)\s+ptxas\s+\.\s+(\d+) bytes stack frame, (\d+) bytes "
    r"spill stores.*?Used (\d+) registers",
    re.DOTALL,
)
_ENTRY = re.compile(r"\.entry (\w+)\((.*?)^}$", re.DOTALL | re.MULTILINE)
# The compiler could not tell which memory it reads, as with a pointer that went through the stack.
_GENERIC_LOAD = re.compile(r"\bld\.(?:v\d\.)?[usfb]\d+\s")


def module_usage(architecture: str, module: Module) -> dict[str, dict[str, float]]:
    """What each of its kernels needs. Each is also given the seconds of the whole module."""
    start = time.thread_time()
    nvrtc = import_module("cupy_backends.cuda.libs.nvrtc")
    program = nvrtc.createProgram(module.source, "kernels.cu", (), ())
    try:
        # CuPy adds -ftz=true to every module.
        options = (*module.options, "-ftz=true", f"-arch={architecture}", "--ptxas-options=-v")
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
            "seconds": round(time.thread_time() - start, 1),
        }
        for name, stack, spills, registers in _USAGE.findall(nvrtc.getProgramLog(program))
    }


def kernel_usage(architecture: str, *, only_basic: bool = False) -> dict[str, dict[str, float]]:
    import_cupy()
    chosen = [module for module in modules() if module.is_basic or not only_basic]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        usages = pool.map(partial(module_usage, architecture), chosen)
        return {name: usage[name] for usage in usages for name in usage}


if __name__ == "__main__":
    print(json.dumps(kernel_usage(sys.argv[1], only_basic="--basic" in sys.argv), indent=1))
