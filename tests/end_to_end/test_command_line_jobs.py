"""`voxlume render` as a farm uses it: like Render Animation, prompt, tidy and truthful."""

import os
import signal
import subprocess
import sys

import bpy
import pytest
from PIL import Image

import voxlume as addon
from scripts.fixtures.scenes import new_scene
from scripts.waiting import wait_until
from tests.end_to_end.test_command_line import SMALL, TETRAHEDRON, contrast, pixels_of, voxlume
from tests.support.blender import Nodes, add_box, composite, key, look, material, shade
from voxlume.blender.versions import compositor_tree


@pytest.fixture
def scene():
    addon.register()
    scene = new_scene()
    scene.render.resolution_x, scene.render.resolution_y, scene.frame_end = 24, 16, 3
    scene.voxlume.samples, scene.voxlume.device, scene.voxlume.voxel_size = 1, "CPU", 0.25
    scene.render.image_settings.file_format = "PNG"
    key(add_box(), "location", (0, 0, 0), (1, 0, 0))
    look((6, -8, 5))
    yield scene
    addon.unregister()


def saved(folder):
    bpy.ops.wm.save_as_mainfile(filepath=str(folder / "shot.blend"))
    return folder / "shot.blend"


def files_in(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def with_layers(scene):
    if bpy.app.version >= (5, 0):
        scene.render.image_settings.media_type = "MULTI_LAYER_IMAGE"
    scene.render.image_settings.file_format = "OPEN_EXR_MULTILAYER"
    scene.view_layers[0].use_pass_z = scene.view_layers[0].use_pass_cryptomatte_object = True


def with_eyes(scene):
    scene.render.use_multiview = True


def with_file_output(scene):
    composite(scene, "Image")
    nodes = Nodes(compositor_tree(scene))
    b_node = nodes("CompositorNodeOutputFile")
    if bpy.app.version >= (5, 0):
        b_node.directory, b_node.format.media_type = "//frames/passes/", "IMAGE"
        b_node.file_output_items.new("RGBA", "Image")
    else:
        b_node.base_path = "//frames/passes/"
    nodes.feed(b_node.inputs[0], nodes.tree.nodes["Render Layers"])


def with_a_finished_frame(scene):
    scene.render.use_overwrite, scene.render.use_placeholder = False, True


def with_a_python_driver(scene):
    scene.objects["Box"].driver_add("rotation_euler", 2).driver.expression = "frame % 24"


@pytest.mark.parametrize(
    "change",
    [
        with_a_finished_frame,
        *(
            pytest.param(change, marks=pytest.mark.slow)
            for change in (with_layers, with_eyes, with_file_output, with_a_python_driver)
        ),
    ],
)
def test_it_writes_the_files_that_render_animation_does(scene, tmp_path, change):
    change(scene)
    scene.render.filepath, found = "//frames/take#2_###", []
    for name in ("blender", "ours"):
        (frames := tmp_path / name / "frames").mkdir(parents=True)
        (frames / "take#2_002.png").write_bytes(b"finished")
        (temporary := tmp_path / name / "temporary {x} #").mkdir()
        shot = saved(tmp_path / name)
        if name == "blender":
            bpy.ops.render.render(animation=True)
        else:
            output = frames / f"take#2_###{scene.render.file_extension}"
            environment = os.environ | {"TMPDIR": str(temporary)}
            result = voxlume("render", shot, "-o", output, "--frames", "1-3", env=environment)
            assert (result.returncode, list(temporary.iterdir())) == (0, []), result.stderr
        marks = b"finished", b".Depth.Z", b".CryptoObject00."
        found.append({name: [m in data for m in marks] for name, data in files_in(frames).items()})
    assert found[1] == found[0]
    assert len(found[0]) >= 3


@pytest.mark.slow
def test_drivers_see_the_scenes_own_range(scene, tmp_path):
    b_driver = (
        scene.world.node_tree.nodes["Background"].inputs[1].driver_add("default_value").driver
    )
    b_target = b_driver.variables.new().targets[0]
    b_target.id_type, b_target.id, b_target.data_path = "SCENE", scene, "frame_end"
    b_driver.expression = "var == 3"
    assert not voxlume(
        "render", saved(tmp_path), "-o", tmp_path / "#.png", "--frames", "2"
    ).returncode
    assert pixels_of(tmp_path / "2.png")[0, 0, 0] > 100


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
@pytest.mark.parametrize("stage", ["sky", "samples"])
def test_a_signal_ends_it_with_nothing_lost_or_left(scene, tmp_path, number, stage):
    scene.voxlume.samples, scene.render.use_placeholder = 1 << 24, True
    if stage == "sky":
        shade(scene.world, lambda n: n("Background", {"Color": n("TexSky")}))
    (frames := tmp_path / "frames").mkdir(), (temporary := tmp_path / "temporary").mkdir()
    (frames / "0002.png").write_bytes(b"good")
    first = "1" if stage == "samples" else "2"
    job = subprocess.Popen(
        [
            sys.executable,
            "-m",
            "voxlume.cli",
            "render",
            saved(tmp_path),
            "-o",
            frames,
            "--frames",
            f"{first}-3",
        ],
        env=os.environ | {"TMPDIR": str(temporary)},
        preexec_fn=lambda: signal.signal(number, signal.SIG_DFL),
        start_new_session=True,
    )
    wait_until(lambda: any(temporary.glob("*/log")) or (frames / "0001.png").exists(), "the work")
    job.send_signal(number)
    assert job.wait(60) == 128 + number
    assert (files_in(frames), list(temporary.iterdir())) == ({"0002.png": b"good"}, [])
    with pytest.raises(ProcessLookupError):
        os.killpg(job.pid, 0)


def refusal(*arguments):
    """With so many samples, only a job that does not begin can end."""
    result = voxlume("render", *arguments, "--samples", str(1 << 24))
    assert result.returncode == 1
    (line,) = result.stderr.splitlines()
    return line


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["is missing", "does not have it"])
def test_a_missing_library_or_object_is_named(scene, tmp_path, fault):
    bpy.data.libraries.write(str(library := tmp_path / "cast.blend"), {b_hero := add_box("Hero")})
    bpy.data.objects.remove(b_hero)
    with bpy.data.libraries.load(str(library), link=True) as (_, linked):
        linked.objects = ["Hero"]
    scene.collection.objects.link(linked.objects[0])
    shot = saved(tmp_path)
    library.unlink()
    if fault != "is missing":
        bpy.data.libraries.write(str(library), {scene.objects["Box"]})
    assert f'"Hero" from the library {library}, which {fault}' in refusal(
        shot, "-o", tmp_path / "a.png"
    )


