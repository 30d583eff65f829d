"""An island of toy bricks in a real sea, at sunset: lighthouse, windmill, cottages and a boat."""

import math
import random
from itertools import product
from typing import Any

import bpy
from mathutils import Vector, noise

from ..settings.scene import ENGINE_ID
from .keeper import add_keeper
from .kit import Model, add_object, aim, loop, painted_material
from .setting import add_setting

_VOXEL = 1 / 16
_LIGHTHOUSE, _WINDMILL = (2.0, 1.25), (-1.75, 1.25)
_COTTAGES = ((-0.125, -1.0, "d9573b"), (-1.75, -1.125, "3f7f9c"))
_TREES = (
    (0.1, 2.3, "e8912d"),
    (-0.5, 1.6, "4d9444"),
    (0.75, 1.5, "d9482f"),
    (-2.9, 0.1, "f2b632"),
    (1.5, -0.7, "f29bb0"),
    (-2.7, 1.9, "2f7d4f"),
    (-0.9, 2.6, "2f7d4f"),
)


def add_demo_scene() -> Any:
    b_scene = bpy.data.scenes.new("Voxlume Demo")
    b_scene.render.engine, b_scene.render.fps = ENGINE_ID, 16
    b_scene.render.resolution_x, b_scene.render.resolution_y = 1280, 800
    b_scene.frame_start, b_scene.frame_end = 1, 48
    settings = b_scene.voxlume
    b_scene.view_settings.view_transform = "Standard"
    settings.voxel_size, settings.shape, settings.color_variation = _VOXEL, "BRICK", 0.25
    settings.max_bounces = 4
    b_materials = painted_material("Demo Paint"), painted_material("Demo Glow", glow=7)
    _add_land(b_scene, b_materials[0])
    for add in (_add_lighthouse, _add_windmill, _add_village, _add_trees, _add_boat):
        add(b_scene, b_materials)
    add_keeper(b_scene, b_materials, (1, -3, 0.25))
    add_setting(b_scene, (*_LIGHTHOUSE, 3.3125))

    b_camera = add_object(b_scene, "Camera", bpy.data.cameras.new("Camera"), (4.4, -9.6, 2.7))
    b_camera.data.lens, b_camera.data.clip_end = 36, 5000
    aim(b_camera, (0.35, 0, 0.95))
    b_scene.camera = b_camera
    return b_scene


def _height(x: float, y: float) -> float:
    point = Vector((x, y, 0))
    shore = math.hypot(x / 1.12, y - 0.3) + 0.55 * noise.noise(point * 0.6)
    cliff = math.hypot(x - _LIGHTHOUSE[0], y - _LIGHTHOUSE[1]) + 0.3 * noise.noise(point * 2)
    hill = math.exp(-((x - _WINDMILL[0]) ** 2 + (y - _WINDMILL[1]) ** 2) / 1.6)
    source = min(0.45 * (3.3 - shore), 0.4) + 0.55 * hill + 0.07 * noise.noise(point * 1.5)
    return float(max(source, min(3.2 * (1.35 - cliff), 1.2), -0.4))


def _add_land(b_scene: Any, b_material: Any) -> None:
    land, step = Model("Island", b_material), 0.125
    for column, row in product(range(-36, 36), repeat=2):
        square = [
            ((column + i) * step, (row + j) * step) for i, j in ((0, 0), (1, 0), (1, 1), (0, 1))
        ]
        heights = [_height(x, y) for x, y in square]
        if max(heights) < -0.1:
            continue
        x, y = square[0]
        color = "6fae3e" if noise.noise((x * 1.3, y * 1.3, 4)) > 0 else "86bd45"
        if max(heights) - min(heights) > 0.17:
            color = "8a8791"
        elif max(heights) < 0.27 or abs(y + 1.85 - 0.1 * math.sin(3 * x)) < 0.15:
            color = "ecd49a"
        land.face([(*point, z) for point, z in zip(square, heights, strict=True)], color)
    rocks = random.Random(3)
    for _ in range(14):
        angle, size = rocks.uniform(-0.6, 1.4), rocks.uniform(0.1, 0.3)
        land.ball(
            (3.7 * math.cos(angle), 0.3 + 3.3 * math.sin(angle), 0),
            (size, size, size * 1.3),
            "77747f",
        )
    land.add_to(b_scene)


