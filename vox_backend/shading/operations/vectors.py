"""Operations on directions and texture coordinates."""

from collections.abc import Callable

from ..values import Value, clip, each, floor, fract, join, sqrt, where
from .registry import operation


@operation
def dot(a: Value, b: Value) -> Value:
    return (a * b).fold("ADD")


@operation
def largest(a: Value) -> Value:
    return a.fold("MAX")


@operation
def cross(a: Value, b: Value) -> Value:
    return join(*(a[i] * b[j] - a[j] * b[i] for i, j in ((1, 2), (2, 0), (0, 1))))


@operation
def normalize(a: Value) -> Value:
    return a / sqrt(dot(a, a))


@operation
def across(vector: Value, normal: Value) -> Value:
    """Returns the direction of the vector's part that lies in the surface."""
    return cross(normal, normalize(cross(vector, normal)))


@operation
def transform(rows: Value, vector: Value) -> Value:
    """Transforms a vector by a 3 x 3 matrix, or a point by a 3 x 4 one."""
    width = len(rows) // 3
    vector = join(vector.fit(3), 1)[:width]
    return join(*(dot(rows[first : first + width], vector) for first in range(0, len(rows), width)))


@operation
def linear_part(rows: Value) -> Value:
    """Returns the 3 x 3 part of a 3 x 4 matrix."""
    return join(rows[0:3], rows[4:7], rows[8:11])


@operation
def inverse_transposed(rows: Value) -> Value:
    """Returns the inverse transpose of a 3 x 3 matrix, which transforms normals."""
    x, y, z = rows[0:3], rows[3:6], rows[6:9]
    return join(cross(y, z), cross(z, x), cross(x, y)) / dot(x, cross(y, z))


@operation
def transposed(rows: Value) -> Value:
    return join(*(rows[column::3] for column in range(3)))


def _refract(incident: Value, normal: Value, eta: Value) -> Value:
    cosine = dot(normal := normalize(normal), incident)
    far = 1 - eta * eta * (1 - cosine * cosine)
    return where(far < 0, 0, eta * incident - (eta * cosine + sqrt(far)) * normal)


VECTOR_MATH: dict[str, Callable[..., Value]] = {
    "CROSS_PRODUCT": cross,
    "DOT_PRODUCT": dot,
    "PROJECT": lambda a, b: b * (dot(a, b) / dot(b, b)),
    "REFLECT": lambda a, b: a - 2 * b * (dot(a, b) / dot(b, b)),
    "REFRACT": _refract,
    "FACEFORWARD": lambda a, incident, reference: where(dot(reference, incident) < 0, a, -a),
    "DISTANCE": lambda a, b: sqrt(dot(a - b, a - b)),
    "LENGTH": lambda a: sqrt(dot(a, a)),
    "NORMALIZE": normalize,
}


@operation
def vector_math(*arguments: Value | str) -> Value:
    *inputs, name = arguments
    return VECTOR_MATH[str(name)](*inputs)


@operation
def rotate(vector: Value, angles: Value, inverse: bool) -> Value:
    """Rotates a vector by XYZ Euler angles."""
    rows = list(vector)
    for axis in (2, 1, 0) if inverse else (0, 1, 2):
        u, v = (axis + 1) % 3, (axis + 2) % 3
        cosine, sine = each("COS", angles[axis]), each("SIN", angles[axis]) * (-1 if inverse else 1)
        rows[u], rows[v] = rows[u] * cosine - rows[v] * sine, rows[u] * sine + rows[v] * cosine
    return join(*rows)


@operation
def rotate_about(vector: Value, axis: Value, angle: Value) -> Value:
    """Rodrigues' formula. Without an axis, nothing turns."""
    axis, cosine = normalize(axis), each("COS", angle)
    along = axis * dot(axis, vector)
    turned = along + (vector - along) * cosine + cross(axis, vector) * each("SIN", angle)
    return where(dot(axis, axis), turned, vector)


@operation
def fresnel(cosine: Value, eta: Value) -> Value:
    """The reflectance of a dielectric, whose index over that of the near side is `eta`."""
    near = abs(cosine)
    far = sqrt(eta * eta - 1 + near * near)  # The far side's cosine, times eta.
    across = (near - far) / (near + far)
    along = (eta * eta * near - far) / (eta * eta * near + far)
    return where(far, (across * across + along * along) / 2, 1)


@operation
def facing(cosine: Value, blend: Value) -> Value:
    """The output of Layer Weight."""
    blend = clip(blend, 0, 1 - 1e-5)
    return 1 - abs(cosine) ** where(blend < 0.5, 2 * blend, 0.5 / (1 - blend))


@operation
def checker(point: Value) -> Value:
    """The Checker Texture. Blender nudges the point, so a face on a boundary does not flicker."""
    return 2 * fract(floor((point + 1e-6) * 0.999999).fold("ADD") / 2)
