"""Small scenes under NVIDIA's compute-sanitizer. As a program, it renders one of them."""

import os
import shutil
import subprocess
import sys
from collections import deque
from functools import partial
from pathlib import Path

from vox_backend.runtime.self_check import check_gpu

from .checks import Bench, Check, Skipped, require
from .recordings import load_shots
from .scenes import rendered, small

_SELF_CHECK = "the self-check"
_SCENES = _SELF_CHECK, "smoke", "streamed terrain", "Sponza as a DAG", "animation of the island"


def _sanitize(scene: str, bench: Bench) -> dict[str, str]:
    toolkit = Path(os.environ.get("CUDA_PATH", "/usr/local/cuda"), "bin")
    paths = os.pathsep.join((os.environ.get("PATH", ""), str(toolkit)))
    if not (program := shutil.which("compute-sanitizer", path=paths)):
        raise Skipped("compute-sanitizer is not installed")
    if bench.choice != "cuda":
        raise Skipped("it needs a card")
    if scene != _SELF_CHECK:
        load_shots(scene)  # It skips if the kit lacks them.
    options = ["--tool", "memcheck", "--error-exitcode", "9", "--print-limit", "5"]
    # CuPy asks the driver questions that may fail, and handles the answers.
    options += ["--report-api-errors", "no"]
    command = [program, *options, sys.executable, "-m", __name__, scene]
    result = subprocess.run(command, capture_output=True, errors="replace", check=False)
    require(not result.returncode, result.stdout[:3000] + result.stderr[-1500:])
    return {"Result": result.stdout.strip().splitlines()[-1].strip("= ")}


def main(scene: str) -> None:
    device = Bench("cuda", True, Path()).device
    device.xp.cuda.set_allocator(None)  # Within a block of CuPy's pool, no overrun would be seen.
    if scene == _SELF_CHECK:
        check_gpu(device)
        return
    shots = [small(shot) for shot in load_shots(scene)[:2]]
    with device.in_use():
        deque(rendered(device, shots), maxlen=0)


CHECKS: dict[str, Check] = {f"memcheck of {name}": partial(_sanitize, name) for name in _SCENES}

if __name__ == "__main__":
    main(sys.argv[1])
