"""All lights of a scene, as the tables that the path tracer samples. Only changes are uploaded."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from ..base.fingerprint import fingerprint
from ..base.geometry import determinants, transformed_boxes, with_volume
from ..description import rays
from ..description.scene import Lamp, Scene
from ..devices.base import new_records
from ..shading.textures import TextureCache
from ..structures.bvh import EMPTY_BVH, build_bvh, build_wide_bvh
from .clusters import Clusters
from .emitters import EmissiveTriangles, Emitters, without_shared_cells
from .lamps import NO_SHADOW, is_usable, lamp_records, sun_records
from .sky import BakedSky, bake_sky

_MOST_CLUSTERS = 1 << 14  # The tree is built again whenever a lamp moves.


@dataclass(frozen=True, eq=False)
class EmissiveInstances:
    """The emitters of one body or world, in all instances of the structure that holds them."""

    emitters: Emitters | EmissiveTriangles
    structure: bytes
    matrices: np.ndarray
    """(copies, 4, 4)."""
    visibility: np.ndarray
    objects: np.ndarray
    """(copies,): the object of each copy. `visibility` has the same shape."""
    gain: float = 1
    """The mean factor by which the emission is dimmed."""
    first_instance: int = 0
    shapes: np.ndarray | int = 0
    half_sides: np.ndarray | float = 0.5

    @property
    def key(self) -> tuple[object, ...]:
        placing = self.matrices, self.visibility, self.objects, self.first_instance
        return id(self.emitters), self.structure, *placing, self.gain, self.shapes, self.half_sides


class Lighting:
    """The tables of all lights. Emissive bodies come first, so that lamps never renumber them."""

    def __init__(self, textures: TextureCache) -> None:
        self._textures, self._device = textures, textures.device
        self.sky: dict[str, Any] = {}
        """The `Sky` struct."""
        self.local: dict[str, Any] = {}
        """The `LocalLights` struct."""
        self.split: dict[str, Any] = {}
        """`sky` and `local` for an irradiance cache, which samples suns and lamps apart."""
        self.lamps: Sequence[Lamp] = ()
        """The scene's lamps, and the suns that its sky holds."""
        self._inputs: dict[str, bytes] = {}
        self._baked_sky = BakedSky({})
        self._emitter_table = None
        self._emissive_records, self._emissive_boxes = new_records("Light", 0), np.empty((0, 2, 3))
        self._emissive: Sequence[EmissiveInstances] = ()

    def update(
        self, scene: Scene, placed_lamps: Sequence[Lamp], emissive: Sequence[EmissiveInstances]
    ) -> np.ndarray:
        """Updates the tables, and returns the object of each light that samples voxels."""
        lamps = [lamp for lamp in placed_lamps if is_usable(lamp)]
        suns = [lamp for lamp in lamps if lamp.kind == "sun"]
        lamps = [lamp for lamp in lamps if lamp.kind != "sun"]
        surfaces = fingerprint([item.key for item in emissive])
        inputs = {
            "image": scene.sky.digest,
            "sky": fingerprint(
                scene.sky.digest, scene.sky_visibility, [sun.digest for sun in suns]
            ),
            "surfaces": surfaces,
            "local": fingerprint(surfaces, [lamp.digest for lamp in lamps]),
        }
        # If the update is cut short, nothing counts as done.
        last_inputs, self._inputs = self._inputs, {}
        if inputs["image"] != last_inputs.get("image"):
            self._baked_sky = bake_sky(scene.sky, self._textures)
        if inputs["sky"] != last_inputs.get("sky"):
            self._update_distant([*suns, *self._baked_sky.suns], scene.sky_visibility)
        if inputs["surfaces"] != last_inputs.get("surfaces"):
            self._update_emissive(emissive)
        if inputs["local"] != last_inputs.get("local"):
            self._update_local(lamps)
        self._inputs = inputs
        self.lamps = *placed_lamps, *self._baked_sky.suns
        return self._emissive_records["object"]

    def _update_distant(self, suns: Sequence[Lamp], sky_visibility: int) -> None:
        records = sun_records(suns)
        records["visibility"][len(suns) - len(self._baked_sky.suns) :] &= sky_visibility
        weights = np.hstack([records["irradiance"].sum(axis=1), self._baked_sky.irradiance])
        chances = weights / (weights.sum() or 1)
        records["chance"] = chances[:-1]
        self.sky = self._baked_sky.fields | {
            "chance": chances[-1],
            "suns": self._device.upload_records(records),
            "sun_count": len(records),
            "visibility": sky_visibility,
        }
        records = records.copy()
        records["chance"] = weights[:-1] / (weights[:-1].sum() or 1)
        overrides = {"chance": float(chances[-1] > 0), "suns": self._device.upload_records(records)}
        self.split["sky"] = self.sky | overrides

    def _update_emissive(self, emissive: Sequence[EmissiveInstances]) -> None:
        self._emissive = emissive  # Holding the emitters keeps their ids from being reused.
        tables, records, boxes = [], [new_records("Light", 0)], [np.empty((0, 2, 3))]
        first_emitter, copies = 0, sum(len(item.matrices) for item in emissive)
        most_clusters = _MOST_CLUSTERS // max(copies, 1)
        for _, members in groupby(emissive, lambda item: item.structure):
            together = list(members)
            shown = [item.emitters for item in together]
            voxels = without_shared_cells([item for item in shown if isinstance(item, Emitters)])
            for item, emitters in zip(together, voxels or shown, strict=True):
                if not emitters:
                    continue
                clusters = emitters.clustered(most_clusters)
                lights, bounds = _placed(clusters, item, emitters.to_world)
                lights["first_emitter"] += first_emitter
                lights["flags"] = emitters.flags
                tables.append(clusters.emitters)
                records.append(lights)
                boxes.append(bounds)
                first_emitter += len(emitters)
        self._emitter_table = (
            self._device.upload_records(np.concatenate(tables)) if tables else None
        )
        self._emissive_records = np.concatenate(records)
        self._emissive_boxes = np.concatenate(boxes)

    def _update_local(self, lamps: Sequence[Lamp]) -> None:
        records, boxes = lamp_records(lamps)
        can_be_hit = (np.ptp(boxes, axis=1).max(axis=1) > 0) & (records["flags"] & NO_SHADOW == 0)
        order = np.argsort(~can_be_hit, kind="stable")
        records = np.concatenate([self._emissive_records, records[order]])
        all_boxes = np.concatenate([self._emissive_boxes, boxes[order]])
        powers = records["intensity"].sum(axis=1)
        tree, records["leaf"] = build_bvh(self._device, all_boxes, powers=powers)
        hit_numbers = len(self._emissive_records) + np.arange(
            np.count_nonzero(can_be_hit), dtype=np.int64
        )
        self.local = {
            "lights": self._device.upload_records(records),
            "emitters": self._emitter_table,
            "tree": tree,
            "emissive_tree": tree,
            "camera_sees_lamps": any(lamp.visibility & rays.CAMERA for lamp in lamps),
            "lamps_with_area": build_wide_bvh(self._device, boxes[can_be_hit], hit_numbers),
        }
        is_emissive = np.arange(len(records), dtype=np.int64) < len(self._emissive_records)

        def tree_of(is_member: np.ndarray) -> dict[str, Any]:
            if is_member.all() or not is_member.any():
                return tree if is_member.any() else EMPTY_BVH
            return build_bvh(self._device, all_boxes, powers=powers * is_member)[0]

        self.split["local"] = self.local | {
            "tree": tree_of(~is_emissive),
            "emissive_tree": tree_of(is_emissive),
        }


