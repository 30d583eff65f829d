"""The file's working colour space, which from Blender 5 on need not be linear Rec.709."""

import numpy as np
from mathutils import Color

from vox_backend.base.geometry import inverses
from vox_backend.description.expression import Expression, constant
from vox_backend.shading.compose import apply, math

_REC709_LUMINANCE = 0.2126, 0.7152, 0.0722


def from_rec709_matrix() -> np.ndarray | None:
    """Returns the (3, 3) matrix from Rec.709 to the working space, or None if they are the same."""
    columns = [Color(row).from_rec709_linear_to_scene_linear() for row in np.eye(3)]
    return None if np.allclose(columns, np.eye(3), atol=1e-3) else np.array(columns).T


def from_rec709(color: Expression) -> Expression:
    if (matrix := from_rec709_matrix()) is None:
        return color
    return apply("transform", constant(*matrix.ravel()), color)


def from_spectrum(color: Expression) -> Expression:
    """Converts a spectral colour from Rec.709, and then clamps it at 0.

    The colour may be negative in Rec.709 where a wider space can hold it.
    """
    return math("MAXIMUM", from_rec709(color), 0)


def luminance_weights() -> Expression:
    matrix = from_rec709_matrix()
    to_rec709 = np.eye(3) if matrix is None else inverses(matrix[None])[0]
    return constant(*(_REC709_LUMINANCE @ to_rec709))
