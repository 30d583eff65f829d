"""Turns a material's layers into the closures that the kernels have, as Cycles stacks them.

From the top they are sheen, coat and the base. Each leaves the next what it does not reflect.
"""

import math as plain_math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..description.expression import HIT_NORMAL, INCOMING, ONE, ZERO, Expression, constant, is_all
from ..description.material import Lobe, Principled
from .compose import add, apply, divide, math, mix, multiply, saturate, spread, subtract
from .operations.registry import operation
from .values import Value, clip, each, join, maximum, sqrt

_COSINE = saturate(apply("dot", HIT_NORMAL, INCOMING))
_BLACK = constant(0, 0, 0)
_SMOOTH = 0.05  # Below this roughness all distributions are mirrors, and none loses light.


@dataclass(frozen=True)
class Closures:
    bsdfs: list[Principled]
    rare: list[Expression]
    """The floats of `Shading.rare` up to the holdout. Colours have three channels."""


def exceeds_a_record(bsdf: Principled) -> bool:
    """Whether a BSDF has more than the one set of parameters that a material record holds."""
    extras = [bsdf.lobe, bsdf.coat, bsdf.sheen, bsdf.subsurface, bsdf.only_refracts]
    is_rough = max(bsdf.roughness.value or (1,)) > _SMOOTH
    extras += [
        bsdf.edge_dimming,
        *(bsdf.transmission, bsdf.distribution, bsdf.anisotropy) * is_rough,
    ]
    extras += [] if is_all(bsdf.transmission, 1) else [bsdf.transmission]
    return not is_all(bsdf.specular_hue, 1) or not all(is_all(part, 0) for part in extras)


def without_layers(bsdf: Principled) -> Principled:
    names = "lobe", "coat", "sheen", "subsurface", "only_refracts", "distribution", "edge_dimming"
    return replace(bsdf, **dict.fromkeys(names, ZERO), specular_hue=ONE, anisotropy=ZERO)


@operation
def sheen_fit(cosine: Value, roughness: Value) -> Value:
    """Albedo, width and shear, by MaterialX's fits to the tables of Zeltner et al. 2022."""
    x, y = cosine, clip(roughness, 0.01, 1)
    spread = y * (0.0206607 + 1.58491 * y) / (0.0379424 + y * (1.32227 + y))
    middle = y * (-0.193854 + y * (-1.14885 + y * (1.7932 - 0.95943 * y * y))) / (0.046391 + y)
    floor = y * (0.000654023 + (0.119681 * y - 0.0207818) * y) / (1.26264 + y * (y - 1.92021))
    bell = each("EXP", -0.5 * ((x - middle) / spread) ** 2) / (spread * (2 * plain_math.pi) ** 0.5)
    width = (2.58126 * x + 0.813703 * y) * y / (1 + 0.310327 * x * x + 2.60994 * x * y)
    shear = sqrt(1 - x) * (y - 1) * y**3 / (2.54053e-5 + 1.71228 * x * (1 - y) + 1.34174 * y * y)
    return join(clip(bell + floor), maximum(width, 1e-3), shear)


@operation
def gloss_albedo(cosine: Value, f0: Value, roughness: Value) -> Value:
    """Approximates the albedo of a dielectric's reflection. A rough one brightens less edge-on."""
    edge = maximum(1 - roughness, f0) * clip(f0 * 50)
    return f0 + (edge - f0) * (1 - cosine) ** 5


def closures_of(bsdfs: Sequence[Principled]) -> Closures:
    lobes: dict[int, list[tuple[Expression, ...]]] = {k: [] for k in Lobe}
    bases, coats, beneath = [], [], []
    for bsdf in bsdfs:
        if kind := int((bsdf.lobe.value or (0,))[0]):
            lobes[kind].append(_lobe(Lobe(kind), bsdf.color, bsdf))
            continue
        if not is_all(bsdf.sheen, 0):
            color, *shape = _sheen(bsdf)
            lobes[Lobe.SHEEN].append((multiply(color, bsdf.weight), *shape))
        if not is_all(bsdf.coat, 0):
            coats.append(
                _coat(bsdf, multiply(multiply(bsdf.coat, _below_sheen(bsdf)), bsdf.weight))
            )
        tint = _coat_tint(bsdf)
        bsdf = replace(
            bsdf,
            weight=multiply(bsdf.weight, _below_coat(bsdf)),
            color=multiply(bsdf.color, tint),
            gloss_tint=tint,
        )
        bases.append(bsdf)
        beneath += [] if is_all(bsdf.subsurface, 0) else [bsdf]

    rare = [part for kind in list(Lobe)[1:] for part in _summed(lobes[kind], 2)]
    rare += _summed([(_beneath(bsdf), bsdf.subsurface_radius) for bsdf in beneath], 1)
    rare[-1] = multiply(constant(1, 1, 1), rare[-1])
    weight, roughness, specular = _summed([(c.weight, c.roughness, c.specular) for c in coats], 2)
    top = Principled(weight, _BLACK, roughness, specular=specular)
    return Closures(bases + [top] * bool(coats), rare)


