"""The Sky Texture. Cycles renders it in another process, so the user's session is not touched."""

import json
import math as plain_math
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from vox_backend.base.errors import VoxlumeError
from vox_backend.base.progress import report
from vox_backend.description.expression import Deferred, Expression, Texture, constant, sun_disc
from vox_backend.devices.cpu import host
from vox_backend.shading.compose import add, apply, channels, math, multiply

from . import sky_render
from .color_space import from_rec709
from .graph import Node, translates
from .inputs import GENERATED, coordinates

_SECONDS_TO_WAIT, _POLL_SECONDS = 120, 0.05
_FOLDER_BYTES = 32 * sky_render.WIDTH * sky_render.HEIGHT
_OLDER_MODELS = "PREETHAM", "HOSEK_WILKIE"
_SETTING_TYPES = "BOOLEAN", "INT", "FLOAT", "ENUM"


@translates("TexSky")
def _sky_texture(node: Node) -> Any:
    b_node, shared = node.b_node, bpy.types.ShaderNode.bl_rna.properties
    b_settings = (b for b in b_node.bl_rna.properties if b.type in _SETTING_TYPES)
    settings = {
        b.identifier: getattr(b_node, b.identifier)
        for b in b_settings
        if b.identifier not in shared
    }
    if node.scope.translation.is_surface:
        node.approximate("outside a world, the mapping")
    # Turning the lookup costs nothing, where another render takes a second or two.
    is_physical = b_node.sky_type not in _OLDER_MODELS
    turn = settings.pop("sun_rotation") * is_physical
    settings["sun_disc"] &= is_physical and b_node.sun_size > 0
    text = json.dumps(settings, default=list)
    rows = sky_render.HEIGHT + 1
    pixels = Deferred(text, partial(_rendered, _command(), text), (rows, sky_render.WIDTH), True)
    texture = Texture(node.label, pixels)

    def read(place: Expression) -> Expression:
        return channels(apply("image", place, parameters=(texture, "EXTEND", True, False)), 0, 3)

    direction = apply(
        "rotate", coordinates(node, GENERATED), constant(0, 0, turn), parameters=(False,)
    )
    place = multiply(apply("equirectangular", direction), constant(1, 1 - 1 / rows))
    color = read(math("MINIMUM", place, constant(1, 1 - 1.5 / rows)))
    if settings["sun_disc"]:
        elevation, radius = _disc_above_horizon(b_node.sun_elevation, b_node.sun_size / 2)
        level, height = plain_math.cos(elevation), plain_math.sin(elevation)
        toward = plain_math.sin(turn) * level, plain_math.cos(turn) * level, height
        radiance = multiply(read(constant(0.5, 1)), (b_node.sun_size / 2 / radius) ** 2)
        color = add(color, multiply(radiance, sun_disc(toward, radius)))
    return from_rec709(color)


def _disc_above_horizon(elevation: float, radius: float) -> tuple[float, float]:
    """The elevation and the radius of a disc that has all the light of a setting sun."""
    height = plain_math.asin(plain_math.sin(elevation))
    if not -radius < height < radius:
        return elevation, radius
    shown = (height + radius) / 2
    return elevation + (shown - height) * plain_math.copysign(1, plain_math.cos(elevation)), shown


def _command() -> tuple[str, ...]:
    if bpy.app.binary_path:
        options = "--background", "--factory-startup", "--python-exit-code", "1", "--python"
        return bpy.app.binary_path, *options, sky_render.__file__, "--"
    return sys.executable, "-P", sky_render.__file__


@lru_cache(maxsize=4)
def _rendered(command: tuple[str, ...], settings: str) -> np.ndarray:
    """Returns the sky's pixels. Any thread may call this, as it touches no Blender data."""
    try:
        return _run(command, settings)
    except OSError as error:
        raise VoxlumeError(
            f"The Sky Texture needs room in the temporary folder {tempfile.gettempdir()}: "
            f"{error.strerror}"
        ) from None


def _run(command: tuple[str, ...], settings: str) -> np.ndarray:
    # The script folders that bpy adds to the path would hide the bpy module from the child.
    search_paths = (path for path in sys.path if "scripts" not in Path(path).parts[-3:])
    paths = {"PYTHONPATH": os.pathsep.join(search_paths)} if command[0] == sys.executable else {}
    with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("w+b") as log:
        with subprocess.Popen(
            [*command, settings, str(host().threads), folder],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            env=os.environ | paths | dict.fromkeys(("TMPDIR", "TEMP", "TMP"), folder),
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        ) as process:
            try:
                deadline = time.monotonic() + _SECONDS_TO_WAIT
                while process.poll() is None and time.monotonic() < deadline:
                    report("Rendering the sky", 0)
                    with suppress(subprocess.TimeoutExpired):
                        process.wait(_POLL_SECONDS)
            finally:
                process.kill()
        if (path := Path(folder, "sky.npy")).exists() and not process.returncode:
            return np.asarray(np.load(path))
        Path(folder, "room").write_bytes(bytes(_FOLDER_BYTES))  # Raises if the disk is full.
        log.seek(0)
        lines = log.read().decode(errors="replace").splitlines()
        cause = next((line for line in reversed(lines) if "Error" in line), "it gave no picture")
        raise VoxlumeError(f"The Sky Texture needs Cycles, which could not render it: {cause}")
