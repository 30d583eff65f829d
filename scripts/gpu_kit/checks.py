"""What a check is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from vox_backend.devices.base import Device
from vox_backend.devices.cpu import CpuDevice, cpu_device
from vox_backend.devices.cuda import CudaDevice
from vox_backend.devices.cupy_setup import import_cupy


class Skipped(Exception):  # noqa: N818 (not an error)
    """The check cannot run here."""


class Failed(Exception):  # noqa: N818 (named as its twin is)
    """The device has given a wrong result."""


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise Failed(otherwise)


@dataclass(frozen=True)
class Bench:
    """The two devices, and how thoroughly to try them."""

    choice: str
    is_quick: bool
    pictures: Path

    @cached_property
    def device(self) -> Device:
        """Even a card that fails its self-check is tried, since that tells most."""
        if self.choice == "cpu":  # Another count of threads makes it a second device.
            return CpuDevice(self.cpu.threads + 1)
        require(cupy := import_cupy(), "CuPy is not installed")
        return CudaDevice(cupy)

    def fault(self) -> str:
        """Says why there is no device to try, or nothing if there is one."""
        try:
            _ = self.device
        except (Failed, RuntimeError) as error:
            return f"CUDA cannot be used: {error}"
        return ""

    def recover(self) -> bool:
        """Frees what a check has left on the card. Returns whether the card still works."""
        if not isinstance(device := vars(self).get("device"), CudaDevice):
            return True
        device.give_back_memory()
        return device.is_alive()

    @property
    def cpu(self) -> CpuDevice:
        return cpu_device(None)


Check = Callable[[Bench], dict[str, str]]
"""It returns the cells of its row in the report, by column, or raises."""
