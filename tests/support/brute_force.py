"""Slow, plain answers that share no code with the product."""

from fractions import Fraction
from itertools import product

import numpy as np


def _clip(polygon, axis, limit, side):
    kept = []
    for a, b in zip(polygon, polygon[1:] + polygon[:1], strict=True):
        at_a, at_b = (a[axis] - limit) * side, (b[axis] - limit) * side
        if at_a >= 0:
            kept.append(a)
        if at_a * at_b < 0:
            kept.append(
                tuple(p + (q - p) * at_a / (at_a - at_b) for p, q in zip(a, b, strict=True))
            )
    return kept


def cells_crossed(corners):
    """The cells whose interior a triangle passes through, by clipping with exact fractions."""
    triangle = [tuple(map(Fraction, corner)) for corner in corners.tolist()]
    low, high = np.floor(corners.min(axis=0)).astype(int), np.ceil(corners.max(axis=0)).astype(int)
    cells = set()
    for cell in product(*map(range, low.tolist(), high.tolist())):
        polygon = triangle
        for axis, start in enumerate(cell):
            polygon = _clip(_clip(polygon, axis, start, 1), axis, start + 1, -1)
        # A convex piece reaches the interior exactly if its mean does.
        means = [sum(axis) / len(polygon) for axis in zip(*polygon, strict=True)]
        if polygon and all(
            start < mean < start + 1 for start, mean in zip(cell, means, strict=True)
        ):
            cells.add(cell)
    return cells


def first_hits(cells, origins, directions):
    """The distance to the nearest unit cube, and its index, by testing every pair."""
    with np.errstate(divide="ignore", invalid="ignore"):
        low = (cells[None] - origins[:, None].astype(float)) / directions[:, None]
        high = (cells[None] + 1 - origins[:, None].astype(float)) / directions[:, None]
    entry = np.maximum(np.minimum(low, high).max(axis=2), 0)
    entry[entry >= np.maximum(low, high).min(axis=2)] = np.inf
    return entry.min(axis=1), entry.argmin(axis=1)


def leaks(cells, inside):
    """Whether a walk across faces gets from the cell `inside` out of the shell."""
    low = cells.min(axis=0) - 1
    free = np.ones(cells.max(axis=0) - low + 2, bool)
    free[tuple((cells - low).T)] = False
    reached = np.zeros_like(free)
    reached[tuple(np.subtract(inside, low))] = True
    while True:
        grown = free & np.any(
            [np.roll(reached, s, a) for s in (-1, 0, 1) for a in range(3)], axis=0
        )
        if grown[0, 0, 0] or (grown == reached).all():
            return bool(grown[0, 0, 0])
        reached = grown


def read_tree(pool, tree):
    """{(level, cell): (attribute bits, material row)} for all voxels (level -1) and nodes."""
    nodes, averages, attributes, materials = (
        pool.device.download(array)
        for array in (pool.nodes, pool.averages, pool.attributes, pool.materials)
    )
    found, pending = {}, [(tree.root_level, tuple(tree.root_cell.tolist()), tree.root)]
    while pending:
        level, cell, index = pending.pop()
        value = int((attributes if level < 0 else averages)[index])
        found[level, cell] = value % 2**41, materials[value >> 41].tobytes()
        for half, word in enumerate(nodes[index].tolist() if level >= 0 else ()):
            children = [32 * half + bit for bit in range(32) if word >> bit & 1]
            for rank, child in enumerate(children):
                offset = [(child >> axis & 1) + 2 * (child >> axis + 3 & 1) for axis in range(3)]
                corner = tuple(c + o * 4**level for c, o in zip(cell, offset, strict=True))
                pending.append((level - 1, corner, (word >> 32) + rank))
    return found
