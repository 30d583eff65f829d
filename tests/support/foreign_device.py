"""A CPU device whose kernels run in a program for another system."""

import struct

import numpy as np

from vox_backend.devices.cpu import CpuDevice


class ForeignDevice(CpuDevice):
    """Keeps every array that a kernel was given, and copies all there and back at each launch."""

    def __init__(self, server):
        super().__init__(threads=1)
        self._server, self._places, self._size = server, {}, 0
        (self._base,) = struct.unpack("Q", server.stdout.read(8))

    def address_of(self, array):
        whole = array
        while isinstance(whole.base, np.ndarray):
            whole = whole.base
        if id(whole) not in self._places:
            self._places[id(whole)] = self._size, whole
            self._size += (whole.nbytes // 64 + 1) * 64
        return self._base + self._places[id(whole)][0] + array.ctypes.data - whole.ctypes.data

    def _run(self, kernel, count, packed):
        arguments, memory = self.address_of(packed), np.zeros(self._size, np.uint8)
        parts = [(at, whole.ravel("K").view(np.uint8)) for at, whole in self._places.values()]
        for at, part in parts:
            memory[at : at + len(part)] = part
        self._server.stdin.write(
            struct.pack("64s3q", kernel.encode(), count, arguments, self._size)
        )
        self._server.stdin.write(memory)
        self._server.stdin.flush()
        assert self._server.stdout.readinto(memory) == self._size, f"{kernel} has crashed"
        for at, part in parts:
            if part.flags.writeable:
                part[:] = memory[at : at + len(part)]
