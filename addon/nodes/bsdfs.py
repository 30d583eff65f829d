"""The nodes that scatter light at a surface."""

import math as plain_math
from dataclasses import replace
from typing import Any

from vox_backend.description.expression import HIT_NORMAL, ONE, ZERO, Expression, constant, is_all
from vox_backend.description.material import Lobe, Material
from vox_backend.shading.compose import add, apply, divide, math, multiply, saturate, subtract
from vox_backend.shading.layers import through_layers
from vox_backend.shading.mixing import NO_SURFACE, emitted

from ..blender import versions
from .graph import Node, translates
from .inputs import radial_tangent

_COSINE_82 = 1 / 7
_DISTRIBUTIONS = {"GGX": 0, "MULTI_GGX": 0, "BECKMANN": 1, "ASHIKHMIN_SHIRLEY": 2}
# These inputs get no warning: they change little, or matter only with an input that gets one.
_MINOR_INPUTS = (
    *("Weight", "Tangent", "Rotation", "Anisotropic Rotation", "Thin Film IOR"),
    *("Transmission Dispersion Abbe Number", "Subsurface IOR", "Subsurface Anisotropy"),
)
_EUMELANIN, _PHEOMELANIN = constant(0.506, 0.841, 1.653), constant(0.343, 0.733, 1.924)
_HAIR_DEPTH = 5.9  # Chiang et al. 2016, at the default radial roughness.


def _bsdf(node: Node, *minor: str, **parameters: Expression) -> Material:
    material = Material.of(**parameters, normal=node.linked("Normal"))
    node.list_unread(*_MINOR_INPUTS, *minor)
    return material


def _microfacets(node: Node) -> dict[str, Expression]:
    name = node.b_node.distribution
    return {
        "roughness": node["Roughness"],
        "distribution": constant(_DISTRIBUTIONS[name]),
        "facet_loss": constant(name == "GGX"),
    }


def _anisotropy(node: Node, aspect: Expression, rotation: str) -> Expression:
    """Returns the turned tangent, with the aspect as its length."""
    if is_all(aspect, 1):
        return ZERO
    # A voxel on an edge has faces of both sides, so the normal must be the hit's.
    given, angle = node.linked("Tangent"), multiply(node[rotation], 2 * plain_math.pi)
    tangent = apply("across", given, HIT_NORMAL) if given else radial_tangent("Z", HIT_NORMAL)
    across = multiply(apply("cross", HIT_NORMAL, tangent), math("SINE", angle))
    return multiply(add(multiply(tangent, math("COSINE", angle)), across), aspect)


def _disney_anisotropy(node: Node, amount: str, rotation: str) -> Expression:
    aspect = math("SQRT", subtract(1, multiply(saturate(node[amount]), 0.9)))
    return _anisotropy(node, aspect, rotation)


def _f0(ior: Expression, extinction: Expression = ZERO) -> Expression:
    below, above = (
        add(math("POWER", add(ior, step), 2), math("POWER", extinction, 2)) for step in (-1, 1)
    )
    return divide(below, above)


def _conductor_at_82(ior: Expression, extinction: Expression) -> Expression:
    """Returns a metal's Fresnel reflectance at 82 degrees."""
    cosine2, sine2 = _COSINE_82**2, 1 - _COSINE_82**2
    ior2, extinction2 = multiply(ior, ior), multiply(extinction, extinction)
    real = subtract(subtract(ior2, extinction2), sine2)
    size = math("SQRT", add(multiply(real, real), multiply(multiply(ior2, extinction2), 4)))
    across = multiply(math("SQRT", multiply(add(size, real), 2)), _COSINE_82)

    def ratio(middle: Expression, apart: Expression) -> Expression:
        return divide(subtract(middle, apart), add(middle, apart))

    parallel = ratio(add(multiply(size, cosine2), sine2**2), multiply(across, sine2))
    return multiply(ratio(add(size, cosine2), across), multiply(add(parallel, 1), 0.5))


def _subsurface_radius(method: str, color: Expression, radius: Expression) -> Expression:
    """Returns the radius of Christensen and Burley's profile, which stands in for a random walk."""
    is_scaled = method in versions.scaled_subsurface_methods()
    albedo = saturate(color) if color.value else constant(0.5)
    spread = add(subtract(1.9, albedo), multiply(math("POWER", subtract(albedo, 0.8), 2), 3.5))
    return divide(multiply(radius, 1 / (4 * plain_math.pi) if is_scaled else 0.5), spread)


def _layers(node: Node) -> dict[str, Expression]:
    layers = {}
    if not is_all(weight := node["Subsurface Weight"], 0):
        radius = multiply(node["Subsurface Radius"], node["Subsurface Scale"])
        method, layers["subsurface"] = node.b_node.subsurface_method, saturate(weight)
        layers["subsurface_radius"] = _subsurface_radius(method, node["Base Color"], radius)
    if not is_all(weight := node["Coat Weight"], 0):
        layers["coat"] = math("MAXIMUM", weight, 0)
        layers |= {f"coat_{n.lower()}": node[f"Coat {n}"] for n in ("Roughness", "IOR", "Tint")}
        if node.linked("Coat Normal") is not node.linked("Normal"):
            node.approximate("a Coat Normal other than the Normal")
    if not is_all(weight := node["Sheen Weight"], 0):
        layers["sheen"] = multiply(node["Sheen Tint"], weight)
        layers["sheen_roughness"] = node["Sheen Roughness"]
    return layers


