"""Chooses the build of the CPU kernels that renders use."""

from collections.abc import Iterator
from contextlib import contextmanager
from unittest.mock import patch

from vox_backend.devices import cpu


@contextmanager
def without_avx512() -> Iterator[None]:
    """Renders as most users' processors do. Cycles and the denoiser keep all their instructions."""
    variants = [variant for variant in cpu.supported_variants() if variant != "avx512"]
    cpu.cpu_device.cache_clear()
    with patch.object(cpu, "supported_variants", return_value=variants):
        yield
    cpu.cpu_device.cache_clear()
