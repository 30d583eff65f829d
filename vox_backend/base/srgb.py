"""Converts between linear light and sRGB bytes."""

import numpy as np

_CODES = np.arange(256, dtype=np.int64) / 255
SRGB_TO_LINEAR = np.where(_CODES <= 0.04045, _CODES / 12.92, ((_CODES + 0.055) / 1.055) ** 2.4)


def to_srgb_bytes(linear: np.ndarray) -> np.ndarray:
    bounded = np.clip(np.nan_to_num(linear), 0, 1)
    encoded = np.where(bounded <= 0.0031308, bounded * 12.92, 1.055 * bounded ** (1 / 2.4) - 0.055)
    return np.asarray(np.rint(encoded * 255), np.uint8)
