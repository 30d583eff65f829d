"""Reads the voxels that an evaluated mesh stands in for, with the materials that it gives them."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import bpy
import numpy as np

from vox_backend.base.errors import VoxlumeError
from vox_backend.base.geometry import scales_of
from vox_backend.description.expression import VOXEL_COLOR, Expression
from vox_backend.description.material import SURFACE_PARAMETERS, Material
from vox_backend.shading.compose import apply, attribute, channels, substituted
from vox_backend.shading.mixing import averaged
from vox_backend.shading.surface_shader import compile_material, needs_hit_program
from vox_backend.voxels.attributes import MATERIAL_SHIFT, material_indices
from vox_backend.worlds.file import MATERIAL
from vox_backend.worlds.restyled import OWN_COLOR, Restyled, Style
from vox_backend.worlds.source import BrickSource

from ..blender.arrays import COLORS
from ..blender.versions import node_tree
from ..worlds import faces
from ..worlds.materials import made_finish, surface_parameter_keys, surface_parameters
from ..worlds.parts import PartFinder, is_voxel_mesh, is_voxel_object, matrix_of, parts_of
from ..worlds.pieces import RESHAPED, Layout, Piece, read_layout
from .skin import read_skin

_COLOR_SOURCES = {
    source.digest: source
    for source in (
        attribute(f"color:{COLORS}", (0, 0, 0, 0)),
        attribute("color:", (0, 0, 0, 0)),
        attribute(f"named:{COLORS}", (0, 0, 0, 1)),
    )
}
_VOXEL_COLORS = {channels(source, 0, 3).digest for source in _COLOR_SOURCES.values()}
_STORED_COLOR = apply("combine", VOXEL_COLOR, 1)
_OUR_NODES = ["VERTEX_COLOR", "BSDF_PRINCIPLED", "OUTPUT_MATERIAL"]
_CONVERT = "Use To Mesh first"
_LOSES_BLOCKS = (
    "its blocks are shown as plain cubes, since a modifier or a material has changed its faces. "
    "Cut Out carves blocks and keeps their looks"
)
_KEEP_THE_SHAPE = (
    "its faces were reshaped, and the brush would go back to its stored voxels. To keep this "
    "shape, use Make Voxel Object, under Object > Convert"
)


def has_voxels(b_object: Any, b_parent: Any) -> bool:
    """Whether an evaluated mesh object stands in for stored voxels."""
    return faces.is_marked(b_object.data) or home_of(b_object, b_parent) is not None


def home_of(b_object: Any, b_parent: Any) -> Any | None:
    """The mesh that stores an evaluated object's voxels, if it has any of its own."""
    b_original, b_mesh = b_object.original, b_object.data
    if b_parent is None or b_parent.original != b_original:
        return b_original.data if is_voxel_object(b_original) else None
    # What Geometry Nodes instances is a copy. A marked copy finds its parts by its marks.
    is_unmarked = is_voxel_mesh(b_mesh) and not b_mesh.voxlume.token
    return bpy.data.meshes.get(b_mesh.name, b_mesh) if is_unmarked else None


def rigged_voxel_size(
    b_object: Any, b_parent: Any, depsgraph: Any, *, only_if_posed: bool
) -> float:
    """The voxel size in the mesh's space, if an armature deforms an exact stand-in; or else 0."""
    if not (edge := exact_voxel_size(home_of(b_object, b_parent))):
        return 0
    skinned = read_skin(b_object.original, depsgraph)
    if not skinned or (only_if_posed and np.allclose(skinned[0].bones, np.eye(4), atol=1e-4)):
        return 0
    return edge


def exact_voxel_size(b_home: Any | None) -> float:
    """The voxel size in the mesh's space, if its faces show each voxel; or else 0."""
    b_parts = parts_of(b_home) if b_home else []
    if not b_parts or not all(b_part.is_exact and b_part.token for b_part in b_parts):
        return 0
    return float(min(b.voxel_size * scales_of(matrix_of(b)[None]).min() for b in b_parts))


def problems_as_mesh(layout: Layout, b_home: Any) -> list[str]:
    """What to say of a stand-in that is voxelized again."""
    if any(b_part.source == "MINECRAFT" for b_part in parts_of(b_home)):
        return [_LOSES_BLOCKS]
    return [_KEEP_THE_SHAPE] * (RESHAPED in layout.problems and not b_home.is_editmode)


