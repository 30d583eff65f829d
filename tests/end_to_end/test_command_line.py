import json
import os
import shutil
import subprocess
import sys
import sysconfig
from itertools import pairwise
from pathlib import Path

import bpy
import numpy as np
import pytest
from PIL import Image

import vox_backend as vb
from scripts import run
from scripts.places import ROOT
from tests.support import minecraft_files as mc
from tests.support import vox_files
from tests.support.blender import add_box
from vox_backend.runtime.selection import get_device
from voxlume.blender import versions
from voxlume.cli.blender_module import remedy_for
from voxlume.cli.options import build_parser

TETRAHEDRON = "v 0 0 0\nv 1 0 0\nv 0 1 0\nv 0 0 1\nf 1 3 2\nf 1 2 4\nf 2 3 4\nf 3 1 4\n"
SMALL = ("--size", "96x64", "--samples", "2")


def voxlume(*arguments, command=(sys.executable, "-m", "voxlume.cli"), **options):
    return subprocess.run(
        [*command, *arguments],
        capture_output=True,
        encoding="utf-8",
        timeout=600,
        check=False,
        **options,
    )


def pixels_of(path):
    with Image.open(path) as image:
        return np.asarray(image.convert("RGB"))


def contrast(path):
    return pixels_of(path).mean(axis=2).std()


def test_render_frames_a_model_and_numbers_the_frames(tmp_path):
    folder = tmp_path / "Zoë 体素 #1 {a}"
    folder.mkdir()
    (folder / "MODEL.OBJ").write_text(TETRAHEDRON)
    result = voxlume(
        "render", folder / "MODEL.OBJ", "-o", folder / "shot.PNG", "--frames", "9-10", *SMALL
    )
    assert result.returncode == 0, result.stderr
    assert result.stdout == f"Wrote 2 frames to {folder / 'shot_####.PNG'}\n"
    assert sorted(path.name for path in folder.iterdir()) == [
        "MODEL.OBJ",
        "shot_0009.PNG",
        "shot_0010.PNG",
    ]
    assert contrast(folder / "shot_0010.PNG") > 3


def test_sprites_saves_a_sheet_with_a_row_for_each_direction(tmp_path):
    (tmp_path / "model.obj").write_text(TETRAHEDRON)
    result = voxlume("sprites", tmp_path / "model.obj", "-o", tmp_path / "sheet.png")
    assert result.returncode == 0, result.stderr
    with Image.open(tmp_path / "sheet.png") as image:
        cells = np.asarray(image.convert("RGBA"))[:, :64, 3].reshape(8, 64, 64) > 0
    assert cells.any(axis=(1, 2)).all()
    assert len(np.unique(cells, axis=0)) > 4
    assert json.loads((tmp_path / "sheet.json").read_text("utf-8"))["frames"]


def test_sprites_takes_frames_below_zero(tmp_path):
    bpy.ops.wm.read_homefile(use_empty=True)
    box = add_box()
    for frame, height in ((-3, 1), (0, 4)):
        box.scale.z = height
        box.keyframe_insert("scale", frame=frame)
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "box.blend"), copy=True)
    options = "--frames", "-3..1", "--step", "2", "--directions", "1", "-o", tmp_path / "sheet.png"
    result = voxlume("sprites", tmp_path / "box.blend", *options)
    assert result.returncode == 0, result.stderr
    assert len(json.loads((tmp_path / "sheet.json").read_text("utf-8"))["frames"]) == 3
    with Image.open(tmp_path / "sheet.png") as image:
        cells = np.asarray(image.convert("RGBA"))[:64, :192, 3].reshape(64, 3, 64) > 0
    assert (np.diff(cells.sum(axis=(0, 2))) > 0).all()


