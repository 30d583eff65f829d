"""What a test may lack. It is then skipped with the reason, except in CI, where it fails."""

import os
from importlib import import_module
from importlib.util import find_spec

import pytest

from scripts.places import DATA, SHARED


def need(condition, reason):
    if not condition:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def data_file(name):
    need((DATA / name).exists(), f"{name} is not in the test data; set VOXLUME_DATA")
    return DATA / name


def shared_file(name):
    need((SHARED / name).exists(), f"{name} is not beside the checkout; set VOXLUME_SHARED")
    return SHARED / name


def installed_cupy():
    need(find_spec("cupy"), "CuPy is not installed")
    return import_module("cupy")
