import pytest

from scripts.package import build_zip
from scripts.window import REQUIREMENTS, Window, find_blender, install
from tests.support.magenta_cube import SCENE, VIEW_CENTRE
from tests.support.needs import need


@pytest.fixture(scope="session")
def extension_zip(tmp_path_factory):
    """Building it also runs Blender's validator."""
    return build_zip(tmp_path_factory.mktemp("dist"))


@pytest.fixture(scope="session")
def blender(extension_zip, tmp_path_factory):
    need(program := find_blender(), REQUIREMENTS)
    return program, install(program, extension_zip, tmp_path_factory.mktemp("profile"))


@pytest.fixture(scope="module")
def open_window(blender, tmp_path_factory):
    window = Window(blender[0], tmp_path_factory.mktemp("window"), blender[1])
    yield window
    window.close()


@pytest.fixture
def window(open_window):
    open_window.load()
    open_window.run(SCENE)
    open_window.hover(*VIEW_CENTRE)
    yield open_window
    assert "Traceback" not in open_window.log
