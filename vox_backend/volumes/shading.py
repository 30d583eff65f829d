"""Runs a volume shader at the samples of a tile."""

from collections.abc import Mapping

import numpy as np

from ..description.expression import Expression, constant
from ..description.field import Samples
from ..devices.base import Array
from ..shading.evaluation import Evaluator
from ..shading.textures import TextureCache


class VolumeEvaluator(Evaluator):
    """`values` has (channels, n) for each grid, at the (3, n) `indices`. It works on the host."""

    def __init__(
        self,
        textures: TextureCache,
        samples: Samples,
        values: Mapping[str, np.ndarray],
        indices: np.ndarray,
        to_world: np.ndarray,
    ) -> None:
        super().__init__(textures, indices.shape[1])
        self._samples, self._grids, self._indices, self._to_world = (
            samples,
            values,
            indices,
            to_world,
        )

    def _read(self, expression: Expression) -> Array:
        match expression.operation, expression.parameters:
            case "grid", (name, missing):
                return self._grids[name][:1] if name in self._grids else self(constant(missing))
            case "attribute", ("generated", _):
                low, high = self._samples.bounds[:, :, None]
                return ((self._indices - low + 0.5) / (high - low)).astype(np.float32)
            case "attribute", (name, missing):
                found = self._grids.get(name.partition(":")[2])
                if found is None:
                    return self(constant(*missing))
                return np.vstack([np.broadcast_to(found, (3, self.count)), np.ones_like(found[:1])])
            case "object_position", _:
                return _transformed(self._samples.to_object, self._indices)
            case "to_world", _:
                return _transformed(self._to_world, self(expression.inputs[0], 3))
        return self(constant(0, 0, 0))  # A volume has no normal.


def _transformed(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    return (np.einsum("ij,jn->in", matrix[:3, :3], points) + matrix[:3, 3:]).astype(np.float32)
