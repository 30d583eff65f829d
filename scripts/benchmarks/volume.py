"""Stromberg's noise beside his dense marcher and OpenVDB; then the Disney cloud beside Cycles."""

from functools import partial

import numpy as np

from scripts.probes.marchers import march_dense, march_sparse
from vox_backend.description.expression import ZERO, constant
from vox_backend.description.material import Medium
from vox_backend.description.scene import Scene, Volume
from vox_backend.description.settings import VoxelSettings
from vox_backend.runtime.selection import get_device
from vox_backend.scene.builder import SceneBuilder
from vox_backend.shading.compose import grid
from vox_backend.volumes.fields import DenseField, Smoke, SmokeField
from voxlume.blender import versions

from ..fixtures import scenes
from ..fixtures.measure import require, timed
from ..fixtures.rays import camera_rays
from .harness.report import Report

_OCCUPIED = 0.07
_VISIBLE_ERROR = 1 / 255
"""In opacity, at any one pixel in a thousand."""


def run(report: Report) -> None:
    columns = "At equal error", "At one step a voxel", "Its error then", "Memory"
    report.table("Noise", "Time", *columns, "Build, against `copyFromArray`")
    for resolution in (32, 64, 128, 256, 512):
        _noise(report, resolution)
    _cloud(report)


def _samples(resolution: int) -> np.ndarray:
    """The paper's eight octaves of equal strength, the first of 0.0015 cycles a voxel at 512."""
    box, shape = np.array([(0.0,) * 3, (1,) * 3]), np.full(3, resolution)

    def noise(threshold: float, shape: np.ndarray) -> np.ndarray:
        smoke = Smoke(int(shape[0]), 0.0015 * 512, threshold, 0, 8, 1, 0)
        return SmokeField(smoke, box, np.ones(3)).read("density", 0 * shape, shape)

    # A density is 4 times the noise above the threshold.
    threshold = float(np.quantile(noise(0, np.minimum(shape, 128)), 1 - _OCCUPIED)) / 4
    return noise(threshold, shape)


def _built(samples: np.ndarray, extinction: float) -> SceneBuilder:
    field = DenseField({"density": samples}, np.array([(0, 0, 0), samples.shape], float))
    field.__dict__["digest"] = b""  # Hashing is part of the sync; a file is known by its date.
    medium = Medium(grid("density", 1), ZERO, constant(extinction))
    voxels = SceneBuilder(get_device("cpu"))
    volume = Volume("noise", field, medium, np.eye(4)[None], is_smooth=False)
    voxels.update(Scene(volumes=(volume,)), VoxelSettings(1))
    return voxels


def _noise(report: Report, resolution: int) -> None:
    samples = _samples(resolution) * np.float32(64 / resolution)
    build, voxels = timed(partial(_built, samples, 1), 3)
    theirs, _ = timed(lambda: versions.openvdb().FloatGrid().copyFromArray(samples), 3)
    origins, directions = (rays[::4] for rays in camera_rays((1.3, 1.1, 2.2), (0.5, 0.5, 0.5)))
    origins, dense = origins * resolution, partial(march_dense, samples)

    checked = origins[::37], directions[::37]
    exact = np.exp(-dense(*checked, 1 / 256))

    def error(depths: np.ndarray) -> float:
        return float(np.quantile(np.abs(np.exp(-depths) - exact), 0.999))

    ours, depths = timed(partial(march_sparse, voxels, origins, directions), 3)
    require(error(depths[::37]) < _VISIBLE_ERROR, "the tree gives other opacities")
    step = 1.0
    while error(dense(*checked, step / 1.25)) > error(depths[::37]) and step > 1 / 64:
        step /= 1.25  # It stops one short, so the marcher is never held to more than the tree.
    by_voxel, equal = (timed(partial(dense, origins, directions, s), 3)[0] for s in (1, step))
    report.row(
        f"At {resolution}",
        f"{ours * 1e3:.0f} ms",
        *(f"{seconds / ours:.1f}×" for seconds in (equal, by_voxel)),
        f"{error(dense(*checked, 1)):.0%}",
        f"{voxels.pool.used_bytes / samples.nbytes:.0%}",
        f"{build * 1e3:.0f} ms, {theirs / build:.1f}×",
    )


def _cloud(report: Report) -> None:
    report.table("The cloud", "Voxlume, noise", "Cycles, noise", "At equal noise", "Images apart")
    b_scene = scenes.sunlit_cloud()
    b_scene.render.resolution_percentage = 50
    for label, bounces in (("Single scattering", 0), ("8 bounces", 8)):
        b_scene.voxlume.max_bounces = b_scene.cycles.volume_bounces = bounces
        b_scene.cycles.max_bounces = bounces
        ours, our_noise, image = scenes.time_and_noise(b_scene, "VOXLUME")
        theirs, their_noise, reference = scenes.time_and_noise(b_scene, "CYCLES")
        difference = scenes.require_alike(image, reference, 0.1)
        ratio = theirs / ours * (their_noise / our_noise) ** 2
        sides = f"{ours:.1f} s, {our_noise:.4f}", f"{theirs:.1f} s, {their_noise:.4f}"
        report.row(label, *sides, f"{ratio:.1f}×", f"{difference:.1%}")
    report.headline("A cloud", f"{ratio:.0f}× as fast as Cycles at equal noise")