def test_the_doctor_names_the_device_the_reason_and_the_result():
    result = voxlume("doctor")
    rows = dict(line.split(maxsplit=1) for line in result.stdout.splitlines())
    assert (result.returncode, rows["Device"]) == (0, get_device().name)
    assert rows["Self-check"].startswith("passed")
    assert rows["Rendering"].startswith("CPU ")
    assert rows["NumPy"] == np.__version__
    assert "CUDA" in rows["Why"] or "NVIDIA" in rows["Why"]


@pytest.mark.slow
def test_two_processes_that_share_a_range_give_the_frames_of_one(tmp_path):
    """As on a farm: each takes the next frame that has no placeholder."""
    shot = tmp_path / "shot.blend"
    saving = f"""if True:
        import bpy, voxlume
        voxlume.register()
        bpy.ops.voxlume.add_demo_scene()
        scene = bpy.context.scene
        scene.frame_end, scene.voxlume.samples, scene.render.resolution_percentage = 8, 2, 10
        scene.voxlume.voxel_size, scene.voxlume.denoise = 0, False
        scene.render.use_overwrite, scene.render.use_placeholder = False, True
        bpy.ops.wm.save_as_mainfile(filepath={str(shot)!r})
    """
    rendering = """if True:
        import sys, bpy, voxlume
        voxlume.register()
        bpy.ops.wm.open_mainfile(filepath=sys.argv[3])
        scene = bpy.context.scene
        scene.render.filepath = sys.argv[1]
        scene.frame_start = scene.frame_step = int(sys.argv[2])
        bpy.ops.render.render(animation=True)
    """
    subprocess.run([sys.executable, "-c", saving], check=True)
    # One of the pair takes only even frames, so that it builds on other frames than "alone".
    jobs = [("alone", "1"), ("shared", "2"), ("shared", "1")]
    processes = [
        subprocess.Popen([sys.executable, "-c", rendering, tmp_path / folder / "#", step, shot])
        for folder, step in jobs
    ]
    assert [process.wait(600) for process in processes] == [0, 0, 0]
    alone, shared = (
        [pixels_of(tmp_path / folder / f"{frame}.png") for frame in range(1, 9)]
        for folder in ("alone", "shared")
    )
    assert np.array_equal(alone, shared)
    assert not any(np.array_equal(*pair) for pair in pairwise(alone))


@pytest.mark.slow
def test_info_lists_the_octree_beside_the_dag(tmp_path):
    (tmp_path / "model.obj").write_text(TETRAHEDRON)
    found = json.loads(voxlume("info", tmp_path / "model.obj", "--resolution=64", "--json").stdout)
    leaves = found["levels"][0]
    assert found["voxel_size"] == pytest.approx(1 / 64)
    assert leaves["width"] == 4
    assert leaves["octree_nodes"] > 10 * leaves["dag_nodes"] > 0
    assert found["octree"]["geometry_bytes"] == 16 * sum(n["octree_nodes"] for n in found["levels"])
    text = voxlume("info", tmp_path / "model.obj", "--resolution=64").stdout
    rows = [line.split() for line in text.splitlines()]
    assert rows[0] == ["Voxels", f"{found['voxels']:,}"]
    assert ["4^3", str(leaves["octree_nodes"]), str(leaves["dag_nodes"])] in rows


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "content", "options", "message"),
    [
        ("gone.blend", None, (), "There is no file"),
        ("junk.blend", "junk", (), "junk.blend could not be read"),
        ("notes.txt", "junk", (), "notes.txt is not a .blend"),
        ("empty.obj", "# No faces.", (), "holds no mesh"),
        ("model.obj", TETRAHEDRON, ("--voxel-size", "0.00001"), "A voxel size of"),
    ],
)
def test_a_failure_is_one_clear_line(tmp_path, name, content, options, message):
    if content is not None:
        (tmp_path / name).write_text(content)
    result = voxlume("render", name, "-o", "out.png", *options, cwd=tmp_path)
    assert result.returncode == 1
    assert "Traceback" not in result.stderr
    assert message in result.stderr.splitlines()[-1]
    assert not (tmp_path / "out.png").exists()


