"""Surface and volume shaders, with an expression for each parameter."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from statistics import fmean
from typing import Any

from ..base.fingerprint import fingerprint
from .expression import HIT_SOURCES, ONE, ZERO, Expression, constant, is_all, walk

_GREY, _HALF, _GLASS_IOR = constant(0.8, 0.8, 0.8), constant(0.5), constant(1.5)

_NON_BSDF_PARTS = "emission", "alpha", "tint", "holdout", "occlusion_distance", "is_sheet"
_SHINY = 0.45
MAX_BSDFS = 3
"""The most principled BSDFs in one material, beside one of each other `Lobe`."""
SURFACE_PARAMETERS = {
    "emission": (0, 1e20),
    "roughness": (0, 1),
    "metallic": (0, 1),
    "transmission": (0, 1),
    "alpha": (0, 1),
    "ior": (0.01, 100),
    "specular": (0, 1),
    "edge_whiten": (0, 1),
    "facet_loss": (0, 1),
}
"""The parameters that a material record holds, and their ranges."""


@dataclass(frozen=True, eq=False)
class Medium:
    """A volume shader. Each colour times the density is a coefficient, for a unit of distance."""

    density: Expression = ZERO
    scatter: Expression = ZERO
    absorb: Expression = ZERO
    anisotropy: float = 0.0
    emission: Expression = ZERO
    """The emission for a unit of distance, whatever the density."""

    @cached_property
    def parts(self) -> list[Expression]:
        return list(walk(self.density, self.scatter, self.absorb, self.emission))

    @cached_property
    def digest(self) -> bytes:
        colors = self.density, self.scatter, self.absorb, self.emission
        return fingerprint([part.digest for part in colors], self.anisotropy)

    @cached_property
    def property_names(self) -> frozenset[str]:
        return frozenset(part.parameters[0] for part in self.parts if part.operation == "property")

    @cached_property
    def grid_names(self) -> frozenset[str]:
        named = (p.parameters[0] for p in self.parts if p.operation == "attribute")
        grids = (p.parameters[0] for p in self.parts if p.operation == "grid")
        return frozenset([*grids, *(name[6:] for name in named if name.startswith("named:"))])


class Lobe(IntEnum):
    """The kinds of BSDF. After the first, they are in the order of kernels/closures/lobes.h."""

    PRINCIPLED = 0
    TRANSLUCENT = 1
    SHEEN = 2
    VELVET = 3
    DIFFUSE_TOON = 4
    GLOSSY_TOON = 5


@dataclass(frozen=True, eq=False)
class Principled:
    """A weighted BSDF, by default a diffuse one. kernels/voxels/voxels.h has the parameters."""

    weight: Expression = ONE
    color: Expression = _GREY
    roughness: Expression = _HALF
    metallic: Expression = ZERO
    transmission: Expression = ZERO
    ior: Expression = _GLASS_IOR
    specular: Expression = ZERO
    edge_whiten: Expression = ONE
    facet_loss: Expression = ZERO
    is_from_program: Expression = ONE
    distribution: Expression = ZERO
    only_refracts: Expression = ZERO
    subsurface: Expression = ZERO
    specular_hue: Expression = ONE
    edge_dimming: Expression = ZERO
    gloss_tint: Expression = ONE
    anisotropy: Expression = ZERO
    """A tangent in world space. The roughness along it is divided by its length, if not 0."""
    # The kernels have the fields up to here, in this order. shading/layers.py stacks the rest.
    subsurface_radius: Expression = ZERO
    """The distance by which Christensen and Burley's profile falls off."""
    coat: Expression = ZERO
    coat_roughness: Expression = ZERO
    coat_ior: Expression = _GLASS_IOR
    coat_tint: Expression = ONE
    sheen: Expression = ZERO
    """The sheen's colour times its weight."""
    sheen_roughness: Expression = _HALF
    lobe: Expression = ZERO
    """A constant `Lobe`. All but PRINCIPLED have only weight, colour, roughness and smoothness."""
    smoothness: Expression = ZERO

    @property
    def parameters(self) -> dict[str, Expression]:
        return dict(vars(self))


