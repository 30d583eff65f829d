"""A million voxels as shapes, beside Geometry Nodes instances in Cycles."""

import tempfile
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import bmesh
import bpy
import numpy as np
from mathutils import Matrix

from vox_backend.voxels.grid import cell_keys
from voxlume.blender.arrays import read_array, write_attribute
from voxlume.demo.kit import add_object

from ..fixtures import scenes
from ..fixtures.measure import in_own_process, require, timed, with_added_memory
from .harness.report import Report

_SIZE = 1 / 545


def _scene() -> Any:
    b_scene = scenes.untextured(scenes.BUNNY)
    b_scene.voxlume.voxel_size, b_scene.voxlume.keep_proportions = _SIZE, False
    b_scene.voxlume.max_bounces = b_scene.cycles.max_bounces = 3
    b_scene.voxlume.samples = b_scene.cycles.samples = 16
    return b_scene


def _solid(edge: float, *, has_stud: bool = False) -> Any:
    """With about as few faces as look right up close."""
    b_form, drop = bmesh.new(), 0.2 * has_stud
    squat = Matrix.Translation((0, 0, -drop / 2)) @ Matrix.Diagonal((1, 1, 1 - drop, 1))
    bmesh.ops.create_cube(b_form, size=1, matrix=squat)
    bmesh.ops.bevel(
        b_form, geom=b_form.edges[:], offset=edge, segments=2, profile=0.5, affect="EDGES"
    )
    if has_stud:
        stud = {
            "radius1": 0.3,
            "radius2": 0.3,
            "depth": drop,
            "matrix": Matrix.Translation((0, 0, 0.4)),
        }
        bmesh.ops.create_cone(b_form, cap_ends=True, segments=12, **stud)
    b_form.to_mesh(b_mesh := bpy.data.meshes.new("Solid"))
    b_mesh.transform(Matrix.Scale(_SIZE, 4))
    return bpy.data.objects.new("Solid", b_mesh)


def _add_instances(points: np.ndarray, b_solid: Any) -> None:
    b_mesh = bpy.data.meshes.new("Points")
    b_mesh.vertices.add(len(points))
    write_attribute(b_mesh, "position", "FLOAT_VECTOR", "POINT", points)
    b_tree = bpy.data.node_groups.new("Instances", "GeometryNodeTree")
    for side in ("INPUT", "OUTPUT"):
        b_tree.interface.new_socket("Geometry", in_out=side, socket_type="NodeSocketGeometry")
    kinds = (
        "NodeGroupInput",
        "GeometryNodeObjectInfo",
        "GeometryNodeInstanceOnPoints",
        "NodeGroupOutput",
    )
    b_input, b_info, b_copies, b_output = map(b_tree.nodes.new, kinds)
    b_info.inputs["Object"].default_value = b_solid
    b_tree.links.new(b_input.outputs[0], b_copies.inputs["Points"])
    b_tree.links.new(b_info.outputs["Geometry"], b_copies.inputs["Instance"])
    b_tree.links.new(b_copies.outputs[0], b_output.inputs[0])
    b_modifier = add_object(bpy.context.scene, "Points", b_mesh).modifiers.new("Copies", "NODES")
    b_modifier.node_group, b_modifier.show_viewport = b_tree, False


def render_shapes(shape: str, centres: Path | None) -> tuple[int, float, np.ndarray]:
    """In Cycles, if it is given the voxels."""
    scenes.warm_up("CYCLES" if centres else "VOXLUME")
    b_scene = _scene()
    b_scene.voxlume.shape = shape
    if centres:
        bpy.data.batch_remove([b for b in b_scene.objects if b.type == "MESH"])
        b_scene.render.engine, points = "CYCLES", np.load(centres)
        keys = cell_keys(np.rint((points - points.min(axis=0)) / _SIZE).astype(np.int64))
        is_open = ~np.isin(keys + cell_keys(np.array([(0, 0, 1)], np.int64)), keys) & (
            shape == "BRICK"
        )
        _add_instances(points[~is_open], _solid(0.045 if shape == "BRICK" else 0.18))
        _add_instances(points[is_open], _solid(0.045, has_stud=True))

    def render() -> np.ndarray:
        bpy.ops.voxlume.clear()
        return scenes.render_pixels(b_scene)

    memory, (first, image) = with_added_memory(partial(timed, render))
    return memory, median([first, *(timed(render)[0] for _ in range(2))]), image


def run(report: Report) -> None:
    _scene()
    bpy.ops.voxlume.to_mesh(kind="POINTS")
    b_points = bpy.context.object
    points = read_array(b_points.data.vertices, "co", 3) + np.array(b_points.location)
    require(1e6 <= len(points) < 1.1e6, f"there are {len(points):,} voxels")
    report.table("", "Time", "Against cubes", "Cycles", "Speed", "Added memory", "Image apart")
    cubes, speeds = in_own_process(render_shapes, "CUBE", None), []
    report.row("Cube", f"{cubes[1]:.1f} s", "", "", "", f"{cubes[0] >> 20} MB", "")
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "centres.npy"), points)
        for shape in ("ROUNDED", "BRICK"):
            memory, seconds, image = in_own_process(render_shapes, shape, None)
            peer_memory, peer_seconds, reference = in_own_process(render_shapes, shape, path)
            speeds.append(peer_seconds / seconds)
            report.row(
                shape.title(),
                f"{seconds:.1f} s",
                f"{seconds / cubes[1]:.2f}×",
                f"{peer_seconds:.1f} s",
                f"{speeds[-1]:.1f}×",
                f"{memory >> 20} MB, {memory / peer_memory:.0%} of {peer_memory >> 20:,}",
                f"{scenes.require_alike(image, reference, 0.03):.1%}",
            )
    result = f"{min(speeds):.1f}× as fast as instances in Cycles"
    report.headline("A million bricks or rounded voxels", result)
