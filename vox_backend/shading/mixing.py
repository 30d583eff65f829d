"""Mixes and adds materials. Their BSDFs stay apart, as far as a voxel can store them."""

from dataclasses import replace

from ..description.expression import (
    HIT_SOURCES,
    INCOMING,
    NORMAL,
    ONE,
    RANDOM,
    RAY_TRAITS,
    ZERO,
    Expression,
    constant,
    is_all,
    walk,
)
from ..description.material import MAX_BSDFS, Material, Medium, Principled
from ..description.rays import CAMERA
from .compose import add, apply, divide, math, mix, multiply, saturate, substituted, subtract
from .layers import exceeds_a_record, without_layers
from .operations.registry import operation
from .values import Value, each, where

BLACK, WHITE = constant(0, 0, 0), constant(1, 1, 1)
NO_SURFACE = Material(bsdfs=())
TYPICAL_COSINE = 2 / 3
"""The typical cosine between the normal and the view, over the picture of a sphere."""
_STRETCH = 29
_GLOSS = ("specular", "metallic", "transmission", "coat", "sheen", "subsurface")
_GLOSS_DETAILS = (
    *("roughness", "ior", "edge_whiten", "facet_loss", "distribution", "only_refracts"),
    *("subsurface_radius", "coat_roughness", "coat_ior", "coat_tint", "sheen_roughness"),
    *("specular_hue", "edge_dimming", "anisotropy"),
)


def emitted(color: Expression, strength: Expression) -> Expression:
    return BLACK if is_all(strength, 0) else multiply(color, strength)


def mix_materials(a: Material, b: Material, factor: Expression) -> Material:
    alpha = mix(a.alpha, b.alpha, factor)
    share = _share(a.alpha, b.alpha, factor)
    clear_share = _share(subtract(1, a.alpha), subtract(1, b.alpha), factor)
    bsdfs, others = [], list(b.bsdfs)
    for first in a.bsdfs:
        other = next((other for other in others if _must_merge(first, other)), None)
        others = [kept for kept in others if kept is not other]
        bsdfs.append(_mixed(first, other, share) if other else _scaled(first, subtract(1, share)))
    bsdfs = [
        bsdf
        for bsdf in (*bsdfs, *(_scaled(o, share) for o in others))
        if not is_all(bsdf.weight, 0)
    ]
    lobes = [bsdf for bsdf in bsdfs if not is_all(bsdf.lobe, 0)]
    bsdfs = [bsdf for bsdf in bsdfs if is_all(bsdf.lobe, 0)]
    glasses = [bsdf for bsdf in bsdfs if not is_all(bsdf.transmission, 0)]
    if len(glasses) > 1:  # A ray can be refracted in only one way.
        bsdfs = [bsdf for bsdf in bsdfs if is_all(bsdf.transmission, 0)] + [_either(*glasses)]
    while len(bsdfs) > MAX_BSDFS:
        bsdfs.sort(key=is_matte, reverse=True)  # A matte one is least like the others.
        bsdfs[-2:] = [_either(*bsdfs[-2:])]
    return Material(
        (*bsdfs, *lobes),
        emission=mix(a.emission, b.emission, share),
        holdout=mix(a.holdout, b.holdout, share),
        alpha=alpha,
        tint=mix(a.tint, b.tint, clear_share),
        normal=_mixed_normal(a, b, share),
    )


def add_materials(a: Material, b: Material) -> Material:
    half = mix_materials(a, b, constant(0.5))
    return replace(
        half,
        bsdfs=tuple(_scaled(bsdf, constant(2)) for bsdf in half.bsdfs),
        emission=multiply(half.emission, 2),
        holdout=multiply(half.holdout, 2),
        tint=ONE if is_all(half.alpha, 1) else multiply(half.tint, 2),
    )


