"""The materials that show voxels in Cycles, EEVEE and Solid mode.

Solid mode knows only a material's own colour, so a stand-in has one material for each colour. The
nodes read the colour attribute, which stays exact where there are too many colours for that.
"""

from typing import Any

import numpy as np

from vox_backend.base.srgb import SRGB_TO_LINEAR, to_srgb_bytes
from vox_backend.shading.palette import nearest, oklab, representatives
from vox_backend.voxels.attributes import material_indices, pack_colors, shown_colors
from vox_backend.worlds.file import MATERIAL
from vox_backend.worlds.nodes import COLOR, find
from vox_backend.worlds.stand_in import StandIn

from ..blender.arrays import COLORS
from ..blender.node_trees import add_nodes, empty_material
from .faces import Looks

_STAMP = "voxlume_finish"
_MOST_SLOTS, _FEW_SLOTS = 256, 32
_ALIKE = 0.05  # In Oklab.
Shelf = dict[tuple[int, int], Any]
"""Materials by surface parameter key and packed colour, for several meshes to share."""


def surface_parameters(records: np.ndarray) -> np.ndarray:
    """Returns the surface parameters of material records, limited to what a Principled BSDF has.

    The result is (n, 10) float32, in the order of a .vxlm file.
    """
    values = np.column_stack([records[name] for name in MATERIAL.names or ()]).astype(np.float32)
    values[:, 8], values[:, 9] = np.minimum(values[:, 8], 2 * _reflectance(values[:, 7])), 1
    return values


def _reflectance(ior: Any) -> Any:
    return ((ior - 1) / (ior + 1)) ** 2


