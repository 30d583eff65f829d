"""The operations that depend on their inputs alone, with the results of Blender's shader nodes.

Each takes its inputs as symbolic values, then its parameters. Division by zero gives zero.
"""

from . import colors, fractals, gabor, hashes, numbers, patterns, projections, vectors, voronoi
from .registry import OPERATIONS

__all__ = [
    "OPERATIONS",
    "colors",
    "fractals",
    "gabor",
    "hashes",
    "numbers",
    "patterns",
    "projections",
    "vectors",
    "voronoi",
]
