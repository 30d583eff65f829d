"""A body that is not voxelized."""

from functools import cached_property

import numpy as np

from ..description import rays
from ..description.scene import Body
from ..lights.emitters import EmissiveTriangles
from ..shading.surface_shader import SurfaceShader, compile_material
from ..voxelizer.estimate import Cost
from ..voxelizer.placed_mesh import PlacedMesh
from .instances import Instances, visibility_of

_BYTES_PER_TRIANGLE, _BYTES_PER_COPY = 260, 300  # At the peak, with their trees.
_VARYING_EMISSION = 3.0  # Its share of the samples is a guess, which changes only the noise.


class RealMesh:
    def __init__(self, body: Body, placed: PlacedMesh) -> None:
        self.body, self.placed = body, placed
        self.shaders = [compile_material(m, is_instanced=True) for m in body.slot_materials]
        mask = visibility_of(body.visibility, any(shader.emits for shader in self.shaders))
        mask |= (mask & rays.CAMERA) * rays.BESIDE_MESHES
        self.instances = Instances.of([body], placed.matrices, self.shaders, [mask], [0])
        self.is_clear = any(shader.is_glass or shader.has_holes for shader in self.shaders)

    @property
    def cost(self) -> Cost:
        size = _BYTES_PER_TRIANGLE * self.placed.triangle_count
        return Cost(self.body.name, (float(size + _BYTES_PER_COPY * len(self.instances)), 0, 0, 0))

    @cached_property
    def emitters(self) -> EmissiveTriangles | None:
        by_slot = np.array([emission_of(shader) for shader in self.shaders], float)
        if not by_slot.any():
            return None
        mesh, usable = self.body.mesh, self.placed.triangles
        glows = by_slot[
            np.zeros(len(usable), np.int64) if mesh.slots is None else mesh.slots[usable]
        ]
        areas = np.linalg.norm(mesh.face_normals[usable], axis=1) / 2
        if not len(numbers := np.flatnonzero(glows * areas > 0)):
            return None
        points = mesh.vertices[mesh.triangles[usable[numbers]].ravel()]
        bounds = np.array([points.min(axis=0), points.max(axis=0)], float)
        return EmissiveTriangles(numbers, glows[numbers], areas[numbers], bounds)


def emission_of(shader: SurfaceShader) -> float:
    """About the sum of the channels of its radiance. Light is sampled in proportion to it."""
    constant = float(shader.row["emission"].sum() * shader.row["alpha"][0])
    return (constant or _VARYING_EMISSION) if shader.emits else 0
