"""Builds expressions, and keeps constant what can be: constants cost nothing for each voxel."""

from collections.abc import Callable
from typing import Any

from ..description.expression import ONE, ZERO, Expression, constant, is_all, walk
from .operations import OPERATIONS
from .values import Value

Operand = Expression | float


def _lift(operand: Operand) -> Expression:
    return operand if isinstance(operand, Expression) else constant(operand)


def apply(operation: str, *operands: Operand, parameters: tuple[Any, ...] = ()) -> Expression:
    inputs = tuple(map(_lift, operands))
    values = [part.value for part in inputs]
    if operation not in OPERATIONS or None in values:
        return Expression(operation, inputs, parameters)
    arguments = (Value(value or ()) for value in values)
    results = OPERATIONS[operation](*arguments, *parameters).channels
    numbers = [result for result in results if isinstance(result, float)]
    is_folded = len(numbers) == len(results)
    return constant(*numbers) if is_folded else Expression(operation, inputs, parameters)


def rewritten(root: Expression, replace: Callable[[Expression], Expression | None]) -> Expression:
    """Swaps each part of `root`, inputs first, for what `replace` gives, unless that is None."""
    done: dict[bytes, Expression] = {}
    for part in walk(root):
        new, inputs = part, [done[operand.digest] for operand in part.inputs]
        if [operand.digest for operand in inputs] != [operand.digest for operand in part.inputs]:
            new = apply(part.operation, *inputs, parameters=part.parameters)
        done[part.digest] = replace(new) or new
    return done[root.digest]


def substituted(root: Expression, replace: Callable[[Expression], Expression | None]) -> Expression:
    """Swaps each source of `root` for what `replace` gives, unless that is None."""
    return rewritten(root, lambda part: None if part.inputs else replace(part))


def math(name: str, *operands: Operand) -> Expression:
    return apply("math", *operands, parameters=(name,))


def add(a: Operand, b: Operand) -> Expression:
    return math("ADD", a, b)


def subtract(a: Operand, b: Operand) -> Expression:
    return math("SUBTRACT", a, b)


def divide(a: Operand, b: Operand) -> Expression:
    return math("DIVIDE", a, b)


def multiply(a: Operand, b: Operand) -> Expression:
    """Returns the product. `a` must have at least as many channels as `b`."""
    a, b = _lift(a), _lift(b)
    return a if is_all(b, 1) or is_all(a, 0) else math("MULTIPLY", a, b)


def mix(a: Operand, b: Operand, share: Operand) -> Expression:
    a, b, share = _lift(a), _lift(b), _lift(share)
    if a.digest == b.digest or is_all(share, 0):
        return a
    return b if is_all(share, 1) else apply("mix", a, b, share)


def saturate(value: Expression) -> Expression:
    return apply("clamp", value, ZERO, ONE)


def channels(value: Expression, first: int, count: int = 1) -> Expression:
    return apply("channels", value, parameters=(first, count))


def spread(value: Expression) -> Expression:
    """One channel as three."""
    return apply("combine", value, value, value)


def attribute(name: str, missing: tuple[float, ...]) -> Expression:
    """An attribute of the mesh; `missing` on a mesh that lacks it."""
    return Expression("attribute", parameters=(name, missing))


def object_property(name: str, typical: tuple[float, ...]) -> Expression:
    """A value that each instance has. `typical` stands in where there is no instance."""
    return Expression("property", parameters=(name, typical))


def grid(name: str, missing: float) -> Expression:
    """One channel of a volume's grid."""
    return Expression("grid", parameters=(name, missing))