@pytest.mark.slow
@pytest.mark.parametrize("source", ["FILE", "SEQUENCE", "obj"])
def test_a_picture_that_the_job_reads_is_not_overwritten(scene, tmp_path, source):
    for name in ("0001.png", "0002.png"):
        Image.new("RGB", (9, 1), "red").save(tmp_path / name)
    if source == "obj":
        (shot := tmp_path / "a.obj").write_text(f"mtllib a.mtl\nusemtl a\n{TETRAHEDRON}")
        (tmp_path / "a.mtl").write_text("newmtl a\nmap_Kd 0002.png\n")
    else:
        b_image = bpy.data.images.load(
            str(tmp_path / ("0002.png" if source == "FILE" else "0001.png"))
        )
        b_image.source = source
        add_box(material=material(lambda n: n("Emission", {0: n("TexImage", image=b_image)})))
        shot = saved(tmp_path)
    assert "reads it" in refusal(shot, "-o", f"{tmp_path}/", "--frames", "2-3")
    assert pixels_of(tmp_path / "0002.png").shape == (1, 9, 3)


@pytest.mark.slow
@pytest.mark.parametrize("output", ["0003.png", "shot.blend/a.png"])
def test_an_output_that_cannot_be_written_is_found_first(scene, tmp_path, output):
    (tmp_path / "0003.png").touch(0o444)
    pattern = tmp_path / output.replace("0003", "####")
    assert "was not saved" in refusal(saved(tmp_path), "-o", pattern, "--frames", "1-3")


@pytest.mark.slow
def test_a_skeleton_without_a_mesh_is_refused(tmp_path):
    bpy.ops.wm.read_homefile(use_empty=True)
    bpy.ops.object.armature_add()
    bpy.ops.export_scene.gltf(filepath=str(tmp_path / "moves.glb"))
    assert "holds no mesh" in refusal(tmp_path / "moves.glb", "-o", tmp_path / "a.png")


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["obj", "glb"])
def test_a_survey_in_map_coordinates_renders(tmp_path, suffix):
    bpy.ops.wm.read_homefile(use_empty=True)
    add_box(low=0, high=(200, 120, 40)).location = 500_000, 5_400_000, 0
    export = bpy.ops.wm.obj_export if suffix == "obj" else bpy.ops.export_scene.gltf
    export(filepath=str(path := tmp_path / f"site.{suffix}"))
    assert voxlume("render", path, "-o", tmp_path / "a.png", *SMALL).returncode == 0
    assert contrast(tmp_path / "a.png") > 3