@pytest.mark.parametrize(
    "text", ["3-12", "\ufeff 3 - 12 ", "3\u201312", "3..12", "\uff13-\uff11\uff12"]
)
def test_frame_ranges_as_people_type_them(text):
    assert build_parser().parse_args(["demo", "--frames", text]).frames == range(3, 13)


@pytest.mark.parametrize(
    "option", ["--frames=5-1", "--size=12", "--samples=0", "--voxel-size=0,5", "--voxel-size=nan"]
)
def test_a_bad_option_is_named(option, capsys):
    with pytest.raises(SystemExit, match="2"):
        build_parser().parse_args(["demo", option])
    (line,) = capsys.readouterr().err.splitlines()
    assert option.partition("=")[0] in line


@pytest.mark.parametrize(
    "arguments",
    [("info", "~nobody's.vox"), ("info", "a" * 300), ("render", "a.vox", "-o", "a" * 300)],
    ids=["tilde", "long input", "long output"],
)
def test_an_odd_path_fails_with_one_line(tmp_path, arguments):
    result = voxlume(*arguments, cwd=tmp_path)
    assert result.returncode == 1
    assert "Traceback" not in result.stderr
    assert result.stderr.splitlines()[-1].startswith("voxlume: ")


@pytest.mark.parametrize("argument", ["a.vox", "--help"])
def test_a_reader_that_stops_early_causes_no_error(tmp_path, argument):
    vox_files.save(tmp_path / "a.vox", vox_files.model((1, 1, 1), [(0, 0, 0, 1)]))
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "wb") as pipe:
        result = subprocess.run(
            [sys.executable, "-m", "voxlume.cli", "info", argument],
            stdout=pipe,
            stderr=subprocess.PIPE,
            cwd=tmp_path,
            env=os.environ | {"PYTHONUNBUFFERED": ""},
            timeout=600,
            check=False,
        )
    assert (result.returncode, result.stderr) == (0, b"")


def test_help_does_not_wait_for_numpy():
    result = voxlume("--help", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert "argparse" in result.stderr
    assert "numpy" not in result.stderr


def test_a_missing_system_library_gets_its_remedy():
    message = remedy_for(ImportError("libXi.so.6: cannot open shared object file: No such file"))
    assert "libXi.so.6" in message
    assert "apt-get install" in message


def test_an_unsuitable_python_gets_its_remedy(monkeypatch):
    assert run.find_python("3.2") is None
    monkeypatch.setattr(run, "find_python", lambda _: None)
    with pytest.raises(SystemExit, match=r"needs Python 3\.11 or 3\.13.*Install it"):
        run.main(["demo"])


@pytest.mark.slow
def test_the_pip_package_works_outside_the_checkout(tmp_path):
    source, target = tmp_path / "source", tmp_path / "installed"
    shutil.copytree(
        ROOT,
        source,
        ignore=shutil.ignore_patterns(".*", "lib", "build", "out", "dist", "*.egg-info"),
    )
    # `build` makes the wheel from the source archive, so a file missing from either is found.
    subprocess.run(
        [sys.executable, "-m", "build", "--no-isolation", source], check=True, capture_output=True
    )
    (wheel,) = (source / "dist").glob("*-py3-none-*.whl")
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "-t", target, wheel], check=True
    )
    shutil.rmtree(source)
    options = {"command": (sys.executable, "-S", target / "bin" / "voxlume"), "cwd": tmp_path}
    libraries = Path(sysconfig.get_path("purelib"))

    numpy_only = tmp_path / "numpy-only"
    numpy_only.mkdir()
    for path in (*libraries.glob("numpy*"), *libraries.glob("lz4*"), *libraries.glob("tqdm*")):
        (numpy_only / path.name).symlink_to(path)
    result = voxlume(
        "demo", **options, env=os.environ | {"PYTHONPATH": f"{target}{os.pathsep}{numpy_only}"}
    )
    assert result.stderr.startswith(
        'voxlume: The module bpy is not installed. Run `pip install ".[blender]"`'
    )

    options["env"] = os.environ | {"PYTHONPATH": f"{target}{os.pathsep}{libraries}"}
    assert (result := voxlume("demo", "--frames", "1-3", *SMALL, **options)).returncode == 0
    assert "voxlume: 2 of 3 frames" in result.stderr
    assert contrast(tmp_path / "out/demo/0003.png") > 15
    with Image.open(tmp_path / "out/demo/demo.gif") as animation:
        assert animation.n_frames == 3
    (tmp_path / "model.obj").write_text(TETRAHEDRON)
    assert voxlume("render", "model.obj", "-o", "model.jpg", *SMALL, **options).returncode == 0
    assert contrast(tmp_path / "model.jpg") > 3


