"""Builds of the CPU kernels that check more than the shipped ones can on this machine."""

import ctypes
import subprocess
import sys
import tempfile
from pathlib import Path

from scripts.places import ROOT
from vox_backend.devices import cpu
from vox_backend.kernels import compiler
from vox_backend.kernels.source import source_text

# Zig would drop "address" from a list of both.
_SANITIZE = (
    *("-fsanitize=undefined", "-fno-sanitize-recover=all", "-fno-sanitize=function"),
    *("-Xclang", "-fsanitize=address"),
)
# With every call inlined, the checks make functions that take a quarter of an hour to compile.
_QUICK = "-O1", "-Dflatten=", "-Dalways_inline="
# For each: a header to put first, and options.
BUILDS = {
    "sanitized": ("", (*_SANITIZE, *_QUICK, "-gline-tables-only", "-fno-omit-frame-pointer")),
    "sixteen-lanes": (Path(__file__).with_name("avx512_on_avx2.h").read_text("utf-8"), _QUICK),
}
_TARGET = compiler.TARGETS[compiler.host_platform()]


def library(build):
    header, options = BUILDS[build]
    source = header + source_text()
    path = ROOT / "build" / build / compiler.library_name(source + repr(options), _TARGET, build)
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            Path(scratch, "kernels.cpp").write_text(source, "utf-8")
            zig = sys.executable, "-m", "ziglang", "cc", "-fPIC", "-mcpu=native", *compiler.FLAGS
            subprocess.run([*zig, *options, "-c", "kernels.cpp"], cwd=scratch, check=True)
            # Zig has no runtime for the address sanitizer. GCC's is preloaded.
            subprocess.run(["gcc", "-shared", "kernels.o", "-o", "made"], cwd=scratch, check=True)
            Path(scratch, "made").replace(path)
    return path


def use(build):
    """In place of every shipped library."""
    checked = cpu.declare_kernels(ctypes.CDLL(str(library(build))))
    checked.instruction_level = lambda: 0
    cpu._load = lambda variant: checked
