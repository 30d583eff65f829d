"""The material that every world begins with."""

import numpy as np

from ..devices.base import new_records


def plain_materials() -> np.ndarray:
    """One matte `Material`: record 0 of every world, and the material of what a brush adds."""
    records = new_records("Material", 1)
    records["roughness"], records["alpha"], records["ior"], records["edge_whiten"] = 0.5, 1, 1.5, 1
    return records