@pytest.mark.slow
def test_convert_passes_a_model_through_every_format_and_each_renders(tmp_path):
    (tmp_path / "Zoë 体素.obj").write_text(TETRAHEDRON)
    names = ["Zoë 体素.obj", "a b.VOX", "a.vxlm", "a.binvox"]
    if bpy.app.version >= (4, 5):  # The 4.2 wheel has no OpenVDB module.
        names.insert(3, "a.vdb")
    counts = set()
    for source, target in pairwise(tmp_path / name for name in names):
        options = ["--resolution=16"] * (source.suffix == ".obj")
        result = voxlume("convert", source, target, *options)
        assert result.returncode == 0, result.stderr
        facts = json.loads(voxlume("info", target, "--json").stdout)
        counts.add((facts["voxels"], *facts["size"]))
        assert voxlume("render", target, "-o", tmp_path / "a.png", *SMALL).returncode == 0
        assert contrast(tmp_path / "a.png") > 2
    assert len(counts) == 1
    assert counts.pop()[1:] == (16, 16, 16)


def test_convert_numbers_frames_and_never_overwrites_its_input(tmp_path):
    models = [vox_files.model((2, 1, 1), [(x, 0, 0, 1) for x in range(n)]) for n in (1, 2)]
    before = (path := vox_files.save(tmp_path / "a.vox", *models)).read_bytes()
    voxlume("convert", path, tmp_path / "b.binvox", "--frames", "1-2")
    assert json.loads(voxlume("info", tmp_path / "b_0002.binvox", "--json").stdout)["voxels"] == 2
    result = voxlume("convert", path, "a.vox", cwd=tmp_path)
    assert result.returncode == 1
    assert "never overwritten" in result.stderr
    assert path.read_bytes() == before


def ply(rows, faces="", end="\n"):
    header = ["ply", "format ascii 1.0", f"element vertex {len(rows)}"]
    header += [f"property float {axis}" for axis in "xyz"]
    header += [f"property uchar {channel}" for channel in ("red", "green", "blue")]
    header += ["element face 1", "property list uchar int vertex_indices"] * bool(faces)
    return end.join([*header, "end_header", *rows, *[faces] * bool(faces), ""]).encode()


def converted(path, *options):
    result = voxlume("convert", path, path.with_name("out.vox"), *options)
    assert result.returncode == 0, result.stderr
    return sorted(map(tuple, vb.load(path.with_name("out.vox")).colors().tolist()))


@pytest.mark.slow
def test_vertex_colours_and_points_of_a_ply_survive(tmp_path):
    corners = ["0 0 0", "1 0 0", "0 1 0"]
    (path := tmp_path / "a.ply").write_bytes(
        ply([f"{c} 255 0 0" for c in corners], "3 0 1 2", "  \r\n")
    )
    assert set(converted(path, "--resolution=8")) == {(255, 0, 0)}
    colors = [(0, 0, 255), (40, 200, 90), (255, 0, 0)]
    path.write_bytes(
        ply([f"{c} {r} {g} {b}" for c, (r, g, b) in zip(corners, colors, strict=True)])
    )
    assert converted(path) == colors
    assert (
        voxlume("render", path, "-o", tmp_path / "a.png", "--resolution=2", *SMALL).returncode == 0
    )
    assert np.ptp(pixels_of(tmp_path / "a.png"), axis=2).max() > 100