def _placed(
    clusters: Clusters, item: EmissiveInstances, to_object: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A `Light` record for each cluster of each copy, and (n, 2, 3) their bounds."""
    to_world, count = item.matrices @ to_object, len(clusters.lights)
    records = np.tile(clusters.lights, len(to_world))
    face_areas = np.abs(determinants(with_volume(to_world[:, :3, :3]))) ** (2 / 3)
    of_copies = {
        "object": item.objects,
        "visibility": item.visibility,
        "shape": item.shapes,
        "half_side": item.half_sides,
        "instance": item.first_instance + np.arange(len(to_world), dtype=np.int64),
    }
    for name, values in of_copies.items():
        records[name] = np.broadcast_to(values, len(to_world)).repeat(count)
    to_world = to_world.repeat(count, axis=0)
    records["position"] = to_world[:, :3, 3]
    records["axes"] = to_world[:, :3, :3].transpose(0, 2, 1).reshape(-1, 9)
    # This only weighs the light against others: a quarter of a surface faces any one direction.
    weights = records["brightness"] / 3 * face_areas.repeat(count) / 4 * max(item.gain, 1e-6)
    records["intensity"] = weights[:, None]
    return records, transformed_boxes(np.tile(clusters.bounds, (len(face_areas), 1, 1)), to_world)
