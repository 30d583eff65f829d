import json
import os
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from tests.support.needs import ROOT

pytestmark = pytest.mark.slow


def test_the_zip_holds_the_add_on_and_its_wheels(extension_zip):
    with zipfile.ZipFile(extension_zip) as archive:
        names, manifest = (
            archive.namelist(),
            tomllib.loads(archive.read("blender_manifest.toml").decode()),
        )
        *others, wheel = sorted(name for name in names if name.endswith(".whl"))
        with zipfile.ZipFile(archive.open(wheel)) as inner:
            packages = {name.split("/")[0].split("-")[0] for name in inner.namelist()}
    assert {"__init__.py", "render/engine.py", "LICENSE"} <= set(names)
    assert [name.split("-")[:3:2] for name in others] == [
        ["wheels/lz4", f"cp{v}"] for v in (311, 313)
    ]
    assert packages == {"vox_backend", "voxlume_backend"}
    assert (
        manifest["version"]
        == tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    )


def test_the_zip_installs_into_a_clean_profile_and_renders_an_animation(extension_zip, tmp_path):
    profile = tmp_path / "Zoë 体素"
    profile.mkdir()
    # Without `site`, the editable install of this checkout cannot stand in for the zip's backend.
    libraries = os.pathsep.join(path for path in sys.path if path.endswith("site-packages"))
    result = subprocess.run(
        [
            sys.executable,
            "-S",
            Path(__file__).with_name("render_from_zip.py"),
            extension_zip,
            profile,
        ],
        env=os.environ | {"BLENDER_USER_RESOURCES": str(profile), "PYTHONPATH": libraries},
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=600,
        check=False,
    )
    assert "Traceback" not in result.stderr
    assert "DeprecationWarning" not in result.stderr
    summary = json.loads((profile / "summary.json").read_text("utf-8"))
    assert Path(summary.pop("backend")).is_relative_to(profile)
    assert summary == {"numpy_is_unchanged": True, "other_names": []}
    centres = []
    for frame in (1, 2, 3):
        with Image.open(profile / f"{frame}.png") as image:
            pixels = np.asarray(image)
        assert pixels[pixels[..., 3] == 255, 0].std() > 10
        centres.append(np.nonzero(pixels[..., 3])[1].mean())
    assert min(np.diff(centres)) > 5
