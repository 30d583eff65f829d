"""Each closure against its formula as textbooks give it, and its sampling against its pdf."""

import math

import numpy as np
import pytest

from scripts.probes.library import run_probe
from vox_backend.devices.cpu import cpu_device
from vox_backend.render.path_tracer import albedo_table

DIFFUSE, GLOSSY, GLASS, PHASE, SURFACE, LOSSY_GLASS, LOBE_SET = range(7)
RED, PALE = (0.9, 0.3, 0.1), (1.0, 0.8, 0.6)
COSINES = [1.0, 0.6, 0.15]


def view_at(cosine):
    return np.array([0.6, 0.8, 0]) * math.sqrt(1 - cosine**2) + (0, 0, cosine)


def probe(kind, cosine, parameters, inputs, is_random=False):
    """Directions, values, pdfs and weights."""
    settings = np.hstack([kind, view_at(cosine), *parameters]).astype(np.float32)
    results = np.empty((len(inputs), 10), np.float32)
    table, flag = albedo_table(cpu_device(None), with_glass=True), np.array([is_random], np.int32)
    inputs = np.ascontiguousarray(inputs, np.float32)
    run_probe("closures", "probe_closure", len(inputs), settings, table, flag, inputs, results)
    return results[:, :3], results[:, 3:6], results[:, 6], results[:, 7:]


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


LIGHTS = unit(np.random.default_rng(0).normal(size=(2000, 3)))


def ggx(normals, alpha):
    tangent2 = 1 / normals[:, 2] ** 2 - 1
    return 1 / (math.pi * alpha**2 * normals[:, 2] ** 4 * (1 + tangent2 / alpha**2) ** 2)


def smith_lambda(z, alpha):
    return (np.sqrt(1 + alpha**2 * (1 / z**2 - 1)) - 1) / 2


def fresnel(cosine, eta):
    """By the angles of incidence and refraction."""
    near = np.arccos(np.clip(cosine, 0, 1 - 1e-12))
    far = np.arcsin(np.minimum(np.sin(near) / eta, 1))
    across, along = np.sin(near - far) / np.sin(near + far), np.tan(near - far) / np.tan(near + far)
    return np.where(np.sin(near) >= eta, 1, (across**2 + along**2) / 2)


def test_diffuse_is_lambert():
    _, values, _, _ = probe(DIFFUSE, 0.6, [RED], LIGHTS)
    assert np.allclose(values, np.maximum(LIGHTS[:, 2:], 0) * RED / math.pi, atol=1e-6)


@pytest.mark.parametrize("cosine", COSINES)
@pytest.mark.parametrize("roughness", [0.2, 0.5, 1])
def test_glossy_is_cook_torrance(cosine, roughness):
    view, alpha = view_at(cosine), roughness**2
    normals = unit(LIGHTS + view)
    masking = 1 / (1 + smith_lambda(cosine, alpha) + smith_lambda(LIGHTS[:, 2], alpha))
    schlick = RED + np.subtract(PALE, RED) * (1 - normals @ view)[:, None] ** 5
    expected = (
        schlick * (ggx(normals, alpha) * masking / (4 * cosine) * (LIGHTS[:, 2] > 0))[:, None]
    )
    assert np.allclose(
        probe(GLOSSY, cosine, [RED, PALE, roughness, 0], LIGHTS)[1], expected, 1e-3, 1e-6
    )


@pytest.mark.parametrize("cosine", COSINES)
@pytest.mark.parametrize("eta", [1.5, 1 / 1.5])
def test_glass_is_walters_dielectric_with_its_lost_light_mirrored_back(cosine, eta):
    view, alpha, is_above = view_at(cosine), 0.25, LIGHTS[:, 2] > 0
    total = np.zeros(len(LIGHTS))
    for lights in (LIGHTS, LIGHTS * (1, 1, -1)):
        normals = unit(view + lights * np.where(is_above, 1, eta)[:, None])
        normals *= np.sign(normals[:, 2:])
        near, far = normals @ view, (normals * lights).sum(axis=1)
        visible = (
            ggx(normals, alpha)
            * np.maximum(near, 0)
            / (cosine + cosine * smith_lambda(cosine, alpha))
        )
        refracted = (
            (1 - fresnel(near, eta)) * eta**2 * np.maximum(-far, 0) / (near + eta * far) ** 2
        )
        total += visible * np.where(is_above, fresnel(near, eta) / (4 * near), refracted)
    expected = total[:, None] * np.where(is_above[:, None], RED, PALE)
    assert np.allclose(probe(GLASS, cosine, [RED, PALE, 0.5, eta], LIGHTS)[1], expected, 5e-3, 1e-5)


