"""Mixes and adds materials. A voxel has one material, so two become one that looks like both."""

from dataclasses import replace
from typing import Any

from ..description.expression import ONE, ZERO, Expression, constant
from ..description.material import Material, Medium
from .compose import add, channels, divide, is_all, mix, multiply, saturate, subtract

BLACK = constant(0, 0, 0)
NO_SURFACE = Material(color=BLACK)


def _is_matte(material: Material) -> bool:
    return all(
        is_all(part, 0) for part in (material.specular, material.metallic, material.transmission)
    )


def _scatters(material: Material) -> bool:
    return not (is_all(material.color, 0) and _is_matte(material))


def _is_grey_gloss(material: Material) -> bool:
    is_grey = len(set(material.color.value or (0, 1))) == 1
    return is_grey and is_all(material.metallic, 1) and is_all(material.edge_whiten, 0)


def mix_materials(a: Material, b: Material, factor: Expression) -> Material:
    alpha = mix(a.alpha, b.alpha, factor)
    if is_all(a.alpha, 0) or is_all(b.alpha, 0):
        return replace(b if is_all(a.alpha, 0) else a, alpha=alpha)
    share = factor if a.alpha.digest == b.alpha.digest else divide(multiply(factor, b.alpha), alpha)
    for base, gloss, gloss_share in ((a, b, share), (b, a, subtract(1, share))):
        if _is_matte(base) and _scatters(base) and _is_grey_gloss(gloss):
            return replace(_coated(base, gloss, gloss_share), alpha=alpha)

    # A side has no say in the properties that mean nothing to it.
    a, b = _like(a, b), _like(b, a)
    names = a.expressions.keys() - {"alpha", "normal"}
    mixed: dict[str, Any] = {name: mix(getattr(a, name), getattr(b, name), share) for name in names}
    return replace(a, **mixed, alpha=alpha, normal=a.normal or b.normal)


def _like(material: Material, other: Material) -> Material:
    if not _scatters(material):
        material = replace(material, metallic=other.metallic, transmission=other.transmission)
    elif not _is_matte(material):
        return material
    return replace(
        material, roughness=other.roughness, ior=other.ior, edge_whiten=other.edge_whiten
    )


def _coated(base: Material, gloss: Material, share: Expression) -> Material:
    """Diffuse mixed with a colourless Glossy keeps its white highlight."""
    specular, rest = multiply(channels(gloss.color, 0), share), subtract(1, share)
    return replace(
        base,
        color=multiply(base.color, divide(rest, subtract(1, specular))),
        emission=multiply(base.emission, rest),
        roughness=gloss.roughness,
        specular=specular,
        edge_whiten=ZERO,
    )


def add_materials(a: Material, b: Material) -> Material:
    emission = add(multiply(a.emission, a.alpha), multiply(b.emission, b.alpha))
    if not _scatters(a) or not _scatters(b):
        kept = a if _scatters(a) or is_all(b.alpha, 0) else b
        return replace(kept, emission=divide(emission, kept.alpha))
    half = mix_materials(a, b, constant(0.5))
    return replace(half, color=saturate(multiply(half.color, 2)), emission=emission)


def weighted_media(*weighted: tuple[Medium | None, Expression]) -> Medium | None:
    """Their sum. Emission is left to the materials that carry them."""
    present = [(medium, weight) for medium, weight in weighted if medium]
    if not present:
        return None
    # With a density in common, constant colours stay constant.
    is_shared = len({medium.density.digest for medium, _ in present}) == 1
    scatter = absorb = BLACK
    for medium, weight in present:
        factor = weight if is_shared else multiply(medium.density, weight)
        scatter = add(scatter, multiply(medium.scatter, factor))
        absorb = add(absorb, multiply(medium.absorb, factor))
    scattering = [medium.anisotropy for medium, _ in present if not is_all(medium.scatter, 0)]
    anisotropy = sum(scattering) / max(len(scattering), 1)
    return Medium(present[0][0].density if is_shared else ONE, scatter, absorb, anisotropy)
