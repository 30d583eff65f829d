"""The names of the structures that hold voxels. The command line reads them without NumPy."""

from typing import Literal

Structure = Literal["octree", "dag", "brickmap"]
STRUCTURES: tuple[Structure, ...] = ("octree", "dag", "brickmap")
"""In the order of their numbers in kernels/structures/accel.h."""
