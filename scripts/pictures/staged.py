"""The pictures of shots, Graphic lighting, sprites, effects and blocks, from our own models."""

import tempfile
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from PIL import Image

from voxlume.demo.island import add_demo_scene
from voxlume.staging.looks import LOOKS

from ..fixtures.inn import write_inn, write_pastel_pack
from ..fixtures.scenes import new_scene, plain_material
from ..places import IMAGES

_TILE = 400, 300


def _taken_from_demo(*names: str) -> Any:
    """A new scene with these objects of the demo, and their children."""
    b_scene, b_demo = new_scene(), add_demo_scene()
    b_scene.render.resolution_x, b_scene.render.resolution_y = _TILE
    for b_root in (b_demo.objects[name] for name in names):
        for b_object in (b_root, *b_root.children):
            b_scene.collection.objects.link(b_object)
    return b_scene


def _rendered(size: tuple[int, int] = _TILE) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        bpy.context.scene.render.filepath = str(Path(folder, "picture.png"))
        bpy.ops.render.render(write_still=True)
        return _on_paper(Path(folder, "picture.png"), size)


def _on_paper(path: Path, size: tuple[int, int]) -> np.ndarray:
    paper = Image.new("RGBA", size, "#f2efe8")
    with Image.open(path) as image:
        paper.alpha_composite(image.resize(size, Image.Resampling.NEAREST))
    return np.array(paper.convert("RGB"))


def looks() -> None:
    b_scene, tiles = (
        _taken_from_demo("Island", "Lighthouse", "Windmill", "Sails", "Village", "Trees"),
        [],
    )
    b_scene.voxlume.voxel_size, b_scene.voxlume.denoise, b_scene.frame_end = 1 / 16, True, 1
    for look in LOOKS:
        bpy.ops.voxlume.set_up_shot(look=look)
        b_scene.render.resolution_percentage = 50 if look == "PIXEL_ART" else 100
        tiles.append(_rendered())
    rows = np.vstack([np.hstack(tiles[:3]), np.hstack(tiles[3:])])
    Image.fromarray(rows).save(IMAGES / "looks.jpg", quality=90, subsampling=0)


def logo() -> None:
    b_scene = new_scene()
    b_scene.render.resolution_x, b_scene.render.resolution_y = size = 900, 300
    bpy.ops.object.text_add(rotation=(np.pi / 2, 0, 0))
    b_text = bpy.context.object.data
    b_text.body, b_text.extrude, b_text.offset = "Voxlume", 0.08, 0.012
    b_text.materials.append(plain_material("Brand", (1, 0.1022, 0.0137)))
    b_scene.voxlume.voxel_size = 0.045
    bpy.ops.voxlume.set_up_shot(look="GRAPHIC")
    Image.fromarray(_rendered(size)).save(IMAGES / "logo.png", optimize=True)


def sprites() -> None:
    b_scene = _taken_from_demo("Keeper")
    b_scene.objects["Keeper"].animation_data_clear()
    b_scene.objects["Keeper"].rotation_euler.z, b_scene.frame_end = 0, 10
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "keeper.png")
        bpy.ops.voxlume.render_sprites(filepath=str(path), size=48, directions=8)
        picture = _on_paper(path, (960, 768))[: 3 * 96]
    Image.fromarray(picture).save(IMAGES / "sprites.png", optimize=True)


def effects() -> None:
    b_scene = _taken_from_demo("Lighthouse")
    b_scene.render.resolution_x, b_scene.render.resolution_y = size = 300, 300
    b_scene.voxlume.voxel_size, b_scene.voxlume.denoise, b_scene.frame_end = 1 / 14, True, 1
    bpy.ops.voxlume.set_up_shot(look="DAYLIGHT")
    b_scene.camera.data.lens *= 0.52  # The heap is much wider than the model.
    settings, rows = b_scene.objects["Lighthouse"].voxlume, []
    settings.reveal_style = "DROP"
    for name, shares in (("reveal", (0.2, 0.5, 0.8, 1)), ("shatter", (0.08, 0.3, 0.55, 1))):
        tiles = []
        for share in shares:
            setattr(settings, name, share)
            tiles.append(_rendered(size))
        rows.append(np.hstack(tiles))
    Image.fromarray(np.vstack(rows)).save(IMAGES / "effects.jpg", quality=90, subsampling=0)


def blocks() -> None:
    rows, size = [], (600, 400)
    with tempfile.TemporaryDirectory() as folder:
        b_scene = new_scene()
        b_scene.render.resolution_x, b_scene.render.resolution_y = size
        b_scene.voxlume.denoise, b_scene.voxlume.samples, b_scene.frame_end = True, 128, 1
        path = write_inn(Path(folder, "Inn.schem"))
        bpy.ops.voxlume.import_minecraft(filepath=str(path), use_game_jar=False)
        for pack in (None, write_pastel_pack(Path(folder, "pastel.zip"))):
            if pack:
                bpy.ops.voxlume.add_resource_pack(filepath=str(pack))
            tiles = []
            for look in ("DAYLIGHT", "NIGHT"):
                bpy.ops.voxlume.set_up_shot(look=look, view="PERSPECTIVE")
                b_scene.camera.data.lens *= 1.08
                for b_light in bpy.data.lights if look == "NIGHT" else ():
                    b_light.energy *= 0.2  # The picture is to show the torches.
                tiles.append(_rendered(size))
            rows.append(np.hstack(tiles))
    Image.fromarray(np.vstack(rows)).save(IMAGES / "blocks.jpg", quality=90, subsampling=0)


PICTURES = {make.__name__: make for make in (looks, logo, sprites, effects, blocks)}
