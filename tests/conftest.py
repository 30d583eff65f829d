import os
import sys
import tempfile
import warnings

import pytest
from hypothesis import HealthCheck, settings

from tests.support import default_integers  # isort: skip (it must come before the product)
import vox_backend as vb
from tests.support import checked_builds
from tests.support.needs import installed_cupy
from tests.support.strict_cupy import StrictCupy, host_library
from vox_backend.description.structure import STRUCTURES
from vox_backend.devices.cuda import CudaDevice
from vox_backend.runtime.selection import get_device, release_devices

# Before bpy is imported: the tests must neither read nor change the user's own profile.
_profile = tempfile.TemporaryDirectory(prefix="voxlume-tests-")
os.environ["BLENDER_USER_RESOURCES"] = _profile.name
_EXIT_STATUS = pytest.StashKey[int]()

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the slow tests")
    parser.addoption("--kernels", choices=checked_builds.BUILDS, help="see test_checked_builds.py")


def pytest_configure(config):
    if build := config.getoption("--kernels"):
        checked_builds.use(build)


def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.get_closest_marker("slow_on_cuda") and item.callspec.params["device"] == "cuda":
            item.add_marker("slow")
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


def pytest_sessionfinish(session, exitstatus):
    session.config.stash[_EXIT_STATUS] = int(exitstatus)


@pytest.hookimpl(trylast=True)
def pytest_unconfigure(config):
    _profile.cleanup()
    # bpy 4.2 crashes on exit while anything still refers to it, as pytest does. That would replace
    # the tests' result, whatever it is.
    if "bpy" in sys.modules and sys.modules["bpy"].app.version < (4, 5):
        sys.stdout.flush()
        os._exit(config.stash.get(_EXIT_STATUS, 1))


@pytest.fixture(autouse=True)
def _probed_device():
    """CuPy is installed for the tests, so a machine without a GPU is told once of the fallback."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vb.VoxlumeWarning)
        get_device()


@pytest.fixture(autouse=True)
def _no_default_integers():
    yield
    places, default_integers.found = sorted(default_integers.found), set()
    assert not places, "These need a dtype, or are 32 bits wide on Windows"


@pytest.fixture
def cuda_double():
    cupy = installed_cupy()
    host_library()  # Its first build takes longer than a render waits for a GPU.
    return StrictCupy(cupy)


@pytest.fixture
def gpu(cuda_double, monkeypatch):
    """The double, where Voxlume will find it when it next chooses a device."""
    monkeypatch.setitem(sys.modules, "cupy", cuda_double)
    release_devices()
    yield cuda_double
    release_devices()


@pytest.fixture(scope="session")
def cuda_device():
    """A real GPU where there is one, otherwise the real device class on the double of CuPy."""
    cupy = installed_cupy()
    try:
        has_gpu = cupy.cuda.runtime.getDeviceCount() > 0
    except cupy.cuda.runtime.CUDARuntimeError:
        has_gpu = False
    return CudaDevice(cupy if has_gpu else StrictCupy(cupy))


@pytest.fixture(scope="session", params=["cpu", "cuda"])
def device(request):
    return get_device("cpu") if request.param == "cpu" else request.getfixturevalue("cuda_device")


@pytest.fixture(scope="session", params=STRUCTURES)
def structure(request):
    return request.param
