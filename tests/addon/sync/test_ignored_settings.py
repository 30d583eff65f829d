"""What Cycles would render otherwise is either rendered, or named."""

import contextlib
import re

import bpy
import pytest

from scripts.fixtures.measure import block_difference
from tests.support.blender import (
    add_box,
    add_light,
    both_engines,
    material,
    report,
    shade,
    voxlume_pixels,
)


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        ("BsdfPrincipled", "Thin Film Thickness"),
        ("BsdfDiffuse", "Roughness"),
    ],
)
def test_an_input_that_is_not_rendered_is_named(scene, kind, name):
    add_box(material=material(lambda n: n(kind, {name: 0.5})))
    voxlume_pixels()
    (warning,) = report().warnings
    assert f'input "{name}"' in warning


def owners(scene):
    box, lamp, layer = scene.objects["Box"], scene.objects["Area"], scene.view_layers[0]
    found = {"render": scene.render, "camera": scene.camera.data, "dof": scene.camera.data.dof}
    found |= {"lamp object": lamp, "visibility": scene.world.cycles_visibility}
    with_cycles = {"scene": scene, "layer": layer, "box": box, "lamp": lamp.data}
    with_cycles |= {"world": scene.world, "material": box.active_material}
    found |= {f"{name} for Cycles": owner.cycles for name, owner in with_cycles.items()}
    return found | with_cycles


# They choose a file, a device or an engine, or Voxlume has its own.
_NOT_COMPARED = re.compile(
    r"engine|device|resolution_.*|frame_.*|use_(nodes|stamp|sequencer|freestyle|multiview|border)"
    r"|use|use_fake_user|tag|is_runtime_data|.*bounces.*|.*samples|.*denois.*|threads.*|tile_size"
    r"|sample_(clamp_indirect|offset|subset_length)|time_limit|filter_(size|width)|debug_.*|.*guiding.*"
)
_OWNERS = (
    *("render", "camera", "dof", "lamp object", "visibility"),
    *(
        n + end
        for n in ("scene", "layer", "box", "lamp", "world", "material")
        for end in ("", " for Cycles")
    ),
)


def other_values(owner, setting):
    now = getattr(owner, setting.identifier)
    if setting.type == "ENUM":
        return [item.identifier for item in setting.enum_items if item.identifier != now][:3]
    return [not now if setting.type == "BOOLEAN" else type(now)(now * 0.7 if now else 1)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", _OWNERS)
def test_every_setting_is_obeyed_or_named(scene, name):
    scene.render.resolution_x, scene.render.resolution_y = 32, 24
    shade(scene.world, lambda n: n("Background", {"Color": (0.1, 0.15, 0.2)}))
    add_box("Floor", (-4, -4, -1.5), (4, 4, -1))
    add_box(material=material(lambda n: n("BsdfPrincipled", {"Metallic": 0.5})))
    add_light("AREA", (3, -1, 4), energy=200, size=2)
    owner, silent, tried = owners(scene)[name], [], 0
    for setting in owner.bl_rna.properties:
        is_plain = setting.type in ("BOOLEAN", "INT", "FLOAT", "ENUM") and not setting.is_readonly
        is_many = getattr(setting, "is_array", False) or setting.is_enum_flag
        if not is_plain or is_many or _NOT_COMPARED.fullmatch(setting.identifier):
            continue
        before = getattr(owner, setting.identifier)
        for value in other_values(owner, setting):
            with contextlib.suppress(
                TypeError, AttributeError
            ):  # This build, or this owner, lacks it.
                setattr(owners(scene)[name], setting.identifier, value)
                ours, theirs = both_engines(samples=16)
                tried += 1
                if not report().warnings and block_difference(ours + 1e-3, theirs + 1e-3) > 0.05:
                    silent.append((setting.identifier, value))
        with contextlib.suppress(TypeError, AttributeError):
            setattr(owners(scene)[name], setting.identifier, before)
        owner = owners(scene)[name]
    assert tried
    assert not silent
    voxlume_pixels()
    assert not report().warnings


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            lambda scene: setattr(scene.view_layers[0], "use_pass_uv", True),
            'View layer "ViewLayer": the setting "UV"',
        ),
        (
            lambda scene: setattr(scene.cycles, "film_transparent_glass", True),
            '"Transparent Glass"',
        ),
        (
            lambda scene: setattr(add_light("AREA").data.cycles, "is_portal", True),
            '"Area": the setting "Is Portal"',
        ),
    ],
)
def test_a_setting_that_is_not_rendered_is_named(scene, change, words):
    add_box()
    change(scene)
    bpy.ops.render.render()
    (warning,) = report().warnings
    assert words in warning


def test_looking_for_cycles_settings_stores_none(scene):
    box = add_box()
    voxlume_pixels()
    assert not box.is_property_set("cycles")
    assert not scene.world.is_property_set("cycles_visibility")


def test_a_layers_world_override_is_its_sky(scene):
    red = shade(bpy.data.worlds.new("Red"), lambda n: n("Background", {"Color": (1, 0, 0)}))
    scene.view_layers[0].world_override = red
    ours, theirs = both_engines()
    assert ours[0, 0] == pytest.approx(theirs[0, 0], abs=1e-3)
    assert ours[0, 0, 1] < 0.01


def test_film_exposure_scales_the_light(scene):
    scene.cycles.film_exposure = 3
    ours, theirs = both_engines()
    assert ours[0, 0] == pytest.approx(theirs[0, 0])
    assert ours[0, 0, 0] == pytest.approx(3)
