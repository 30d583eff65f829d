"""A body whose triangles rays meet."""

from functools import cached_property

import numpy as np

from ..base.geometry import with_volume
from ..description import rays
from ..description.scene import Body
from ..lights.emitters import EmissiveTriangles
from ..shading.surface_shader import SurfaceShader, compile_material
from ..voxelizer.estimate import Cost
from ..voxelizer.placed_mesh import PlacedMesh
from .instances import Instances, visibility_of

_BYTES_PER_TRIANGLE, _BYTES_PER_COPY = 260, 300  # At the peak, with their trees.
_VARYING_EMISSION = 3.0  # A guess at a varying radiance, which changes only the noise.


class RealMesh:
    """A body that is not voxelized or, with `cell_edges`, the camera's proxy for one that is."""

    def __init__(
        self, body: Body, placed: PlacedMesh, cell_edges: np.ndarray | None = None
    ) -> None:
        """`cell_edges` is (copies, 3, 3): the edges of each copy's voxels, in world space."""
        self.body, self.placed, self.cell_edges = body, placed, cell_edges
        self.is_proxy = cell_edges is not None
        self.shaders = [compile_material(m, is_instanced=True) for m in body.slot_materials]
        mask = visibility_of(body.visibility, any(shader.emits for shader in self.shaders))
        mask &= rays.CAMERA | rays.CATCHER if self.is_proxy else mask
        poses = body.shown_poses.copy()
        middles = poses[:, poses.shape[1] // 2, :3, :3]
        middles[:] = with_volume(middles)
        self.instances = Instances.of([body], [poses], self.shaders, [mask], [0])
        self.is_clear = not self.is_proxy and any(s.is_glass or s.has_holes for s in self.shaders)

    @property
    def cost(self) -> Cost:
        size = _BYTES_PER_TRIANGLE * self.placed.triangle_count
        return Cost(self.body.name, (float(size + _BYTES_PER_COPY * len(self.instances)), 0, 0, 0))

    @cached_property
    def emitters(self) -> EmissiveTriangles | None:
        by_slot = np.array([emission_of(shader) for shader in self.shaders], float)
        if self.is_proxy or not by_slot.any():
            return None
        mesh, usable = self.body.mesh, self.placed.triangles
        radiances = by_slot[
            np.zeros(len(usable), np.int64) if mesh.slots is None else mesh.slots[usable]
        ]
        areas = np.linalg.norm(mesh.face_normals[usable], axis=1) / 2
        if not len(numbers := np.flatnonzero(radiances * areas > 0)):
            return None
        points = mesh.vertices[mesh.triangles[usable[numbers]].ravel()]
        bounds = np.array([points.min(axis=0), points.max(axis=0)], float)
        return EmissiveTriangles(numbers, radiances[numbers], areas[numbers], bounds)


def emission_of(shader: SurfaceShader) -> float:
    """Estimates the sum of the channels of a shader's radiance.

    Light is sampled in proportion to it."""
    constant = float(shader.row["emission"].sum() * shader.row["alpha"][0])
    return (constant or _VARYING_EMISSION) if shader.emits else 0
