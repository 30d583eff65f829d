"""The takes of a film, which camera markers cut it into, and the frames that stand for each.

Those come from keys and markers. The frame range has no say, as a render farm changes it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..timeline.motion import active_frames, fullest_frames, is_animated
from .camera import camera_at, camera_cuts

_CAMERA_SAMPLES, _ACTION_SAMPLES, _MOST_KEYED_SAMPLES = 17, 5, 12
_UNKEYED_FRAMES = np.array([0, 4, 16, 64, 249], np.int64)  # A simulation does most at first.


class Take(NamedTuple):
    first: float
    last: float
    """Infinite at the ends of the film."""


def takes_of(b_scene: Any) -> list[Take]:
    starts = sorted({frame for frame, _ in camera_cuts(b_scene)})[1:]
    return [Take(a, b - 1) for a, b in zip([-math.inf, *starts], [*starts, math.inf], strict=True)]


def present_take(b_scene: Any) -> Take:
    return next(take for take in takes_of(b_scene) if b_scene.frame_current <= take.last)


def sample_frames(b_scene: Any, take: Take, *, follows_camera: bool = True) -> list[int]:
    """The frames that stand for a take, in order. There are none if all its frames are alike."""
    known: dict[int, bool] = {}
    b_things = [
        b for b in b_scene.objects if b.type not in ("CAMERA", "LIGHT") and is_animated(b, known)
    ]
    start = int(min(max(take.first, 1), take.last))
    b_camera = camera_at(b_scene, start)
    frames, (span, is_unkeyed) = list[float](), active_frames(b_things)
    if follows_camera and b_camera and is_animated(b_camera, known):
        path = active_frames([b_camera])[0] or start + _UNKEYED_FRAMES[[0, -1]]
        frames += _spread(path, take, _CAMERA_SAMPLES)
    others = _spread(span, take, _ACTION_SAMPLES) if span else []
    others += [*np.minimum(start + _UNKEYED_FRAMES, take.last)] * is_unkeyed
    frames += [frame for frame in others if not (frames and frames[0] <= frame <= frames[-1])]
    keyed = {f for b in b_things for f in fullest_frames(b) if take.first <= f <= take.last}
    frames += sorted(keyed)[:: -(-len(keyed) // _MOST_KEYED_SAMPLES) or 1]
    return sorted({round(frame) for frame in frames})


def _spread(span: Any, take: Take, count: int) -> list[float]:
    first, last = np.clip(span, *take)
    return [*np.linspace(first, last, count)]
