"""`voxlume doctor`: what a bug report or a render farm's administrator needs to know."""

from vox_backend.base.errors import VoxlumeError
from vox_backend.runtime.diagnosis import diagnose, with_benchmark


def doctor() -> str:
    diagnosis = diagnose()
    diagnosis = with_benchmark(diagnosis) if diagnosis.is_sound else diagnosis
    if not diagnosis.is_sound:
        print(diagnosis.text())
        raise VoxlumeError(f"{diagnosis.device} does not give the right results")
    return diagnosis.text()
