import pytest

from scripts.package import build_zip


@pytest.fixture(scope="session")
def extension_zip(tmp_path_factory):
    """Building it also runs Blender's validator."""
    return build_zip(tmp_path_factory.mktemp("dist"))