@pytest.mark.parametrize("cosine", COSINES)
@pytest.mark.parametrize("eta", [1.5, 1 / 1.5])
def test_smooth_glass_follows_snell_and_fresnel(cosine, eta):
    randoms = np.column_stack([np.full((2000, 2), 0.5), (np.arange(2000) + 0.5) / 2000])
    lights, _, pdfs, _ = probe(GLASS, cosine, [RED, PALE, 0, eta], randoms, is_random=True)
    reflects = lights[:, 2] > 0
    assert reflects.mean() == pytest.approx(fresnel(cosine, eta), abs=2e-3)
    along = -view_at(cosine)[:2] * np.where(reflects, 1, 1 / eta)[:, None]
    assert np.allclose(lights[:, :2], along, atol=2e-3)
    assert not pdfs.any()


@pytest.mark.parametrize("g", [-0.7, 0, 0.4])
def test_the_phase_function_is_henyey_and_greensteins(g):
    expected = (1 - g * g) / (4 * math.pi * (1 + g * g - 2 * g * LIGHTS[:, 2:]) ** 1.5)
    assert np.allclose(probe(PHASE, 1, [g], LIGHTS)[1], expected, rtol=1e-4)


def principled(
    weight=1,
    color=RED,
    roughness=0.5,
    metallic=0,
    transmission=0,
    specular=0.04,
    tangent=(0, 0, 0),
    facet_loss=0,
):
    of_row = weight, *color, roughness, metallic, transmission, 1.5, specular, 1, facet_loss
    return *of_row, 1, 0, 0, 0, *np.repeat([1, 0, 1], 3), *tangent


@pytest.mark.parametrize("cosine", COSINES)
def test_anisotropic_gloss_is_ggx_with_two_roughnesses(cosine):
    """A white mirror has no Fresnel term, and its tangent here is y."""
    view, alphas = view_at(cosine), np.array([0.25 * 0.6, 0.25 / 0.6, 1])
    normals = unit(LIGHTS + view)
    density = 1 / (math.pi * 0.25**2 * ((normals / alphas) ** 2).sum(axis=1) ** 2)
    reaches = [np.linalg.norm(way * alphas, axis=-1) / abs(way[..., 2]) for way in (view, LIGHTS)]
    expected = density * 2 / sum(reaches) / (4 * cosine) * (LIGHTS[:, 2] > 0)
    mirror = principled(color=(1, 1, 1), metallic=1, tangent=(0, 0.6, 0), facet_loss=1)
    values = probe(SURFACE, cosine, [1, mirror], LIGHTS)[1][:, 0]
    assert np.allclose(values, expected, 1e-3, 1e-5)


LOBES = {
    "translucent": (0, 0),
    "sheen": (0.6, -0.3),
    "velvet": (0.7, 0),
    "toon": (0.1, 0.15),
    "glossy toon": (0.05, 0.2),
}


def lobes(name):
    return [(*PALE, *shape) if own == name else [0] * 5 for own, shape in LOBES.items()]


