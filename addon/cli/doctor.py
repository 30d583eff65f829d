"""`voxlume doctor`: what a bug report or a render farm's administrator needs to know."""

from vox_backend.base.errors import VoxlumeError
from vox_backend.runtime.diagnosis import diagnose, with_benchmark


def doctor() -> str:
    found = diagnose()
    found = with_benchmark(found) if found.is_sound else found
    if not found.is_sound:
        print(found.text())
        raise VoxlumeError(f"{found.device} does not give the right results")
    return found.text()
