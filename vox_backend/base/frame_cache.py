"""Keeps results from one frame to the next."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

_Value = TypeVar("_Value")


class FrameCache:
    """A cache that drops whatever a whole frame has not asked for."""

    def __init__(self) -> None:
        self._last: dict[Hashable, Any] = {}
        self._current: dict[Hashable, Any] = {}

    @property
    def is_used(self) -> bool:
        """Whether the current frame has asked for anything."""
        return bool(self._current)

    def get(self, key: Hashable, make: Callable[[], _Value]) -> _Value:
        if key not in self._current:
            self._current[key] = self._last[key] if key in self._last else make()
        value: _Value = self._current[key]
        return value

    def next_frame(self) -> None:
        self._last, self._current = self._current, {}
