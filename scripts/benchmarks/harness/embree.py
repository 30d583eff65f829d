"""The Embree 4 that Blender ships for Cycles, tracing the exposed faces of voxels."""

import ctypes
import os
import tempfile
from concurrent.futures import ThreadPoolExecutor
from ctypes import c_int, c_size_t, c_void_p
from pathlib import Path

import bpy
import numpy as np

from vox_backend.kernels.compiler import TARGETS, compile_library, host_platform

_QUADS, _INDICES, _VERTICES, _UINT4, _FLOAT3 = 1, 0, 1, 0x5004, 0x9003
_COHERENT = 1 << 16
_RAYS_PER_CALL = 16384


def exposed_faces(cells: np.ndarray, voxel_size: float) -> tuple[np.ndarray, np.ndarray]:
    """(n, 3) float32 vertices and (m, 4) uint32 quads."""
    strides = np.array([1, 1 << 20, 1 << 40])
    keys = np.sort((cells + 2) @ strides)
    quads = []
    for axis, stride in enumerate(strides):
        u, v = strides[axis - 2], strides[axis - 1]
        for side in (0, 1):
            neighbours = keys + (2 * side - 1) * stride
            found = keys[np.minimum(np.searchsorted(keys, neighbours), len(keys) - 1)]
            quads.append(keys[found != neighbours, None] + side * stride + (0, u, u + v, v))
    corners, indices = np.unique(np.concatenate(quads), return_inverse=True)
    vertices = (corners[:, None] // strides % (1 << 20) - 2) * voxel_size
    return vertices.astype(np.float32), indices.reshape(-1, 4).astype(np.uint32)


def compile_loop() -> ctypes.CDLL:
    source = Path(__file__).with_name("embree_loop.cpp").read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        path = Path(folder, f"loop{TARGETS[host_platform()].suffix}")
        compile_library(source, path, ["-mcpu=native"])
        return ctypes.CDLL(str(path))


class Embree:
    def __init__(self, loop: ctypes.CDLL, vertices: np.ndarray, quads: np.ndarray) -> None:
        root = Path(bpy.utils.resource_path("LOCAL")).parent
        self._loop, self._api = loop, ctypes.CDLL(str(next(root.rglob("*embree4*"))))
        self._device = self._call("rtcNewDevice", None)
        self._scene = self._call("rtcNewScene", self._device)
        geometry = self._call("rtcNewGeometry", self._device, c_int(_QUADS))
        for kind, layout, array in ((_VERTICES, _FLOAT3, vertices), (_INDICES, _UINT4, quads)):
            sizes = c_size_t(array.strides[0]), c_size_t(len(array))
            buffer = self._call("rtcSetNewGeometryBuffer", geometry, kind, 0, layout, *sizes)
            ctypes.memmove(buffer, array.ctypes.data, array.nbytes)
        self._call("rtcCommitGeometry", geometry)
        self._call("rtcAttachGeometry", self._scene, geometry)
        self._call("rtcReleaseGeometry", geometry)
        self._call("rtcCommitScene", self._scene)

    def _call(self, name: str, *arguments: object) -> c_void_p:
        function = getattr(self._api, name)
        function.restype = c_void_p
        return c_void_p(function(*arguments))

    def trace(
        self, origins: np.ndarray, directions: np.ndarray, *, packets: bool, coherent: bool = False
    ) -> np.ndarray:
        count = len(origins)
        distances = np.full(count, np.inf, np.float32)
        arrays = (array.ctypes.data for array in (origins, directions, distances))
        rays = (c_void_p * 4)(self._scene, *arrays)
        loop = self._loop.in_packets if packets else self._loop.one_by_one
        intersect = self._api.rtcIntersect8 if packets else self._api.rtcIntersect1
        with ThreadPoolExecutor(os.cpu_count()) as threads:
            for first in range(0, count, _RAYS_PER_CALL):
                end = min(first + _RAYS_PER_CALL, count)
                threads.submit(loop, intersect, rays, first, end, *[coherent * _COHERENT] * packets)
        return distances

    def close(self) -> None:
        self._call("rtcReleaseScene", self._scene)
        self._call("rtcReleaseDevice", self._device)
