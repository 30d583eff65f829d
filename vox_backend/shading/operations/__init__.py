"""The operations that depend on their inputs alone, with the results of Blender's shader nodes.

Each takes `xp`, then its inputs as (channels, points) arrays, then its parameters.
"""

from . import colors, numbers, vectors
from .registry import OPERATIONS

__all__ = ["OPERATIONS", "colors", "numbers", "vectors"]
