"""Meshes as rays meet them: their triangles, under a BVH."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..base.geometry import boxes_of
from ..devices.base import Array
from ..structures.bvh import build_bvh
from ..voxelizer.uploaded_mesh import UploadedMesh

_shapes: WeakKeyDictionary[UploadedMesh, dict[str, Any]] = WeakKeyDictionary()


def triangles_of(mesh: UploadedMesh) -> dict[str, Any]:
    """The part of a `MeshShape` that lasts while the mesh only moves."""
    if mesh not in _shapes:
        device, source, usable = mesh.device, mesh.mesh, mesh.usable_triangles
        corners = source.vertices[source.triangles[usable]].astype(np.float32)

        def upload(values: np.ndarray | None, dtype: Any) -> Array | None:
            return None if values is None else device.upload(values[usable], dtype)

        _shapes[mesh] = {
            "tree": build_bvh(device, boxes_of(corners))[0],
            "corners": device.upload(corners),
            "corner_normals": upload(source.corner_normals, np.float32),
            "slots": upload(source.slots, np.int32),
            "numbers": None if mesh.usable is None else device.upload(usable, np.int32),
        }
    return _shapes[mesh]
