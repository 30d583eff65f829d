"""Images that are more than one picture, and files that are read beside Blender's own copy."""

import bpy
import numpy as np
import pytest
from PIL import Image

from scripts.fixtures.scenes import load_pixels
from tests.support.blender import assert_same, image_of, material, report, voxlume_pixels
from tests.support.needs import need
from voxlume.blender import versions
from voxlume.nodes import image_files

COLORS = (255, 0, 0), (0, 255, 0), (0, 0, 255), (255, 255, 0)


@pytest.fixture(params=["directly", "by Blender"])
def _either_reader(request, monkeypatch):
    if request.param == "by Blender":
        monkeypatch.setattr(versions, "openimageio", lambda: None)


def write(path, color):
    pixels = np.full((16, 16, 3), color, np.uint8)
    pixels[:8, :4] //= 4
    Image.fromarray(pixels).save(path)
    return path


def playing(image, **settings):
    def build(n):
        node = n("TexImage", image=image, interpolation="Closest")
        for name, value in settings.items():
            setattr(node.image_user, name, value)
        return node

    return build


def sequence(folder):
    for number, color in enumerate(COLORS, 8):
        path = write(folder / f"Zoë take2_{number:03}.png", color)
    (image := bpy.data.images.load(str(path))).source = "SEQUENCE"
    return image


@pytest.mark.usefixtures("_either_reader")
@pytest.mark.parametrize(
    ("frame", "is_cyclic", "shown"), [(4, False, 1), (9, False, 3), (9, True, 2)]
)
def test_a_sequence_shows_its_frame(scene, square, tmp_path, frame, is_cyclic, shown):
    scene.frame_set(frame)
    timing = {"frame_duration": 4, "frame_start": 3, "frame_offset": 7, "use_cyclic": is_cyclic}
    seen = assert_same(square, playing(sequence(tmp_path), **timing))
    assert seen[0, -1, :3] == pytest.approx(np.divide(COLORS[shown], 255), abs=0.01)
    assert len(bpy.data.images) == 2


def test_an_animation_plays_a_sequence(scene, square, tmp_path):
    build = playing(sequence(tmp_path), frame_duration=4, frame_offset=7)
    square.data.materials.append(material(lambda n: n("Emission", {"Color": build(n)})))
    scene.frame_end, scene.render.filepath = 3, str(tmp_path / "out#")
    scene.render.image_settings.file_format = "OPEN_EXR"
    bpy.ops.render.render(animation=True)
    seen = [load_pixels(tmp_path / f"out{frame}.exr")[0, -1, :3] for frame in (1, 2, 3)]
    assert np.allclose(seen, np.eye(3), atol=0.01)


def test_a_movie_shows_its_frame(scene, square, tmp_path):
    build = playing(sequence(tmp_path), frame_duration=4, frame_offset=7)
    square.data.materials.append(material(lambda n: n("Emission", {"Color": build(n)})))
    scene.frame_end, scene.render.filepath = 4, str(tmp_path / "film.mkv")
    scene.view_settings.view_transform = "Standard"
    versions.set_image_format(scene.render.image_settings, "FFMPEG")
    scene.render.ffmpeg.format, scene.render.ffmpeg.codec = "MKV", "FFV1"
    bpy.ops.render.render(animation=True)
    versions.set_image_format(scene.render.image_settings, "PNG")
    movie = bpy.data.images.load(scene.render.filepath)
    for frame in (3, 2):
        scene.frame_set(frame)
        assert assert_same(square, playing(movie, frame_duration=4))[0, -1, frame - 1] > 0.9


@pytest.mark.usefixtures("_either_reader")
@pytest.mark.parametrize("is_packed", [False, True])
def test_each_udim_tile_has_its_place(square, tmp_path, is_packed):
    paths = [
        write(tmp_path / f"skin.{n}.png", c)
        for n, c in zip((1001, 1002, 1012), COLORS, strict=False)
    ]
    bpy.ops.image.open(
        filepath=str(paths[0]), directory=str(tmp_path), files=[{"name": paths[0].name}]
    )
    (image,) = bpy.data.images
    image.colorspace_settings.name = "sRGB"
    if is_packed:
        image.pack()
        for path in paths:
            path.unlink()

    def build(n):
        wide = n("Mapping", {0: n("TexCoord").outputs["UV"], "Scale": (2, 2, 1)})
        return n("TexImage", {0: wide}, image=image, interpolation="Closest")

    assert assert_same(square, build)[-1, -1, :3] == pytest.approx((0, 0, 1), abs=0.01)


@pytest.mark.parametrize(
    "kind", ["RGB.png", "RGBA.png", "L.png", "LA.png", "P.png", "I;16.png", "RGB.jpg", "L.jpg"]
)
def test_a_file_has_the_pixels_that_cycles_reads(square, tmp_path, kind):
    if kind == "LA.png" and bpy.app.version < (5, 0):
        pytest.skip("only Cycles 5 treats a grey image's alpha like a colour image's")
    noise = Image.fromarray(np.random.default_rng(0).integers(0, 256, (8, 16, 4), np.uint8))
    if kind == "I;16.png":
        noise = Image.fromarray(np.array(noise)[..., 0].astype(np.uint16) * 257)
    noise.convert(kind.split(".")[0]).save(path := tmp_path / f"体素.{kind[-3:]}")
    assert_same(square, playing(bpy.data.images.load(str(path))))


def test_a_damaged_file_is_named_at_every_render(square, tmp_path):
    noise = np.random.default_rng(0).integers(0, 256, (64, 64, 3), np.uint8)
    Image.fromarray(noise).save(path := tmp_path / "cut.png")
    path.write_bytes(path.read_bytes()[:4000])
    build = playing(bpy.data.images.load(str(path)))
    square.data.materials.append(material(lambda n: n("Emission", {"Color": build(n)})))
    need(versions.openimageio() or bpy.app.version < (4, 5), "Blender has no OpenImageIO module")
    for _ in range(2 * bool(versions.openimageio())):
        assert np.allclose(voxlume_pixels()[..., :3], (1, 0, 1), atol=0.01)
        assert "cut.png" in report().warnings[0]


def test_the_memory_limit_counts_images_before_they_are_read(scene, square, tmp_path, monkeypatch):
    Image.new("RGB", (4096, 4096)).save(path := tmp_path / "large.png")
    build = playing(bpy.data.images.load(str(path)))
    square.data.materials.append(material(lambda n: n("Emission", {"Color": build(n)})))
    monkeypatch.setattr(image_files, "_decode", pytest.fail)
    scene.voxlume.memory_limit_mb = 64
    with pytest.raises(RuntimeError, match=r'The images need 85 MB.*The largest is "large\.png"'):
        voxlume_pixels()


@pytest.mark.skipif(bpy.app.version < (5, 0), reason="Blender 4 has one working space")
@pytest.mark.parametrize("source", ["bytes", "floats", "Blackbody", "RGBToBW"])
def test_colours_are_in_the_files_working_space(square, tmp_path, source):
    bpy.ops.wm.set_working_color_space(working_space="ACEScg", convert_colors=False)
    images = {
        "bytes": bpy.data.images.load(str(write(tmp_path / "red.png", (250, 40, 10)))),
        "floats": image_of([[(0.9, 0.2, 0.1, 1)]], float_buffer=True),
    }
    inputs = {"Blackbody": {0: 2500}, "RGBToBW": {0: (0.9, 0.1, 0.1)}}
    assert_same(
        square, playing(images[source]) if source in images else lambda n: n(source, inputs[source])
    )
