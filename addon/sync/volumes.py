"""Finds the samples of Volume objects, smoke domains, Add Smoke and meshes with a volume shader."""

import tempfile
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from vox_backend.base.errors import VoxlumeError
from vox_backend.base.fingerprint import fingerprint
from vox_backend.description.field import Field
from vox_backend.description.mesh import Mesh
from vox_backend.volumes.fields import DenseField, MeshField, Smoke, SmokeField
from vox_backend.volumes.vdb import VdbField, VdbFile, VdbGrids, read_grids

from ..blender import versions

_VDB_HEADER_BYTES = 64  # The header is skipped, as it ends in a random identifier.


def volume_field(b_object: Any) -> VdbField | None:
    """Reads an evaluated Volume object. Returns None on a frame that its sequence leaves empty."""
    b_volume, b_original = b_object.data, b_object.original
    is_as_stored = b_original.type == "VOLUME" and not b_original.modifiers
    if not b_volume.grids.load():  # It reads only the list of grids, and settles the frame's path.
        raise VoxlumeError(f"its .vdb file cannot be read: {b_volume.grids.error_message}")
    if is_as_stored and b_volume.grids.frame_filepath and not b_volume.packed_file:
        path = Path(b_volume.grids.frame_filepath)
        if not path.is_file():
            raise VoxlumeError(f"there is no file {path}")
        return VdbFile(versions.openvdb(), path, (path.stat().st_mtime_ns, path.stat().st_size))
    if not len(b_volume.grids):
        return None
    openvdb = versions.openvdb()
    with (
        tempfile.TemporaryDirectory() as folder
    ):  # Python can reach computed grids in no other way.
        path = Path(folder, "grids.vdb")
        if not b_volume.grids.save(str(path)):
            raise VoxlumeError(f"its grids could not be written to {folder}")
        content = np.fromfile(path, np.uint8, offset=_VDB_HEADER_BYTES)
        return VdbGrids(read_grids(openvdb, path), fingerprint(content))


def gas_domain(b_object: Any) -> Any | None:
    for b_modifier in b_object.modifiers[:]:
        if b_modifier.type == "FLUID" and b_modifier.fluid_type == "DOMAIN":
            b_domain = b_modifier.domain_settings
            return b_domain if b_domain and b_domain.domain_type == "GAS" else None
    return None


def mesh_field(b_object: Any, mesh: Mesh, grid_names: frozenset[str]) -> Field | None:
    """Returns the field of a mesh with a volume shader.

    A domain and Add Smoke fill the bounds of their mesh; any other volume fills its inside.
    """
    points, settings = mesh.used_points, b_object.voxlume
    if not points.size or not np.ptp(points, axis=1).min() > 0:
        return None
    box = np.array([points.min(axis=1), points.max(axis=1)], float)
    if b_domain := gas_domain(b_object):
        return _domain_field(b_domain, box, grid_names | {"density"})
    if not settings.smoke.enabled:
        return MeshField(mesh, settings.volume_resolution)
    values = {item.name: getattr(settings.smoke, item.name) for item in fields(Smoke)}
    scale = np.maximum(np.abs(b_object.matrix_world.to_scale()), 1e-9)
    return SmokeField(Smoke(**values | {"offset": values["offset"][:]}), box, scale)


def _domain_field(b_domain: Any, box: np.ndarray, grid_names: frozenset[str]) -> Field | None:
    coarse = np.array(b_domain.domain_resolution)
    grids = {}
    for name in grid_names & {"density", "flame", "heat", "temperature", "color"}:
        b_grid = getattr(b_domain, f"{name}_grid")
        if not len(b_grid) or not coarse.prod():
            continue
        values = np.empty(len(b_grid), np.float32)
        b_grid.foreach_get(values)
        # With noise, all but heat are finer than the domain.
        factor = round((len(values) / (4 if name == "color" else 1) / coarse.prod()) ** (1 / 3))
        values = values.reshape(*coarse[::-1] * factor, -1).transpose(2, 1, 0, 3)
        is_color = name == "color"  # It comes multiplied by its alpha.
        grids[name] = (
            values[..., :3] / np.maximum(values[..., 3:], 1e-6) if is_color else values[..., 0]
        )
    if "density" not in grids:
        return None
    if "heat" in grids:
        for axis in range(3):
            grids["heat"] = grids["heat"].repeat(len(grids["density"]) // coarse[0], axis)
    return DenseField(grids, box)