MIXTURE = [3, principled(0.5), principled(0.3, PALE, 0.7, 1), principled(0.2, transmission=0.8)]
SAMPLED = {
    "diffuse": (DIFFUSE, [RED]),
    "brushed metal": (SURFACE, [1, principled(roughness=0.6, metallic=1, tangent=(0.48, 0.36, 0))]),
    "glossy": (GLOSSY, [RED, PALE, 0.5, 0]),
    "rough glossy": (GLOSSY, [RED, PALE, 1, 0]),
    "beckmann": (GLOSSY, [RED, PALE, 0.6, 1]),
    "ashikhmin": (GLOSSY, [RED, PALE, 0.6, 2]),
    "beckmann glass": (LOSSY_GLASS, [RED, PALE, 0.7, 1.5, 1]),
    **{name: (LOBE_SET, [1, principled(0.2), *lobes(name)]) for name in LOBES},
    "into glass": (GLASS, [RED, PALE, 0.7, 1.5]),
    "out of glass": (GLASS, [RED, PALE, 0.7, 1 / 1.5]),
    "phase": (PHASE, [0.6]),
    "plastic": (SURFACE, [1, principled()]),
    "mixture": (SURFACE, MIXTURE),
}
BINS, STEPS, SAMPLES = (12, 16), 24, 60_000


def chi_square_score(kind, cosine, parameters, integrated_parameters):
    """In standard deviations, by Wilson and Hilferty. Bins are equal in z and in azimuth."""
    randoms = np.random.default_rng(1).random((SAMPLES, 3))
    lights, _, pdfs, weights = probe(kind, cosine, parameters, randoms, is_random=True)
    lights = lights[weights.any(axis=1) if kind in (SURFACE, LOBE_SET) else pdfs > 0]
    ranges = (-1, 1), (-math.pi, math.pi)
    counts = np.histogram2d(lights[:, 2], np.arctan2(lights[:, 1], lights[:, 0]), BINS, ranges)[0]

    axes = (np.linspace(*r, 2 * n * STEPS + 1)[1::2] for r, n in zip(ranges, BINS, strict=True))
    z, turn = np.meshgrid(*axes, indexing="ij")
    grid = np.stack([np.sqrt(1 - z * z) * np.cos(turn), np.sqrt(1 - z * z) * np.sin(turn), z], -1)
    pdfs = probe(kind, cosine, integrated_parameters, grid.reshape(-1, 3))[2].astype(float)
    expected = pdfs.reshape(BINS[0], STEPS, BINS[1], STEPS).mean(axis=(1, 3))
    expected *= SAMPLES * 4 * math.pi / expected.size

    # Rare bins are pooled with the samples that were lost.
    is_kept = expected > 10
    counts, expected = (
        np.concatenate([a[is_kept], SAMPLES - a[is_kept].sum()], axis=None)
        for a in (counts, expected)
    )
    statistic, freedom = (
        ((counts - expected) ** 2 / np.maximum(expected, 10)).sum(),
        len(counts) - 1,
    )
    return ((statistic / freedom) ** (1 / 3) - 1 + 2 / (9 * freedom)) / math.sqrt(2 / (9 * freedom))


@pytest.mark.parametrize("cosine", [0.85, 0.3])
@pytest.mark.parametrize("name", SAMPLED)
def test_samples_follow_the_pdf(name, cosine):
    kind, parameters = SAMPLED[name]
    assert chi_square_score(kind, cosine, parameters, parameters) < 3.5


def test_the_chi_square_test_notices_a_slightly_wrong_pdf():
    assert chi_square_score(GLOSSY, 0.85, [RED, PALE, 0.5, 0], [RED, PALE, 0.52, 0]) > 3.5


@pytest.mark.parametrize("cosine", COSINES)
def test_a_mixture_is_the_sum_of_its_bsdfs_and_weighs_its_samples_by_it(cosine):
    parts = sum(probe(SURFACE, cosine, [1, bsdf], LIGHTS)[1] for bsdf in MIXTURE[1:])
    assert np.allclose(probe(SURFACE, cosine, MIXTURE, LIGHTS)[1], parts, 1e-3, 1e-6)
    _, values, pdfs, weights = probe(SURFACE, cosine, MIXTURE, np.abs(LIGHTS), is_random=True)
    kept = weights.any(axis=1)
    assert kept.mean() > 0.8
    assert np.allclose(weights[kept], values[kept] / pdfs[kept, None], rtol=1e-4)
