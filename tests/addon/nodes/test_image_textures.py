"""How an image is read, filtered and wrapped, and that it is left as it was found."""

import bpy
import numpy as np
import pytest

from tests.addon.nodes.test_nodes import FOUR_COLORS, show, uv
from tests.support.blender import (
    SIDE,
    assert_same,
    image_of,
    material,
    report,
    voxlume_pixels,
)
from voxlume.cli.staging import add_framing_camera, open_scene


@pytest.mark.parametrize("interpolation", ["Linear", "Closest"])
@pytest.mark.parametrize("extension", ["REPEAT", "EXTEND", "CLIP", "MIRROR"])
def test_image_wrap_modes(square, extension, interpolation):
    def build(n):
        wide = n("Mapping", {0: uv(n), "Location": (-1.5, -1.5, 0), "Scale": (4, 4, 1)})
        return n(
            "TexImage", {0: wide}, image=image, extension=extension, interpolation=interpolation
        )

    image = image_of(FOUR_COLORS)
    assert_same(square, build)


@pytest.mark.parametrize("kind", ["sRGB", "Non-Color", "float", "packed"])
def test_image_colour_spaces_and_storage(square, tmp_path, kind):
    pixels = np.random.default_rng(0).random((4, 4, 4))
    pixels[..., 3] = 1
    image = image_of(pixels, float_buffer=kind == "float", is_data=kind == "Non-Color")
    if kind == "packed":
        image.save(filepath=str(path := tmp_path / "Zoë 体素.png"))
        (image := bpy.data.images.load(str(path))).pack()
        path.unlink()
    assert_same(square, lambda n: n("TexImage", image=image))


@pytest.mark.parametrize("state", ["on disk", "packed", "shown", "painted"])
def test_a_render_leaves_an_image_as_loaded_as_it_was(square, tmp_path, state):
    colors = np.array(FOUR_COLORS, np.float32)
    image_of(colors).save(filepath=str(path := tmp_path / "four.png"))
    image = bpy.data.images.load(str(path))
    if state == "packed":
        image.pack()
        path.unlink()
    elif state == "shown":
        assert tuple(image.size) == (2, 2)
    elif state == "painted":
        image.pixels.foreach_set((colors := colors[::-1]).ravel())
    show(square, lambda n: n("TexImage", image=image, interpolation="Closest"))
    for _ in range(2):
        assert np.allclose(voxlume_pixels(), np.kron(colors, np.ones((16, 16, 1))), atol=1e-3)
        assert image.has_data == (state in ("shown", "painted"))
    assert image.is_dirty == (state == "painted")
    assert np.array_equal(image.pixels[:], colors.ravel())


@pytest.mark.parametrize("shader", ["Emission", "BsdfDiffuse"])
def test_opening_framing_and_fitting_a_scene_decode_no_image(square, tmp_path, shader):
    image_of(FOUR_COLORS).save(filepath=str(path := tmp_path / "four.png"))
    image = bpy.data.images.load(str(path))
    square.data.materials.append(
        material(lambda n: n(shader, {"Color": n("TexImage", image=image)}))
    )
    bpy.context.scene.world = None
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "square.blend"), copy=True)
    add_framing_camera(open_scene(tmp_path / "square.blend"), range(1, 3))
    assert bpy.ops.voxlume.fit_voxel_size() == {"FINISHED"}
    assert bool(bpy.data.lights) == (shader != "Emission"), "only a dark scene gets daylight"
    assert not bpy.data.images["four.png"].has_data


def test_four_texels_keep_their_corners(square):
    show(square, lambda n: n("TexImage", image=image_of(FOUR_COLORS), interpolation="Closest"))
    assert np.allclose(voxlume_pixels(), np.kron(FOUR_COLORS, np.ones((16, 16, 1))), atol=1e-3)


def test_a_fine_texture_is_averaged_over_the_voxel(square):
    pixels = np.ones((1000, 1000, 4))
    pixels[np.arange(1000) % 4 > 0, :, :3] = 0
    show(square, lambda n: n("TexImage", image=image_of(pixels), interpolation="Closest"))
    assert np.allclose(voxlume_pixels()[..., :3], 0.25, atol=0.03)


def test_a_clear_texel_leaves_no_voxel(square):
    def build(n):
        texture = n(
            "TexImage", image=image_of([[(0, 0, 0, 0), (1, 0, 0, 1)]]), interpolation="Closest"
        )
        return n("BsdfPrincipled", {"Base Color": texture, "Alpha": texture.outputs["Alpha"]})

    square.data.materials.append(material(build))
    assert np.allclose(voxlume_pixels()[:, :16], 1)
    assert report().statistics.voxel_count == SIDE * SIDE // 2


def test_a_missing_image_is_named_and_shown_in_pink(square, tmp_path):
    image = image_of(FOUR_COLORS, "Bricks")
    image.source, image.filepath = "FILE", str(tmp_path / "gone.png")
    show(square, lambda n: n("TexImage", image=image))
    assert np.allclose(voxlume_pixels()[..., :3], (1, 0, 1))
    (warning,) = report().warnings
    assert 'Material "Material": image "Bricks" is missing' in warning
    assert "gone.png" in warning
