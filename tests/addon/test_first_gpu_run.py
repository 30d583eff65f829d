"""Nobody waits for a GPU's kernels, and the denoiser uses a GPU where there is one."""

import threading
import time

import bpy
import numpy as np
import pytest

from scripts.waiting import wait_until
from tests.support.blender import add_box, add_light, report, voxlume_pixels
from tests.support.shapes import body, box, camera_above
from vox_backend.description.scene import Scene
from vox_backend.description.settings import VoxelSettings
from vox_backend.kernels.source import source_text
from vox_backend.render.denoise import Denoiser
from vox_backend.render.settings import RenderSettings
from vox_backend.runtime import probe
from vox_backend.runtime.preview import Preview, Request
from vox_backend.runtime.selection import get_device, gpu_probe
from voxlume import versions


@pytest.fixture
def compiled(gpu, monkeypatch):
    """NVRTC runs until this is set."""
    event, working = threading.Event(), gpu.RawModule
    gpu.RawModule = lambda **options: event.wait() and working(**options)
    monkeypatch.setitem(probe._WARM_SECONDS, probe._COMPILING, 0.05)
    yield event
    event.set()
    gpu_probe().wait(for_compiling=True)


def test_an_animation_starts_on_the_cpu_and_stays_there(scene, compiled, tmp_path):
    def after_frame(*_):
        reports.append(report())
        statuses.append(gpu_probe().status)
        compiled.set()
        get_device("cuda")
        bpy.ops.voxlume.clear()

    add_box()
    scene.render.filepath, scene.frame_end, reports, statuses = str(tmp_path / "#"), 3, [], []
    bpy.app.handlers.render_post.append(after_frame)
    bpy.ops.render.render(animation=True)
    bpy.app.handlers.render_post.remove(after_frame)
    assert [item.statistics.device[:3] for item in reports] == ["CPU"] * 3
    assert "while the GPU's kernels compile" in reports[0].warnings[0]
    assert (statuses[0].partition(":")[0], statuses[1]) == ("Compiling for the GPU", "")
    voxlume_pixels()
    assert report().statistics.device.startswith("CUDA")


def test_a_render_waits_for_kernels_that_only_have_to_be_loaded(scene, gpu):
    working = gpu.RawModule
    gpu.RawModule = lambda **options: time.sleep(0.3) or working(**options)
    working(code=source_text(), options=())  # The double's own library may have to be built.
    add_box()
    voxlume_pixels()
    assert report().statistics.device.startswith("CUDA")


def test_a_view_renders_on_the_cpu_meanwhile(compiled):
    preview, scene = Preview(), Scene((body("box", box(0, 3)),))
    try:
        for expected in ("CPU", "CUD"):
            preview.submit(Request(scene, VoxelSettings(1), RenderSettings(1), camera_above(20, 9)))
            wait_until(
                lambda name=expected: (
                    (s := preview.state).is_idle and s.statistics.device[:3] == name
                ),
                expected,
                60,
            )
            compiled.set()
            get_device("cuda")
    finally:
        preview.close()


class WithGpu:
    """Open Image Denoise with a second device, which is its CPU under another name."""

    def __init__(self, library, has_memory):
        self._library, self.buffers = library, 0
        own = {
            "oidnGetNumPhysicalDevices": lambda: 1,
            "oidnGetPhysicalDeviceInt": lambda *_: 3,
            "oidnNewDeviceByID": lambda _: library.oidnNewDevice(1),
            "oidnNewBuffer": lambda device, size: self._buffer(
                device, size if has_memory else 2**62
            ),
        }
        vars(self).update(own)

    def _buffer(self, device, size):
        self.buffers += 1
        return self._library.oidnNewBuffer(device, size)

    def __getattr__(self, name):
        return getattr(self._library, name)


@pytest.mark.parametrize(
    ("device", "has_memory", "buffers"), [("AUTO", True, 6), ("AUTO", False, 1), ("CPU", True, 0)]
)
def test_a_gpu_denoises_as_the_cpu_does_or_hands_over(
    scene, monkeypatch, device, has_memory, buffers
):
    add_box()
    add_box("Floor", (-4, -4, -2), (4, 4, -1))
    add_light("AREA", energy=200)
    noisy, scene.voxlume.denoise, scene.voxlume.device = voxlume_pixels(), True, device
    expected, library = voxlume_pixels(), WithGpu(versions.denoiser()._oidn, has_memory)
    denoiser = Denoiser(library)
    monkeypatch.setattr(versions, "denoiser", lambda: denoiser)
    for turn in range(2):
        assert np.allclose(voxlume_pixels(), expected, atol=1e-4)
        assert len(report().warnings) == (not has_memory and not turn)
    assert (library.buffers, np.allclose(noisy, expected, atol=0.01)) == (buffers, False)


def test_the_report_can_be_made_without_a_window(scene, capsys):
    bpy.ops.voxlume.benchmark()
    rows = dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines())
    assert (rows["Blender"], rows["Denoiser"]) == (bpy.app.version_string, "CPU")
    assert rows["Building"].startswith("CPU")
    assert bpy.ops.voxlume.copy_report() == {"FINISHED"}
