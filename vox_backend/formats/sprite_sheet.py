"""The layout of a sprite sheet, and its description in Aseprite's JSON format."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.errors import VoxlumeError

LONGEST_SIDE, MOST_PIXELS = 1 << 14, 1 << 26
"""Graphics cards take no longer texture."""


@dataclass(frozen=True)
class SheetLayout:
    """Each animation has a row for each direction, and a column for each of its frames."""

    size: int
    directions: int
    frame_counts: Mapping[str, int]
    """By the animation's name, which may be empty."""

    @property
    def sides(self) -> tuple[int, int]:
        rows = len(self.frame_counts) * self.directions
        return self.size * max(self.frame_counts.values()), self.size * rows

    def check(self) -> None:
        width, height = self.sides
        if max(width, height) > LONGEST_SIDE or width * height > MOST_PIXELS:
            raise VoxlumeError(
                f"The sheet would have {width:,} x {height:,} pixels. The limit is "
                f"{LONGEST_SIDE:,} on a side, and {MOST_PIXELS:,} in all. Use fewer frames or "
                "directions, or a smaller size"
            )

    def cell(self, sheet: np.ndarray, animation: int, direction: int, frame: int) -> np.ndarray:
        """A view of one sprite in a sheet whose top row comes first."""
        top, left = (animation * self.directions + direction) * self.size, frame * self.size
        return sheet[top : top + self.size, left : left + self.size]

    def description(self, image: str, pivot: tuple[int, int], seconds: float) -> dict[str, Any]:
        """`pivot` counts from a cell's top left corner. Each row is a tag, such as "walk_90"."""
        whole = {"x": 0, "y": 0, "w": self.size, "h": self.size}
        frames, tags = list[dict[str, Any]](), list[dict[str, Any]]()
        for name, count in self.frame_counts.items():
            for direction in range(self.directions):
                angle = f"{360 * direction / self.directions:.4g}"
                first = len(frames)
                top = len(tags) * self.size
                span = {"from": first, "to": first + count - 1, "direction": "forward"}
                tags.append({"name": f"{name}_{angle}" if name else angle} | span)
                frames += [
                    {
                        "filename": str(first + column),
                        "frame": whole | {"x": column * self.size, "y": top},
                        "rotated": False,
                        "trimmed": False,
                        "spriteSourceSize": whole,
                        "sourceSize": {"w": self.size, "h": self.size},
                        "duration": max(round(1000 * seconds), 1),
                    }
                    for column in range(count)
                ]
        key = {"frame": 0, "bounds": whole, "pivot": dict(zip("xy", pivot, strict=True))}
        meta = {
            "app": "Voxlume",
            "version": "1",
            "image": image,
            "format": "RGBA8888",
            "size": dict(zip("wh", self.sides, strict=True)),
            "scale": "1",
            "frameTags": tags,
            "layers": [],
            "slices": [{"name": "pivot", "color": "#0000ffff", "keys": [key]}],
        }
        return {"frames": frames, "meta": meta}
