"""The ray visibility, light linking and holdouts of a view layer's objects."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress
from operator import attrgetter
from typing import Any

import bpy

from vox_backend.description import rays
from vox_backend.description.scene import Compositing

from ..blender.versions import has_settings
from .lineage import Lineage, Owners

RAY_SWITCHES = {
    "visible_camera": rays.CAMERA,
    "visible_diffuse": rays.DIFFUSE,
    "visible_glossy": rays.GLOSSY,
    "visible_transmission": rays.TRANSMISSION,
    "visible_volume_scatter": rays.VOLUME,
    "visible_shadow": rays.SHADOW,
}
_read_switches = attrgetter(*RAY_SWITCHES)
WORLD_SWITCHES = "camera", "diffuse", "glossy", "transmission", "scatter"


def visibility_of(b_object: Any, b_parent: Any) -> int:
    """Returns the mask of rays that see an object. An instancer's switches hide its instances."""
    mask = sum(compress(RAY_SWITCHES.values(), _read_switches(b_object)))
    return mask & visibility_of(b_parent, None) if b_parent else mask


def sky_visibility(b_world: Any) -> int:
    if not b_world or not has_settings(b_world, "cycles_visibility"):
        return rays.ALL_RAYS
    b_shown = b_world.cycles_visibility
    return rays.SHADOW + sum(getattr(b_shown, n) << bit for bit, n in enumerate(WORLD_SWITCHES))


@dataclass(frozen=True)
class _Members:
    """The objects of a linking collection, by their session_uid."""

    included: frozenset[int]
    excluded: frozenset[int]

    @staticmethod
    def of(b_collection: Any) -> "_Members":
        by_state: dict[str, set[int]] = {"INCLUDE": set(), "EXCLUDE": set()}
        b_entries = (
            *zip(b_collection.collection_objects, ([b] for b in b_collection.objects), strict=True),
            *zip(
                b_collection.collection_children,
                (b.all_objects for b in b_collection.children),
                strict=True,
            ),
        )
        for b_entry, b_objects in b_entries:
            by_state[b_entry.light_linking.link_state] |= {b.session_uid for b in b_objects}
        return _Members(frozenset(by_state["INCLUDE"]), frozenset(by_state["EXCLUDE"]))

    def admit(self, owners: set[int]) -> bool:
        return not owners & self.excluded and (not self.included or bool(owners & self.included))


class LayerCompositing:
    """A view layer's linking sets and masks, read anew for each pass over the depsgraph."""

    def __init__(self, depsgraph: Any) -> None:
        self.b_layer = b_layer = depsgraph.view_layer
        self.warnings: list[str] = []
        self.lineage, self.memory_limit_mb = Lineage(), depsgraph.scene.voxlume.memory_limit_mb
        self.names_materials = (
            b_layer.use_pass_cryptomatte_material or b_layer.use_pass_material_index
        )
        b_objects = (
            [b.original for b in depsgraph.ids if isinstance(b, bpy.types.Object)]
            if bpy.data.collections
            else []
        )
        self._light_sets = self._sets(b_objects, "receiver_collection", rays.LIGHT_SETS, "light")
        self._shadow_sets = self._sets(b_objects, "blocker_collection", rays.SHADOW_SETS, "shadow")
        masks = tuple(_masks_of(b_layer.layer_collection))
        self._has_masks = bool(masks)
        switches = b_layer.use_solid, b_layer.use_strand, b_layer.use_volumes
        b_override = b_layer.material_override
        self.key = (
            self._light_sets,
            self._shadow_sets,
            masks,
            switches,
            b_override and b_override.session_uid,
        )
        """A summary of the layer's settings. When it changes, all objects must be read again."""

    def _sets(
        self, b_objects: Sequence[Any], name: str, bits: Sequence[int], kind: str
    ) -> tuple[dict[int, int], dict[_Members, int]]:
        """The bit of each emitter, and that of each distinct set of members."""
        of_emitters: dict[int, int] = {}
        of_members: dict[_Members, int] = {}
        for b_object in b_objects:
            if (b_collection := getattr(b_object.light_linking, name)) is None:
                continue
            members = _Members.of(b_collection)
            if members not in of_members and len(of_members) == len(bits):
                self.warnings.append(
                    f'"{b_object.name}": its {kind} linking is ignored, as {len(bits)} different '
                    "collections are the limit"
                )
            elif kind == "shadow" and b_object.type != "LIGHT":
                self.warnings.append(f'"{b_object.name}": shadow linking works only for lights')
            elif members.included or members.excluded:
                of_members.setdefault(members, bits[min(len(of_members), len(bits) - 1)])
                of_emitters[b_object.session_uid] = of_members[members]
        return of_emitters, of_members

    def _is_held_out(self, owners: Owners) -> bool:
        b_object, b_parent = owners.b_object, owners.b_parent
        in_layer = self._has_masks and owners.b_originals[-1].holdout_get(view_layer=self.b_layer)
        return bool(in_layer or b_object.is_holdout or (b_parent and b_parent.is_holdout))

    def visibility(self, owners: Owners) -> int:
        b_object, b_parent, b_owners = owners.b_object, owners.b_parent, owners.b_originals
        mask = visibility_of(b_object, b_parent)
        is_indirect = self._has_masks and b_owners[-1].indirect_only_get(view_layer=self.b_layer)
        if is_indirect and not self._is_held_out(owners):
            mask &= ~rays.CAMERA
        is_catcher = bool(b_object.is_shadow_catcher or (b_parent and b_parent.is_shadow_catcher))
        if b_object.type == "LIGHT":
            sets = (
                _emitter_bit(links[0], b_owners) for links in (self._light_sets, self._shadow_sets)
            )
            return mask | rays.SHADOW | sum(sets) | rays.CATCHER * (not is_catcher)
        if mask & rays.SHADOW and self._shadow_sets[1]:
            mask |= _admitting_bits(self._shadow_sets[1], b_owners)
        return mask | rays.CATCHER * is_catcher

    def compositing(self, owners: Owners, b_materials: Sequence[Any]) -> Compositing:
        materials = [
            (b.name, b.pass_index) if b else ("default_surface", 0) for b in b_materials or [None]
        ]
        (of_emitters, of_members), light_set, unlit_by = self._light_sets, 0, 0
        if of_members:
            light_set = _emitter_bit(of_emitters, owners.b_originals)
            unlit_by = sum(of_members.values()) - _admitting_bits(of_members, owners.b_originals)
        names = owners.b_object.name, owners.settings[0].root_name
        return Compositing(*names, tuple(materials), self._is_held_out(owners), light_set, unlit_by)


def _admitting_bits(bits: dict[_Members, int], b_owners: Sequence[Any]) -> int:
    owners = {b_owner.session_uid for b_owner in b_owners}
    return sum(bit for members, bit in bits.items() if members.admit(owners))


def _emitter_bit(bits: dict[int, int], b_owners: Sequence[Any]) -> int:
    return next((bits[b.session_uid] for b in b_owners if b.session_uid in bits), 0)


def _masks_of(b_collection: Any) -> Iterator[tuple[object, ...]]:
    if b_collection.holdout or b_collection.indirect_only:
        members = frozenset(b.session_uid for b in b_collection.collection.all_objects)
        yield b_collection.holdout, b_collection.indirect_only, members
    for b_child in b_collection.children:
        yield from _masks_of(b_child)
