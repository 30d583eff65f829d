"""Nobody waits for a GPU's kernels, and the denoiser uses a GPU where there is one."""

import threading
import time

import bpy
import numpy as np
import pytest

from scripts.fixtures.measure import block_difference
from scripts.fixtures.scenes import camera_of, load_pixels
from scripts.waiting import wait_until
from tests.support.blender import add_box, add_light, key, report, voxlume_pixels
from tests.support.needs import data_file
from tests.support.shapes import body, box, camera_above
from tests.support.strict_cupy import DeviceArray, host_library
from vox_backend.description.scene import Scene
from vox_backend.description.settings import VoxelSettings
from vox_backend.devices.cupy_setup import NotCompiledError
from vox_backend.kernels.modules import modules
from vox_backend.render.denoise import DenoiseLibrary
from vox_backend.render.settings import RenderSettings
from vox_backend.runtime import probe
from vox_backend.runtime.preview import Preview, Request
from vox_backend.runtime.selection import get_device, gpu_probe
from vox_backend.shot.fit import Fit
from voxlume.blender import versions
from voxlume.render.session import session
from voxlume.settings.resolved import render_settings, voxel_settings
from voxlume.sync.scene import SceneSync


@pytest.fixture
def compiled(gpu, monkeypatch):
    """Another process compiles until this is set."""

    def load(**options):
        if not event.is_set():
            raise NotCompiledError
        return working(**options)

    event, working = threading.Event(), gpu.RawModule
    gpu.RawModule = load
    monkeypatch.setattr(probe, "precompile", lambda _: event.wait())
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


def test_the_gpu_starts_with_the_basic_kernels_and_leaves_rarer_scenes_to_the_cpu(
    scene, gpu, monkeypatch
):
    def load(*, code, options):
        if not any(code == module.source for module in ready):
            raise NotCompiledError
        return working(code=code, options=options)

    def precompile(when_basics_are_done):
        ready.extend(module for module in modules() if module.is_basic)
        when_basics_are_done()
        finish.wait()
        ready.extend(modules())

    ready, working, finish, devices = [], gpu.RawModule, threading.Event(), []
    gpu.RawModule = load
    monkeypatch.setattr(probe, "precompile", precompile)
    add_box()
    try:
        wait_until(lambda: gpu_probe().gpu, "the basic kernels")
        for scene.voxlume.edges in (0, 0.5):
            early = voxlume_pixels()
            devices.append(report().statistics.device[:3])
    finally:
        finish.set()
        gpu_probe().wait(for_compiling=True)
    assert block_difference(voxlume_pixels(), early) < 0.01
    assert [*devices, report().statistics.device[:3]] == ["CUD", "CPU", "CUD"]


def test_a_render_waits_for_kernels_that_only_have_to_be_loaded(scene, gpu):
    working = gpu.RawModule
    gpu.RawModule = lambda **options: time.sleep(0.3) or working(**options)
    host_library()  # The double's own library may have to be built.
    add_box()
    voxlume_pixels()
    assert report().statistics.device.startswith("CUDA")


def test_a_view_renders_on_the_cpu_meanwhile(compiled):
    preview, scene = Preview(), Scene((body("box", box(0, 3)),))
    try:
        for expected in ("CPU", "CUD"):
            preview.submit(
                Request(scene, VoxelSettings(1), RenderSettings(samples=1), camera_above(20, 9))
            )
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
    """Open Image Denoise with a GPU by AMD, which is its CPU under another name."""

    CPU, INTEL, NVIDIA, AMD = 1, 2, 3, 4

    def __init__(self, library, fault=None):
        self.types, self.filters, self._gpus = [], 0, set()

        def new_device(kind):
            self.types.append(kind)
            if kind == self.NVIDIA and fault == "crash when asked":
                raise OSError("access violation")
            device = library.oidnNewDevice(self.CPU) if kind in (self.CPU, self.AMD) else None
            self._gpus = self._gpus - {device} | ({device} if kind == self.AMD else set())
            return device

        def new_filter(device, kind):
            self.filters += 1
            if device in self._gpus and fault == "crash":
                raise OSError("access violation")
            return library.oidnNewFilter(device, kind)

        def new_buffer(device, size, storage):
            is_full = device in self._gpus and fault == "no memory"
            return library.oidnNewBufferWithStorage(device, 2**62 if is_full else size, storage)

        self._library, self.oidnNewDevice = library, new_device
        self.oidnNewFilter, self.oidnNewBufferWithStorage = new_filter, new_buffer

    def __getattr__(self, name):
        assert "Physical" not in name, "That starts the driver of every maker"
        return getattr(self._library, name)


