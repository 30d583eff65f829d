"""Runs expressions at points that bring their own values, as those of a sky or a volume do."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ..description.expression import Expression
from ..devices.base import Array
from .lowering import Inputs, Lowering
from .program import assemble, nodes_of
from .textures import TextureCache
from .values import Value, join

Column = Callable[[str, int], Value]
"""Gives the value that is passed under a name, with so many channels."""


def default_of(source: Expression) -> Value:
    default = source.parameters[1] if source.parameters else (0, 0, 0)
    return join(*np.array(default, float).ravel().tolist())


class ColumnProgram:
    """A program over columns. `read(source, column)` gives a source, or None for its default."""

    def __init__(
        self,
        textures: TextureCache,
        outputs: Sequence[tuple[Expression, int]],
        read: Callable[[Expression, Column], Value | None],
    ) -> None:
        self._device, inputs = textures.device, Inputs()

        def column(name: str, size: int) -> Value:
            return Value(inputs((name, channel)) for channel in range(size))

        lower = Lowering(lambda source, _: read(source, column) or default_of(source))
        results = [scalar for part, size in outputs for scalar in lower(part).fit(size).channels]
        used = [node for node in nodes_of(results) if node.opcode == "INPUT"]
        self._keys, self._output_count = [node.data for node in used], len(results)
        self._words = self._device.upload(
            assemble(dict.fromkeys(used, 0), results).linked(textures)
        )

    def run(self, columns: Mapping[str, Array], count: int) -> Array:
        """All outputs' channels as (channels, count) float32. Columns have that shape too."""
        xp = self._device.xp
        inputs = xp.empty((len(self._keys), count), np.float32)
        for row, (name, channel) in enumerate(self._keys):
            inputs[row] = columns[name][channel]
        outputs = xp.empty((self._output_count, count), np.float32)
        self._device.launch(
            "run_on_columns",
            count,
            program=self._words,
            inputs=inputs,
            count=count,
            outputs=outputs,
        )
        return outputs
