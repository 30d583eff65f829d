"""The materials that show voxels in Cycles, EEVEE and Solid mode.

Solid mode knows only a material's own colour, so a stand-in has one material for each colour. The
nodes read the colour attribute, which stays exact where there are too many colours for that.
"""

from typing import Any

import bpy
import numpy as np

from vox_backend.base.srgb import SRGB_TO_LINEAR, to_srgb_bytes
from vox_backend.shading.palette import nearest, oklab, representatives
from vox_backend.voxels.attributes import material_indices, pack_colors, shown_colors
from vox_backend.worlds.file import MATERIAL
from vox_backend.worlds.nodes import COLOR, find
from vox_backend.worlds.stand_in import StandIn

from ..blender.arrays import COLORS
from ..blender.versions import ensure_node_tree
from .faces import Looks

_STAMP = "voxlume_finish"
_MOST_SLOTS, _FEW_SLOTS = 256, 32
_ALIKE = 0.05  # In Oklab.
Shelf = dict[tuple[int, int], Any]
"""Materials by the key of their finish and their packed colour, for several meshes to share."""


def finish_values(rows: np.ndarray) -> np.ndarray:
    """(n, 10) float32, in the order of a .vxlm file, as a Principled BSDF can have them."""
    values = np.column_stack([rows[name] for name in MATERIAL.names or ()]).astype(np.float32)
    values[:, 8], values[:, 9] = np.minimum(values[:, 8], 2 * _reflectance(values[:, 7])), 1
    return values


def _reflectance(ior: Any) -> Any:
    return ((ior - 1) / (ior + 1)) ** 2


