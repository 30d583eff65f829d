"""The table of operations, and what they all use."""

from collections.abc import Callable

from ..values import Operand, Value, join, lift

OPERATIONS: dict[str, Callable[..., Value]] = {}


def operation(function: Callable[..., Value]) -> Callable[..., Value]:
    OPERATIONS[function.__name__] = function
    return function


@operation
def channels(value: Value, first: int, count: int) -> Value:
    return value.fit(first + count)[first:]


@operation
def combine(*parts: Value) -> Value:
    return join(*parts)


@operation
def mix(a: Operand, b: Operand, share: Operand) -> Value:
    return a + (lift(b) - a) * share
