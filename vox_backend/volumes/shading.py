"""Compiles a volume shader for the samples of its field."""

from collections.abc import Mapping

import numpy as np

from ..description.expression import OBJECT_POSITION, Expression
from ..description.field import Samples
from ..description.scene import Volume
from ..shading.columns import Column, ColumnProgram
from ..shading.lowering import NORMAL_TO_WORLD, TO_WORLD
from ..shading.operations.vectors import transform
from ..shading.textures import TextureCache
from ..shading.values import Value, join

INDEX = ""
"""The name of the column of sample indices. No grid can have this name."""


def volume_program(
    textures: TextureCache, volume: Volume, samples: Samples, grids: Mapping[str, int]
) -> ColumnProgram:
    """Returns a program that gives the density, and the emission, scatter and absorb colours.

    `grids` has the number of channels of each grid. The grids are the columns, beside INDEX.
    """

    def read(source: Expression, column: Column) -> Value | None:
        match source.operation, source.parameters:
            case "grid", (name, _) if name in grids:
                return column(name, 1)
            case "attribute", ("generated", _):
                low, high = (join(*corner) for corner in samples.bounds.tolist())
                return (column(INDEX, 3) - low + 0.5) / (high - low)
            case "attribute", (key, _) if (name := key.partition(":")[2]) in grids:
                return join(column(name, grids[name]).fit(3), 1)
            case "property", (name, _) if volume.properties and name in volume.properties:
                return _constant(volume.properties[name][0])
        if source is OBJECT_POSITION:
            return transform(_constant(samples.to_object[:3]), column(INDEX, 3))
        matrices = {TO_WORLD: volume.shown_matrices[0, :3], NORMAL_TO_WORLD: np.eye(3)}
        return _constant(matrices[source]) if source in matrices else None

    medium = volume.medium
    colors = medium.emission, medium.scatter, medium.absorb
    return ColumnProgram(textures, [(medium.density, 1), *((color, 3) for color in colors)], read)


def _constant(values: np.ndarray) -> Value:
    return join(*values.ravel().tolist())
