import numpy as np

from vox_backend.description.expression import constant
from vox_backend.description.material import Material
from vox_backend.description.mesh import Mesh
from vox_backend.description.scene import Body, Scene
from vox_backend.description.settings import VoxelSettings
from vox_backend.scene.builder import SceneBuilder
from vox_backend.voxelizer import uploaded_mesh
from vox_backend.voxels.attributes import MATERIAL_SHIFT


def test_meshes_that_are_uploaded_in_packs_give_the_voxels_of_single_ones(device, monkeypatch):
    random, bodies = np.random.default_rng(0), []
    materials = Material.of(color=constant(1, 0, 0)), Material.of(color=constant(0, 0, 1))
    for index in range(70):
        count = int(random.integers(1, 6))
        mesh = Mesh(
            f"Mesh {index}",
            random.uniform(0, 6, (3 * count, 3)).astype(np.float32 if index % 5 else float),
            np.arange(3 * count, dtype=np.int32).reshape(-1, 3),
            random.normal(size=(count, 3, 3)).astype(np.float32) if index % 2 else None,
            random.integers(0, 2, count, np.int32) if index % 3 else None,
        )
        bodies.append(Body(index, mesh.name, mesh, materials, np.eye(4)[None]))

    def voxels():
        (builder := SceneBuilder(device)).update(Scene(tuple(bodies)), VoxelSettings(1))
        looks = np.uint64((1 << MATERIAL_SHIFT) - 1)
        return {
            key: (leaves.coords().tolist(), (device.download(leaves.attributes) & looks).tolist())
            for key, leaves in builder.body_leaves()
        }

    in_packs = voxels()
    monkeypatch.setattr(uploaded_mesh, "_SMALL", 0)
    assert len(in_packs) == 70
    assert voxels() == in_packs