@pytest.mark.slow
@pytest.mark.parametrize(
    ("encoding", "end"), [("utf-8-sig", "\n"), ("utf-8", "\r"), ("utf-16", " \r\n")]
)
def test_an_obj_and_its_mtl_are_read_as_editors_save_them(tmp_path, encoding, end):
    (tmp_path / "maps").mkdir()
    Image.new("RGB", (2, 2), (10, 200, 30)).save(tmp_path / "maps" / "Zoë 1.png")
    texts = {
        "a.obj": "mtllib b c.mtl\nusemtl Paint\nv 0 0 0\nv 1 0 0\nv 0 1 0\nvt 0 0\nf 1/1 2/1 3/1\n",
        "b c.mtl": "newmtl Paint\nmap_Kd maps/Zoë 1.png\n",
    }
    for name, text in texts.items():
        (tmp_path / name).write_bytes(text.replace("\n", end).encode(encoding))
    assert set(converted(tmp_path / "a.obj", "--resolution=4")) == {(10, 200, 30)}


def test_an_empty_conversion_fails_and_keeps_the_old_file(tmp_path):
    vox_files.save(tmp_path / "a.vox", vox_files.model((1, 1, 1), []))
    (tmp_path / "b.vxlm").write_bytes(b"kept")
    result = voxlume("convert", tmp_path / "a.vox", tmp_path / "b.vxlm")
    assert (result.returncode, (tmp_path / "b.vxlm").read_bytes()) == (1, b"kept")
    assert "no voxels" in result.stderr


@pytest.mark.skipif(bpy.app.version < (4, 5), reason="The 4.2 wheel has no OpenVDB module")
@pytest.mark.slow
def test_fog_of_any_name_renders_into_a_dotted_folder_at_a_negative_frame(tmp_path):
    fog = (openvdb := versions.openvdb()).FloatGrid()
    fog.name = "smoke"
    fog.fill((0, 0, 0), (7, 7, 7), 1.0)
    openvdb.write(str(tmp_path / "a.vdb"), grids=[fog])
    result = voxlume("render", "a.vdb", "-o", "v1.2/", "--frames", "-5", *SMALL, cwd=tmp_path)
    assert (result.returncode, "grid" in result.stderr) == (0, False)
    assert contrast(tmp_path / "v1.2" / "-0005.png") > 5


@pytest.mark.parametrize(("text", "frames"), [("-5--3", range(-5, -2)), ("-1..1", range(-1, 2))])
def test_a_range_may_start_below_zero(text, frames):
    assert build_parser().parse_args(["demo", "--frames", text]).frames == frames


def test_a_minecraft_save_is_rendered_with_a_pack_and_converted(tmp_path):
    mc.write_save(save := tmp_path / "My World", mc.chunks_of(mc.cottage()))
    pack = mc.write_pack(tmp_path / "p.zip", {"textures/block/oak_planks.png": (255, 0, 255)})
    result = voxlume("render", save, "--pack", pack, "-o", tmp_path / "a.png", *SMALL)
    assert result.returncode == 0, result.stderr
    red, green, blue = pixels_of(tmp_path / "a.png").reshape(-1, 3).T.astype(int)
    assert np.count_nonzero(np.minimum(red, blue) > green + 60) > 20
    assert voxlume("convert", save, tmp_path / "a.litematic").returncode == 0
    assert mc.read(tmp_path / "a.litematic") == mc.cottage()
    (tmp_path / "model.obj").write_text(TETRAHEDRON)
    voxlume("convert", tmp_path / "model.obj", tmp_path / "a.schem", "--resolution", "9")
    assert np.max([*mc.read(tmp_path / "a.schem")]) == 8
