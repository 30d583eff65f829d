"""Blender's random numbers for points of one to four dimensions."""

from ...kernels.source import enum
from ..values import Operand, Value, instruction, join
from .registry import operation

# A point of four has no room for a channel's number, so its coordinates change places instead.
_ORDERS = (0, 1, 2, 3), (3, 0, 1, 2), (2, 3, 0, 1), (1, 2, 3, 0)
_COLOR_ORDERS = (0, 1, 2, 3), (2, 0, 3, 1), (3, 2, 1, 0)


def hashed(kind: str, *parts: Operand, channel: int = 0) -> Value:
    point = join(*parts)
    options = enum("HashKind")[f"HASH_{kind}"], len(point), channel
    return Value([instruction("HASH", *join(*options, join(point, 0, 0, 0)[:4]).channels)])


def random_vector(point: Value, size: int) -> Value:
    if len(point) == 4:
        orders = _ORDERS if size == 4 else _COLOR_ORDERS
        return join(*(hashed("FLOATS", *(point[axis] for axis in order)) for order in orders))
    return join(*(hashed("FLOATS", point, *[channel] * bool(channel)) for channel in range(size)))


@operation
def white_noise(point: Value) -> Value:
    """A colour, whose first channel is also the node's value."""
    return random_vector(point, 3)
