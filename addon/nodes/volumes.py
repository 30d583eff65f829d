"""Volume shaders, with the coefficients that Cycles gives them."""

import math as plain_math
from dataclasses import replace
from typing import Any

from vox_backend.description.expression import ONE, ZERO, Expression, constant, is_all
from vox_backend.description.material import Medium
from vox_backend.shading.compose import (
    add,
    attribute,
    channels,
    grid,
    math,
    mix,
    multiply,
    subtract,
)
from vox_backend.shading.mixing import BLACK, NO_SURFACE
from vox_backend.shading.spectra import blackbody

from .color_space import from_spectrum
from .graph import Node, translates

DEFAULT_MEDIUM = Medium(grid("density", 1), constant(0.5, 0.5, 0.5), constant(0.5, 0.5, 0.5))
"""The medium of a Volume object without a material."""
_STEFAN_BOLTZMANN = 5.670373e-8 * 1e-6 / plain_math.pi  # Scaled as in Cycles.


def _medium(node: Node, density: Expression, scatter: Expression, absorb: Expression) -> Medium:
    """Returns the medium. A constant Density goes into the colours, to save work per sample."""
    factor = math("MAXIMUM", node["Density"], 0) if node.socket("Density") else ONE
    anisotropy = ZERO
    if getattr(node.b_node, "phase", "HENYEY_GREENSTEIN") != "HENYEY_GREENSTEIN":
        node.approximate("the phase function")
    if node.socket("Anisotropy") and (anisotropy := node["Anisotropy"]).value is None:
        node.approximate('varying "Anisotropy"')
    if factor.value is None:
        density, factor = multiply(density, factor), ONE
    return Medium(
        density, multiply(scatter, factor), multiply(absorb, factor), (anisotropy.value or (0,))[0]
    )


def _named(node: Node, socket: str) -> str:
    return str(node.socket(socket).default_value)


def _complement(color: Expression) -> Expression:
    return math("MAXIMUM", subtract(constant(1, 1, 1), color), 0)


@translates("VolumePrincipled")
def _principled(node: Node) -> Any:
    color, temperature, density = node["Color"], node["Temperature"], ONE
    if name := _named(node, "Color Attribute"):
        color = multiply(color, channels(attribute(f"named:{name}", (1, 1, 1, 1)), 0, 3))
    if name := _named(node, "Density Attribute"):
        density = grid(name, 1)
    if name := _named(node, "Temperature Attribute"):
        temperature = multiply(temperature, grid(name, 1))
    absorb = multiply(_complement(color), _complement(math("SQRT", node["Absorption Color"])))

    strength, heat = node["Emission Strength"], node["Blackbody Intensity"]
    emission = BLACK if is_all(strength, 0) else multiply(node["Emission Color"], strength)
    if not is_all(heat, 0):
        fourth_power = math("POWER", math("MAXIMUM", temperature, 0), 4)
        power = multiply(mix(1, fourth_power, heat), _STEFAN_BOLTZMANN)
        hue = multiply(from_spectrum(blackbody(temperature)), node["Blackbody Tint"])
        emission = add(emission, multiply(hue, power))
    return replace(NO_SURFACE, emission=emission, medium=_medium(node, density, color, absorb))


@translates("VolumeScatter")
def _scatter(node: Node) -> Any:
    return replace(NO_SURFACE, medium=_medium(node, ONE, node["Color"], BLACK))


@translates("VolumeAbsorption")
def _absorption(node: Node) -> Any:
    return replace(NO_SURFACE, medium=_medium(node, ONE, BLACK, _complement(node["Color"])))


@translates("VolumeCoefficients")
def _coefficients(node: Node) -> Any:
    scatter, absorb, emission = (
        math("MAXIMUM", node[f"{name} Coefficients"], 0)
        for name in ("Scatter", "Absorption", "Emission")
    )
    return replace(NO_SURFACE, emission=emission, medium=_medium(node, ONE, scatter, absorb))


@translates("VolumeInfo")
def _info(node: Node) -> Any:
    if node.output == "Color":
        return channels(attribute("named:color", (0, 0, 0, 0)), 0, 3)
    return grid(node.output.lower(), 0)