@dataclass(frozen=True, eq=False)
class Material:
    """The surface is alpha * (emission + the BSDFs) + (1 - alpha) * tint * what lies behind it."""

    bsdfs: tuple[Principled, ...] = (Principled(),)
    emission: Expression = ZERO
    alpha: Expression = ONE
    tint: Expression = ONE
    normal: Expression | None = None
    """The shading normal in world space; None for the mesh's own."""
    is_approximate: bool = False
    """Whether the material's source had parts that no expression stands for."""
    medium: Medium | None = None
    """What fills the object."""
    has_surface: bool = True
    holdout: Expression = ZERO
    """The share of the BSDFs' place that is cut out of the picture."""
    occlusion_distance: Expression = ZERO
    """How far the rays go that give `OCCLUSION`."""
    is_sheet: Expression = ZERO
    """Whether the glass has one face, and no inside."""
    displacement: Expression | None = None
    """What moves the mesh's vertices, in world space."""
    shows_bumps: bool = True
    """Whether a tilted normal darkens the voxel's colour, and lights the cubes of a flat wall."""

    @staticmethod
    def of(**parameters: Any) -> "Material":
        """Returns a material with one BSDF, whose parameters are given beside the material's."""
        bsdf = {
            name: parameters.pop(name) for name in Principled().parameters if name in parameters
        }
        return Material((Principled(**bsdf),), **parameters)

    def mapped(self, change: Callable[[Expression], Expression]) -> "Material":
        """Returns the material with `change` applied to each expression of its surface."""
        bsdfs = tuple(Principled(*map(change, bsdf.parameters.values())) for bsdf in self.bsdfs)
        changed: dict[str, Any] = {name: change(getattr(self, name)) for name in _NON_BSDF_PARTS}
        return replace(self, bsdfs=bsdfs, normal=self.normal and change(self.normal), **changed)

    @cached_property
    def expressions(self) -> tuple[Expression, ...]:
        non_bsdf = *(getattr(self, name) for name in _NON_BSDF_PARTS), *filter(None, [self.normal])
        return *non_bsdf, *(part for bsdf in self.bsdfs for part in bsdf.parameters.values())

    @cached_property
    def parts(self) -> list[Expression]:
        return list(walk(*self.expressions))

    @cached_property
    def digest(self) -> bytes:
        parts = b"".join(part.digest for part in self.expressions)
        return fingerprint(parts, self.shows_bumps)

    @cached_property
    def attribute_names(self) -> frozenset[str]:
        """The mesh attributes that the material reads."""
        return self._names("attribute")

    @cached_property
    def property_names(self) -> frozenset[str]:
        """The properties that the material reads of an object or an instance."""
        return self._names("property")

    def _names(self, operation: str) -> frozenset[str]:
        parts = *self.parts, *(walk(self.displacement) if self.displacement else ())
        return frozenset(part.parameters[0] for part in parts if part.operation == operation)

    @cached_property
    def is_shiny(self) -> bool:
        """Whether it may have gloss that `Principled::is_shiny` in the kernels counts."""
        return any(
            not is_all(bsdf.metallic, 0)
            or not is_all(bsdf.coat, 0)
            or (not is_all(bsdf.specular, 0) and min(bsdf.roughness.value or (0,)) < _SHINY)
            for bsdf in self.bsdfs
        )

    @cached_property
    def has_glass(self) -> bool:
        return not all(is_all(bsdf.transmission, 0) for bsdf in self.bsdfs)

    @cached_property
    def translucency(self) -> float:
        """About the share of light that it scatters to its far side. What varies counts as half."""
        lobes = (bsdf for bsdf in self.bsdfs if is_all(bsdf.lobe, Lobe.TRANSLUCENT))
        return sum(fmean(b.weight.value or (0.5,)) * fmean(b.color.value or (0.5,)) for b in lobes)

    @cached_property
    def is_view_dependent(self) -> bool:
        return any(part in HIT_SOURCES for part in self.parts)