def _add_lighthouse(b_scene: Any, b_materials: tuple[Any, ...]) -> None:
    tower = Model("Lighthouse", *b_materials)
    for band in range(5):
        radii = 0.5 - 0.035 * band, 0.465 - 0.035 * band
        tower.cone((0, 0, 0.375 * band), 0.375, radii, "d63c32" if band % 2 else "f5efe2")
    tower.cone((0, 0, 1.875), 0.0625, (0.5, 0.5), "39404f")
    tower.cone((0, 0, 1.9375), 0.375, (0.2, 0.2), "ffc870", slot=1)
    for x, y in product((-0.22, 0.22), repeat=2):
        tower.box((x, y, 2.125), (0.04, 0.04, 0.375), "39404f")
    tower.cone((0, 0, 2.3125), 0.375, (0.42, 0.02), "d63c32")
    tower.box((0, -0.47, 0.1875), (0.25, 0.125, 0.375), "5b3a29")
    tower.box((0, -0.38, 0.9375), (0.125, 0.125, 0.125), "ffa63d", slot=1)
    tower.add_to(b_scene, (*_LIGHTHOUSE, 1.1875))


def _add_windmill(b_scene: Any, b_materials: tuple[Any, ...]) -> None:
    mill, (x, y) = Model("Windmill", *b_materials), _WINDMILL
    mill.cone((0, 0, 0), 1.625, (0.56, 0.36), "f1e3c6")
    mill.cone((0, 0, 1.625), 0.5, (0.5, 0.04), "7a4a35")
    mill.box((0, -0.5, 0.375), (0.25, 0.125, 0.375), "5b3a29")
    mill.box((0, -0.47, 1.5), (0.125, 0.4, 0.125), "5b3a29")
    mill.add_to(b_scene, (x, y, 0.75))
    sails = Model("Sails", *b_materials)
    for angle in (quarter * math.pi / 2 for quarter in range(4)):
        along, across = (
            Vector((math.cos(a), 0, -math.sin(a))) for a in (angle, angle + math.pi / 2)
        )
        sails.box(along * 0.6, (1.2, 0.05, 0.04), "6b4430", (0, angle, 0))
        sails.box(along * 0.75 + across * 0.16, (0.85, 0.02, 0.24), "fff6e6", (0, angle, 0))
    b_sails = sails.add_to(b_scene, (x, y - 0.72, 2.25))
    loop(b_scene, b_sails, "rotation_euler", lambda angle: (0, 0.4 + angle / 2, 0))


def _add_village(b_scene: Any, b_materials: tuple[Any, ...]) -> None:
    village = Model("Village", *b_materials)
    for x, y, roof in _COTTAGES:
        village.box((x, y, 0.625), (1.125, 0.75, 0.75), "f7ecd7")
        for layer in range(8):
            village.box((x, y, 1 + (layer + 0.5) * _VOXEL), (1.25, 1 - 0.125 * layer, _VOXEL), roof)
        village.box((x + 0.3125, y + 0.125, 1.4375), (0.125, 0.125, 0.5), "8a8791")
        village.box((x, y - 0.375, 0.625), (0.25, 0.0625, 0.375), "5b3a29")
        for offset in ((-0.34375, -0.40625), (0.34375, -0.40625), (0.59375, 0.03125)):
            size = (0.0625, 0.1875, 0.1875) if offset[0] > 0.5 else (0.1875, 0.0625, 0.1875)
            village.box((x + offset[0], y + offset[1], 0.71875), size, "d97a24", slot=1)
    for plank in range(12):
        color = "a8754a" if plank % 2 else "8f603b"
        village.box((1, -2.3125 - plank * 0.125, 0.21875), (0.5, 0.125, 0.0625), color)
    for x, y in product((0.71875, 1.28125), (-2.71875, -3.21875, -3.71875)):
        village.box((x, y, 0.1875), (0.0625, 0.0625, 0.375), "5b3a29")
    for x, y in ((0.71875, -3.71875), (0.71875, -2.21875)):
        village.box((x, y, 0.5), (0.0625, 0.0625, 0.625), "39404f")
        village.box((x, y, 0.875), (0.125, 0.125, 0.125), "ffb454", slot=1)
    village.add_to(b_scene)

    for index in range(3):
        _add_puff(b_scene, b_materials, index / 3)


