"""Lets a material on a body's own grid read where that body is in the world."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from ..base.geometry import cofactors, determinants
from ..description.expression import Expression
from ..description.material import Material
from ..description.scene import Body
from ..shading.compose import apply, object_property, rewritten
from ..shading.lowering import TO_WORLD

_TO_WORLD = object_property("To World", tuple(np.eye(3, 4).ravel().tolist()))
_NORMAL_TO_WORLD = object_property("Normal to World", tuple(np.eye(3).ravel().tolist()))
_rewritten: WeakKeyDictionary[Material, Material | None] = WeakKeyDictionary()


def with_world_inputs(body: Body) -> Body:
    """The body, with its transforms as properties if its materials read them."""
    for material in body.materials:
        if material not in _rewritten:
            # The shading normal is stored in the grid's own space, so it stays as it is.
            changed = material.mapped(lambda part: rewritten(part, _from_properties))
            changed = replace(changed, normal=material.normal)
            _rewritten[material] = None if changed.digest == material.digest else changed
    if not any(_rewritten[material] for material in body.materials):
        return body
    materials, matrices = tuple(_rewritten[m] or m for m in body.materials), body.matrices[:, :3]
    with np.errstate(all="ignore"):
        normals = (
            cofactors(matrices[..., :3]) * np.sign(determinants(matrices[..., :3]))[:, None, None]
        )
        normals /= np.abs(normals).max(axis=(1, 2), keepdims=True)
    values = {_TO_WORLD.parameters[0]: matrices, _NORMAL_TO_WORLD.parameters[0]: normals}
    read = frozenset().union(*(material.property_names for material in materials))
    properties = {
        name: rows.reshape(len(rows), -1).astype(np.float32)
        for name, rows in values.items()
        if name in read
    }
    return replace(body, materials=materials, properties={**body.properties, **properties})


def _from_properties(part: Expression) -> Expression | None:
    if part.operation == "to_world":
        return apply("transform", _TO_WORLD, *part.inputs)
    if part.operation == "normal_to_world":
        return apply("normalize", apply("transform", _NORMAL_TO_WORLD, *part.inputs))
    return _TO_WORLD if part is TO_WORLD else None
