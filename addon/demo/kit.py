"""Small tools for building a scene from simple solids, without operators or context."""

import math
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import bmesh
import bpy
from mathutils import Euler, Matrix, Vector

from ..blender.node_trees import add_feeders, add_nodes, empty_material, surface_material

Triple = Sequence[float]
BOX_SIDES = ((0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (2, 3, 7, 6), (0, 2, 6, 4), (1, 5, 7, 3))


def linear(hex_color: str) -> tuple[float, ...]:
    return (*((byte / 255) ** 2.2 for byte in bytes.fromhex(hex_color)), 1.0)


def painted_material(name: str, glow: float = 0) -> Any:
    """Plastic that takes its colour from the mesh."""
    b_material, b_bsdf = surface_material(name)
    b_tree, b_inputs = b_material.node_tree, b_bsdf.inputs
    (b_paint,) = add_feeders(b_bsdf, "VertexColor")
    for socket in ("Base Color", "Emission Color"):
        b_tree.links.new(b_paint.outputs["Color"], b_inputs[socket])
    b_inputs["Emission Strength"].default_value, b_inputs["Roughness"].default_value = glow, 0.35
    return b_material


def volume_material(name: str, **inputs: Any) -> Any:
    """A Principled Volume. In the names of its inputs, _ stands for a space."""
    b_tree = (b_material := empty_material(name)).node_tree
    (b_output,) = add_nodes(b_tree, "OutputMaterial")
    (b_node,) = add_feeders(b_output, "VolumePrincipled")
    b_tree.links.new(b_node.outputs[0], b_output.inputs["Volume"])
    for socket, value in inputs.items():
        b_node.inputs[socket.replace("_", " ")].default_value = value
    return b_material


class Model:
    """A mesh builder. Each solid gets a colour and one of the model's materials."""

    def __init__(self, name: str, *b_materials: Any) -> None:
        self.name, self._b_materials = name, b_materials
        self._mesh = bmesh.new()
        self._colors = self._mesh.loops.layers.float_color.new("Color")

    def box(
        self, centre: Triple, size: Triple, color: str, turn: Triple = (0, 0, 0), slot: int = 0
    ) -> None:
        matrix = _place(centre, turn, size)
        corners = [matrix @ Vector(corner) for corner in product((-0.5, 0.5), repeat=3)]
        for side in BOX_SIDES:
            self.face([corners[index] for index in side], color, slot)

    def ball(self, centre: Triple, radii: Triple, color: str, slot: int = 0) -> None:
        matrix = _place(centre, (0, 0, 0), radii)
        made = bmesh.ops.create_icosphere(self._mesh, subdivisions=2, radius=1, matrix=matrix)
        self._paint(made["verts"], color, slot)

    def cone(
        self, base: Triple, height: float, radii: tuple[float, float], color: str, slot: int = 0
    ) -> None:
        made = bmesh.ops.create_cone(
            self._mesh,
            cap_ends=True,
            segments=16,
            radius1=radii[0],
            radius2=radii[1],
            depth=height,
            matrix=Matrix.Translation(Vector(base) + Vector((0, 0, height / 2))),
        )
        self._paint(made["verts"], color, slot)

    def face(self, corners: Sequence[Triple], color: str, slot: int = 0) -> None:
        b_vertices = [self._mesh.verts.new(corner) for corner in corners]
        self._mesh.faces.new(b_vertices)
        self._paint(b_vertices, color, slot)

    def _paint(self, b_vertices: Sequence[Any], color: str, slot: int) -> None:
        for b_vertex in b_vertices:
            for b_loop in b_vertex.link_loops:
                b_loop[self._colors], b_loop.face.material_index = linear(color), slot

    def add_to(self, b_scene: Any, location: Triple = (0, 0, 0)) -> Any:
        b_mesh = bpy.data.meshes.new(self.name)
        self._mesh.to_mesh(b_mesh)
        self._mesh.free()
        b_mesh.attributes.default_color_name = b_mesh.attributes.active_color_name = "Color"
        for b_material in self._b_materials:
            b_mesh.materials.append(b_material)
        return add_object(b_scene, self.name, b_mesh, location)


def _place(centre: Triple, turn: Triple, size: Triple) -> Any:
    return Matrix.LocRotScale(Vector(centre), Euler(turn), Vector(size))


def add_object(b_scene: Any, name: str, b_data: Any, location: Triple = (0, 0, 0)) -> Any:
    b_object = bpy.data.objects.new(name, b_data)
    b_object.location = location
    b_scene.collection.objects.link(b_object)
    return b_object


def aim(b_object: Any, target: Triple) -> None:
    direction = Vector(target) - b_object.location
    b_object.rotation_euler = direction.to_track_quat("-Z", "Y").to_euler()


def loop(b_scene: Any, b_object: Any, path: str, value_at: Callable[[float], Triple]) -> None:
    """Keys `value_at(angle)` on every frame. The angle turns once, so the animation repeats."""
    for frame in range(b_scene.frame_start, b_scene.frame_end + 1):
        setattr(b_object, path, value_at(math.tau * (frame - 1) / b_scene.frame_end))
        b_object.keyframe_insert(path, frame=frame)
    setattr(b_object, path, value_at(0))
