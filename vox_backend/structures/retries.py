"""Traces through brickmaps that are not all loaded.

A ray, or a pixel's path, that meets a missing node asks for it, and is traced again in a later
round. So the result is the same whatever the cache held, and however small it is.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ..devices.base import Array, Device
from .brick_cache import BrickCache


class StreamingRetries:
    """Traces items again until none meets a missing node.

    `trace(items)` runs some int32 items, or all for None, and writes their `requests`.
    """

    def __init__(self, device: Device, cache: BrickCache, count: int) -> None:
        self._device, self._cache, self._count = device, cache, count
        self.requests = device.xp.zeros(count, np.uint64)
        self.limit = math.inf
        """One round loads at most this many nodes."""
        self._window = count
        """How many items are traced at once. It shrinks if they need more than the cache holds."""

    def run(
        self, trace: Callable[[Array | None], None], items: Array | None = None
    ) -> Iterator[int]:
        """Yields how many nodes each round has loaded, until these items, or all, are done."""
        xp = self._device.xp
        waiting = xp.arange(self._count, dtype=np.int32) if items is None else items
        while len(waiting):
            active, waiting = waiting[: self._window], waiting[self._window :]
            is_all = len(active) == self._count
            trace(None if is_all else active)
            if self._cache.is_complete:  # Nothing can be missing, and asking makes a GPU wait.
                continue
            missed = xp.flatnonzero(self.requests if is_all else self.requests[active])
            if not len(missed):
                self._window = min(2 * self._window, self._count)
                continue
            missed = active[missed]
            requests = self._device.download(self.requests[missed])
            self.requests[missed] = 0
            waiting = xp.concatenate([missed, waiting])
            loaded = self._cache.serve(requests, self.limit, must=len(active) == 1)
            if not loaded:
                self._window = max(len(active) // 2, 1)
            yield loaded
