"""Sets up a virtual environment with all that is needed, then runs a task in it.

    python scripts/run.py demo            render the demo animation to out/demo
    python scripts/run.py test [--slow]   run the tests; other arguments go to pytest
    python scripts/run.py lint            run ruff and mypy
    python scripts/run.py package         build the extension zips and their index into dist/
    python scripts/run.py gpu-kit         build dist/gpu-kit, which tests and times an NVIDIA card
    python scripts/run.py bench [NAME]    run benchmarks beside their peers
    python scripts/run.py docs            make every picture and figure of the docs again

`--blender 4.2`, `4.5` or `5` before the task chooses the version of Blender.
"""

# Any Python 3 must get as far as finding a suitable one, so this file avoids newer syntax.
import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import List, Optional  # noqa: UP035

ROOT = Path(__file__).resolve().parents[1]
# For each Blender: the Python that its wheel is built for, and the wheel. The first that can run is
# the default.
BLENDERS = {"4.5": ("3.11", "bpy==4.5.*"), "5": ("3.13", "bpy==5.*"), "4.2": ("3.11", "bpy==4.2.*")}
# For each Python, the CuPy that the CUDA zip brings.
CUPY = {"3.11": "cupy-cuda12x==13.6.0", "3.13": "cupy-cuda12x==14.2.0"}
TASKS = {
    "demo": [["voxlume.cli", "demo"]],
    "test": [["pytest"]],
    "lint": [["ruff", "check"], ["ruff", "format", "--check"], ["mypy"]],
    "package": [["scripts.package"]],
    "gpu-kit": [["scripts.gpu_kit.build"]],
    "bench": [["scripts.benchmarks"]],
    "docs": [["scripts.pictures"], ["scripts.benchmarks", "--write"]],
}
_CHECK_BLENDER = """
from voxlume.cli.blender_module import remedy_for
try:
    import bpy
except ImportError as error:
    raise SystemExit(remedy_for(error))
"""


def find_python(version: str) -> Optional[str]:  # noqa: UP045
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv") / "versions"
    commands = [[sys.executable], ["python" + version], ["py", "-" + version]]
    commands += [[str(path)] for path in sorted(pyenv.glob(version + ".*/bin/python"))]
    ask = "import sys; print('%d.%d' % sys.version_info[:2], sys.executable)"
    for command in commands:
        if shutil.which(command[0]):
            process = subprocess.Popen(
                [*command, "-c", ask], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
            )
            found, _, path = os.fsdecode(process.communicate()[0]).strip().partition(" ")
            if found == version:
                return path
    return None


def choose_blender(wanted: Optional[str]) -> "tuple[str, str]":  # noqa: UP045
    """The version of Blender, and a Python for it."""
    if wanted not in (None, *BLENDERS):
        raise SystemExit("--blender must be one of " + ", ".join(sorted(BLENDERS)))
    choices = [wanted] if wanted else list(BLENDERS)
    for blender in choices:
        python = find_python(BLENDERS[blender][0])
        if python:
            return blender, python
    needed = " or ".join(sorted({BLENDERS[blender][0] for blender in choices}))
    raise SystemExit(
        f"Blender's Python module needs Python {needed}, and none was found. Install it from "
        "python.org, with pyenv or with your package manager, then run this command again."
    )


def set_up(folder: Path, base_python: str, pins: List[str], extras: str) -> Path:  # noqa: UP006
    """Returns the environment's Python. Nothing is installed twice."""
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    recipe = (ROOT / "pyproject.toml").read_bytes() + os.fsencode(f"{ROOT} {pins} {extras}")
    stamp = folder / ("installed-" + hashlib.sha256(recipe).hexdigest()[:16])
    if stamp.exists() and python.exists():
        return python
    print(
        f"Setting up {folder.name}. The first time, this downloads several hundred MB.", flush=True
    )
    if subprocess.call([base_python, "-m", "venv", str(folder)]):
        raise SystemExit(
            "Python could not make a virtual environment. On Debian, install python3-venv."
        )
    if subprocess.call(
        [str(python), "-m", "pip", "install", "-q", *pins, "-e", f".[{extras}]"], cwd=ROOT
    ):
        raise SystemExit(
            "pip could not install the requirements; its message above gives the cause."
        )
    if subprocess.call([str(python), "-c", _CHECK_BLENDER]):
        raise SystemExit(1)
    stamp.touch()
    return python


def main(arguments: List[str]) -> int:  # noqa: UP006
    wanted = None
    if arguments[:1] == ["--blender"] and arguments[1:]:
        wanted, arguments = arguments[1], arguments[2:]
    if not arguments or arguments[0] not in TASKS:
        print(__doc__)
        return 0 if arguments[:1] in (["-h"], ["--help"]) else 2
    task = arguments[0]
    blender, base_python = choose_blender(wanted)
    extras, pins = "blender,dev", [BLENDERS[blender][1]]
    # CuPy is read and NVRTC run even without a GPU.
    if task in ("test", "bench", "docs") and sys.platform != "darwin":
        extras += ",cuda"
        pins.append(CUPY[BLENDERS[blender][0]])
    folder = ROOT / (f".venv-{blender}" if wanted and blender != next(iter(BLENDERS)) else ".venv")
    python = set_up(folder, base_python, pins, extras)
    for command in TASKS[task]:
        status = subprocess.call([str(python), "-m", *command, *arguments[1:]], cwd=ROOT)
        if status:
            return status
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