def read_evaluated_layout(b_object: Any, b_parent: Any, depsgraph: Any) -> Layout:
    b_home, b_original = home_of(b_object, b_parent), b_object.original
    # A mesh whose source the user has set to None says so of its own faces.
    b_stored = b_original.data if b_original.type == "MESH" else None
    b_lookup = b_home or (b_stored if b_stored and not is_voxel_mesh(b_stored) else None)
    b_mesh = b_object.to_mesh()
    try:
        if b_home is None and not len(b_mesh.polygons):
            return Layout()
        layout = read_layout(b_mesh, b_lookup)
    finally:
        b_object.to_mesh_clear()
    shown = "show_render" if depsgraph.mode == "RENDER" else "show_viewport"
    names = [
        f'"{b_modifier.name}"' for b_modifier in b_original.modifiers if getattr(b_modifier, shown)
    ]
    if not names or b_home is None or b_home != b_original.data:
        return layout
    if not b_home.voxlume.token:
        layout.problems.append(
            "its modifiers are ignored, as an older Voxlume saved it. Open its file, and save it"
        )
    elif RESHAPED in layout.problems and not b_home.is_editmode:
        plain = read_layout(b_home, b_home)
        problem = (
            f"its voxels are shown without {', '.join(names)}. A world so large follows only "
            f"modifiers that move or repeat it whole, as Array does. For others, {_CONVERT}"
        )
        return Layout(plain.pieces, layout.is_ordinary, [*plain.problems, problem], True)
    return layout