def _add_puff(b_scene: Any, b_materials: tuple[Any, ...], head_start: float) -> None:
    puff = Model("Smoke", *b_materials)
    puff.ball((0, 0, 0), (1, 1, 0.8), "f4eef5")
    b_puff, (x, y, _) = puff.add_to(b_scene), _COTTAGES[0]
    b_puff.voxlume.shape = "SPHERE"

    def age(angle: float) -> float:
        return (angle / math.tau + head_start) % 1

    loop(
        b_scene, b_puff, "location", lambda a: (x + 0.31 + age(a) ** 2 / 2, y + 0.125, 1.7 + age(a))
    )
    loop(b_scene, b_puff, "scale", lambda a: [0.01 + 0.14 * math.sin(math.pi * age(a))] * 3)


def _add_trees(b_scene: Any, b_materials: tuple[Any, ...]) -> None:
    trees, chance = Model("Trees", *b_materials), random.Random(7)
    for x, y, color in _TREES:
        z = _height(x, y) - 0.05
        trees.cone((x, y, z), 0.7, (0.07, 0.04), "5b3a29")
        if color == "2f7d4f":
            for tier in range(4):
                trees.cone((x, y, z + 0.35 + 0.28 * tier), 0.45, (0.42 - 0.08 * tier, 0.03), color)
            continue
        for _ in range(7):
            offset = Vector([chance.uniform(-0.22, 0.22) for _ in range(3)])
            trees.ball(Vector((x, y, z + 0.85)) + offset, [chance.uniform(0.18, 0.28)] * 3, color)
    for _ in range(130):
        x, y = chance.uniform(-3, 3), chance.uniform(-2, 3)
        if (z := _height(x, y)) > 0.33:
            trees.box(
                (x, y, z + 0.07), (0.01, 0.01, 0.01), chance.choice(("ffffff", "ffd23f", "ff6f91"))
            )
    trees.add_to(b_scene).voxlume.shape = "ROUNDED"


def _add_boat(b_scene: Any, b_materials: tuple[Any, ...]) -> None:
    boat = Model("Boat", *b_materials)
    boat.ball((0, 0, 0.05), (0.62, 0.22, 0.12), "9c3b2a")
    boat.box((0, 0, 0.16), (0.8, 0.26, 0.02), "d9b27c")
    boat.box((0.08, 0, 0.7), (0.02, 0.02, 1.2), "5b3a29")
    boat.face(((0, 0, 0.32), (-0.55, 0.12, 0.32), (0, 0, 1.25)), "fffaf0")
    boat.face(((0.17, 0, 0.3), (0.6, 0, 0.3), (0.17, 0, 1)), "ffc94d")
    b_boat = boat.add_to(b_scene)
    loop(
        b_scene,
        b_boat,
        "location",
        lambda a: (3.5 + 0.12 * math.sin(a), -2.3, 0.03 * math.sin(2 * a)),
    )
    loop(
        b_scene,
        b_boat,
        "rotation_euler",
        lambda a: (0.12 * math.sin(a), 0.1 * math.cos(2 * a), 0.1),
    )
