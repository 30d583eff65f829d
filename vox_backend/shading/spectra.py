"""The colours of glowing bodies and of single wavelengths, in Rec.709. They can be negative."""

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
_SHORTEST, _LONGEST = 380, 780
_WAVELENGTH_SCALE = 1 / 2.52  # As in Cycles, it keeps every channel below 1.


def _responses(nanometres: np.ndarray) -> np.ndarray:
    """(3, n): X, Y and Z."""

    def lobe(height: float, centre: float, *widths: float) -> np.ndarray:
        width = np.where(nanometres < centre, *widths)
        return np.asarray(height * np.exp(-0.5 * ((nanometres - centre) / width) ** 2))

    return np.array([sum(lobe(*own) for own in lobes) for lobes in _OBSERVER])


@cache
def _table() -> np.ndarray:
    """(3, temperatures), of luminance 1."""
    nanometres, kelvins = np.arange(380.0, 781, 5), np.linspace(_COLDEST, _HOTTEST, 257)
    planck = nanometres[:, None] ** -5 / np.expm1(1.4388e7 / (nanometres[:, None] * kelvins))
    xyz = _responses(nanometres) @ planck
    return np.asarray(np.array(_XYZ_TO_REC709) @ (xyz / xyz[1]), np.float32)


def blackbody(kelvins: Expression) -> Expression:
    place = divide(subtract(kelvins, _COLDEST), _HOTTEST - _COLDEST)
    return apply("lookup", place, parameters=(_table(), True))


def wavelength(nanometres: Expression) -> Expression:
    table = np.array(_XYZ_TO_REC709) @ _responses(np.linspace(_SHORTEST, _LONGEST, 201))
    place = divide(subtract(nanometres, _SHORTEST), _LONGEST - _SHORTEST)
    return apply("lookup", place, parameters=((table * _WAVELENGTH_SCALE).astype(np.float32), True))
