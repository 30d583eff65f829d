"""Both promises to the users of earlier releases: their scripts run, and their files open."""

import subprocess
import sys

import pytest

from scripts.places import ROOT
from tests.support.needs import shared_file


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_the_names_and_files_of_a_release_still_work(release):
    check = shared_file(f"released-{release}/check.py")
    result = subprocess.run(
        [sys.executable, check], cwd=ROOT, capture_output=True, text=True, check=False
    )
    assert result.returncode == 0, result.stdout + result.stderr[-2000:]
    assert result.stdout.splitlines()[-1].startswith("0 incompatibilities")
