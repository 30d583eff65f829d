"""Compiles the kernels for the CPU with Zig's Clang.

The package build runs this file before NumPy is installed, so it imports the standard library only.
"""

import hashlib
import platform
import re
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

# Without contraction, every device rounds the voxelizer's arithmetic alike.
FLAGS = (
    "-std=c++17",
    "-O3",
    "-ffp-contract=off",
    "-fno-math-errno",
    "-fno-strict-aliasing",
    "-fno-exceptions",
    "-fno-rtti",
    "-flax-vector-conversions=none",
    "-fvisibility=hidden",
    "-Wno-psabi",  # Wide vectors never cross the library's boundary.
    "-Wno-bitwise-conditional-parentheses",  # Masks combine with &, as vectors need.
)
_X86_VARIANTS = {"baseline": "x86_64_v2", "avx2": "x86_64_v3", "avx512": "x86_64_v4+evex512"}


@dataclass(frozen=True)
class Target:
    triple: str
    suffix: str
    wheel_tag: str

    @property
    def variants(self) -> dict[str, str]:
        """Zig's processor for each build, slowest first."""
        return _X86_VARIANTS if self.triple.startswith("x86_64") else {"baseline": "baseline"}


# Keyed by Blender's names for the platforms.
TARGETS = {
    "linux-x64": Target("x86_64-linux-gnu.2.28", ".so", "manylinux_2_28_x86_64"),
    "linux-arm64": Target("aarch64-linux-gnu.2.28", ".so", "manylinux_2_28_aarch64"),
    "windows-x64": Target("x86_64-windows-gnu", ".dll", "win_amd64"),
    "windows-arm64": Target("aarch64-windows-gnu", ".dll", "win_arm64"),
    "macos-x64": Target("x86_64-macos.11.0", ".dylib", "macosx_11_0_x86_64"),
    "macos-arm64": Target("aarch64-macos.11.0", ".dylib", "macosx_11_0_arm64"),
}


def host_platform() -> str:
    system = {"win32": "windows", "darwin": "macos"}.get(sys.platform, "linux")
    is_arm = platform.machine().lower() in ("arm64", "aarch64")
    return f"{system}-{'arm64' if is_arm else 'x64'}"


def read_source(folder: Path) -> str:
    """kernels.cu with its headers inlined, so that paths and compiler caches play no part."""
    seen: set[str] = set()

    def inline(name: str) -> str:
        if name in seen:
            return ""
        seen.add(name)
        text = (folder / name).read_text(encoding="utf-8").replace("#pragma once", "")
        return re.sub(r'^#include "(.+)"$', lambda match: inline(match[1]), text, flags=re.M)

    return inline("kernels.cu")


def library_name(source: str, target: Target, variant: str) -> str:
    """Names a library after its source, so that a stale one is never loaded."""
    digest = hashlib.sha256((source + " ".join(FLAGS)).encode()).hexdigest()[:12]
    return f"{variant}-{target.triple.split('-')[0]}-{digest}{target.suffix}"


def compile_library(source: str, output: Path, options: Sequence[str]) -> None:
    output.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=output.parent) as scratch:
        Path(scratch, "kernels.cpp").write_text(source, encoding="utf-8")
        command = [sys.executable, "-m", "ziglang", "cc", "-shared", "-fPIC", *FLAGS, *options]
        result = subprocess.run(
            [*command, "kernels.cpp", "-o", output.name],
            cwd=scratch,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            check=False,
        )
        if result.returncode:
            raise RuntimeError(f"The CPU kernels did not compile:\n{result.stderr}")
        Path(scratch, output.name).replace(output)


def build_variant(source: str, target: Target, variant: str, folder: Path) -> Path:
    """Compiles one library into `folder` unless it is there, and removes its stale versions."""
    output = folder / library_name(source, target, variant)
    if not output.exists():
        for stale in folder.glob(f"{output.name.rpartition('-')[0]}-*{target.suffix}"):
            stale.unlink(missing_ok=True)
        options = ["-s", "-target", target.triple, f"-mcpu={target.variants[variant]}"]
        if variant == "avx512":
            options.append("-mprefer-vector-width=512")
        compile_library(source, output, options)
    return output
