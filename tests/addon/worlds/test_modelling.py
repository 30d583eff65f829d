"""Building a model from nothing, and its palette."""

from itertools import product

import bpy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scripts.fixtures.measure import block_difference
from scripts.fixtures.scenes import new_scene
from tests.support.blender import both_engines, look, voxlume_pixels
from tests.support.voxel_objects import (
    BLUE,
    GREEN,
    RED,
    reopen,
    scene_warnings,
    select,
    shown,
    warnings_of,
)

STEPS = [*np.eye(3, dtype=int), *-np.eye(3, dtype=int)]


def draw(stroke, start, end=None, color=RED, **options):
    places = {"location": np.add(start, 0.5)} | ({} if end is None else {"end": np.add(end, 0.5)})
    options = {"radius": 0, "color": np.divide(color, 255)} | places | options
    return warnings_of(bpy.ops.voxlume.dab, stroke=stroke, **options)


def cells(owner=None):
    return {tuple(np.floor(centre).astype(int).tolist()): c for centre, c in shown(owner).items()}


def swatch(color):
    b_materials = bpy.context.object.data.materials
    return next(
        b.voxlume for b in b_materials if np.allclose(b.voxlume.color, np.divide(color, 255))
    )


def reached(model, start, belongs):
    found, pending = set(), [start] * (start in model)
    while pending:
        found.add(cell := pending.pop())
        beside = (tuple(np.add(cell, step).tolist()) for step in STEPS)
        pending += [
            c for c in beside if model.get(c) == model[start] and c not in found and belongs(c)
        ]
    return found


def figure(model, stroke, mode, start, end):
    if stroke == "BOX":
        return set(
            product(*(range(min(a, b), max(a, b) + 1) for a, b in zip(start, end, strict=True)))
        )
    if mode != "ADD":
        return reached(model, start, lambda _: True)
    face = reached(model, start, lambda c: c[2] == start[2] and (*c[:2], c[2] + 1) not in model)
    return {(x, y, z + 1) for x, y, z in face}


CELLS = st.tuples(*[st.integers(-5, 4)] * 2, st.integers(0, 1))
EDITS = st.tuples(
    st.sampled_from(["BOX", "FILL"]),
    st.sampled_from(["ADD", "ERASE", "PAINT"]),
    CELLS,
    CELLS,
    st.sampled_from([RED, GREEN, BLUE]),
    st.booleans(),
)


@settings(max_examples=15)
@given(edits=st.lists(EDITS, min_size=2, max_size=5))
def test_boxes_fills_and_mirrors_do_what_they_do_to_a_plain_dictionary(edits):
    new_scene()
    bpy.ops.voxlume.add_voxel_object(voxel_size=1)
    model = {}
    for stroke, mode, start, end, color, mirrors in [
        ("BOX", "ADD", (-5, -5, 0), (4, 2, 0), RED, False),
        *edits,
    ]:
        draw(
            stroke,
            start,
            end if stroke == "BOX" else None,
            color,
            mode=mode,
            mirror=(mirrors, False, False),
        )
        changed = figure(model, stroke, mode, start, end)
        if mirrors:
            changed |= figure(model, stroke, mode, *((-1 - x, y, z) for x, y, z in (start, end)))
        if mode == "ERASE":
            model = {cell: own for cell, own in model.items() if cell not in changed}
        else:
            model |= {cell: color for cell in changed if (cell in model) == (mode == "PAINT")}
        assert cells() == model


def test_an_empty_object_renders_as_nothing_and_a_mirrored_line_survives_saving(scene, tmp_path):
    bpy.ops.voxlume.add_voxel_object(voxel_size=1)
    assert np.allclose(voxlume_pixels(), 1)
    assert not scene_warnings()
    assert draw("FILL", (0, 0, 0), mode="PAINT") == ["There is no voxel at that place"]
    draw("LINE", (1, 0, 0), (4, 0, 3), mirror=(True, True, False))
    reopen(tmp_path / "model.blend")
    line = [(1 + n, 0, n) for n in range(4)]
    assert set(cells()) == {(a, b, z) for x, y, z in line for a in (x, -1 - x) for b in (y, -1 - y)}


def test_a_box_and_a_fill_past_the_limit_are_refused_and_change_nothing(scene):
    bpy.ops.voxlume.add_terrain(voxel_size=1, water=0)
    for stroke, mode in (("BOX", "ADD"), ("FILL", "ERASE")):
        if stroke == "FILL":
            for x in (0, 160):
                draw("BOX", (x, 0, 300), (x + 159, 159, 459))
        count = len(bpy.context.object.data.voxlume.edits)
        with pytest.raises(RuntimeError, match="at most 4,194,304 voxels"):
            draw(stroke, (9, 9, 309), (900, 900, 900), mode=mode)
        assert len(bpy.context.object.data.voxlume.edits) == count


@pytest.fixture
def flag(scene):
    bpy.ops.voxlume.add_voxel_object(voxel_size=1)
    for x, color in enumerate((RED, GREEN, BLUE)):
        draw("BOX", (x - 1, -1, 0), (x - 1, 1, 1), color)
    look((5, -6, 5), (0.5, 0, 1))
    return bpy.context.object


def test_a_changed_colour_shows_and_the_old_one_can_still_be_drawn(flag):
    swatch(RED).color = 1, 1, 0
    draw("FREE", (5, 0, 0), color=RED)
    draw("FREE", (6, 0, 0), color=(255, 255, 0))
    found = cells()
    assert found[-1, 0, 0] == found[6, 0, 0] == (255, 255, 0)
    assert np.allclose(found[5, 0, 0], RED, atol=1)
    assert len(flag.data.materials) == 4
    assert not scene_warnings()


def test_finishes_look_as_in_cycles_go_on_with_new_voxels_and_come_back_from_a_vox(flag, tmp_path):
    swatch(RED).finish, swatch(GREEN).finish, swatch(BLUE).finish = "GLOW", "METAL", "GLASS"
    swatch(RED).color = 1, 0, 1
    draw("FREE", (0, 0, 2), color=GREEN)
    bpy.ops.voxlume.export_vox(filepath=str(path := tmp_path / "flag.vox"))
    ours, _ = both_engines(32)
    assert ours[..., 0].max() > 4
    bpy.ops.voxlume.to_mesh()
    assert block_difference(ours, both_engines(32)[1]) < 0.03
    bpy.data.batch_remove([flag, bpy.context.object])
    bpy.ops.voxlume.import_vox(filepath=str(path), voxel_size=1)
    select(bpy.context.object)
    assert [swatch(c).finish for c in ((255, 0, 255), GREEN, BLUE)] == ["GLOW", "METAL", "GLASS"]
    assert [*cells().values()].count(GREEN) == 7
