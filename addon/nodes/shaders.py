"""Shader nodes, and the material or emission that a whole tree gives."""

from dataclasses import replace
from typing import Any

import bpy

from vox_backend.description.expression import (
    HIT_SOURCES,
    NORMAL,
    ONE,
    ZERO,
    Expression,
    constant,
    walk,
)
from vox_backend.description.material import Material, Medium
from vox_backend.errors import VoxlumeError
from vox_backend.shading.compose import (
    add,
    apply,
    divide,
    is_all,
    math,
    multiply,
    saturate,
    subtract,
)
from vox_backend.shading.mixing import (
    BLACK,
    NO_SURFACE,
    add_materials,
    mix_materials,
    weighted_media,
)
from vox_backend.shading.surface_shader import compile_material

from .. import versions
from . import inputs, procedural, volumes  # noqa: F401 (they register their nodes)
from .graph import Node, Scope, Translation, translates
from .images import Images

DEFAULT_MATERIAL = Material.of(specular=constant(versions.DEFAULT_SPECULAR))
_IGNORED_LAYERS = (
    *("Subsurface Weight", "Coat Weight", "Sheen Weight"),
    *("Anisotropic", "Anisotropy", "Thin Film Thickness", "Diffuse Roughness"),
)

_SURELY_FITS = 20  # Nodes. With more, a program may run out of registers.

Warnings = tuple[str, ...]


def read_material(b_material: Any, images: Images) -> tuple[Material, Warnings]:
    """Without nodes, or with a tree that cannot be read, it is as Solid mode shows it."""
    plain = Material.of(
        color=constant(*b_material.diffuse_color[:3]),
        metallic=constant(b_material.metallic),
        roughness=constant(b_material.roughness),
        specular=constant(0.08 * b_material.specular_intensity),
    )
    return _read_tree(b_material, plain, images)


def read_emission(b_owner: Any, images: Images) -> tuple[Expression, Warnings]:
    """Gives a world's radiance, or the factor on a light's colour."""
    is_world = isinstance(b_owner, bpy.types.World)
    plain = Material(emission=constant(*b_owner.color) if is_world else ONE)
    material, warnings = _read_tree(b_owner, plain, images)
    if not is_world and material.emission.value is None:
        return ONE, (*warnings, f'Light "{b_owner.name}": textures on lights are not supported')
    return multiply(material.emission, material.alpha), warnings


def _read_tree(b_owner: Any, plain: Material, images: Images) -> tuple[Material, Warnings]:
    b_tree, kind = versions.node_tree(b_owner), b_owner.id_type.title()
    if b_tree is None:
        return plain, ()
    translation = Translation(f'{kind} "{b_owner.name}"', kind == "Material", images)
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
    """A normal is stored in the voxel and a volume in its tree, before any ray is known."""
    parts = [*walk(material.normal)] if material.normal else []
    parts += material.medium.parts if material.medium else []
    if any(part in HIT_SOURCES for part in parts):
        translation.warn("a normal or a volume that depends on the view is not supported")


def _read_output(translation: Translation, b_owner: Any, b_tree: Any) -> Material:
    b_node = b_tree.get_output_node("CYCLES") or b_tree.get_output_node("EEVEE")
    if b_node is None:
        raise VoxlumeError("it has no output node")
    scope = Scope(translation, b_tree)
    surface: Material = scope.read(b_node.inputs[0])
    if (b_offset := b_node.inputs.get("Displacement")) and scope.is_linked(b_offset):
        surface = _displaced(
            translation, surface, scope.read(b_offset), b_owner.displacement_method
        )
    b_volume = b_node.inputs.get("Volume")
    if not b_volume or not scope.is_linked(b_volume):
        return replace(surface, medium=None)
    if not translation.is_surface:
        translation.warn("a volume that fills the world is not supported; use a large box")
        return surface
    is_approximate, inside = translation.is_approximate, scope.read(b_volume)
    translation.is_approximate = is_approximate  # Baking is for surfaces.
    if not scope.is_linked(b_node.inputs[0]):
        surface = replace(NO_SURFACE, alpha=ZERO, has_surface=False)
    return replace(surface, medium=replace(inside.medium or Medium(), emission=inside.emission))


def _displaced(
    translation: Translation, surface: Material, offset: Expression, method: str
) -> Material:
    if method != "BUMP":
        translation.warn("its displacement only tilts the normal; a Displace modifier moves voxels")
    if offset.value or surface.normal:  # A normal of the shader's own replaces the bumped one.
        return surface
    return replace(surface, normal=inputs.bumped(NORMAL, apply("dot", offset, NORMAL)))


def _emission(color: Expression, strength: Expression) -> Expression:
    return BLACK if is_all(strength, 0) else multiply(color, strength)


def _list_ignored(node: Node, *names: str) -> None:
    """Of those inputs that this node and this Blender have. At zero they do nothing."""
    for name in names:
        if node.socket(name) and not is_all(node[name], 0):
            node.approximate(f'input "{name}"')


def _facet_loss(node: Node) -> Expression:
    """Beckmann and Ashikhmin-Shirley are drawn as GGX. They lose far less light than it does."""
    return constant(node.b_node.distribution == "GGX")


@translates("BsdfPrincipled")
def _principled(node: Node) -> Any:
    _list_ignored(node, *_IGNORED_LAYERS)
    ior = node["IOR"]
    head_on = math("POWER", divide(subtract(ior, 1), add(ior, 1)), 2)
    tint = node.scope.read(node.socket("Specular Tint"), "VALUE")
    return Material.of(
        color=node["Base Color"],
        emission=_emission(node["Emission Color"], node["Emission Strength"]),
        roughness=node["Roughness"],
        metallic=node["Metallic"],
        transmission=saturate(node["Transmission Weight"]),
        alpha=saturate(node["Alpha"]),
        ior=ior,
        specular=multiply(multiply(multiply(head_on, 2), node["Specular IOR Level"]), tint),
        facet_loss=_facet_loss(node),
        normal=node.linked("Normal"),
    )


@translates("BsdfDiffuse")
def _diffuse(node: Node) -> Any:
    _list_ignored(node, "Roughness")
    return Material.of(color=node["Color"], normal=node.linked("Normal"))


def _microfacet(node: Node, **parameters: Expression) -> Material:
    _list_ignored(node, *_IGNORED_LAYERS)
    own = {"color": node["Color"], "roughness": node["Roughness"], "edge_whiten": ZERO}
    return Material.of(
        **own, **parameters, facet_loss=_facet_loss(node), normal=node.linked("Normal")
    )


@translates("BsdfGlossy", "BsdfAnisotropic")
def _glossy(node: Node) -> Any:
    return _microfacet(node, metallic=ONE)


@translates("BsdfMetallic")
def _metallic(node: Node) -> Any:
    _list_ignored(node, *_IGNORED_LAYERS)
    color, normal = node["Base Color"], node.linked("Normal")
    return Material.of(
        color=color,
        roughness=node["Roughness"],
        metallic=ONE,
        facet_loss=_facet_loss(node),
        normal=normal,
    )


@translates("BsdfGlass", "BsdfRefraction")
def _glass(node: Node) -> Any:
    return _microfacet(node, transmission=ONE, ior=node["IOR"])


@translates("BsdfTransparent")
def _transparent(node: Node) -> Any:
    return replace(NO_SURFACE, alpha=ZERO, tint=ONE if is_all(node["Color"], 1) else node["Color"])


@translates("Emission", "Background")
def _emitter(node: Node) -> Any:
    return replace(NO_SURFACE, emission=_emission(node["Color"], node["Strength"]))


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