@translates("BsdfPrincipled")
def _principled(node: Node) -> Any:
    ior, color = node["IOR"], node["Specular Tint"]
    tint = node.scope.read(node.socket("Specular Tint"), "VALUE")
    is_grey = color.value and len(set(color.value)) == 1
    material = _bsdf(
        node,
        *(name for name in node.input_names if name.startswith(("Subsurface", "Coat", "Sheen"))),
        color=node["Base Color"],
        emission=emitted(node["Emission Color"], node["Emission Strength"]),
        metallic=node["Metallic"],
        transmission=saturate(node["Transmission Weight"]),
        alpha=saturate(node["Alpha"]),
        ior=ior,
        edge_dimming=ZERO if is_all(node["Metallic"], 0) else subtract(1, color),
        specular_hue=ONE if is_grey else divide(color, tint),
        specular=multiply(multiply(multiply(_f0(ior), 2), node["Specular IOR Level"]), tint),
        anisotropy=_disney_anisotropy(node, "Anisotropic", "Anisotropic Rotation"),
        **_microfacets(node),
        **_layers(node),
    )
    return replace(material, emission=through_layers(material.emission, material.bsdfs[0]))


@translates("BsdfDiffuse")
def _diffuse(node: Node) -> Any:
    return _bsdf(node, color=node["Color"])


@translates("BsdfTranslucent")
def _translucent(node: Node) -> Any:
    return _bsdf(node, color=node["Color"], lobe=constant(Lobe.TRANSLUCENT))


@translates("BsdfSheen")
def _sheen(node: Node) -> Any:
    lobe = {"MICROFIBER": Lobe.SHEEN, "ASHIKHMIN": Lobe.VELVET}[node.b_node.distribution]
    return _bsdf(node, color=node["Color"], roughness=node["Roughness"], lobe=constant(lobe))


@translates("BsdfToon")
def _toon(node: Node) -> Any:
    shape = {"roughness": node["Size"], "smoothness": node["Smooth"]}
    lobe = constant(Lobe[f"{node.b_node.component}_TOON"])
    return _bsdf(node, color=node["Color"], lobe=lobe, **shape)


@translates("SubsurfaceScattering")
def _subsurface(node: Node) -> Any:
    color, radius = node["Color"], multiply(node["Radius"], node["Scale"])
    radius = _subsurface_radius(node.b_node.falloff, color, radius)
    minor = "IOR", "Roughness", "Anisotropy"
    return _bsdf(node, *minor, color=color, subsurface=ONE, subsurface_radius=radius)


@translates("BsdfGlossy", "BsdfAnisotropic")
def _glossy(node: Node) -> Any:
    amount = math("MINIMUM", math("MAXIMUM", node["Anisotropy"], -0.99), 0.99)
    aspect = divide(add(math("MINIMUM", amount, 0), 1), subtract(1, math("MAXIMUM", amount, 0)))
    facets = _microfacets(node) | {"anisotropy": _anisotropy(node, aspect, "Rotation")}
    return _bsdf(node, color=node["Color"], metallic=ONE, edge_whiten=ZERO, **facets)


@translates("BsdfMetallic")
def _metallic(node: Node) -> Any:
    if node.b_node.fresnel_type == "F82":
        color, dimming = node["Base Color"], subtract(1, node["Edge Tint"])
    else:
        color = _f0(node["IOR"], node["Extinction"])
        plain = add(color, multiply(subtract(1, color), (1 - _COSINE_82) ** 5))
        dimming = subtract(1, divide(_conductor_at_82(node["IOR"], node["Extinction"]), plain))
    # Blender 5 keeps the other mode's inputs enabled.
    of_modes = "Base Color", "Edge Tint", "IOR", "Extinction"
    facets = _microfacets(node) | {"anisotropy": _disney_anisotropy(node, "Anisotropy", "Rotation")}
    return _bsdf(node, *of_modes, color=color, metallic=ONE, edge_dimming=dimming, **facets)


@translates("BsdfGlass", "BsdfRefraction")
def _glass(node: Node) -> Any:
    parameters = {
        "color": node["Color"],
        "ior": node["IOR"],
        "transmission": ONE,
        "edge_whiten": ZERO,
    }
    only_refracts = constant(node.b_node.type == "BSDF_REFRACTION")
    return _bsdf(node, only_refracts=only_refracts, **parameters, **_microfacets(node))


@translates("BsdfHairPrincipled")
def _hair(node: Node) -> Any:
    """Gives the colour that a whole head of hair would have, as a voxel is no fibre."""
    node.scope.translation.warn(f'node "{node.label}" is drawn as a plain surface of its colour')
    kind, color = node.b_node.parametrization, node["Color"]
    if kind != "COLOR":
        absorption = node["Absorption Coefficient"]
        if kind == "MELANIN":
            clear = math("MAXIMUM", subtract(1, node["Melanin"]), 1e-4)
            amount, red = math("LOGARITHM", clear, 1 / plain_math.e), node["Melanin Redness"]
            absorption = multiply(apply("mix", _EUMELANIN, _PHEOMELANIN, red), amount)
        color = math("EXPONENT", multiply(math("SQRT", absorption), -_HAIR_DEPTH))
        color = multiply(color, node["Tint"]) if kind == "MELANIN" else color
    return Material.of(color=color, roughness=node["Roughness"], specular=constant(0.04))


@translates("BsdfTransparent")
def _transparent(node: Node) -> Any:
    return replace(NO_SURFACE, alpha=ZERO, tint=ONE if is_all(node["Color"], 1) else node["Color"])


@translates("Holdout")
def _holdout(_: Node) -> Any:
    return replace(NO_SURFACE, holdout=ONE)
