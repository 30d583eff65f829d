"""Turns expressions into instructions on single floats."""

from collections.abc import Callable, Hashable
from functools import cached_property

from ..description.expression import OBJECT_NORMAL, OBJECT_POSITION, Expression, walk
from ..kernels.source import enum
from .operations import OPERATIONS
from .operations.vectors import cross, dot, normalize, transform
from .values import Node, Stage, Value, instruction, is_at_hit, join, sign

TO_WORLD, NORMAL_TO_WORLD = Expression("world_matrix"), Expression("normal_matrix")
"""Sources of 3 x 4 and 3 x 3 channels, row after row."""

Reader = Callable[[Expression, int], Value]
"""Gives a source's value at the point, for 0, or at one of its neighbours, for 1 and 2."""


class Inputs:
    """Makes one node for each distinct input of a program."""

    def __init__(self) -> None:
        self._nodes: dict[Hashable, Node] = {}

    def __call__(self, key: Hashable, stage: Stage = Stage.VOXEL) -> Node:
        if key not in self._nodes:
            self._nodes[key] = Node("INPUT", (), stage, key)
        return self._nodes[key]


class Lowering:
    """Lowers expressions, and caches them so that a material's parameters share common parts."""

    def __init__(self, read: Reader, *, has_footprint: bool = False, place: int = 0) -> None:
        self._read, self._has_footprint, self._place = read, has_footprint, place
        self._values: dict[bytes, Value] = {}

    def __call__(self, expression: Expression) -> Value:
        for part in walk(expression, known=self._values):
            inputs = [self._values[operand.digest] for operand in part.inputs]
            self._values[part.digest] = self._lower(part, inputs)
        return self._values[expression.digest]

    @cached_property
    def _neighbours(self) -> list["Lowering"]:
        return [Lowering(self._read, place=place) for place in (1, 2) if self._has_footprint]

    def _lower(self, expression: Expression, inputs: list[Value]) -> Value:
        match expression.operation:
            case name if name in OPERATIONS:
                return OPERATIONS[name](*inputs, *expression.parameters)
            case "constant":
                return Value(expression.parameters)
            case "image":
                return self._image(expression, inputs[0].fit(2))
            case "to_world":
                return transform(self(TO_WORLD), inputs[0])
            case "normal_to_world":
                return normalize(transform(self(NORMAL_TO_WORLD), inputs[0]))
            case "from_tangent_space":
                return self._from_tangent_space(inputs[0], expression.inputs[1])
            case "bump":
                return self._bumped(inputs[0], *expression.inputs[1:])
        return self._read(expression, self._place)

    def _steps(self, expression: Expression) -> list[Value]:
        """How much a value changes toward each neighbour."""
        return [near(expression) - self(expression) for near in self._neighbours]

    def _image(self, expression: Expression, at: Value) -> Value:
        texture, wrap, blend, is_filtered = expression.parameters
        # At a hit, the pixel's samples do the filtering.
        is_filtered &= not any(map(is_at_hit, at.channels))
        steps = self._steps(expression.inputs[0]) if is_filtered else []
        footprint = [step.fit(2) for step in steps] or [join(0, 0, 0, 0)]
        operands = join(at, *footprint, enum("Wrap")[f"WRAP_{wrap}"], blend).channels
        image = instruction("IMAGE", *operands, data=texture)
        return Value(instruction("CHANNEL", image, data=channel) for channel in range(4))

    def _bumped(self, normal: Value, height: Expression, position: Expression) -> Value:
        """Tilts a world-space normal by a height's slope across the footprint (Mikkelsen 2010)."""
        if not self._neighbours:
            return normal
        (rise_a, rise_b), (step_a, step_b) = self._steps(height), self._steps(position)
        across_a, across_b = cross(step_b, normal), cross(normal, step_a)
        return normalize(normal - (rise_a * across_a + rise_b * across_b) / dot(step_a, across_a))

    def _from_tangent_space(self, vector: Value, uv: Expression) -> Value:
        """Returns the vector in object space. Along the tangent, u grows and v does not."""
        normal = self(OBJECT_NORMAL)
        if not self._neighbours:
            return normal
        (uv_a, uv_b), (step_a, step_b) = self._steps(uv), self._steps(OBJECT_POSITION)
        side = sign(uv_a[0] * uv_b[1] - uv_a[1] * uv_b[0])
        tangent = (step_a * uv_b[1] - step_b * uv_a[1]) * side
        tangent = normalize(tangent - normal * dot(normal, tangent))
        bitangent = cross(normal, tangent)
        bitangent *= sign(dot(bitangent, (step_b * uv_a[0] - step_a * uv_b[0]) * side))
        return normalize(tangent * vector[0] + bitangent * vector[1] + normal * vector[2])
