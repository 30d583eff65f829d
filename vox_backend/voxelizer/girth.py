"""Finds what is thin and what is solid in a mesh. kernels/meshes/girth.h has the measure."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..devices.cpu import host
from ..voxels.runs import host_starts
from .placed_mesh import THIN, MeshBatch, PlacedMesh
from .uploaded_mesh import Girths, UploadedMesh, host_records

_STEPS_PER_OCTAVE = 16  # A turn disturbs the last digits of a scale, and must measure nothing anew.
_KEPT_SCALES = 8
_BATCH_WORDS = 1 << 24
_MOST_SOLID_AREA = 1 << 21  # In cells. On a body 600 cells across, half of one cannot be seen.


def find_girths(parts: Sequence[PlacedMesh]) -> list[Girths]:
    """Returns each part's girths, measured for its largest copies so that none gets a hole."""
    if not parts:
        return []
    batch = MeshBatch(parts)
    axis_lengths = np.linalg.norm(batch.to_grid[:, :, :3], axis=1)
    scales = np.maximum.reduceat(axis_lengths, batch.copy_starts[:-1])
    steps = np.rint(np.log2(scales.clip(1e-30, 1e30)) * _STEPS_PER_OCTAVE + 0.01)
    requests = [(part.mesh, tuple(row)) for part, row in zip(parts, steps.tolist(), strict=True)]
    known = {(mesh, step): mesh.girths[step] for mesh, step in requests if step in mesh.girths}
    missing = [item for item in dict.fromkeys(requests) if item not in known]
    words = np.array([_scratch_words(mesh) for mesh, _ in missing], np.int64)
    rounds = host_starts(words)[:-1] // _BATCH_WORDS
    for number in np.unique(rounds):
        items = [missing[index] for index in np.flatnonzero(rounds == number)]
        known |= zip(items, _measure(items), strict=True)
    for mesh, step in missing:
        mesh.girths = dict([*mesh.girths.items()][1 - _KEPT_SCALES :])
        mesh.girths[step] = known[mesh, step]
    measured = [known[item] for item in requests]
    areas = (batch.measures[:, :3] * np.roll(scales, 1, 1) * np.roll(scales, 2, 1)).sum(axis=1)
    smallest = np.minimum.reduceat(axis_lengths, batch.copy_starts[:-1])
    for index in np.flatnonzero(areas > _MOST_SOLID_AREA).tolist():
        measured[index] = with_thin_coverage(measured[index])
    # A copy that is far smaller than was measured could slip between the cells' centres.
    for index in np.flatnonzero((2 * smallest < scales).any(axis=1)).tolist():
        measured[index] = replace(measured[index], rules=None)
    return measured


def with_thin_coverage(girths: Girths) -> Girths:
    """Replaces the true surface by thin coverage, which is quicker and keeps to the triangles."""
    rules = girths.rules
    return girths if rules is None else replace(girths, rules=np.minimum(rules, np.uint8(THIN)))


def _scratch_words(mesh: UploadedMesh) -> int:
    return 24 * len(mesh.mesh.vertices) + 4 * len(mesh.mesh.triangles) + 2


def _measure(items: Sequence[tuple[UploadedMesh, tuple[float, ...]]]) -> list[Girths]:
    """Measures girths on the CPU, as the search goes from one triangle to the next."""
    meshes = [mesh for mesh, _ in items]
    records = host_records(meshes)
    scratch_starts = host_starts([_scratch_words(mesh) for mesh in meshes])
    starts = host_starts(records["selection_count"])
    firsts = host_starts(records["vertex_count"])
    densities, insets = np.empty(starts[-1], np.float32), np.zeros((firsts[-1], 3), np.float32)
    has_narrow, has_insets = np.zeros((2, len(items)), np.uint8)
    host().launch(
        "measure_girths",
        len(items),
        meshes=host().upload_records(records),
        scales=2 ** (np.array([step for _, step in items], float) / _STEPS_PER_OCTAVE),
        scratch_starts=scratch_starts,
        triangle_starts=starts,
        vertex_starts=firsts,
        scratch=np.empty(scratch_starts[-1], np.int32),
        densities=densities,
        insets=insets,
        rules=(rules := np.empty(starts[-1], np.uint8)),
        traits=(traits := np.empty(starts[-1], np.uint8)),
        has_narrow=has_narrow,
        has_insets=has_insets,
    )
    return [
        Girths(
            densities[starts[index] : starts[index + 1]].copy() if has_narrow[index] else None,
            insets[firsts[index] : firsts[index + 1]].copy() if has_insets[index] else None,
            rules[starts[index] : starts[index + 1]].copy(),
            traits[starts[index] : starts[index + 1]].copy(),
        )
        for index in range(len(items))
    ]