def use_denoiser_with_gpu(scene, monkeypatch, fault=None):
    functions = WithGpu(versions.denoise_library().functions, fault)
    library, scene.voxlume.denoise = DenoiseLibrary(functions), True
    monkeypatch.setattr(session.renderer, "find_denoiser", lambda: library)
    return functions


@pytest.mark.parametrize(
    ("device", "fault", "types", "warnings"),
    [
        ("AUTO", None, [3, 4, 4, 4], 0),
        ("AUTO", "no memory", [3, 4, 4, 1, 1], 1),
        ("AUTO", "crash", [3, 4, 4, 1, 1], 1),
        ("AUTO", "crash when asked", [3, 1, 1], 0),
        ("CPU", None, [1, 1], 0),
    ],
)
def test_a_gpu_denoises_as_the_cpu_does_or_hands_over(
    scene, monkeypatch, device, fault, types, warnings
):
    add_box()
    add_box("Floor", (-4, -4, -2), (4, 4, -1))
    add_light("AREA", energy=200)
    noisy, scene.voxlume.denoise, scene.voxlume.device = voxlume_pixels(), True, device
    expected, functions = voxlume_pixels(), use_denoiser_with_gpu(scene, monkeypatch, fault)
    for turn in range(2):
        assert np.allclose(voxlume_pixels(), expected, atol=1e-4)
        assert len(report().warnings) == warnings * (not turn)
    assert (functions.types, np.allclose(noisy, expected, atol=0.01)) == (types, False)


def test_one_filter_denoises_all_frames_of_an_animation(scene, monkeypatch, tmp_path):
    key(add_box(), "location", (0, 0, 0), (1, 0, 0))
    functions = use_denoiser_with_gpu(scene, monkeypatch)
    scene.render.filepath, scene.frame_start, scene.frame_end = str(tmp_path / "#"), 0, 2
    scene.render.image_settings.file_format = "OPEN_EXR"
    bpy.ops.render.render(animation=True)
    assert functions.filters == 1
    scene.frame_set(2)
    assert np.array_equal(load_pixels(tmp_path / "2.exr")[..., :3], voxlume_pixels()[..., :3])


def test_a_render_gives_back_what_it_has_freed_on_the_card_once_it_ends(scene, gpu, tmp_path):
    add_box()
    get_device()
    scene.render.filepath, scene.frame_end, counts = str(tmp_path / "#"), 3, []
    bpy.app.handlers.render_post.append(lambda *_: counts.append(DeviceArray.traffic["pool freed"]))
    bpy.ops.render.render(animation=True)
    bpy.app.handlers.render_post.pop()
    assert [*counts, DeviceArray.traffic["pool freed"] - 1] == counts[:1] * 4


def test_the_self_check_runs_every_kernel_of_a_default_viewport(scene, gpu):
    get_device()
    checked = {launch.kernel for launch in gpu.launches}
    gpu.launches.clear()
    bpy.ops.wm.open_mainfile(filepath=str(data_file("scenes/bedroom.blend")))
    bpy.ops.import_scene.gltf(filepath=str(data_file("gltf/Fox.glb")))
    preview, scene = Preview(), bpy.context.scene
    try:
        for scene.frame_current in (1, 2, 3):
            shot = SceneSync().read(bpy.context.evaluated_depsgraph_get())[0]
            settings = voxel_settings(scene, Fit(0.3)), render_settings(scene, 2, frozenset())
            preview.submit(request := Request(shot, *settings, camera_of(scene, (24, 16))))
            wait_until(
                lambda asked=request: (s := preview.state).camera is asked.camera and s.is_idle,
                "the view",
            )
    finally:
        preview.close()
    used = {launch.kernel for launch in gpu.launches}
    assert {"shade_paths_cached", "start_gathering", "reproject_pixels", "shade_points"} < used
    assert used - checked == set()


def test_the_report_can_be_made_without_a_window(scene, capsys):
    bpy.ops.voxlume.benchmark()
    rows = dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines())
    assert (rows["Blender"], rows["Denoiser"]) == (bpy.app.version_string, "CPU")
    assert rows["Building"].startswith("CPU")
    assert bpy.ops.voxlume.copy_report() == {"FINISHED"}
