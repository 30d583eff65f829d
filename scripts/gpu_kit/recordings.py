"""Scenes that were read from Blender when the kit was built. Only that same kit reads them."""

import gzip
import pickle
import sys
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path
from typing import Any

from vox_backend.description.camera import Camera
from vox_backend.description.expression import Expression, Texture
from vox_backend.description.mesh import Mesh
from vox_backend.description.scene import Scene
from vox_backend.description.settings import VoxelSettings
from vox_backend.description.style import VoxelStyle
from vox_backend.render.settings import RenderSettings

from ..places import ROOT
from .checks import Skipped

FOLDER = "recordings"


@dataclass(frozen=True, eq=False)
class Shot:
    """One frame, as F12 would render it."""

    scene: Scene
    camera: Camera
    voxels: VoxelSettings
    render: RenderSettings


class _Pickler(pickle.Pickler):
    def __init__(self, file: Any) -> None:
        super().__init__(file)
        self._firsts: dict[tuple[str, bytes], Mesh | Texture] = {}
        self._constants = {
            id(value): (module_name, name)
            for module_name, module in sorted(sys.modules.items())
            if module_name.startswith("vox_backend.")
            for name, value in vars(module).items()
            if isinstance(value, Expression | VoxelStyle)
        }

    def persistent_id(self, value: Any) -> tuple[str, str] | None:
        """The backend knows its constants by identity, which a copy would lose."""
        return self._constants.get(id(value))

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Mesh | Texture):  # Each frame has read them anew.
            first = self._firsts.setdefault((value.name, value.digest), value)
            if first is not value:
                return itemgetter(0), ([first],)
        if isinstance(value, Texture):  # Pixels that are yet to be read would need Blender.
            return Texture, (value.name, value.pixels, value.is_srgb)
        if isinstance(value, type(threading.RLock())):  # Minecraft's blocks have one.
            return threading.RLock, ()
        return NotImplemented


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, place: tuple[str, str]) -> Any:
        return self.find_class(*place)

    def find_class(self, module: str, name: str) -> Any:
        """NumPy 2 warns of the names that NumPy 1 has stored."""
        if "numpy._core.multiarray" in sys.modules:
            module = module.replace("numpy.core.", "numpy._core.")
        return super().find_class(module, name)


def save(path: Path, recording: object) -> None:
    with gzip.open(path, "wb", compresslevel=3) as file:
        _Pickler(file).dump(recording)


def read(path: Path) -> Any:
    with gzip.open(path) as file:
        return _Unpickler(file).load()


def load(name: str) -> Any:
    if not (path := ROOT / FOLDER / name).exists():
        raise Skipped(f"the kit was built without the test data for {name}")
    return read(path)


def load_shots(name: str) -> Sequence[Shot]:
    return load(name)
