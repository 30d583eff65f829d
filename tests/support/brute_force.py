"""Slow, plain answers that share no code with the product."""

from fractions import Fraction
from itertools import product

import numpy as np

from vox_backend.kernels.source import dtype_of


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
    normal = np.cross(corners[1] - corners[0], corners[2] - corners[0])
    for cell in product(*map(range, low.tolist(), high.tolist())):
        if abs((np.add(cell, 0.5) - corners[0]) @ normal) > 0.51 * np.abs(normal).sum():
            continue  # Far from its plane.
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


def first_hits(cells, origins, directions, growth=0.0):
    """The distance to the nearest unit cube, and its index, by testing every pair."""
    growth = np.reshape(growth, (-1, 1, 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        low = (cells[None] - growth - origins[:, None].astype(float)) / directions[:, None]
        high = (cells[None] + 1 + growth - origins[:, None].astype(float)) / directions[:, None]
    entry = np.maximum(np.minimum(low, high).max(axis=2), 0)
    entry[entry >= np.maximum(low, high).min(axis=2)] = np.inf
    return entry.min(axis=1), entry.argmin(axis=1)


def check_hits(cells, origins, directions, distances, hit_cells=None):
    """Each hit must be the true one, unless its ray passes within rounding of a voxel's edge.

    So it lies between the hits on cubes that are a little larger, and a little smaller.
    """
    slack = 2.0**-20 * (16 + np.abs(cells).max() + np.abs(origins).max(axis=1))
    near, far = (first_hits(cells, origins, directions, side * slack)[0] for side in (1, -1))
    assert ((near <= distances) & (distances <= far)).all()
    if hit_cells is not None:
        is_hit = np.isfinite(distances)
        points = origins[is_hit] + directions[is_hit] * distances[is_hit, None].astype(float)
        assert (np.abs(points - hit_cells[is_hit] - 0.5) <= 0.5 + slack[is_hit, None]).all()
        assert set(map(tuple, hit_cells[is_hit].tolist())) <= set(map(tuple, cells.tolist()))
    return near, far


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


def _material_records(pool):
    """Without their objects' numbers and programs' places, which depend on what came before."""
    rows = pool.device.download(pool.materials).copy().view(dtype_of("Material"))
    rows["object"], rows["program"] = 0, rows["program"] != 0
    return rows


def read_tree(pool, tree):
    """{(level, cell): (attribute bits, material row)} for all voxels (level -1) and nodes."""
    materials = _material_records(pool)
    nodes, averages, attributes = (
        pool.device.download(array) for array in (pool.nodes, pool.averages, pool.attributes)
    )
    found, pending = {}, [(tree.root_level, tuple(tree.root_cell.tolist()), tree.root)]
    while pending:
        level, cell, index = pending.pop()
        value = int((attributes if level < 0 else averages)[index])
        found[level, cell] = value % 2**41, materials[value >> 41].tobytes()
        for half, word in enumerate(nodes[index].tolist() if level >= 0 else ()):
            for rank, (_, corner) in enumerate(_children(word % 2**32 << 32 * half, cell, level)):
                pending.append((level - 1, corner, (word >> 32) + rank))
    return found


def _children(mask, cell, level):
    for child in (bit for bit in range(64) if mask >> bit & 1):
        offset = [(child >> axis & 1) + 2 * (child >> axis + 3 & 1) for axis in range(3)]
        yield child, tuple(c + o * 4**level for c, o in zip(cell, offset, strict=True))


def _leaf_attributes(words, record, count):
    mean, form = words[record] | words[record + 1] << 32, words[record + 2]
    widths = [form >> 4 * field & (31 if field == 5 else 15) for field in range(6)]
    stream = sum(word << 32 * i for i, word in enumerate(words[record + 3 : record + 131]))
    for _ in range(count):
        fields = []
        for width in widths:
            value, stream = stream % 2**width, stream >> width
            fields.append(value - (2**width if width and value >> width - 1 else 0))
        green, red, blue, u, v, rest = fields
        changes = {0: red + green, 8: green, 16: blue + green, 24: u, 32: v}
        low = sum((((mean >> shift) + change) % 256) << shift for shift, change in changes.items())
        yield low | ((mean >> 40) + rest) % 2**24 << 40


def _dag_children(words, reference, level):
    """{child: reference}, in order, with all flips undone."""
    node, flips, found = reference % 2**32 >> 3, reference & 7, {}
    for side in (0, 1):
        stored = [32 * side + bit for bit in range(32) if words[node + side] >> bit & 1]
        near = words[node + 2 : node + 35] if side else words[max(node - 33, 0) : node]
        bits = "".join(f"{word:032b}" for word in reversed(near)) if level else "0" * 64
        width = int(bits[-5:] if side else bits[:5], 2) + 1 if stored else 0
        for rank, child in enumerate(stored):
            start = len(bits) - 5 - (rank + 1) * width if side else 5 + rank * width
            value = int(bits[start : start + width], 2)
            address = (value >> 3) * (2 if level == 1 else 1)
            found[child ^ 9 * flips] = address << 3 | value & 7 ^ flips
    return dict(sorted(found.items()))


def read_dag(pool, tree):
    """As `read_tree` gives it, decoded as the kernel headers describe the records."""
    geometry, words = (pool.device.download(array).tolist() for array in (pool.dag, pool.words))
    found, materials = {}, _material_records(pool)
    pending = [(tree.root_level, tuple(tree.root_cell.tolist()), tree.root, tree.root_paint)]
    while pending:
        level, cell, node, record = pending.pop()
        references, form = _dag_children(geometry, node, level), words[record + 2]
        values = [((level, cell), words[record] | words[record + 1] << 32 | (form >> 26) << 40)]
        children = list(_children(sum(1 << child for child in references), cell, level))
        if level == 0:
            attributes = _leaf_attributes(words, record, len(children))
            values += [((-1, corner), next(attributes)) for _, corner in children]
        for rank, (child, corner) in enumerate(children if level else ()):
            paint = words[record + 5 + rank] if form >> 25 & 1 else record
            pending.append((level - 1, corner, references[child], paint))
        found |= {key: (value % 2**41, materials[value >> 41].tobytes()) for key, value in values}
    return found
