"""A million moving free voxels beside Geometry Nodes in Cycles, and the edits of a large model."""

from functools import partial
from statistics import median
from typing import Any

import bpy
import numpy as np

from voxlume.blender.arrays import write_attribute
from voxlume.blender.versions import ensure_node_tree
from voxlume.demo.kit import add_object

from ..fixtures import scenes
from ..fixtures.measure import in_own_process, require, timed, with_added_memory
from .harness.report import Report

_COUNT, _FRAMES, _SIDE = 1_000_000, 3, 126


def _cubes_on_points() -> Any:
    b_material = scenes.plain_material("Own colour", (1, 1, 1))
    b_shader = ensure_node_tree(b_material)
    b_color = b_shader.nodes.new("ShaderNodeAttribute")
    b_color.attribute_type, b_color.attribute_name = "INSTANCER", "Color"
    b_shader.links.new(b_color.outputs[0], b_shader.nodes["Principled BSDF"].inputs["Base Color"])
    b_tree = bpy.data.node_groups.new("Cubes", "GeometryNodeTree")
    for side in ("INPUT", "OUTPUT"):
        b_tree.interface.new_socket("Geometry", in_out=side, socket_type="NodeSocketGeometry")
    new, link = b_tree.nodes.new, b_tree.links.new
    b_painted, b_copies = new("GeometryNodeSetMaterial"), new("GeometryNodeInstanceOnPoints")
    b_painted.inputs["Material"].default_value = b_material
    link(new("GeometryNodeMeshCube").outputs[0], b_painted.inputs[0])
    link(b_painted.outputs[0], b_copies.inputs["Instance"])
    link(new("NodeGroupInput").outputs[0], b_copies.inputs["Points"])
    link(b_copies.outputs[0], new("NodeGroupOutput").inputs[0])
    for socket, name, kind in (
        ("Rotation", "rotation", "FLOAT_VECTOR"),
        ("Scale", "size", "FLOAT"),
    ):
        b_named = new("GeometryNodeInputNamedAttribute")
        b_named.data_type, b_named.inputs["Name"].default_value = kind, name
        link(next(b for b in b_named.outputs if b.enabled), b_copies.inputs[socket])
    return b_tree


def render_swirl(engine: str) -> tuple[int, tuple[float, np.ndarray]]:
    """The added memory, and the median time and the last picture of some frames."""
    scenes.warm_up(engine)
    b_scene, random = scenes.new_scene(sky=0.4), np.random.default_rng(0)
    b_scene.render.engine, b_scene.cycles.samples, b_scene.voxlume.samples = engine, 16, 16
    b_scene.voxlume.max_bounces = b_scene.cycles.max_bounces = 3
    scenes.add_sun(b_scene, (1, -1, 2))
    scenes.look(b_scene, (0, -14, 9), (0, 0, -0.5))
    b_mesh = bpy.data.meshes.new("Swirl")
    b_mesh.vertices.add(_COUNT)
    b_mesh.materials.append(scenes.plain_material("Plain", (1, 1, 1)))
    write_attribute(b_mesh, "Color", "FLOAT_COLOR", "POINT", random.random((_COUNT, 4)))
    write_attribute(b_mesh, "size", "FLOAT", "POINT", np.full(_COUNT, 0.025))
    b_object = add_object(b_scene, "Swirl", b_mesh)
    if engine == "CYCLES":
        b_modifier = b_object.modifiers.new("Cubes", "NODES")
        b_modifier.node_group, b_modifier.show_viewport = _cubes_on_points(), False
    b_object.voxlume.points = "VOXELS"
    offsets, turns = random.normal(0, 0.45, (2, _COUNT)), random.uniform(0, 7, (_COUNT, 3))

    def move(frame: int) -> None:
        angles, radii = turns[:, 0] + 0.1 * frame, 3 + offsets[0]
        places = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), offsets[1]])
        write_attribute(b_mesh, "position", "FLOAT_VECTOR", "POINT", places)
        write_attribute(b_mesh, "rotation", "FLOAT_VECTOR", "POINT", turns + 0.2 * frame)
        b_mesh.update()

    def frames() -> tuple[float, np.ndarray]:
        times = []
        for frame in range(_FRAMES):
            move(frame)
            seconds, image = timed(partial(scenes.render_pixels, b_scene))
            times.append(seconds)
        return median(times), image

    move(0)
    return with_added_memory(frames)


def _edit_times() -> dict[str, float]:
    """Of a ball of two colours, in whose top a box of 32 voxels a side is selected."""
    scenes.new_scene()
    ops, top = bpy.ops.voxlume, _SIDE / 2 - 1
    ops.add_voxel_object(voxel_size=1)
    ops.dab(location=(0, 0, 0), radius=_SIDE // 2 - 1)
    ops.dab(location=(0, 0, top), radius=20, mode="PAINT", color=(0, 0, 1))
    ops.dab(stroke="BOX", location=(-15, -15, top), end=(16, 16, top), color=(0, 1, 0))
    box = {"by": "BOX", "location": (-15, -15, top - 31), "end": (16, 16, top)}
    edits = {
        "Select the box": partial(ops.select_voxels, **box),
        "Pull its face": partial(ops.push_pull, location=(0, 0, top), layers=4),
        "Move it": partial(ops.edit_selection, action="MOVE", offset=(3, 0, 0)),
        "Recolor it": partial(ops.edit_selection, action="RECOLOR"),
        "Select all": partial(ops.select_voxels, by="ALL"),
        "Turn all": partial(ops.edit_selection, action="TURN", axis="X"),
    }
    times = {}
    for name, edit in edits.items():
        runs = [timed(edit) for _ in range(3)]
        require(all(result == {"FINISHED"} for _, result in runs), f"{name} has failed")
        times[name] = median(seconds for seconds, _ in runs)
    return times


def run(report: Report) -> None:
    results = {name: in_own_process(render_swirl, name.upper()) for name in ("Voxlume", "Cycles")}
    (our_memory, (ours, image)), (memory, (theirs, reference)) = results.values()
    difference = scenes.require_alike(image, reference, 0.04)
    report.table("", "A frame", "Added memory", "From Cycles' picture")
    report.row("Free voxels", f"{ours:.1f} s", f"{our_memory >> 20:,} MB", f"{difference:.1%}")
    report.row("Instances in Cycles", f"{theirs:.1f} s", f"{memory >> 20:,} MB", "")
    report.table(f"In a model of {_SIDE}³", "Time")
    for name, seconds in _edit_times().items():
        report.row(name, f"{1e3 * seconds:,.0f} ms")
    share = our_memory / memory
    report.headline(
        "A million moving free voxels",
        f"{theirs / ours:.1f}× as fast as Geometry Nodes with Cycles, in {share:.0%} of the memory",
    )
