"""Shader nodes, and the material or emission that a whole tree gives."""

from dataclasses import replace
from typing import Any

from vox_backend.base.errors import VoxlumeError
from vox_backend.description.expression import (
    HIT_SOURCES,
    NORMAL,
    ONE,
    ZERO,
    Expression,
    constant,
    is_all,
    walk,
)
from vox_backend.description.material import Material, Medium
from vox_backend.shading.compose import apply, multiply, saturate, subtract
from vox_backend.shading.mixing import (
    NO_SURFACE,
    add_materials,
    emitted,
    mix_materials,
    weighted_media,
)
from vox_backend.shading.surface_shader import compile_material
from vox_backend.voxelizer.displacement import undisplaced

from ..blender import versions
from . import bsdfs, image_textures, normals, procedural, sky, volumes  # noqa: F401 (they register their nodes)
from .graph import Node, Scope, Translation, translates
from .images import Images

DEFAULT_MATERIAL = Material.of(specular=constant(versions.DEFAULT_SPECULAR))
_SURELY_FITS = 20  # Nodes. With more, a program may run out of registers.

Warnings = tuple[str, ...]


def read_material(b_material: Any, images: Images) -> tuple[Material, Warnings]:
    """Translates a material. Without a readable node tree, it looks as in Solid mode."""
    plain = Material.of(
        color=constant(*b_material.diffuse_color[:3]),
        metallic=constant(b_material.metallic),
        roughness=constant(b_material.roughness),
        specular=constant(0.08 * b_material.specular_intensity),
    )
    return _read_tree(b_material, plain, images)


def read_world(b_world: Any, images: Images) -> tuple[Material, Warnings]:
    """Translates a world into a material whose emission is the sky and whose medium is the fog."""
    material, warnings = _read_tree(b_world, Material(emission=constant(*b_world.color)), images)
    return replace(material, emission=multiply(material.emission, material.alpha)), warnings


def read_light_tint(b_light: Any, images: Images) -> tuple[Expression, Warnings]:
    material, warnings = _read_tree(b_light, Material(emission=ONE), images)
    if material.emission.value is None:
        return ONE, (*warnings, f'Light "{b_light.name}": textures on lights are not supported')
    return multiply(material.emission, material.alpha), warnings


def _read_tree(b_owner: Any, plain: Material, images: Images) -> tuple[Material, Warnings]:
    if (b_tree := versions.node_tree(b_owner)) is None:
        return plain, ()
    translation = Translation(b_owner.id_type.title(), b_owner.name, images)
    translation.pass_index = getattr(b_owner, "pass_index", 0)
    try:
        material = _read_output(translation, b_owner, b_tree)
        _check_view_dependence(translation, material)
        if translation.node_count > _SURELY_FITS:
            compile_material(material)
    except VoxlumeError as error:
        translation.warn(f"{error}, so its plain colour is used")
        material, translation.is_approximate = plain, True
    material = replace(material, is_approximate=translation.is_approximate)
    return material, tuple(dict.fromkeys(translation.warnings))


def _check_view_dependence(translation: Translation, material: Material) -> None:
    """Warns of a normal, a volume or a displacement that depends on the view.

    A normal is stored in the voxel and a volume in its tree, before any ray is known.
    """
    parts = [*walk(material.normal)] if material.normal else []
    parts += material.medium.parts if material.medium else []
    parts += walk(material.displacement) if material.displacement else []
    if any(part in HIT_SOURCES for part in parts):
        translation.warn(
            "a normal, a volume or a displacement that depends on the view is not supported"
        )


def _read_output(translation: Translation, b_owner: Any, b_tree: Any) -> Material:
    b_node = b_tree.get_output_node("CYCLES") or b_tree.get_output_node("EEVEE")
    if b_node is None:
        raise VoxlumeError("it has no output node")
    scope = Scope(translation, b_tree)
    surface: Material = scope.read(b_node.inputs[0])
    if (b_offset := b_node.inputs.get("Displacement")) and scope.is_linked(b_offset):
        surface = _displaced(surface, scope.read(b_offset), b_owner.displacement_method)
    surface = replace(surface, occlusion_distance=translation.occlusion_distance or ZERO)
    b_volume = b_node.inputs.get("Volume")
    if not b_volume or not scope.is_linked(b_volume):
        return replace(surface, medium=None)
    is_approximate, inside = translation.is_approximate, scope.read(b_volume)
    translation.is_approximate = is_approximate  # Baking is for surfaces.
    if not scope.is_linked(b_node.inputs[0]):
        surface = replace(NO_SURFACE, alpha=ZERO, has_surface=False)
    return replace(surface, medium=replace(inside.medium or Medium(), emission=inside.emission))


def _displaced(surface: Material, offset: Expression, method: str) -> Material:
    if method != "BUMP":
        surface = replace(surface, displacement=offset)
    # A normal that the shader sets replaces the bumped one.
    if offset.value or surface.normal or method == "DISPLACEMENT":
        return surface
    normal = normals.bumped(NORMAL, apply("dot", offset, NORMAL))
    return replace(surface, normal=normal if method == "BUMP" else undisplaced(normal))


@translates("Emission", "Background")
def _emitter(node: Node) -> Any:
    return replace(NO_SURFACE, emission=emitted(node["Color"], node["Strength"]))


@translates("MixShader")
def _mix(node: Node) -> Any:
    factor = saturate(node[0])
    if is_all(factor, 0) or is_all(factor, 1):
        return node[2 if is_all(factor, 1) else 1]
    medium = weighted_media((node[1].medium, subtract(1, factor)), (node[2].medium, factor))
    return replace(mix_materials(node[1], node[2], factor), medium=medium)


@translates("AddShader")
def _add(node: Node) -> Any:
    medium = weighted_media((node[0].medium, ONE), (node[1].medium, ONE))
    return replace(add_materials(node[0], node[1]), medium=medium)