def finish_keys(values: np.ndarray) -> np.ndarray:
    """(n,) positive int32. Faces store these, so how they are made must not change."""
    keys = np.zeros(len(values), np.uint64)
    for column in np.ascontiguousarray(values, np.float32).view(np.uint32).T:
        keys = (keys + column + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(32)
    return (keys >> np.uint64(33) | np.uint64(1)).astype(np.int32)


def made_finish(b_material: Any) -> np.ndarray | None:
    """The `finish_values` that a material was made with, if it is one of ours."""
    stamp = b_material.get(_STAMP) if b_material else None
    values: list[float] = getattr(stamp, "to_list", list)()
    return np.array(values, np.float32) if len(values) == 10 else None


def new_material(
    name: str, finish: np.ndarray, srgb: np.ndarray, b_image: Any = None, b_glow: Any = None
) -> Any:
    """For one row of `finish_values`. `srgb` is its colour in Solid mode.

    Its colours come from the image, or else from the colour attribute. A second image may
    have the colours of its glow.
    """
    b_material = bpy.data.materials.new(name)
    b_tree = ensure_node_tree(b_material)
    b_tree.nodes.clear()
    b_colors, b_bsdf, b_output = (
        b_tree.nodes.new(f"ShaderNode{kind}")
        for kind in ("TexImage" if b_image else "VertexColor", "BsdfPrincipled", "OutputMaterial")
    )
    b_colors.location.x, b_output.location.x = -320, 320
    if b_image:
        b_colors.image, b_colors.interpolation, b_tree.nodes.active = b_image, "Closest", b_colors
    else:
        b_colors.layer_name = COLORS
    b_tree.links.new(b_colors.outputs[0], b_bsdf.inputs["Base Color"])
    b_tree.links.new(b_bsdf.outputs[0], b_output.inputs["Surface"])
    *glow, roughness, metallic, transmission, alpha, ior, specular, _ = finish.tolist()
    values = {
        "Metallic": metallic,
        "Roughness": roughness,
        "IOR": ior,
        "Alpha": alpha,
        "Transmission Weight": transmission,
        "Specular IOR Level": specular / (2 * _reflectance(ior)),
        "Emission Color": (*(channel / (max(glow) or 1) for channel in glow), 1),
        "Emission Strength": max(glow),
    }
    for socket, value in values.items():
        b_bsdf.inputs[socket].default_value = value
    if b_glow and max(glow):
        b_node = b_tree.nodes.new("ShaderNodeTexImage")
        b_node.image, b_node.interpolation, b_node.location = b_glow, "Closest", (-320, -320)
        b_tree.links.new(b_node.outputs[0], b_bsdf.inputs["Emission Color"])
        b_tree.nodes.active = b_colors
    b_material.diffuse_color = *SRGB_TO_LINEAR[srgb], alpha * (1 - 0.6 * transmission)
    b_material.metallic, b_material.roughness = metallic, roughness
    b_material.use_raytrace_refraction = transmission > 0
    b_material[_STAMP] = finish.tolist()
    return b_material


def assign_materials(b_mesh: Any, shape: StandIn, old: Looks, shelf: Shelf | None = None) -> Looks:
    """Adds the slots that a stand-in needs. A look that `old` faces had keeps its material."""
    attributes, finishes = shape.quads.attributes, finish_values(shape.materials)
    distinct, inverse, counts = np.unique(attributes, return_inverse=True, return_counts=True)
    finishes = finishes[material_indices(distinct)]
    keys = finish_keys(finishes)
    looks = Looks((distinct & COLOR).astype(np.int32), keys, keys.copy(), np.zeros_like(keys))
    old = old.chosen((old.materials != 0) & (old.slots < len(b_mesh.materials)))
    ids, firsts = np.unique(old.ids, return_index=True)
    is_known, which = find(ids, looks.ids)
    looks.slots[is_known] = old.slots[firsts[which]]
    looks.materials[is_known] = old.materials[firsts[which]]
    if is_known.all():
        return looks.chosen(inverse)
    b_only = b_mesh.materials[old.slots[0]] if len(ids) and not np.ptp(old.slots) else None
    if b_only and made_finish(b_only) is None:  # The user has given all of it one material.
        looks.slots[~is_known] = old.slots[0]
    else:
        colors = shown_colors(distinct, shape.materials)
        new = colors[~is_known], finishes[~is_known], counts[~is_known]
        found = _slots_for(b_mesh, *new, {} if shelf is None else shelf)
        looks.slots[~is_known], looks.materials[~is_known] = found
    return looks.chosen(inverse)


def _slots_for(
    b_mesh: Any, colors: np.ndarray, finishes: np.ndarray, counts: np.ndarray, shelf: Shelf
) -> tuple[np.ndarray, np.ndarray]:
    """For each look: its slot, and the key of that material's finish."""
    slots, own_colors, own_finishes = _our_slots(b_mesh)
    points = _features(colors, finishes)
    distances = np.full(len(points), np.inf)
    if len(slots):
        own_points = _features(own_colors, own_finishes)
        distances = np.linalg.norm(points - own_points[nearest(points, own_points)], axis=1)
    room = max(_MOST_SLOTS - len(b_mesh.materials), not len(slots))
    wanted = np.flatnonzero(distances > 1e-6)
    if len(wanted) > room:
        wanted = np.flatnonzero(distances > _ALIKE)[: None if room else 0]
        most = min(room, max(_FEW_SLOTS, 2 * len(np.unique(finish_keys(finishes)))))
        wanted = wanted[representatives(points[wanted], counts[wanted], most)[0]]
    keys, packed = finish_keys(finishes[wanted]).tolist(), pack_colors(colors[wanted]).tolist()
    slots = np.hstack([slots, len(b_mesh.materials) + np.arange(len(wanted), dtype=np.int64)])
    for index, key in zip(wanted, zip(keys, packed, strict=True), strict=True):
        if key not in shelf:
            name = f"{b_mesh.name[:40]} #{colors[index].tobytes().hex().upper()}"
            shelf[key] = new_material(name, finishes[index], colors[index])
        b_mesh.materials.append(shelf[key])
    own_colors = np.concatenate([own_colors, colors[wanted]])
    own_finishes = np.concatenate([own_finishes, finishes[wanted]])
    chosen = nearest(points, _features(own_colors, own_finishes))
    return slots[chosen], finish_keys(own_finishes)[chosen]


def _our_slots(b_mesh: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Their indices, colours and finishes."""
    found = [
        (slot, b_material.diffuse_color[:3], finish)
        for slot, b_material in enumerate(b_mesh.materials)
        if (finish := made_finish(b_material)) is not None
    ]
    slots, colors, finishes = zip(*found, strict=True) if found else ((), (), ())
    return (
        np.array(slots, np.int64),
        to_srgb_bytes(np.reshape(colors, (-1, 3))),
        np.array(finishes, np.float32).reshape(-1, 10),
    )


def _features(colors: np.ndarray, finishes: np.ndarray) -> np.ndarray:
    """Cycles shows a wrong finish and only Solid mode a wrong colour, so finishes weigh more."""
    return np.column_stack([oklab(colors), 4 * np.log1p(finishes.astype(float))])
