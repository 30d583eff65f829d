"""Finds what would swell into walls as voxels. kernels/meshes/girth.h has the measure."""

from collections.abc import Sequence

import numpy as np

from ..devices.cpu import host
from ..voxels.runs import host_starts
from .placed_mesh import MeshBatch, PlacedMesh
from .uploaded_mesh import Slimming, UploadedMesh, host_records

_STEPS_PER_OCTAVE = 16  # A turn disturbs the last digits of a scale, and must measure nothing anew.
_KEPT_SCALES = 8
_BATCH_WORDS = 1 << 24


def find_slimmings(parts: Sequence[PlacedMesh]) -> list[Slimming]:
    """Returns each part's slimming, measured for its largest copies so that none gets a hole."""
    if not parts:
        return []
    batch = MeshBatch(parts)
    scales = np.maximum.reduceat(
        np.linalg.norm(batch.to_grid[:, :, :3], axis=1), batch.copy_starts[:-1]
    )
    steps = np.rint(np.log2(scales.clip(1e-30, 1e30)) * _STEPS_PER_OCTAVE + 0.01)
    requests = [(part.mesh, tuple(row)) for part, row in zip(parts, steps.tolist(), strict=True)]
    slimmings = {
        (mesh, step): mesh.slimmings[step] for mesh, step in requests if step in mesh.slimmings
    }
    missing = [item for item in dict.fromkeys(requests) if item not in slimmings]
    words = np.array([_scratch_words(mesh) for mesh, _ in missing], np.int64)
    rounds = host_starts(words)[:-1] // _BATCH_WORDS
    for number in np.unique(rounds):
        items = [missing[index] for index in np.flatnonzero(rounds == number)]
        slimmings |= zip(items, _measure(items), strict=True)
    for mesh, step in missing:
        mesh.slimmings = dict([*mesh.slimmings.items()][1 - _KEPT_SCALES :])
        mesh.slimmings[step] = slimmings[mesh, step]
    return [slimmings[item] for item in requests]


def _scratch_words(mesh: UploadedMesh) -> int:
    return 10 * len(mesh.mesh.vertices) + 4 * len(mesh.mesh.triangles) + 2


def _measure(items: Sequence[tuple[UploadedMesh, tuple[float, ...]]]) -> list[Slimming]:
    """Measures slimmings on the CPU, as the search goes from one triangle to the next."""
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
        has_narrow=has_narrow,
        has_insets=has_insets,
    )
    return [
        Slimming(
            densities[starts[index] : starts[index + 1]].copy() if has_narrow[index] else None,
            insets[firsts[index] : firsts[index + 1]].copy() if has_insets[index] else None,
        )
        for index in range(len(items))
    ]