def surface_parameter_keys(values: np.ndarray) -> np.ndarray:
    """Hashes surface parameters to (n,) positive int32. The hash is stored, so must not change."""
    keys = np.zeros(len(values), np.uint64)
    for column in np.ascontiguousarray(values, np.float32).view(np.uint32).T:
        keys = (keys + column + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(32)
    return (keys >> np.uint64(33) | np.uint64(1)).astype(np.int32)


def made_finish(b_material: Any) -> np.ndarray | None:
    """Returns the `surface_parameters` that a material was made with, or None if it is not ours."""
    stamp = b_material.get(_STAMP) if b_material else None
    values: list[float] = getattr(stamp, "to_list", list)()
    return np.array(values, np.float32) if len(values) == 10 else None


def new_material(
    name: str, parameters: np.ndarray, srgb: np.ndarray, b_image: Any = None, b_emission: Any = None
) -> Any:
    """Makes a material from one row of `surface_parameters`. `srgb` is its colour in Solid mode.

    Its colours come from the image, or else from the colour attribute. A second image may
    have its emission colours.
    """
    b_tree = (b_material := empty_material(name)).node_tree
    source = "TexImage" if b_image else "VertexColor"
    b_colors, b_bsdf, b_output = add_nodes(b_tree, source, "BsdfPrincipled", "OutputMaterial")
    if b_image:
        b_colors.image, b_colors.interpolation, b_tree.nodes.active = b_image, "Closest", b_colors
    else:
        b_colors.layer_name = COLORS
    b_tree.links.new(b_colors.outputs[0], b_bsdf.inputs["Base Color"])
    b_tree.links.new(b_bsdf.outputs[0], b_output.inputs["Surface"])
    *emission, roughness, metallic, transmission, alpha, ior, specular, _ = parameters.tolist()
    values = {
        "Metallic": metallic,
        "Roughness": roughness,
        "IOR": ior,
        "Alpha": alpha,
        "Transmission Weight": transmission,
        "Specular IOR Level": specular / (2 * _reflectance(ior)),
        "Emission Color": (*(channel / (max(emission) or 1) for channel in emission), 1),
        "Emission Strength": max(emission),
    }
    for socket, value in values.items():
        b_bsdf.inputs[socket].default_value = value
    if b_emission and max(emission):
        (b_node,) = add_nodes(b_tree, "TexImage", end=(b_colors.location.x, -320))
        b_node.image, b_node.interpolation = b_emission, "Closest"
        b_tree.links.new(b_node.outputs[0], b_bsdf.inputs["Emission Color"])
        b_tree.nodes.active = b_colors
    b_material.diffuse_color = *SRGB_TO_LINEAR[srgb], alpha * (1 - 0.6 * transmission)
    b_material.metallic, b_material.roughness = metallic, roughness
    b_material.use_raytrace_refraction = transmission > 0
    b_material[_STAMP] = parameters.tolist()
    return b_material


def assign_materials(b_mesh: Any, shape: StandIn, old: Looks, shelf: Shelf | None = None) -> Looks:
    """Adds the slots that a stand-in needs. A look that `old` faces had keeps its material."""
    attributes, parameters = shape.quads.attributes, surface_parameters(shape.materials)
    distinct, inverse, counts = np.unique(attributes, return_inverse=True, return_counts=True)
    parameters = parameters[material_indices(distinct)]
    keys = surface_parameter_keys(parameters)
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
        new = colors[~is_known], parameters[~is_known], counts[~is_known]
        assigned = _slots_for(b_mesh, *new, {} if shelf is None else shelf)
        looks.slots[~is_known], looks.materials[~is_known] = assigned
    return looks.chosen(inverse)


def _slots_for(
    b_mesh: Any, colors: np.ndarray, parameters: np.ndarray, counts: np.ndarray, shelf: Shelf
) -> tuple[np.ndarray, np.ndarray]:
    """Returns each look's slot and the key of that material's surface parameters, adding slots."""
    slots, slot_colors, slot_parameters = _our_slots(b_mesh)
    points = _features(colors, parameters)
    distances = np.full(len(points), np.inf)
    if len(slots):
        slot_points = _features(slot_colors, slot_parameters)
        distances = np.linalg.norm(points - slot_points[nearest(points, slot_points)], axis=1)
    room = max(_MOST_SLOTS - len(b_mesh.materials), not len(slots))
    missing = np.flatnonzero(distances > 1e-6)
    if len(missing) > room:
        missing = np.flatnonzero(distances > _ALIKE)[: None if room else 0]
        most = min(room, max(_FEW_SLOTS, 2 * len(np.unique(surface_parameter_keys(parameters)))))
        missing = missing[representatives(points[missing], counts[missing], most)[0]]
    keys, packed = (
        surface_parameter_keys(parameters[missing]).tolist(),
        pack_colors(colors[missing]).tolist(),
    )
    slots = np.hstack([slots, len(b_mesh.materials) + np.arange(len(missing), dtype=np.int64)])
    for index, key in zip(missing, zip(keys, packed, strict=True), strict=True):
        if key not in shelf:
            name = f"{b_mesh.name[:40]} #{colors[index].tobytes().hex().upper()}"
            shelf[key] = new_material(name, parameters[index], colors[index])
        b_mesh.materials.append(shelf[key])
    slot_colors = np.concatenate([slot_colors, colors[missing]])
    slot_parameters = np.concatenate([slot_parameters, parameters[missing]])
    chosen = nearest(points, _features(slot_colors, slot_parameters))
    return slots[chosen], surface_parameter_keys(slot_parameters)[chosen]


def _our_slots(b_mesh: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the indices, colours and surface parameters of the slots with our materials."""
    entries = [
        (slot, b_material.diffuse_color[:3], values)
        for slot, b_material in enumerate(b_mesh.materials)
        if (values := made_finish(b_material)) is not None
    ]
    slots, colors, parameters = zip(*entries, strict=True) if entries else ((), (), ())
    return (
        np.array(slots, np.int64),
        to_srgb_bytes(np.reshape(colors, (-1, 3))),
        np.array(parameters, np.float32).reshape(-1, 10),
    )


def _features(colors: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """Returns points whose distances say how much two looks differ.

    Surface parameters weigh more: Cycles shows wrong ones, and only Solid mode a wrong colour.
    """
    return np.column_stack([oklab(colors), 4 * np.log1p(parameters.astype(float))])