class Styler:
    """Gives voxels the materials that the user has put on their faces."""

    def __init__(
        self,
        read: Callable[[Any], Material],
        warn: Callable[[str], None],
        b_override: Any | None,
        made: dict[Hashable, int | None],
        converts: bool,
        numbers_slots: bool = False,
    ) -> None:
        """`made` caches the result of `_unchanged_key` for each material.

        With `numbers_slots`, each material record holds its slot, for the passes that need it.
        """
        self._read, self._warn, self._b_override, self._made = read, warn, b_override, made
        self._converts, self._numbers_slots = converts, numbers_slots
        self.materials: dict[bytes, tuple[Material, ...]] = {}
        """The materials that run at the hit, by the digest of each styled world."""
        self.needs_mesh = False
        """Whether a material was left out that the stand-in's faces could show."""

    @property
    def property_names(self) -> frozenset[str]:
        shaded = (material for materials in self.materials.values() for material in materials)
        return frozenset().union(*(material.property_names for material in shaded))

    def in_slot(self, world: BrickSource, b_slots: Sequence[Any], slot: int) -> BrickSource:
        """Returns the world with one slot's material on all voxels."""
        self._b_slots, b_material = b_slots, self._b_override or b_slots[slot]
        return self._with(world, [b_material], None) if b_material else world

    def styled(
        self, world: BrickSource, piece: Piece, b_slots: Sequence[Any], is_exact: bool
    ) -> BrickSource:
        self._b_slots = b_slots
        if self._b_override:
            return self._with(world, [self._b_override], None)
        # A block takes its material from each texel, so it has no slot.
        if self._numbers_slots and len(b_slots) > 1 and not world.blocks:
            world = _with_slots(world, piece.looks, len(b_slots))
        if not b_slots:
            return world
        used = [(b_slots[min(slot, len(b_slots) - 1)], slot, key) for slot, key in piece.slots]
        changed = [item for item in used if item[0] and not self._is_as_made(item[0], item[2])]
        if not changed:
            return world
        name = changed[0][0].name
        if any(not key for _, _, key in changed):
            self._warn(f'its material "{name}" is ignored until you press Refresh Solid View')
            return world
        if len(changed) == len(used) and len({b_material for b_material, _, _ in used}) == 1:
            return self._with(world, [changed[0][0]], None)
        ids, slots = piece.looks.ids, piece.looks.slots.astype(np.int64)
        pairs = np.unique(np.column_stack([ids, slots]), axis=0)
        pairs = pairs[np.isin(pairs[:, 0], ids[np.isin(slots, [slot for _, slot, _ in changed])])]
        if not is_exact or len(np.unique(pairs[:, 0])) < len(pairs):
            self._warn(f'its material "{name}" is ignored. Give it to all faces, or {_CONVERT}')
            self.needs_mesh = True
            return world
        looks, which = _voxel_looks(world, pairs[:, 0])
        chosen = np.minimum(pairs[which, 1], len(b_slots) - 1).tolist()
        return self._with(world, [b_slots[slot] for slot in chosen], looks)

    def check_unused(self, layout: Layout, b_slots: Sequence[Any]) -> None:
        """Warns of a user's material that is on no face.

        Adding a slot is enough for a mesh without materials, but a stand-in already has many.
        """
        used = {slot for piece in layout.pieces for slot, _ in piece.slots}
        if self._b_override or layout.is_ordinary.any() or not used:
            return
        b_used = {b_slots[min(slot, len(b_slots) - 1)] for slot in used} if b_slots else set()
        for b_material in b_slots:
            if b_material and b_material not in b_used and made_finish(b_material.original) is None:
                self._warn(
                    f'its material "{b_material.name}" is on none of its faces. Select them in '
                    "Edit Mode, and press Assign"
                )

    def _is_as_made(self, b_material: Any, key: int) -> bool:
        if (uid := b_material.original.session_uid) not in self._made:
            # A palette's materials differ only in Solid mode, so one is translated for all.
            alike = _node_settings(b_material) or uid
            if alike not in self._made:
                self._made[alike] = self._unchanged_key(b_material)
            self._made[uid] = self._made[alike]
        return self._made[uid] is not None and key in (0, self._made[uid])

    def _unchanged_key(self, b_material: Any) -> int | None:
        """Returns the key of a material's surface parameters, if it is ours and is unedited."""
        if (made := made_finish(b_material.original)) is None:
            return None
        material, key = self._read(b_material), int(surface_parameter_keys(made[None])[0])
        if needs_hit_program(material) or not _is_plain(material := averaged(material)):
            return None
        values = _parameters(material)
        if values["color"].value is not None:
            return None
        now = [value for name in MATERIAL.names or () for value in values[name].value or ()]
        return key if len(now) == len(made) and np.allclose(now, made, 1e-4, 1e-6) else None

    def _with(
        self, world: BrickSource, b_materials: list[Any], looks: np.ndarray | None
    ) -> BrickSource:
        materials = [self._storable(self._read(b_material)) for b_material in b_materials]
        for name in {
            b.name for b, material in zip(b_materials, materials, strict=True) if not material
        }:
            self._warn(
                f'the material "{name}" is ignored, as these voxels have only their own colours, '
                "and no mesh for textures or volumes"
            )
        self.needs_mesh |= not all(materials)
        if not (kept := [material for material in materials if material]):
            return world
        records, colors = zip(*map(_record_and_color, kept), strict=True)
        looks = None if looks is None else looks[np.array([bool(m) for m in materials], bool)]
        if self._numbers_slots and not self._b_override:
            b_kept = (b for b, material in zip(b_materials, materials, strict=True) if material)
            for record, b_material in zip(records, b_kept, strict=True):
                record["slot"] = self._b_slots.index(b_material)
        is_shaded = not self._converts and not all(map(_is_plain, kept))
        origin = b"".join(material.digest for material in kept) * is_shaded
        styled = Restyled(
            world, Style(np.concatenate(records), np.array(colors, np.int64), looks, origin)
        )
        self.materials[styled.digest] = tuple(kept) * is_shaded
        return styled

    def _storable(self, material: Material) -> Material | None:
        """Returns the material in a form that stored voxels can show, or None.

        That is a material record, or else a hit program that reads only the voxel's colour.
        """
        plain = averaged(material, has_instance=False)
        if self._converts:  # A file holds rough or partial glass, which a render shades at hits.
            return plain if _fits_a_record(plain) else None
        if _is_plain(plain) and not (needs_hit_program(material) or material.property_names):
            return plain
        if material.normal or material.medium:
            return None

        def stored(source: Expression) -> Expression | None:
            return _STORED_COLOR if source.digest in _COLOR_SOURCES else None

        substitute = material.mapped(lambda part: substituted(part, stored))
        return None if compile_material(substitute, is_instanced=True).voxel_program else substitute


