"""Sprite sheets and their JSON."""

import json

import bpy
import numpy as np
import pytest
from PIL import Image

from tests.support.blender import add_box, diffuse, key
from tests.support.needs import data_file
from vox_backend.base.errors import Cancelled
from vox_backend.base.progress import Observer, observed_by
from voxlume.staging.sprites import SpriteOptions, Sprites


def sheet(folder, **options):
    """The (rows, columns, size, size, 4) cells, cut out as the JSON says, and its `meta`."""
    bpy.ops.voxlume.render_sprites(filepath=str(folder / "sheet.png"), **options)
    described = json.loads((folder / "sheet.json").read_text("utf-8"))
    with Image.open(folder / described["meta"]["image"]) as image:
        pixels = np.array(image)
    boxes = [[frame["frame"][name] for name in "xywh"] for frame in described["frames"]]
    cells = [pixels[y : y + h, x : x + w] for x, y, w, h in boxes]
    rows = [cells[tag["from"] : tag["to"] + 1] for tag in described["meta"]["frameTags"]]
    assert pixels.shape[1::-1] == tuple(described["meta"]["size"].values())
    return rows, described["meta"]


def assert_uncropped(cells):
    alpha = np.array(cells)[..., 3]
    assert set(np.unique(alpha)) == {0, 255}
    assert not alpha[..., [0, -1]].any()
    assert not alpha[..., [0, -1], :].any()
    assert alpha.any(axis=(-1, -2)).all()


@pytest.mark.parametrize(
    ("name", "action"), [("gltf/Fox.glb", "Walk"), ("animations/kenney/character.glb", "walk")]
)
def test_a_character_walks_in_eight_directions(scene, tmp_path, name, action):
    bpy.ops.import_scene.gltf(filepath=str(data_file(name)))
    scene.voxlume.voxel_size, scene.frame_step = 0, 2
    scene.frame_set(7)

    def state():
        animated = [b for b in scene.objects if b.animation_data]
        poses = [
            np.array(bone.matrix).tolist() for b in animated if b.pose for bone in b.pose.bones
        ]
        counts = len(bpy.data.scenes), len(bpy.data.images), len(bpy.data.objects)
        return [b.animation_data.action for b in animated], poses, counts, scene.frame_current

    before = state()
    rows, meta = sheet(tmp_path, actions=action)
    assert state() == before
    assert_uncropped(cells := np.array(rows))
    assert [tag["name"] for tag in meta["frameTags"]] == [f"{action}_{45 * n}" for n in range(8)]
    assert 8 < len(np.unique(cells[cells[..., 3] > 0], axis=0)) <= 16
    assert (cells[2, 0] != cells[2, 3]).any(axis=2).mean() > 0.02
    assert cells[..., 3].any(axis=(0, 1)).any(axis=0).mean() > 0.7


def test_the_pivot_is_the_foot_of_the_model_in_every_direction(scene, tmp_path):
    post = add_box("Post", (-0.05, -0.05, 0), (0.05, 0.05, 2))
    add_box("Nose", (-0.05, -1, 1.5), (0.05, -0.05, 1.7), diffuse(1, 0, 0)).parent = post
    add_box("Other", 5, 6)
    post.location, scene.frame_end, scene.voxlume.voxel_size = (3, 4, 1), 1, 0
    post.select_set(True)
    rows, meta = sheet(tmp_path, directions=4, view="SIDE", outline=0, size=47)
    x, y = meta["slices"][0]["keys"][0]["pivot"].values()
    for (cell,) in rows:
        assert cell[y - 2, x - 1 : x + 1, 3].any()
        assert not cell[y + 1 :, :, 3].any()
    noses = [np.nonzero((cell[..., 0] > 100) & (cell[..., 1] == 0))[1] for (cell,) in rows]
    assert noses[3].mean() < x - 5 < noses[0].mean() < x + 5 < noses[1].mean()


@pytest.mark.parametrize("seed", range(5))
def test_no_pose_is_cropped(scene, tmp_path, seed):
    random = np.random.default_rng(seed)
    key(model := add_box(high=random.uniform(0, 3, 3)), "location", *random.normal(size=(2, 3)))
    key(model, "rotation_euler", *random.uniform(0, 6, (2, 3)))
    scene.frame_start, scene.frame_end, scene.voxlume.voxel_size = 0, 2, 0.5 * (seed % 2)
    size, outline = random.integers((16, 0), (50, 4)).tolist()
    view = ["ISOMETRIC", "SIDE", "TOP_DOWN"][seed % 3]
    assert_uncropped(sheet(tmp_path, size=size, outline=outline, view=view, directions=5)[0])


def test_bad_requests_are_refused_and_write_nothing(scene, tmp_path):
    for options, words in (({}, "Select a model"), ({"size": 128}, "32,000 x 1,024 pixels")):
        with pytest.raises(RuntimeError, match=words):
            sheet(tmp_path, **options)
    key(add_box(), "location", (0, 0, 0), (1, 0, 0))
    with pytest.raises(RuntimeError, match=r'no action "run"\. It has: Box'):
        sheet(tmp_path, actions="run")
    assert not any(tmp_path.iterdir())


def test_it_shows_progress_and_can_be_cancelled(scene):
    add_box()
    scene.frame_end, shares = 10, []
    sprites = Sprites(bpy.context, (), SpriteOptions())
    observer = Observer(lambda: len(shares) > 2, lambda _, share: shares.append(share))
    with observed_by(observer), pytest.raises(Cancelled):
        sprites.render()
    assert shares == [0, 0.1, 0.2]