def through_layers(emission: Expression, bsdf: Principled) -> Expression:
    """Returns what is left of emission that lies under a BSDF's sheen and coat."""
    if is_all(emission, 0):
        return emission
    return multiply(emission, multiply(_coat_tint(bsdf), _below_coat(bsdf)))


def _sheen(bsdf: Principled) -> tuple[Expression, ...]:
    return _lobe(Lobe.SHEEN, bsdf.sheen, replace(bsdf, roughness=bsdf.sheen_roughness, weight=ONE))


def _below_sheen(bsdf: Principled) -> Expression:
    return (
        ONE if is_all(bsdf.sheen, 0) else saturate(subtract(1, apply("largest", _sheen(bsdf)[0])))
    )


def _below_coat(bsdf: Principled) -> Expression:
    if is_all(bsdf.coat, 0):
        return _below_sheen(bsdf)
    reflected = apply("gloss_albedo", _COSINE, _coat(bsdf, ONE).specular, bsdf.coat_roughness)
    return multiply(_below_sheen(bsdf), saturate(subtract(1, multiply(reflected, bsdf.coat))))


def _lobe(kind: Lobe, color: Expression, bsdf: Principled) -> tuple[Expression, ...]:
    """Returns a lobe's colour, and the two numbers of its shape."""
    color = math("MAXIMUM", multiply(multiply(constant(1, 1, 1), color), bsdf.weight), 0)
    if kind == Lobe.SHEEN:
        fit = apply("sheen_fit", _COSINE, bsdf.roughness)
        albedo, *shape = (apply("channels", fit, parameters=(index, 1)) for index in range(3))
        return multiply(color, albedo), *shape
    if kind in (Lobe.DIFFUSE_TOON, Lobe.GLOSSY_TOON):
        return color, *(multiply(saturate(p), 0.25) for p in (bsdf.roughness, bsdf.smoothness))
    return color, saturate(bsdf.roughness), ZERO


def _coat(bsdf: Principled, weight: Expression) -> Principled:
    ior = math("MAXIMUM", bsdf.coat_ior, 1)
    f0 = math("POWER", divide(subtract(ior, 1), add(ior, 1)), 2)
    return Principled(weight, _BLACK, bsdf.coat_roughness, specular=f0)


def _coat_tint(bsdf: Principled) -> Expression:
    """Returns the coat's tint. It is darker at a slant, where a refracted ray travels further."""
    if is_all(bsdf.coat_tint, 1) or is_all(bsdf.coat, 0):
        return ONE
    ior = math("MAXIMUM", bsdf.coat_ior, 1)
    sine2 = divide(subtract(1, multiply(_COSINE, _COSINE)), multiply(ior, ior))
    depth = math("INVERSE_SQRT", subtract(1, sine2))
    return mix(spread(ONE), math("POWER", bsdf.coat_tint, depth), saturate(bsdf.coat))


def _beneath(bsdf: Principled) -> Expression:
    """The colour of the light that goes beneath a BSDF's surface."""
    reflected = apply("gloss_albedo", _COSINE, bsdf.specular, bsdf.roughness)
    color = multiply(multiply(saturate(bsdf.color), bsdf.subsurface), bsdf.weight)
    for share in (bsdf.metallic, bsdf.transmission, reflected):
        color = multiply(color, saturate(subtract(1, share)))
    return color


def _summed(items: Sequence[tuple[Expression, ...]], shape_count: int) -> list[Expression]:
    """Adds the items' first parts, and averages their other parts with those as weights."""
    if not items:
        return [_BLACK, *[ZERO] * shape_count]
    total, *shape = items[0]
    for weight, *other_shape in items[1:]:
        total = add(total, weight)
        share = divide(apply("largest", weight), apply("largest", total))
        shape = [mix(a, b, share) for a, b in zip(shape, other_shape, strict=True)]
    return [total, *shape]
