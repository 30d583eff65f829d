"""What the rest of the backend knows of a device."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeAlias

import numpy as np

from ..base.progress import checkpoint
from ..base.srgb import SRGB_TO_LINEAR, to_srgb_bytes
from ..kernels.source import dtype_of, kernels, pack

Array: TypeAlias = Any
"""An array on a device: NumPy's on the CPU, CuPy's on CUDA."""


class Device(ABC):
    """Arrays, through `xp`, and kernels, through `launch`."""

    name: str
    xp: Any
    shares_items: bool
    """Whether the device needs so many threads that each sample of a cache record gets one."""
    has_all_kernels = True

    def __init__(self) -> None:
        codes = to_srgb_bytes(np.linspace(0, 1, 4096) ** 2)
        self.srgb = self.upload(np.hstack([SRGB_TO_LINEAR, codes]), np.float32)
        """The tables for sRGB that kernels/voxels/voxels.h describes."""

    def upload(self, values: Any, dtype: Any = None) -> Array:
        """A contiguous device array. On the CPU it may share memory with `values`."""
        return self.xp.asarray(np.ascontiguousarray(values, dtype))

    def upload_records(self, records: np.ndarray) -> Array:
        """(n,) SHARED structs as (n, words) uint32."""
        return self.upload(records.view(np.uint32).reshape(-1, records.itemsize // 4))

    def upload_structs(self, struct: str, rows: Sequence[Mapping[str, Any]]) -> Array:
        """Uploads structs that point to arrays, which the caller must keep alive."""
        packed = [pack(struct, row, self.address_of) for row in rows]
        return self.upload_records(
            np.concatenate([new_records(struct, 0), *packed], dtype=dtype_of(struct))
        )

    def launch(self, kernel: str, count: int, /, **arguments: Any) -> None:
        """Runs a kernel for `count` items. A nested struct is a dict, a null pointer None."""
        checkpoint()
        packed = pack(kernels()[kernel].arguments, arguments, self.address_of)
        if count:
            self._run(kernel, count, packed)

    def sort(self, values: Array, bits: range) -> Array:
        """Sorts uint64 that are alike above these bits and ascend below. It spoils `values`."""
        values.sort()
        return values

    def argsort(self, values: Array) -> Array:
        """Returns the (n,) int64 order of a stable sort."""
        return self.xp.argsort(values, kind="stable")

    def in_use(self) -> AbstractContextManager[None]:
        """Wraps work on the device, with settings of `xp` that others must not be left with."""
        return nullcontext()

    @contextmanager
    def within_memory(self, limit_mb: float, held_bytes: int = 0) -> Iterator[float]:
        """Gives the limit in MB, lowered to what the device has free and the caller holds."""
        yield limit_mb

    def give_back_memory(self) -> None:  # noqa: B027 (only CuPy keeps freed blocks)
        """Returns freed arrays to the system, once no more work is expected."""

    def download_picture(self, pixels: Array) -> np.ndarray:
        """`download`, for a large array that is soon dropped again."""
        return self.download(pixels)

    @abstractmethod
    def trace_paths(self, features: int, count: int, arguments: Mapping[str, Any]) -> None:
        """Runs the integrator with a feature mask, for `count` items of a `RenderPaths` struct."""

    @abstractmethod
    def download(self, array: Array) -> np.ndarray:
        """A NumPy array. On the CPU it is `array` itself."""

    @abstractmethod
    def synchronize(self) -> None:
        """Waits for the work that was launched."""

    @abstractmethod
    def address_of(self, array: Array) -> int:
        """Returns an array's address for a table of pointers, whose owner must keep it alive."""

    @abstractmethod
    def _run(self, kernel: str, count: int, packed: np.ndarray) -> None: ...


def new_records(struct: str, count: int) -> np.ndarray:
    """(count,) zeroed SHARED structs, on the host."""
    return np.zeros(count, dtype_of(struct))
