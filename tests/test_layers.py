"""Imports run one way. An import in a function or under TYPE_CHECKING counts like any other."""

import ast
import re
from graphlib import TopologicalSorter

import pytest

from scripts.places import ROOT

# Lowest first. Names on one line do not import each other.
LAYERS = {
    "vox_backend": """
        base kernels
        devices
        voxels
        worlds
        description
        shading structures
        voxelizer
        volumes lights lettering
        formats motion
        bodies
        shot free
        scene
        render
        runtime
        api
        __init__
    """,
    "addon": """
        blender bundled
        settings
        worlds demo
        migrations nodes
        timeline upkeep
        sync
        shot
        exchange render staging
        operators
        ui
        registration
        __init__
        cli
    """,
}


def imports_of(root):
    """For each module, those of the same distribution that it imports."""
    paths = {
        path.relative_to(ROOT).with_suffix("").parts: path for path in (ROOT / root).rglob("*.py")
    }
    found = {}
    for module, path in paths.items():
        found[module] = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                names = [tuple(alias.name.split(".")) for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                base = (*module[: -node.level or 0], *filter(None, (node.module or "").split(".")))
                names = [(*base, alias.name) for alias in node.names]
            else:
                continue
            for name in names:
                options = name, (*name, "__init__"), name[:-1], (*name[:-1], "__init__")
                found[module] |= {next((o for o in options if o in paths), module)} - {module}
    return found


@pytest.mark.parametrize("root", LAYERS)
def test_a_package_imports_only_from_the_layers_below(root):
    lines = LAYERS[root].strip().splitlines()
    height = {name: index for index, line in enumerate(lines) for name in line.split()}
    imports = imports_of(root)
    assert {module[1] for module in imports} == height.keys()
    upward = [
        ("/".join(module), "/".join(target))
        for module, targets in imports.items()
        for target in targets
        if target[1] != module[1] and height[target[1]] >= height[module[1]]
    ]
    assert not upward


@pytest.mark.parametrize("root", LAYERS)
def test_no_modules_import_each_other_in_a_circle(root):
    imports = imports_of(root)
    assert sum(map(len, imports.values())) > 100
    assert len(list(TopologicalSorter(imports).static_order())) == len(imports)


def files_with(pattern):
    paths = (ROOT / "addon").rglob("*.py")
    return {path.parent.name for path in paths if re.search(pattern, path.read_text("utf-8"))}


def test_only_the_timeline_and_the_command_line_change_the_frame_or_the_pose():
    assert files_with(r"frame_set\b|pose_position") == {"timeline", "cli"}


def test_the_add_on_builds_and_traces_only_through_the_renderer():
    assert not files_with(r"SceneBuilder|PathTracer|tracer_for|Denoiser\(|Preview\(")


def test_the_renderer_knows_nothing_of_minecraft():
    users = {
        module[1:]
        for module, targets in imports_of("vox_backend").items()
        if "minecraft" not in module and any("minecraft" in target for target in targets)
    }
    assert users == {("formats", "by_suffix")}
