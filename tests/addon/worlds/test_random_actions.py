"""Random runs of ordinary actions, beside a plain dictionary of voxels for each object."""

import tempfile
from pathlib import Path

import bpy
import numpy as np
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from mathutils import Matrix

from scripts.fixtures.scenes import new_scene
from tests.support.voxel_objects import (
    HOOK,
    editing,
    imported,
    moved,
    reopen,
    rounded,
    scene_warnings,
    select,
    shown,
)
from voxlume.worlds.pieces import read_layout

picks = st.integers(0, 10_000)
offsets = st.tuples(*[st.integers(-3, 3)] * 3)
TURNS = [
    Matrix(((0, -1, 0), (1, 0, 0), (0, 0, 1))),
    Matrix(((1, 0, 0), (0, 0, -1), (0, 1, 0))),
    Matrix.Diagonal((-1, 1, 1)),
]


class Actions(RuleBasedStateMachine):
    """Voxels are 1 or 2 wide, and lie on the lattice of their size, so every result is exact."""

    @initialize()
    def start(self):
        new_scene()
        self.scratch = tempfile.TemporaryDirectory()
        self.blend, self.serial = Path(self.scratch.name, "a.blend"), 0
        bpy.ops.wm.save_as_mainfile(filepath=str(self.blend))
        self.model, self.past, self.future = {}, [], []
        bpy.ops.ed.undo_push()
        self.add()
        self.past.clear()

    def teardown(self):
        self.scratch.cleanup()

    def choose(self, pick):
        name = sorted(self.model)[pick % len(self.model)]
        select(bpy.data.objects[name])
        return name, bpy.context.object, *self.model[name]

    def name_anew(self, b_object):
        self.serial += 1
        b_object.name = f"Object {self.serial}"
        return b_object.name

    def done(self, changes, removed=()):
        bpy.context.view_layer.update()
        bpy.ops.ed.undo_push()
        self.past.append(self.model)
        self.future.clear()
        self.model = {name: v for name, v in (self.model | changes).items() if name not in removed}

    def free_step(self):
        """Along y, further than all that there is reaches."""
        ys = [centre[1] for _, voxels in self.model.values() for centre in voxels]
        return 2 * int(np.ptp([0, *ys])) + 20

    @precondition(lambda self: len(self.model) < 4)
    @rule()
    def add(self):
        step = self.free_step()
        voxels = {(x - 2.5, y - 0.5 + step, z + 0.5): color for (x, y, z), color in HOOK.items()}
        b_object = imported(location=(0, step, 2), voxel_size=1)
        self.done({self.name_anew(b_object): (1, voxels)})

    @rule(pick=picks, turn=st.sampled_from(TURNS), offset=offsets, grows=st.booleans())
    def transform(self, pick, turn, offset, grows):
        name, b_object, size, voxels = self.choose(pick)
        factor = 2 if grows and size == 1 else 1
        matrix = Matrix.Translation(2 * np.array(offset)) @ (turn * factor).to_4x4()
        b_object.matrix_world = matrix @ b_object.matrix_world
        self.done({name: (size * factor, moved(voxels, matrix))})

    @rule(pick=picks, what=st.sampled_from(["scale", "all", "origin"]))
    def apply(self, pick, what):
        self.choose(pick)
        if what == "origin":
            bpy.ops.object.origin_set(type="ORIGIN_GEOMETRY")
        else:
            bpy.ops.object.transform_apply(location=what == "all", rotation=what == "all")
        self.done({})

    @rule(pick=picks, offset=offsets)
    def move_in_edit_mode(self, pick, offset):
        name, b_object, size, voxels = self.choose(pick)
        with editing(b_object):
            bpy.ops.transform.translate(value=2 * np.array(offset), orient_type="GLOBAL")
        self.done({name: (size, moved(voxels, Matrix.Translation(2 * np.array(offset))))})

    @precondition(lambda self: len(self.model) < 4)
    @rule(pick=picks)
    def duplicate(self, pick):
        _, _, size, voxels = self.choose(pick)
        bpy.ops.object.duplicate()
        step = Matrix.Translation((0, self.free_step(), 0))
        bpy.context.object.matrix_world = step @ bpy.context.object.matrix_world
        self.done({self.name_anew(bpy.context.object): (size, moved(voxels, step))})

    @precondition(lambda self: len(self.model) > 1)
    @rule(pick=picks, other_pick=picks)
    def join(self, pick, other_pick):
        other, b_other, other_size, others = self.choose(other_pick)
        name, b_object, size, voxels = self.choose(pick)
        if size == other_size and distance(voxels, others) > 4 * size:
            select(b_object, b_other)
            bpy.ops.object.join()
            self.done({name: (size, voxels | others)}, removed=[other])

    @precondition(lambda self: len(self.model) < 4)
    @rule(pick=picks)
    def separate(self, pick):
        """At the widest gap along y."""
        name, b_object, size, voxels = self.choose(pick)
        ys = np.unique([centre[1] for centre in voxels])
        if np.diff(ys).max(initial=0) > 4 * size:
            cut = ys[np.diff(ys).argmax()] + 2 * size
            with editing(b_object, lambda face: (b_object.matrix_world @ face.center).y > cut):
                bpy.ops.mesh.separate(type="SELECTED")
            (b_new,) = set(bpy.context.selected_objects) - {b_object}
            near, far = ({c: v for c, v in voxels.items() if (c[1] > cut) == s} for s in (0, 1))
            self.done({name: (size, near), self.name_anew(b_new): (size, far)})

    @rule(pick=picks)
    def apply_an_array(self, pick):
        name, b_object, size, voxels = self.choose(pick)
        if len(voxels) < 100:
            step = Matrix.Translation((0, self.free_step(), 0))
            array = b_object.modifiers.new("Array", "ARRAY")
            array.use_relative_offset, array.use_constant_offset = False, True
            to_local = b_object.matrix_world.to_3x3().inverted()
            array.constant_offset_displace = to_local @ step.translation
            bpy.ops.object.modifier_apply(modifier="Array")
            self.done({name: (size, voxels | moved(voxels, step))})

    @rule(
        pick=picks, at=picks, mode=st.sampled_from(["ADD", "PAINT", "ERASE"]), hue=st.integers(0, 7)
    )
    def dab(self, pick, at, mode, hue):
        name, _, size, voxels = self.choose(pick)
        centre, color = sorted(voxels)[at % len(voxels)], [hue >> bit & 1 for bit in range(3)]
        box = set(rounded(centre + size * (np.indices((3, 3, 3)).reshape(3, -1).T - 1)))
        fresh = dict.fromkeys(box, tuple(255 * channel for channel in color))
        result = {
            "ADD": fresh | voxels,
            "PAINT": voxels | {c: fresh[c] for c in box & voxels.keys()},
            "ERASE": {c: v for c, v in voxels.items() if c not in box},
        }[mode]
        if result:
            bpy.ops.voxlume.dab(location=centre, mode=mode, shape="BOX", radius=1, color=color)
            self.done({name: (size, result)})

    @rule(
        pick=picks,
        at=picks,
        offset=offsets,
        action=st.sampled_from(["MOVE", "COPY", "FLIP", "DELETE", "RECOLOR"]),
    )
    def edit_a_selection(self, pick, at, offset, action):
        """Only in a mesh of one part, as a selection is."""
        name, b_object, size, voxels = self.choose(pick)
        centre = np.array(sorted(voxels)[at % len(voxels)])
        chosen = {c: v for c, v in voxels.items() if np.abs(c - centre).max() < 1.5 * size}
        rest = {c: v for c, v in voxels.items() if c not in chosen}
        if not rest or len(read_layout(b_object.data, b_object.data).pieces) > 1:
            return
        step, xs = size * np.array(offset), [c[0] for c in chosen]
        flip = Matrix.Translation((min(xs) + max(xs), 0, 0)) @ Matrix.Diagonal((-1, 1, 1, 1))
        result = {
            "MOVE": rest | moved(chosen, Matrix.Translation(step)),
            "COPY": voxels | moved(chosen, Matrix.Translation(step)),
            "FLIP": rest | moved(chosen, flip),
            "DELETE": rest,
            "RECOLOR": rest | dict.fromkeys(chosen, (255, 0, 255)),
        }[action]
        bpy.ops.voxlume.select_voxels(by="BOX", location=centre - size, end=centre + size)
        bpy.ops.voxlume.edit_selection(action=action, offset=step, axis="X", color=(1, 0, 1))
        self.done({name: (size, result)})

    @rule(pick=picks, then_reverts=st.booleans())
    def save_world(self, pick, then_reverts):
        self.choose(pick)
        if then_reverts:
            bpy.ops.wm.save_mainfile()
        bpy.ops.voxlume.save_world()
        self.done({})
        if then_reverts:
            bpy.ops.wm.open_mainfile(filepath=str(self.blend))
            self.forget_history()

    @rule()
    def save_and_reopen(self):
        reopen(self.blend)
        self.forget_history()

    def forget_history(self):
        self.past, self.future = [], []
        bpy.ops.ed.undo_push()

    @precondition(lambda self: self.past)
    @rule(steps=st.integers(1, 3))
    def undo(self, steps):
        for _ in range(min(steps, len(self.past))):
            bpy.ops.ed.undo()
            self.future.append(self.model)
            self.model = self.past.pop()

    @precondition(lambda self: self.future)
    @rule()
    def redo(self):
        bpy.ops.ed.redo()
        self.past.append(self.model)
        self.model = self.future.pop()

    @invariant()
    def voxels_and_faces_are_those_of_the_model(self):
        assert {item.name for item in bpy.data.objects if item.type == "MESH"} == set(self.model)
        for name, (size, voxels) in self.model.items():
            assert shown(bpy.data.objects[name], digits=2) == voxels
            steps = size * np.vstack([np.eye(3), -np.eye(3)])
            beside = rounded((np.array([*voxels])[:, None] + steps).reshape(-1, 3))
            b_object = bpy.data.objects[name]
            area = sum(face.area for face in b_object.data.polygons) * b_object.scale.x**2
            assert area == pytest.approx(sum(c not in voxels for c in beside) * size**2, rel=1e-3)
        assert not scene_warnings()


def distance(voxels, others):
    """Between their bounding boxes."""
    a, b = np.array([*voxels]), np.array([*others])
    return np.maximum(a.min(axis=0) - b.max(axis=0), b.min(axis=0) - a.max(axis=0)).max()


@pytest.mark.parametrize("runs", [3, pytest.param(50, marks=pytest.mark.slow)])
def test_voxels_are_where_a_simple_model_has_them(runs):
    options = settings(max_examples=runs, stateful_step_count=30, phases=[Phase.generate])
    run_state_machine_as_test(Actions, settings=options)  # Shrinking would take minutes.
