"""What the brush draws at the cursor: the voxel under it, its reach, and the floor."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import gpu
import numpy as np
from gpu_extras.batch import batch_for_shader

from ..worlds.objects import PlacedWorld
from ..worlds.strokes import mirrors

_CORNERS = np.array(list(product((-1, 1), repeat=3)), np.int64)
_BOX_EDGES = _CORNERS[
    [end for a in range(8) for bit in (1, 2, 4) if a & bit for end in (a, a - bit)]
]
_TURNS = np.repeat(np.arange(33, dtype=np.int64), 2)[1:-1] * np.pi / 16
_CIRCLE = np.stack([np.cos(_TURNS), np.sin(_TURNS), 0 * _TURNS], axis=1)
_SPHERE_EDGES = np.concatenate([np.roll(_CIRCLE, axis, axis=1) for axis in range(3)])
_FLOOR_ENDS = np.array([(row - 0.5, end, -0.5) for row in range(-2, 4) for end in (-3.5, 3.5)])
_FLOOR_LINES = np.concatenate([_FLOOR_ENDS, _FLOOR_ENDS[:, [1, 0, 2]]])


@dataclass(frozen=True)
class Outline:
    """The brush's outline between two (3,) cells of one world, which differ only in a drag."""

    world: PlacedWorld
    start: np.ndarray
    end: np.ndarray
    floor_axis: int | None = None

    def _lines(self, brush: Any) -> np.ndarray:
        """Returns the end points of the outline's lines, in cells."""
        if brush.stroke == "BOX":
            sides = np.abs(self.end - self.start) + 1
            return np.asarray((self.start + self.end + sides * _BOX_EDGES) / 2)
        if brush.stroke == "FILL" or brush.mode == "PICK" or not brush.radius:
            reach = 0.5 * _BOX_EDGES
        else:
            reach = (brush.radius + 0.5) * (_BOX_EDGES if brush.shape == "BOX" else _SPHERE_EDGES)
        return np.concatenate([self.start + reach, self.end + reach, [self.start, self.end]])

    def draw(self, context: Any) -> None:
        brush, b_region = context.window_manager.voxlume_brush, context.region
        to_screen = np.array(context.region_data.perspective_matrix @ context.object.matrix_world)
        shader = gpu.shader.from_builtin("UNIFORM_COLOR")

        def draw_lines(cells: np.ndarray, signs: np.ndarray, shade: float) -> None:
            matrix = to_screen @ np.diag([*signs, 1.0]) @ self.world.cells_to_mesh
            points = (cells + 0.5) @ matrix[:, :3].T + matrix[:, 3]
            points = points[np.repeat((points[:, 3].reshape(-1, 2) > 0).all(axis=1), 2)]
            pixels = (points[:, :2] / points[:, 3:] + 1) / 2 * (b_region.width, b_region.height)
            pixels += (b_region.x, b_region.y)
            # A dark line under a light one shows on any ground.
            for offset, grey in ((1, 0), (0, shade)):
                shader.uniform_float("color", (grey, grey, grey, 1))
                batch_for_shader(shader, "LINES", {"pos": (pixels + offset).tolist()}).draw(shader)

        if self.floor_axis is not None:
            draw_lines(
                self.end + np.roll(_FLOOR_LINES, self.floor_axis + 1, axis=1), np.ones(3), 0.4
            )
        for signs in mirrors(brush):
            draw_lines(self._lines(brush), signs, 1)
