"""Writes .vox files byte by byte, with nothing of the product's own writer."""

import struct

import numpy as np

from vox_backend.voxels.attributes import MATERIAL_SHIFT, unpack_colors


def ints(*values):
    return struct.pack(f"<{len(values)}i", *values)


def entries(**pairs):
    texts = [part for key, value in pairs.items() for part in (f"_{key}", value)]
    encoded = [text if isinstance(text, bytes) else str(text).encode() for text in texts]
    return ints(len(pairs)) + b"".join(ints(len(text)) + text for text in encoded)


def chunk(name, content, children=b""):
    return name + ints(len(content), len(children)) + content + children


def model(size, records):
    data = np.array(records, np.uint8).tobytes()
    return chunk(b"SIZE", ints(*size)) + chunk(b"XYZI", ints(len(data) // 4) + data)


def palette(colors):
    """From {colour index: (r, g, b)}."""
    return chunk(b"RGBA", b"".join(bytes([*colors.get(i, (9, 9, 9)), 255]) for i in range(1, 257)))


def transform(node, child, *frames, layer=-1, **attributes):
    keys = [entries(**frame) for frame in frames or [{}]]
    links = ints(child, -1, layer, len(keys))
    return chunk(b"nTRN", ints(node) + entries(**attributes) + links + b"".join(keys))


def group(node, *children):
    return chunk(b"nGRP", ints(node) + entries() + ints(len(children), *children))


def shape(node, *models):
    keys = b"".join(ints(index) + entries(f=frame) for frame, index in enumerate(models))
    return chunk(b"nSHP", ints(node) + entries() + ints(len(models)) + keys)


def layer(index, **attributes):
    return chunk(b"LAYR", ints(index) + entries(**attributes) + ints(-1))


def finish(index, **attributes):
    return chunk(b"MATL", ints(index) + entries(**attributes))


def save(path, *chunks, version=150):
    path.write_bytes(b"VOX " + ints(version) + chunk(b"MAIN", b"", b"".join(chunks)))
    return path


def rotations():
    """All 48 pairs of a rotation byte and its matrix."""
    for code in range(128):
        first, second = code & 3, code >> 2 & 3
        if first != second and 3 not in (first, second):
            signs = [1 - 2 * (code >> bit & 1) for bit in (4, 5, 6)]
            yield code, np.eye(3)[[first, second, 3 - first - second]] * np.c_[signs]


def contents(voxels):
    """{cell: (r, g, b, metallic, transmission, strength of the glow)} of a `VoxelAsset`."""
    rows = voxels.materials[(voxels.attributes >> np.uint64(MATERIAL_SHIFT)).astype(int)]
    finishes = np.c_[rows["metallic"], rows["transmission"], rows["emission"].max(axis=1)]
    looks = np.c_[unpack_colors(voxels.attributes), finishes.astype(float).round(3)]
    return dict(zip(map(tuple, voxels.cells.tolist()), map(tuple, looks.tolist()), strict=True))


def stored(path):
    """Of a file with one model: the sorted colour indices, and the colour of each index."""
    data = path.read_bytes()
    at = data.index(b"XYZI") + 12
    indices = data[at + 7 : at + 4 + 4 * int.from_bytes(data[at : at + 4], "little") : 4]
    colors = data[data.index(b"RGBA") + 12 :]
    return sorted(indices), {i: tuple(colors[4 * i - 4 : 4 * i - 1]) for i in range(1, 256)}
