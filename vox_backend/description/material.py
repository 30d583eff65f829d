"""Surface and volume shaders, with an expression for each parameter."""

from dataclasses import dataclass, fields
from functools import cached_property

from ..fingerprint import fingerprint
from .expression import ONE, ZERO, Expression, constant, walk

_GREY, _HALF, _GLASS_IOR = constant(0.8, 0.8, 0.8), constant(0.5), constant(1.5)


@dataclass(frozen=True, eq=False)
class Medium:
    """A volume shader. Each colour times the density is a coefficient, for a unit of distance."""

    density: Expression = ZERO
    scatter: Expression = ZERO
    absorb: Expression = ZERO
    anisotropy: float = 0.0
    emission: Expression = ZERO
    """For a unit of distance, whatever the density."""

    @cached_property
    def parts(self) -> list[Expression]:
        return list(walk(self.density, self.scatter, self.absorb, self.emission))

    @cached_property
    def digest(self) -> bytes:
        colors = self.density, self.scatter, self.absorb, self.emission
        return fingerprint([part.digest for part in colors], self.anisotropy)

    @cached_property
    def grid_names(self) -> frozenset[str]:
        named = (p.parameters[0] for p in self.parts if p.operation == "attribute")
        grids = (p.parameters[0] for p in self.parts if p.operation == "grid")
        return frozenset([*grids, *(name[6:] for name in named if name.startswith("named:"))])


@dataclass(frozen=True, eq=False)
class Material:
    """The defaults are a plain diffuse surface. kernels/voxels/voxels.h explains the properties."""

    color: Expression = _GREY
    emission: Expression = ZERO
    roughness: Expression = _HALF
    metallic: Expression = ZERO
    transmission: Expression = ZERO
    alpha: Expression = ONE
    ior: Expression = _GLASS_IOR
    specular: Expression = ZERO
    edge_whiten: Expression = ONE
    normal: Expression | None = None
    """In world space; None for the mesh's own."""
    is_approximate: bool = False
    """Its source had parts that no expression stands for."""
    medium: Medium | None = None
    """What fills the object."""
    has_surface: bool = True

    @property
    def expressions(self) -> dict[str, Expression]:
        named = {item.name: getattr(self, item.name) for item in fields(self)}
        return {
            name: expression
            for name, expression in named.items()
            if isinstance(expression, Expression)
        }

    @cached_property
    def digest(self) -> bytes:
        return fingerprint([(name, part.digest) for name, part in self.expressions.items()])

    @cached_property
    def attribute_names(self) -> frozenset[str]:
        """The mesh attributes that it reads."""
        parts = walk(*self.expressions.values())
        return frozenset(part.parameters[0] for part in parts if part.operation == "attribute")
