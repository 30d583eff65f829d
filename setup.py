"""Adds the compiled CPU kernels to the wheel. All else about the package is in pyproject.toml."""

import os
import runpy
import shutil
from pathlib import Path

from setuptools import Distribution, find_packages, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_py import build_py

KERNELS = Path("vox_backend", "kernels")
compiler = runpy.run_path(str(KERNELS / "compiler.py"))
target = compiler["TARGETS"][os.environ.get("VOXLUME_PLATFORM") or compiler["host_platform"]()]


class BuildWithKernels(build_py):
    def run(self) -> None:
        super().run()
        source, packed = compiler["read_source"](KERNELS), Path(self.build_lib, KERNELS, "lib")
        shutil.rmtree(packed, ignore_errors=True)
        # Windows cannot overwrite a loaded library, so an update brings its own to a new place.
        packed /= self.distribution.get_version()
        for variant in target.variants:
            library = compiler["build_variant"](source, target, variant, KERNELS / "lib")
            if not self.editable_mode:
                packed.mkdir(parents=True, exist_ok=True)
                shutil.copy(library, packed)


class PlatformDistribution(Distribution):
    def has_ext_modules(self) -> bool:
        return True


class AnyPythonWheel(bdist_wheel):
    """ctypes loads the kernels, so one wheel serves every version of Python."""

    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", target.wheel_tag


folders = {
    name: name.replace(".", "/") for name in find_packages(include=["addon*", "vox_backend*"])
}
folders = {name.replace("addon", "voxlume"): folder for name, folder in folders.items()}

setup(
    packages=list(folders),
    package_dir={name: folder for name, folder in folders.items() if "." not in name},
    package_data={"vox_backend": ["py.typed"], "vox_backend.kernels": ["*/*.h", "*.cu"]},
    distclass=PlatformDistribution,
    cmdclass={"build_py": BuildWithKernels, "bdist_wheel": AnyPythonWheel},
)
