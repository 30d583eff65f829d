"""Chooses the 255 entries of a .vox file's palette.

Voxels that came from a .vox file keep their colour index, as games read the material from it.
"""

from collections.abc import Sequence

import numpy as np

from ..base.progress import warn
from ..base.srgb import SRGB_TO_LINEAR, to_srgb_bytes
from ..shading.palette import oklab, representatives
from ..voxels.attributes import (
    LOOK,
    NO_NORMAL,
    NORMAL_SHIFT,
    material_indices,
    pack_colors,
    shown_colors,
    unpack_colors,
)
from ..voxels.runs import split_runs
from ..worlds.nodes import find, run_starts
from .asset import VoxelAsset, distinct_materials, shared_materials, with_rows
from .vox_materials import write_material

_ENTRIES, _OTHER_HUE = 255, 0.02


def choose_palette(
    name: str, frames: Sequence[VoxelAsset]
) -> tuple[np.ndarray, list[dict[str, str]], list[np.ndarray]]:
    """The colours and MATL dictionaries of indices 1 to 255, and each frame's colour indices."""
    materials, renumbered = shared_materials([frame.materials for frame in frames])
    # Materials that MagicaVoxel cannot tell from the plain one must not use up entries.
    is_plain = ~materials["emission"].any(axis=1) & (materials["alpha"] == 1)
    is_plain &= (materials["metallic"] == 0) & (materials["transmission"] == 0)
    materials, merged_indices = distinct_materials(materials)
    merged_indices[is_plain] = 0
    looks = [  # The index that a voxel had takes the place of its normal.
        with_rows(frame.attributes, merged_indices[frame_indices]) & LOOK
        | _indices(frame) << np.uint64(NORMAL_SHIFT)
        for frame, frame_indices in zip(frames, renumbered, strict=True)
    ]
    distinct, inverse, counts = np.unique(
        np.concatenate(looks), return_inverse=True, return_counts=True
    )
    old_indices = (distinct >> np.uint64(NORMAL_SHIFT)).astype(np.uint8)
    # In a .vox, a voxel emits its own colour.
    colors = np.where(
        old_indices[:, None], unpack_colors(distinct), _emission_colors(distinct, materials)
    )
    records = materials[material_indices(distinct)]
    chosen, entries = _reduced(colors, records, counts)
    places = _places(old_indices[chosen], counts[chosen])
    if moved := int(np.count_nonzero((old_indices > 0) & (old_indices != places[entries]))):
        warn(
            f"{name}: {moved} colour{'s' * (moved > 1)} got another palette index, since the "
            "models' palettes do not fit into one"
        )

    palette = np.full((1 + _ENTRIES, 3), 255, np.uint8)
    dictionaries = [dict[str, str]()] * (1 + _ENTRIES)
    for frame in [frame for frame in frames if len(frame.palettes)][:1]:
        palette = unpack_colors(frame.palettes[0].copy())
    for place, index in zip(places.tolist(), chosen.tolist(), strict=True):
        palette[place] = colors[index]
        dictionaries[place] = write_material(records[index], colors[index])
    return palette[1:], dictionaries[1:], split_runs(places[entries][inverse], [*map(len, looks)])


def _emission_colors(attributes: np.ndarray, materials: np.ndarray) -> np.ndarray:
    """The (n, 3) sRGB palette colours. Emission of another hue replaces a colour it outshines."""
    colors = shown_colors(attributes, materials)
    emissions = materials["emission"][material_indices(attributes)]
    albedos = SRGB_TO_LINEAR[colors]
    brightest, peaks = (
        values.max(axis=1, keepdims=True, initial=0) for values in (albedos, emissions)
    )
    is_other = np.abs(emissions * brightest - albedos * peaks) > _OTHER_HUE * brightest * peaks
    is_replaced = is_other.any(axis=1, keepdims=True) & (peaks > brightest)
    return np.where(is_replaced, to_srgb_bytes(emissions / np.maximum(peaks, 1)), colors)


def _indices(frame: VoxelAsset) -> np.ndarray:
    """uint64: the colour index that each voxel had, or 0."""
    is_used = frame.palettes & np.uint64(NO_NORMAL) != 0
    looks, firsts = np.unique(frame.palettes[is_used] & LOOK, return_index=True)
    is_found, which = find(looks, frame.attributes & LOOK)
    indices = np.zeros(len(is_found), np.uint64)
    indices[is_found] = np.nonzero(is_used)[1][firsts[which]]
    return indices


def _reduced(colors: np.ndarray, records: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, ...]:
    """The indices of at most 255 chosen looks, and which of the chosen stands for each look."""
    by_color = np.unique(pack_colors(colors), return_inverse=True)[1]
    if len(colors) > _ENTRIES > by_color.max():  # Exact colours outrank surface parameters.
        commonest = np.lexsort((-counts, by_color))
        return commonest[run_starts(by_color[commonest])], by_color
    emission = np.log1p(records["emission"].max(axis=1, initial=0))
    parameters = [
        records["metallic"],
        records["transmission"],
        records["alpha"],
        emission,
        records["roughness"] / 4,
    ]
    return representatives(np.column_stack([oklab(colors), *parameters]), counts, _ENTRIES)


def _places(old_indices: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """A distinct uint8 index for each entry. The commonest entry with an old index keeps it."""
    commonest = np.argsort(-counts, kind="stable")
    winners = commonest[np.unique(old_indices[commonest], return_index=True)[1]]
    places = np.zeros(len(old_indices), np.uint8)
    places[winners] = old_indices[winners]
    free = np.setdiff1d(np.arange(1, 1 + _ENTRIES, dtype=np.int64), places)
    places[places == 0] = free[: np.count_nonzero(places == 0)]
    return places
