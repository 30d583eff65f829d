"""What a body's description says of its motion: its grid, its carrier, its bones and its blur."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from vox_backend.description.mesh import Mesh
from vox_backend.description.scene import Blur

from ..blender.versions import has_settings
from .lineage import Lineage, Owners
from .skin import armature_of, read_skin

VELOCITY = "named:velocity"
_MOST_SEGMENTS = 32


def movement_of(owners: Owners, lineage: Lineage, depsgraph: Any) -> dict[str, Any]:
    """Some fields of a `Body`."""
    b_parent, b_owners = owners.b_parent, owners.b_originals
    own, outer = owners.settings[0], owners.settings[-1]
    grids = own.grid, outer.grid
    fields = {
        "own_grid": "OBJECT" in grids,
        "may_attach": "WORLD" not in grids,
        "motion": (outer.motion if own.motion == "AUTO" else own.motion).lower(),
        "is_animated": owners.is_animated,
    }
    if not owners.is_animated and "OBJECT" not in grids:
        return fields
    b_original, b_instancer = b_owners[0], b_owners[-1] if b_owners[-1] != b_owners[0] else None
    fields |= {"moves": any(lineage.carried(b).moves for b in b_owners), "blur": blur_of(b_owners)}
    # Text and curves are instances of themselves. What nodes make is placed in ways of its own.
    is_made = b_parent and any(b_modifier.type == "NODES" for b_modifier in b_owners[-1].modifiers)
    if is_made or (b_instancer and b_instancer.instance_type != "COLLECTION"):
        return fields
    if not (skinned := read_skin(b_original, depsgraph)):
        return fields | {"carrier": lineage.carrier(b_original, b_instancer)}
    skin, carrier = skinned
    carrier = replace(carrier, key=(carrier.key, b_instancer and b_instancer.session_uid))
    b_armature: Any = armature_of(b_original, depsgraph)
    is_posed = lineage.is_animated(b_armature.original)
    return fields | {"skin": skin, "carrier": carrier, "moves": fields["moves"] or is_posed}


def blur_of(b_owners: Sequence[Any]) -> Blur:
    """Cycles' switches for an object. Those of an instancer hold for its instances."""
    b_settings = [b_owner.cycles for b_owner in b_owners if has_settings(b_owner)]
    is_on = all(b.use_motion_blur for b in b_settings)
    steps = max((b.motion_steps for b in b_settings), default=1)
    return Blur(
        is_on, is_on and all(b.use_deform_motion for b in b_settings), min(2**steps, _MOST_SEGMENTS)
    )


def half_shutter(depsgraph: Any) -> float:
    """Half the time that the shutter is open, in seconds; 0 without motion blur."""
    b_render = depsgraph.scene_eval.render
    is_on = b_render.use_motion_blur and depsgraph.view_layer_eval.use_motion_blur
    seconds = b_render.motion_blur_shutter * b_render.fps_base / b_render.fps
    return float(seconds / 2) if is_on and depsgraph.mode == "RENDER" else 0


def with_velocities(blur: Blur, mesh: Mesh, seconds: float) -> Blur:
    """Adds the motion that a fluid or a cache gives as an attribute, if the mesh has that."""
    if not seconds or (given := mesh.attributes.get(VELOCITY)) is None or given.rows is None:
        return blur
    velocities = np.zeros(mesh.vertices.shape, np.float32)
    velocities[mesh.triangles] = np.nan_to_num(given.values[given.rows, :3], posinf=0, neginf=0)
    return replace(blur, velocities=velocities * np.float32(seconds)) if velocities.any() else blur
