"""The colours of black bodies and of single wavelengths, in Rec.709. They can be negative."""

from functools import cache

import numpy as np

from ..description.expression import Expression
from .compose import apply, divide, subtract

_COLDEST, _HOTTEST = 800, 12000  # Kelvin. Beyond them, Blender's colour stays as it is there.
# The CIE 1931 observer's X, Y and Z, in ten-thousandths, at every 10 nanometres.
_OBSERVER = (
    "14 42 143 435 1344 2839 3483 3362 2908 1954 956 320 49 93 633 1655 2904 4334 5945 7621 9163 "
    "10263 10622 10026 8544 6424 4479 2835 1649 874 468 227 114 58 29 14 7 3 2 1 0",
    "0 1 4 12 40 116 230 380 600 910 1390 2080 3230 5030 7100 8620 9540 9950 9950 9520 8700 7570 "
    "6310 5030 3810 2650 1750 1070 610 320 170 82 41 21 10 5 2 1 1 0 0",
    "65 201 679 2074 6456 13856 17471 17721 16692 12876 8130 4652 2720 1582 782 422 203 87 39 21 "
    "17 11 8 3 2" + " 0" * 16,
)
_XYZ_TO_REC709 = ((3.2406, -1.5372, -0.4986), (-0.9689, 1.8758, 0.0415), (0.0557, -0.2040, 1.0570))
_SHORTEST, _LONGEST = 380, 780
_WAVELENGTH_SCALE = 1 / 2.52  # As in Cycles, it keeps every channel below 1.


def _responses() -> np.ndarray:
    """Returns the observer's (3, 81) responses, at every 5 nanometres."""
    # The roots are smooth enough for a cubic between them.
    roots = np.sqrt(np.array([row.split() for row in _OBSERVER], float) / 1e4)
    padded, halves = np.pad(roots, ((0, 0), (1, 1)), "edge"), roots.repeat(2, axis=1)[:, :-1]
    halves[:, 1::2] = (9 * (roots[:, :-1] + roots[:, 1:]) - padded[:, :-3] - padded[:, 3:]) / 16
    return np.asarray(halves**2)


@cache
def _table() -> np.ndarray:
    """Returns (3, temperatures) black-body colours, of luminance 1."""
    nanometres, kelvins = np.arange(380.0, 781, 5), np.linspace(_COLDEST, _HOTTEST, 257)
    planck = nanometres[:, None] ** -5 / np.expm1(1.4388e7 / (nanometres[:, None] * kelvins))
    xyz = _responses() @ planck
    return np.asarray(np.array(_XYZ_TO_REC709) @ (xyz / xyz[1]), np.float32)


def blackbody(kelvins: Expression) -> Expression:
    place = divide(subtract(kelvins, _COLDEST), _HOTTEST - _COLDEST)
    return apply("lookup", place, parameters=(_table(), True))


def wavelength(nanometres: Expression) -> Expression:
    table = np.array(_XYZ_TO_REC709) @ _responses()
    place = divide(subtract(nanometres, _SHORTEST), _LONGEST - _SHORTEST)
    return apply("lookup", place, parameters=((table * _WAVELENGTH_SCALE).astype(np.float32), True))