def _voxel_looks(world: BrickSource, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ascending looks of the voxels behind faces with these `Looks.ids`, and each one's id.

    Several material records may have the same surface parameters.
    """
    which, records = np.nonzero(
        ids[:, None] >> 24 == surface_parameter_keys(surface_parameters(world.materials))
    )
    looks = (records << MATERIAL_SHIFT | ids[which] & 0xFFFFFF).astype(np.uint64)
    return np.sort(looks), which[np.argsort(looks)]


def _with_slots(world: BrickSource, of_faces: faces.Looks, slot_count: int) -> BrickSource:
    ids, firsts = np.unique(of_faces.ids, return_index=True)
    looks, which = _voxel_looks(world, ids)
    records = world.materials[material_indices(looks)]
    records["slot"] = of_faces.slots[firsts[which]].clip(0, slot_count - 1)
    return Restyled(world, Style(records, np.full(len(records), OWN_COLOR, np.int64), looks))


def _record_and_color(material: Material) -> tuple[np.ndarray, int]:
    shader = compile_material(material, is_instanced=True)
    record = shader.row.copy()
    keeps_voxel_color = shader.voxel_program or VOXEL_COLOR in material.parts
    if material.emission.value is None or material.alpha.value is None:
        record["emission"] = 0  # Sampling it as a light would need its true value.
    return record, OWN_COLOR if keeps_voxel_color else shader.color


def _node_settings(b_material: Any) -> Hashable | None:
    """Returns a key that is equal for our materials that shade alike. None if the nodes differ."""
    b_tree, made = node_tree(b_material), made_finish(b_material.original)
    if made is None or b_tree is None or [b_node.type for b_node in b_tree.nodes] != _OUR_NODES:
        return None
    b_colors, b_bsdf, b_output = b_tree.nodes
    values = [getattr(b_input, "default_value", 0) for b_input in b_bsdf.inputs]
    return (
        made.tobytes(),
        (b_colors.layer_name, b_colors.mute, b_bsdf.mute, b_output.target),
        *((k.from_socket.identifier, k.to_socket.identifier, k.is_muted) for k in b_tree.links),
        *(value if isinstance(value, int | float) else tuple(value) for value in values),
    )


def _parameters(material: Material) -> dict[str, Expression]:
    return material.bsdfs[0].parameters | {"emission": material.emission, "alpha": material.alpha}


def _is_plain(material: Material) -> bool:
    """Whether a material record and a colour describe the whole material."""
    return not needs_hit_program(material) and _fits_a_record(material)


def _fits_a_record(material: Material) -> bool:
    """Whether its first BSDF has constant values, and one colour or the voxels' own."""
    if not material.bsdfs:
        return False
    values = _parameters(material)
    has_color = values["color"].value is not None or values["color"].digest in _VOXEL_COLORS
    is_constant = all(values[name].value is not None for name in SURFACE_PARAMETERS)
    return has_color and is_constant and material.normal is None and material.medium is None


def read_worlds(
    b_object: Any, b_home: Any | None, layout: Layout, styler: Styler, warn: Callable[[str], None]
) -> list[tuple[tuple[int, int], BrickSource, np.ndarray]]:
    """Returns each distinct world, with a key that outlasts edits and (copies, 4, 4) matrices."""
    b_slots = [b_slot.material for b_slot in b_object.material_slots]
    by_digest: dict[bytes, tuple[tuple[int, int], BrickSource, list[np.ndarray]]] = {}
    worlds: dict[Any, BrickSource] = {}
    find_part = PartFinder(b_home)
    for piece in layout.pieces:
        if (b_part := find_part(piece.token)) is None:
            continue
        try:
            if (alike := (piece.token, piece.carving, *piece.slots)) not in worlds:
                world = piece.world(b_part, b_object.voxlume.snow, warn)
                worlds[alike] = styler.styled(world, piece, b_slots, b_part.is_exact)
        except VoxlumeError as error:
            warn(str(error))
            continue
        key = b_part.id_data.session_uid, len(by_digest)
        by_digest.setdefault(worlds[alike].digest, (key, worlds[alike], []))[2].append(piece.matrix)
    if b_home and not b_home.voxlume.had_own_faces:
        styler.check_unused(layout, b_slots)
    return [(key, world, np.array(matrices)) for key, world, matrices in by_digest.values()]
