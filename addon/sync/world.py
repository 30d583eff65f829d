"""The fog of Blender's World."""

import numpy as np

from vox_backend.base.geometry import enclosing_box
from vox_backend.description.expression import Expression, constant
from vox_backend.description.material import Medium
from vox_backend.description.scene import Body, Volume, VoxelObject
from vox_backend.shading.compose import substituted
from vox_backend.volumes.fields import DenseField

_SAMPLES_ALONG, _MARGIN = 128, 0.25


def even_fog(fog: Medium) -> Medium | None:
    """Returns the fog with constant values, or None if it varies.

    A world has no grids, so the grids that its nodes name take their defaults.
    """

    def missing(source: Expression) -> Expression | None:
        is_grid = source.operation in ("grid", "attribute") and source.parameters[0] != "generated"
        return constant(*np.array(source.parameters[1], float).ravel()) if is_grid else None

    density, scatter, absorb, emission = parts = [
        substituted(part, missing) for part in (fog.density, fog.scatter, fog.absorb, fog.emission)
    ]
    is_even = all(part.value for part in parts)
    return Medium(density, scatter, absorb, fog.anisotropy, emission) if is_even else None


def fog_box(name: str, fog: Medium, items: list[Body | VoxelObject]) -> list[Volume]:
    """Returns a box of fog round the items, as fog that varies needs a finite grid of samples."""
    if not (boxes := [item.bounds for item in items if item.bounds is not None]):
        return []
    box = enclosing_box(np.array(boxes))
    box = box + np.array([[-_MARGIN], [_MARGIN]]) * max(np.ptp(box, axis=0).max(), 1e-3)
    shape = np.ceil(np.ptp(box, axis=0) / np.ptp(box, axis=0).max() * _SAMPLES_ALONG)
    field = DenseField({"density": np.ones(shape.astype(np.int64), np.float32)}, box)
    return [Volume(name, field, fog, np.eye(4)[None])]
