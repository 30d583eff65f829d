"""Both promises to the users of earlier releases: their scripts run, and their files open."""

import subprocess
import sys

from tests.support.needs import shared_file


def test_the_names_and_files_of_release_0_1_0_still_work():
    check = shared_file("released-0.1.0/check.py")
    result = subprocess.run([sys.executable, check], capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stdout + result.stderr[-2000:]
    assert result.stdout.splitlines()[-1].startswith("0 incompatibilities")
