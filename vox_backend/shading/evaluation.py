"""Computes expressions at many points at once.

A value is a float32 array of (channels, points), or of (channels, 1) if it is the same everywhere.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from ..description.expression import OBJECT_NORMAL, OBJECT_POSITION, Expression, constant, walk
from ..devices.base import Array
from ..voxelizer.paint import SurfacePoints
from .operations import OPERATIONS
from .operations.vectors import cross, dot, normalize
from .textures import TextureCache


class Evaluator(ABC):
    """Remembers each result, so that a material's properties share their common parts."""

    def __init__(self, textures: TextureCache, count: int) -> None:
        self.textures, self.count = textures, count
        self.device, self.xp = textures.device, textures.device.xp
        self._values: dict[bytes, Array] = {}

    def __call__(self, expression: Expression, channels: int | None = None) -> Array:
        """With `channels`, the value is spread to (channels, points)."""
        with np.errstate(all="ignore"):
            for part in walk(expression, known=self._values):
                self._values[part.digest] = self._compute(part)
        value = self._values[expression.digest]
        if channels is None:
            return value
        return self.xp.broadcast_to(value[:channels], (channels, self.count))

    def _compute(self, expression: Expression) -> Array:
        name, parameters = expression.operation, expression.parameters
        if name in OPERATIONS:
            inputs = [self._values[part.digest] for part in expression.inputs]
            return OPERATIONS[name](self.xp, *inputs, *parameters).astype(np.float32, copy=False)
        if name == "constant":
            return self.device.upload(parameters, np.float32)[:, None]
        if name == "image":
            texture, wrap, blend, is_filtered = parameters
            nearby = self._neighbours if is_filtered else ()
            places = [evaluate(expression.inputs[0], 2) for evaluate in (self, *nearby)]
            return self.textures.sample(texture, wrap, blend, *places)
        if name == "noise":
            return self._noise(expression)
        return self._read(expression)

    def _noise(self, expression: Expression) -> Array:
        point, *controls = expression.inputs
        rows = self.xp.concatenate([self(point, 3), *(self(control, 1) for control in controls)])
        channel, normalize = expression.parameters
        results = self.xp.empty((1, self.count), np.float32)
        self.device.launch(
            "fractal_noise",
            self.count,
            inputs=self.xp.ascontiguousarray(rows),
            count=self.count,
            channel=channel,
            normalize=normalize,
            results=results,
        )
        return results

    @cached_property
    def _neighbours(self) -> tuple["Evaluator", ...]:
        return ()

    @abstractmethod
    def _read(self, expression: Expression) -> Array:
        """A value that depends on where the points are."""


class SkyEvaluator(Evaluator):
    """Every position and normal of the sky is its direction."""

    def __init__(self, textures: TextureCache, directions: Array) -> None:
        super().__init__(textures, directions.shape[1])
        self._directions = directions

    def _read(self, expression: Expression) -> Array:
        if expression.operation == "attribute" and expression.parameters[0] != "generated":
            return self(constant(*expression.parameters[1]))
        return self._directions


class SurfaceEvaluator(Evaluator):
    def __init__(
        self, textures: TextureCache, points: SurfacePoints, *, has_footprint: bool = True
    ) -> None:
        super().__init__(textures, len(points))
        self._points, self._has_footprint = points, has_footprint

    @cached_property
    def _neighbours(self) -> tuple[Evaluator, ...]:
        nearby = self._points.neighbours if self._has_footprint else ()
        return tuple(SurfaceEvaluator(self.textures, p, has_footprint=False) for p in nearby)

    def _read(self, expression: Expression) -> Array:
        points, placed = self._points, self._points.placed
        mesh = placed.mesh.mesh
        match expression.operation:
            case "attribute":
                name, missing = expression.parameters
                found = mesh.attributes.get(name)
                return points.interpolate(found) if found else self(constant(*missing))
            case "grid":
                return self(constant(0))
            case "object_position":
                return points.interpolate(mesh.positions)
            case "object_normal":
                return normalize(self.xp, points.interpolate(mesh.normals))
            case "to_world":
                return self._transform(expression.inputs[0], placed.matrices[:, :3])
            case "normal_to_world":
                turned = self._transform(expression.inputs[0], placed.normal_matrices)
                return normalize(self.xp, turned)
            case "from_tangent_space":
                return self._from_tangent_space(*expression.inputs)
        raise ValueError(f"Unknown operation {expression.operation!r}")

    def _transform(self, vector: Expression, matrices: np.ndarray) -> Array:
        """By each point's own of (copies, 3, 3 or 4) matrices."""
        columns = self.device.upload(matrices.transpose(2, 1, 0), np.float32)
        if len(matrices) > 1:
            columns = columns[:, :, self._points.copies]
        value = self(vector)
        result = columns[0] * value[0] + columns[1] * value[1] + columns[2] * value[2]
        return result + columns[3] if len(columns) > 3 else result

    def _from_tangent_space(self, vector: Expression, uv: Expression) -> Array:
        """To object space. The tangent is the direction in which u grows and v does not."""
        xp, normal, value = self.xp, self(OBJECT_NORMAL), self(vector)
        if not self._neighbours:
            return normal
        uv_a, uv_b = (near(uv, 2) - self(uv, 2) for near in self._neighbours)
        step_a, step_b = (
            near(OBJECT_POSITION) - self(OBJECT_POSITION) for near in self._neighbours
        )
        side = xp.sign(uv_a[0] * uv_b[1] - uv_a[1] * uv_b[0])
        tangent = (step_a * uv_b[1] - step_b * uv_a[1]) * side
        tangent = normalize(xp, tangent - normal * dot(xp, normal, tangent))
        bitangent = cross(xp, normal, tangent)
        bitangent *= xp.sign(dot(xp, bitangent, (step_b * uv_a[0] - step_a * uv_b[0]) * side))
        return normalize(xp, tangent * value[0] + bitangent * value[1] + normal * value[2])
