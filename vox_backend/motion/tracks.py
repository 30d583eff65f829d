"""Follows bodies through some frames of a take, to find how each is to be built."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

import numpy as np

from ..base.geometry import point_keys, scales_of
from ..description.rest import Rest, Rests, matched, names_of
from ..description.rig import Weights
from ..description.scene import Body
from ..voxels.runs import split_runs
from .pieces import PieceFinder
from .skinning import unposed

WeightReader = Callable[[Body], Weights | None]
"""Gives the weights of a skinned body of the present frame, which are slow to read."""
FLATTEST = 1e-4
"""An axis of scale 0 counts as this share of the longest, as in `geometry.with_volume`."""
_MOST_EXACT_SCALES, _MOST_SCALES = 8, 16
_HOLD_WEIGHT = 4  # A scale that is held counts as so many that are passed through.
_MOST_SIZE_WEIGHT = 4  # So a brief, huge scale does not outweigh one that is held.


def carrier_scales(body: Body) -> np.ndarray:
    """The (copies, 3) scales of the body's carrier, or else its own. A hidden copy has zeros."""
    matrices = body.matrices
    if body.carrier:
        matrices = matrices @ np.linalg.inv(body.carrier.to_carrier)
    scales = np.nan_to_num(scales_of(matrices), nan=0, posinf=0)
    return np.asarray(np.maximum(scales, FLATTEST * scales.max(axis=1, keepdims=True)))


class _Track:
    """What has been seen of one body."""

    def __init__(self, body: Body) -> None:
        self.first = self._last = body
        self._ids, self._has_same_copies, self._has_moved = np.sort(body.copy_ids), True, body.moves
        self._scales, self._boxes = list[np.ndarray](), list[np.ndarray]()
        self._places = np.empty((0, 3))
        self._weights: Weights | None = None
        self._pieces: PieceFinder | None = None

    @property
    def is_swarm(self) -> bool:
        return self.first.ids is not None and self.first.carrier is None

    def add(self, body: Body, read_weights: WeightReader | None) -> None:
        if body is self._last and self._scales:
            self._scales.append(self._scales[-1])
            return
        order = np.argsort(body.copy_ids)
        self._has_same_copies &= np.array_equal(body.copy_ids[order], self._ids)
        self._has_moved |= not np.array_equal(body.matrices, self._last.matrices)
        self._scales.append(carrier_scales(body)[order].astype(np.float32))
        self._boxes += [] if body.bounds is None else [body.bounds]
        if len(body.shown_matrices) > len(self._places):
            self._places = body.shown_matrices[:, :3, 3].copy()
        self._last, mesh = body, self.first.mesh
        if body.skin and read_weights and not self._weights:
            weights = read_weights(body)
            if weights and (at_rest := unposed(body.mesh, body.skin, weights)):
                self.first, self._weights = replace(body, mesh=at_rest), weights
        elif not body.skin and body.mesh.digest != mesh.digest and len(body.matrices) == 1:
            self._pieces = self._pieces or PieceFinder(mesh)
            self._pieces.add(body.mesh)

    def rest(self) -> Rest:
        if self._has_same_copies:
            history = np.array(self._scales)
            scales, largest = _held_scales(history), history.max(axis=0)
        else:
            seen = np.concatenate(self._scales)
            scales, largest = _ample_scale(seen), seen.max(axis=0, keepdims=True)
        # A copy that was hidden in every frame may be shown in between.
        scales = np.where(scales.any(axis=1, keepdims=True), scales, _ample_scale(scales))
        return Rest(
            body=self.first,
            scales=scales,
            largest=np.maximum(largest, scales),
            ids=self._ids if self._has_same_copies and len(self._ids) > 1 else None,
            boxes=np.array(self._boxes),
            places=self._places,
            moves=self._has_moved or (len(self._scales) == 1 and self.first.is_animated),
            weights=self._weights,
            pieces=self._pieces.pieces() if self._pieces else None,
        )


def _held_scales(history: np.ndarray) -> np.ndarray:
    """Each copy's scale from a (frames, copies, 3) history: one that is large, and is held."""
    sizes = np.cbrt(history.prod(axis=2, dtype=float))
    is_same = (np.abs(np.diff(history, axis=0)) <= 1e-3 * history[1:]).all(axis=2)
    is_same = np.pad(is_same, ((1, 1), (0, 0)), constant_values=True).astype(np.int64)
    shown = np.count_nonzero(sizes, axis=0)
    middles = len(sizes) - np.maximum((shown + 1) // 2, 1)
    median = np.take_along_axis(np.sort(sizes, axis=0), middles[None], axis=0)
    scores = np.minimum(sizes, _MOST_SIZE_WEIGHT * median) + 1e-6 * sizes
    scores *= 1 + _HOLD_WEIGHT * np.maximum(is_same[1:], is_same[:-1])
    return np.asarray(np.take_along_axis(history, scores.argmax(axis=0)[None, :, None], axis=0)[0])


def _ample_scale(scales: np.ndarray) -> np.ndarray:
    """The (1, 3) scale that a quarter of the (n, 3) scales exceed."""
    sizes = scales.prod(axis=1, dtype=float)
    rank = len(sizes) - 1 - np.count_nonzero(sizes) // 4
    return np.asarray(scales[np.argpartition(sizes, rank)[[rank]]])


def few_scales(scales: np.ndarray, *, may_be_exact: bool) -> np.ndarray:
    """Rounds (n, 3) scales until few are left, since each needs voxels of its own.

    Even a lone one is rounded, as a turn disturbs its last digits.
    """
    logarithms = np.log2(scales.astype(float).clip(1e-30, None))
    for steps in (16384 if may_be_exact else 2, 2, 1, 1 / 2, 1 / 4, 1 / 16, 1 / 256):
        rounded = np.floor(logarithms * steps + 0.51)
        distinct = np.unique(point_keys(rounded))
        if len(distinct) <= (_MOST_EXACT_SCALES if steps > 2 else _MOST_SCALES):
            break
    return np.asarray(2 ** (rounded / steps))


class Tracker:
    """Takes one frame after the other, and keeps only a little of each."""

    def __init__(self) -> None:
        self._tracks: dict[Hashable, _Track] = {}

    def add(self, bodies: Sequence[Body], read_weights: WeightReader | None = None) -> None:
        rows = zip(bodies, matched(bodies, self._tracks), names_of(bodies), strict=True)
        for body, track, names in rows:
            if track is None and body.bounds is not None:
                track = _Track(body)
                for name in names:
                    self._tracks.setdefault(name, track)
            if track:
                track.add(body, read_weights)

    def rests(self, *, is_whole_take: bool = True) -> Rests:
        rests = {track: track.rest() for track in dict.fromkeys(self._tracks.values())}
        sharers = defaultdict(list)
        for track in rests:
            sharers[track.first.mesh.digest].append(track)
        for tracks in sharers.values():
            # If one frame is all that is known of a swarm, the next may have more scales.
            scales = few_scales(
                np.concatenate([rests[track].scales for track in tracks]),
                may_be_exact=is_whole_take or not any(t.is_swarm for t in tracks),
            )
            parts = split_runs(scales, [len(rests[track].scales) for track in tracks])
            for track, part in zip(tracks, parts, strict=True):
                rests[track] = replace(rests[track], scales=part)
        return Rests.of({name: rests[track] for name, track in self._tracks.items()})


def may_have_own_grid(body: Body, attaches: bool) -> bool:
    return (body.own_grid or (attaches and body.may_attach)) and not body.style.stays_mesh
