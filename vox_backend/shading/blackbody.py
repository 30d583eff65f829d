"""The colour of a glowing body."""

from functools import cache

import numpy as np

from ..description.expression import Expression
from .compose import apply, divide, subtract

_COLDEST, _HOTTEST = 800, 12000  # Kelvin. Beyond them, Blender's colour stays as it is there.
# Wyman, Sloan and Shirley's fit to the CIE 1931 observer: lobes of a height and a centre in
# nanometres, with one width below it and another above.
_OBSERVER = (
    ((1.056, 599.8, 37.9, 31.0), (0.362, 442.0, 16.0, 26.7), (-0.065, 501.1, 20.4, 26.2)),
    ((0.821, 568.8, 46.9, 40.5), (0.286, 530.9, 16.3, 31.1)),
    ((1.217, 437.0, 11.8, 36.0), (0.681, 459.0, 26.0, 13.8)),
)
_XYZ_TO_REC709 = ((3.2406, -1.5372, -0.4986), (-0.9689, 1.8758, 0.0415), (0.0557, -0.2040, 1.0570))


@cache
def _table() -> np.ndarray:
    """(3, temperatures), of luminance 1."""
    nanometres, kelvins = np.arange(380.0, 781, 5), np.linspace(_COLDEST, _HOTTEST, 257)
    responses = [
        sum(
            height
            * np.exp(-0.5 * ((nanometres - centre) / np.where(nanometres < centre, *widths)) ** 2)
            for height, centre, *widths in lobes
        )
        for lobes in _OBSERVER
    ]
    planck = nanometres[:, None] ** -5 / np.expm1(1.4388e7 / (nanometres[:, None] * kelvins))
    xyz = np.array(responses) @ planck
    return np.maximum(np.array(_XYZ_TO_REC709) @ (xyz / xyz[1]), 0).astype(np.float32)


def blackbody(kelvins: Expression) -> Expression:
    place = divide(subtract(kelvins, _COLDEST), _HOTTEST - _COLDEST)
    return apply("lookup", place, parameters=(_table(), True))
