"""The even medium that fills all space."""

from typing import Any

import numpy as np

from ..description.material import Medium


def fog_arguments(fog: Medium | None) -> dict[str, Any]:
    """The `Fog` struct."""
    medium = fog or Medium()
    density, scatter, absorb, emission = (
        np.clip(np.nan_to_num(np.broadcast_to(part.value or 0.0, 3)), 0, 1e9)
        for part in (medium.density, medium.scatter, medium.absorb, medium.emission)
    )
    return {
        "extinction": density * (scatter + absorb),
        "albedo": scatter / np.maximum(scatter + absorb, 1e-20),
        "emission": emission,
        "anisotropy": np.clip(medium.anisotropy, -0.99, 0.99),
        "exists": fog is not None,
    }
