"""The settings that choose how voxels are stored and seen."""

import bpy
import numpy as np
import pytest

from scripts.fixtures.measure import block_difference
from tests.support.blender import (
    add_box,
    add_light,
    both_engines,
    diffuse,
    material,
    overlap,
    report,
    save_picture,
    voxlume_pixels,
)


@pytest.fixture
def still_life(scene):
    def checked(n):
        checker = n(
            "TexChecker", {"Scale": 6, "Color1": (0.8, 0.2, 0.1), "Color2": (0.9, 0.8, 0.6)}
        )
        return n("BsdfPrincipled", {"Base Color": checker, "Roughness": 0.3})

    add_box("Floor", (-4, -4, -2), (4, 4, -1), diffuse(0.6, 0.6, 0.6))
    bpy.ops.mesh.primitive_monkey_add(size=3, rotation=(0, 0, 0.5), location=(0, 0, 0.3))
    bpy.ops.object.shade_smooth()
    bpy.context.object.data.materials.append(material(checked))
    add_light("SUN", (3, -1, 4), energy=2, angle=0.2)
    scene.render.resolution_x, scene.render.resolution_y = 240, 160
    return scene


def test_the_dag_gives_the_octrees_picture_and_both_tables(still_life):
    still_life.voxlume.gloss = "FACES"  # The DAG rounds the mesh's normals.
    octree, sizes = voxlume_pixels(), report().statistics
    still_life.voxlume.structure = "DAG"
    assert np.array_equal(voxlume_pixels(), octree)
    merged = report().statistics
    assert merged.octree_bytes[0] == sizes.geometry_bytes
    assert merged.attribute_bytes < sizes.attribute_bytes <= merged.octree_bytes[1]
    assert merged.geometry_bytes < 0.6 * sizes.geometry_bytes
    assert [row[:2] for row in merged.tables()[0]] == sizes.tables()[0]
    assert merged.tables()[0][0] == ("Nodes", "Octree", "DAG")


def test_the_hybrid_looks_like_cycles(still_life):
    settings = still_life.voxlume
    settings.surface, settings.voxel_size, still_life.render.film_transparent = "MESH", 1 / 64, True
    ours, theirs = both_engines(samples=32)
    assert block_difference(ours, theirs) < 0.02
    settings.voxel_size = 1
    assert overlap(voxlume_pixels(), theirs) > 0.99


def test_direct_without_falloff_is_cycles_without_bounces(still_life):
    settings = still_life.voxlume
    settings.lighting, settings.ao_distance, settings.voxel_size = "DIRECT", 0, 1 / 64
    settings.surface, settings.max_bounces, still_life.cycles.max_bounces = "SMOOTH", 0, 0
    ours, theirs = both_engines(samples=32)
    assert block_difference(ours, theirs) < 0.03
    settings.ao_distance = 0.2
    assert voxlume_pixels().sum() > 1.01 * ours.sum()


def test_level_of_detail_changes_little_and_the_debug_views_differ(still_life):
    settings = still_life.voxlume
    settings.voxel_size, settings.samples = 1 / 128, 16
    exact = voxlume_pixels()
    for settings.level_of_detail in ("PIXEL", "COARSE"):
        assert 0 < block_difference(voxlume_pixels(), exact) < 0.03
    views = [exact] + [voxlume_pixels() for settings.debug_view in ("NORMALS", "LEVEL", "STEPS")]
    save_picture(np.hstack(views), "pairs/debug-views")
    assert all(block_difference(a, b) > 0.2 for i, a in enumerate(views) for b in views[:i])