def averaged(
    material: Material,
    cosine: float = TYPICAL_COSINE,
    *,
    has_instance: bool = True,
    ray_traits: int = CAMERA,
) -> Material:
    """Returns the material approximated by one BSDF and a grey alpha, as seen from one side.

    That is all that a file or a mesh can take over.
    """

    def stand_in(source: Expression) -> Expression | None:
        if source is INCOMING:
            return constant((1 - cosine**2) ** 0.5, 0, cosine)
        if source is RAY_TRAITS:
            return constant(ray_traits)
        is_missing = source in HIT_SOURCES or (source.operation == "property" and not has_instance)
        return constant(*source.parameters[1]) if is_missing else None

    if material.is_view_dependent or (material.property_names and not has_instance):
        material = material.mapped(lambda part: substituted(part, stand_in))
    bsdfs = [without_layers(b) if exceeds_a_record(b) else b for b in material.bsdfs]
    while len(bsdfs) > 1:
        bsdfs[-2:] = [_summed(*bsdfs[-2:])]
    bsdf = bsdfs[0] if bsdfs else Principled(color=BLACK)
    alpha, emission, weight = material.alpha, material.emission, bsdf.weight
    if not is_all(material.tint, 1):
        grey = apply("dot", material.tint, constant(1 / 3, 1 / 3, 1 / 3))
        covered = math("MAXIMUM", alpha, saturate(subtract(1, multiply(subtract(1, alpha), grey))))
        emission, weight = (multiply(part, divide(alpha, covered)) for part in (emission, weight))
        alpha = covered
    color, specular = multiply(bsdf.color, weight), multiply(bsdf.specular, weight)
    return replace(
        material,
        bsdfs=(replace(bsdf, weight=ONE, color=color, specular=specular),),
        emission=emission,
        alpha=alpha,
        tint=ONE,
        holdout=ZERO,
        occlusion_distance=ZERO,
        is_sheet=ZERO,
    )


def is_matte(bsdf: Principled) -> bool:
    return all(is_all(getattr(bsdf, name), 0) for name in _GLOSS)


def _must_merge(a: Principled, b: Principled) -> bool:
    """Whether two BSDFs become one. Two that differ in colour alone lose nothing by merging."""
    if not is_all(a.lobe, 0) or not is_all(b.lobe, 0):
        return a.lobe.digest == b.lobe.digest
    digests_a, digests_b = (
        [part.digest for name, part in bsdf.parameters.items() if name not in ("weight", "color")]
        for bsdf in (a, b)
    )
    return digests_a == digests_b or (is_matte(a) and is_matte(b))


def _mixed_normal(a: Material, b: Material, share: Expression) -> Expression | None:
    """Returns the normal of a mix. A voxel stores only one, before any ray is known."""
    is_for_rays = any(part in HIT_SOURCES for part in walk(share))
    if not (a.bsdfs and b.bsdfs) or not (a.normal or b.normal) or is_for_rays:
        return a.normal or b.normal
    return apply("normalize", mix(a.normal or NORMAL, b.normal or NORMAL, share))


def _either(a: Principled, b: Principled) -> Principled:
    """Returns the sum of two BSDFs as one, which at each hit is one of the two by chance."""
    weight, parts = add(a.weight, b.weight), (*a.parameters.values(), *b.parameters.values())
    earlier = sum(part.operation == "chance" for part in walk(*parts))
    is_b = apply("chance", divide(b.weight, weight), RANDOM, parameters=(earlier,))
    pairs = zip(a.parameters.values(), b.parameters.values(), strict=True)
    return replace(Principled(*(mix(*pair, is_b) for pair in pairs)), weight=weight)


@operation
def chance(share: Value, random: Value, earlier: int) -> Value:
    """Returns 1 with probability `share`, and otherwise 0. Without a ray, returns `share`."""
    stretched = random * float(_STRETCH ** (earlier % 4))  # Each choice has other digits.
    return where(random < 0, share, where(stretched - each("FLOOR", stretched) < share, 1, 0))


def _share(a: Expression, b: Expression, factor: Expression) -> Expression:
    """Returns the share of `b` in the mix of two weights."""
    if a.digest == b.digest:
        return factor
    if is_all(a, 0) or is_all(b, 0):
        return ONE if is_all(a, 0) else ZERO
    return divide(multiply(factor, b), mix(a, b, factor))


def _scaled(bsdf: Principled, factor: Expression) -> Principled:
    return replace(bsdf, weight=multiply(factor, bsdf.weight))


def _summed(a: Principled, b: Principled) -> Principled:
    return _scaled(_mixed(a, b, constant(0.5)), constant(2))


def _mixed(a: Principled, b: Principled, factor: Expression) -> Principled:
    # A matte side has no say in the parameters that mean nothing to it.
    a, b = (
        replace(bsdf, **{name: getattr(other, name) for name in _GLOSS_DETAILS})
        if is_matte(bsdf) and is_all(bsdf.lobe, 0)
        else bsdf
        for bsdf, other in ((a, b), (b, a if not is_matte(a) else b))
    )
    share = _share(a.weight, b.weight, factor)
    pairs = zip(a.parameters.values(), b.parameters.values(), strict=True)
    return replace(
        Principled(*(mix(*pair, share) for pair in pairs)), weight=mix(a.weight, b.weight, factor)
    )


def weighted_media(*weighted: tuple[Medium | None, Expression]) -> Medium | None:
    """Returns the weighted sum of media. Emission is left to the materials that carry them."""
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
