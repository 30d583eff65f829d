"""Lets a material on a body's own grid read where that body is in the world."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from ..base.geometry import cofactors, determinants
from ..description.expression import Expression, walk
from ..description.material import Material
from ..description.scene import Body
from ..shading.compose import apply, object_property
from ..shading.lowering import TO_WORLD

_TO_WORLD = object_property("To World", tuple(np.eye(3, 4).ravel().tolist()))
_NORMAL_TO_WORLD = object_property("Normal to World", tuple(np.eye(3).ravel().tolist()))
_rewritten: WeakKeyDictionary[Material, Material | None] = WeakKeyDictionary()


def with_world_inputs(body: Body) -> Body:
    """The body, with its transforms as properties if its materials read them."""
    for material in body.materials:
        if material not in _rewritten:
            # The shading normal is stored in the grid's own space, so it stays as it is.
            changed = replace(
                replace(material, normal=None).mapped(_rewrite), normal=material.normal
            )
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


def _rewrite(root: Expression) -> Expression:
    done: dict[bytes, Expression] = {}
    for part in walk(root):
        inputs = tuple(done[operand.digest] for operand in part.inputs)
        if part.operation == "to_world":
            new = apply("transform", _TO_WORLD, *inputs)
        elif part.operation == "normal_to_world":
            new = apply("normalize", apply("transform", _NORMAL_TO_WORLD, *inputs))
        elif inputs != part.inputs and any(
            a.digest != b.digest for a, b in zip(inputs, part.inputs, strict=True)
        ):
            new = Expression(part.operation, inputs, part.parameters)
        else:
            new = _TO_WORLD if part is TO_WORLD else part
        done[part.digest] = new
    return done[root.digest]
