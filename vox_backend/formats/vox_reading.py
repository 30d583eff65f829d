"""Reads MagicaVoxel files of versions 150 and 200. Unknown chunks are skipped."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ..base.errors import VoxlumeError
from ..base.files import reading
from ..base.progress import checkpoint, warn
from ..worlds.materials import plain_materials
from ..worlds.nodes import COLOR
from .asset import attributes_of, distinct_materials, repeats
from .vox_chunks import MAGIC, Cursor
from .vox_materials import default_palette, read_material
from .vox_scene import Keys, Layer, Node, Shape, VoxModel, VoxScene
from .vox_writing import MODEL_SIDE, unpack_corner

NODE_LIMIT = 100_000
"""The most nodes of a scene graph, with each node counted once for every use."""
FRAME_LIMIT = 100_000
DEPTH_LIMIT = 256
"""The deepest nesting of groups, limited since Blender follows parents by recursion."""
_FILE_LIMIT = 2**31
_NO_RECORDS = np.empty((0, 4), np.uint8)
_FOREIGN_VOXELS = (b"TDCZ",)  # Teardown's compressed models.
_SETTINGS = b"PACK META IMAP NOTE rOBJ rCAM rLIT rAIR rLEN rDIS POST".split()
_OLD_KINDS = ("_diffuse", "_metal", "_glass", "_emit")
_OLD_PROPERTIES = ("_plastic", "_rough", "_spec", "_ior", "_att", "_flux", "_glow")


def read_vox(path: Path) -> VoxScene:
    with reading(path) as file:
        if file.read(4) != MAGIC:
            raise VoxlumeError(f"{path} cannot be read: it is not a MagicaVoxel file")
        if path.stat().st_size > _FILE_LIMIT:
            raise VoxlumeError(f"{path} cannot be read: the format ends at 2 GB")
        return _Reader(Cursor(memoryview(file.read()), str(path))).read(str(path))


class _Reader:
    def __init__(self, cursor: Cursor) -> None:
        self.cursor, self.refuse = cursor, cursor.refuse
        self.size: np.ndarray | None = None
        self.models: list[VoxModel] = []
        self.palette, self.corner = default_palette(), unpack_corner(b"")
        self.material_entries: dict[int, Mapping[str, str]] = {}
        self.layers: dict[int, Layer] = {}
        self.transforms: dict[int, tuple[Node, int]] = {}
        self.groups: dict[int, list[int]] = {}
        self.shapes: dict[int, Shape | None] = {}
        self.frame_count = 1
        self._awaits_voxels = self._has_models = False
        self._unread: set[bytes] = set()
        self._left_out: list[str] = []

    def read(self, name: str) -> VoxScene:
        version = self.cursor.integer()
        kind, _, main = next(self.cursor.chunks(), (b"", None, self.cursor))
        if kind != b"MAIN":
            raise self.refuse("it is cut short, or has no MAIN chunk")
        for count, (kind, content, _) in enumerate(main.chunks()):
            checkpoint()
            if count > 10 * NODE_LIMIT:
                raise self.refuse(f"it has over {10 * NODE_LIMIT:,} chunks")
            self._read_chunk(kind, content)
        if self._awaits_voxels:
            self._add_model(_NO_RECORDS)
        unread = " and ".join(kind.decode("ascii", "replace") for kind in sorted(self._unread))
        if unread and not any(len(model.records) for model in self.models):
            raise self.refuse(f"its voxels are in {unread} chunks, which are not supported")
        if not self.models:
            raise self.refuse("it has no model")
        root = self._link() if self.transforms else self._old_scene()
        if self.transforms and self._left_out and not self._has_models:
            raise self.refuse(self._left_out[0])
        if unread:
            warn(f"{name}: the voxels in its {unread} chunks are not supported, and were left out")
        if self._left_out:
            more = f", and {len(self._left_out) - 1} more like it" * (len(self._left_out) > 1)
            warn(f"{name}: {self._left_out[0]}{more}. The rest was read")
        attributes, materials = self._looks()
        is_placed = bool(self.transforms) or self.corner is not None
        return VoxScene(
            name,
            version,
            self.models,
            root,
            self.layers,
            attributes,
            materials,
            self.frame_count,
            is_placed,
        )

    def _read_chunk(self, kind: bytes, content: Cursor) -> None:
        if kind == b"SIZE" and self._awaits_voxels:  # The model before still takes its number.
            self._add_model(_NO_RECORDS)
        if handler := _HANDLERS.get(kind):
            handler(self, content)
        elif kind in _FOREIGN_VOXELS or (self._awaits_voxels and kind not in _SETTINGS):
            self._unread.add(kind)

    def _looks(self) -> tuple[np.ndarray, np.ndarray]:
        """The attribute of each colour index, distinct where it is used, and the materials."""
        records, used = np.repeat(plain_materials(), 256), np.zeros(256, bool)
        for model in self.models:
            used[model.records[:, 3]] = True
        for index in np.flatnonzero(used):
            read_material(
                records[index], self.material_entries.get(int(index), {}), self.palette[index]
            )
        materials, renumbered = distinct_materials(records)
        variants = np.zeros(256, np.int64)
        variants[used] = repeats(attributes_of(self.palette, renumbered, materials)[used])
        materials, renumbered = distinct_materials(records, variants)
        attributes = attributes_of(self.palette, renumbered, materials)
        return np.where(used, attributes, attributes & COLOR), materials

    def _size(self, content: Cursor) -> None:
        self.size = np.array([content.integer() for _ in range(3)], np.int64)
        self._awaits_voxels = True
        if self.size.min() < 0 or self.size.max() > 16 * MODEL_SIDE:
            raise self.refuse(f"a model has the size {' x '.join(map(str, self.size))}")

    def _voxels(self, content: Cursor) -> None:
        self._add_model(np.frombuffer(content.take(4 * content.count(4)), np.uint8).reshape(-1, 4))

    def _add_model(self, records: np.ndarray) -> None:
        if self.size is None:
            raise self.refuse("a model has no size")
        is_kept, self._awaits_voxels = records[:, 3] > 0, False
        for axis in np.flatnonzero(self.size < MODEL_SIDE):
            is_kept &= records[:, axis] < int(self.size[axis])
        self.models.append(VoxModel(self.size, records if is_kept.all() else records[is_kept]))

    def _colors(self, content: Cursor) -> None:
        """Reads the palette. Some programs omit the unused last entry, or all unused entries."""
        records = bytes(content.take(min(content.bytes_left // 4 * 4, 1024)))
        colors = np.frombuffer(records, np.uint8).reshape(-1, 4)[:255, :3]
        self.palette[1 : 1 + len(colors)], self.corner = colors, unpack_corner(records[1020:])

    def _material(self, content: Cursor) -> None:
        index = content.integer()
        if 0 < index < 256:
            self.material_entries[index] = content.dictionary()

    def _old_material(self, content: Cursor) -> None:
        index = content.integer()
        kind = content.integer()
        weight = content.real()
        bits = content.integer()
        values = {key: content.real() for bit, key in enumerate(_OLD_PROPERTIES) if bits >> bit & 1}
        if 0 < index < 256 and 0 <= kind < len(_OLD_KINDS):
            entries = {key: str(value) for key, value in (values | {"_weight": weight}).items()}
            self.material_entries[index] = entries | {"_type": _OLD_KINDS[kind]}

    def _layer(self, content: Cursor) -> None:
        index, entries = content.integer(), content.dictionary()
        self.layers[index] = Layer(entries.get("_name", ""), entries.get("_hidden") == "1")

    def _transform(self, content: Cursor) -> None:
        index = content.integer()
        entries = content.dictionary()
        child = content.integer()
        _ = content.integer()
        layer = content.integer()
        frames = self._by_frame([content.dictionary() for _ in range(content.count(4))] or [{}])
        matrices = np.array([self._matrix(frame) for frame in frames.values()])
        keys = Keys(tuple(frames), entries.get("_loop") == "1")
        node = Node(entries.get("_name", ""), keys, matrices, entries.get("_hidden") == "1", layer)
        self.transforms[index] = node, child

    def _group(self, content: Cursor) -> None:
        index, _ = content.integer(), content.dictionary()
        self.groups[index] = np.frombuffer(content.take(4 * content.count(4)), "<i4").tolist()

    def _shape(self, content: Cursor) -> None:
        index, entries = content.integer(), content.dictionary()
        listed = [(content.integer(), content.dictionary()) for _ in range(content.count(8))]
        frames = self._by_frame([frame | {"model": str(model)} for model, frame in listed])
        models = tuple(int(frame["model"]) for frame in frames.values())
        keys = Keys(tuple(frames), entries.get("_loop") == "1")
        self.shapes[index] = Shape(keys, models) if models else None

    def _numbers(self, entries: Mapping[str, str], key: str, default: list[int]) -> list[int]:
        """Parses integers. Some programs write fractions, or an empty text for the default."""
        try:
            numbers = [round(float(word)) for word in entries.get(key, "").split()] or default
        except (ValueError, OverflowError):
            numbers = []
        if len(numbers) != len(default) or max(map(abs, numbers)) >= 2**31:
            raise self.refuse(f"{entries[key][:40]!r} is no value for {key}")
        return numbers

    def _by_frame(self, keys: list[dict[str, str]]) -> dict[int, dict[str, str]]:
        frames = {self._numbers(entries, "_f", [0])[0]: entries for entries in keys}
        if not 0 <= min(frames, default=0) <= max(frames, default=0) < FRAME_LIMIT:
            raise self.refuse(f"a key lies outside frames 0 to {FRAME_LIMIT - 1:,}")
        if len(frames) > 1:
            self.frame_count = max(self.frame_count, max(frames) + 1)
        return dict(sorted(frames.items()))

    def _matrix(self, entries: Mapping[str, str]) -> np.ndarray:
        (code,), matrix = self._numbers(entries, "_r", [4]), np.diag([0.0, 0, 0, 1])
        columns = [code & 3, code >> 2 & 3, 3 - (code & 3) - (code >> 2 & 3)]
        if sorted(columns) != [0, 1, 2]:
            raise self.refuse(f"{code} is not a rotation")
        matrix[range(3), columns] = [-1 if code >> bit & 1 else 1 for bit in (4, 5, 6)]
        matrix[:3, 3] = self._numbers(entries, "_t", [0, 0, 0])
        return matrix

    def _link(self) -> Node:
        """Returns the linked graph's root. It refuses cycles and growth before a revisit."""
        root = 0 if 0 in self.transforms else min(self.transforms)
        stored = set(self.transforms)
        # Some programs put a shape or a group straight into a group.
        for index in {child for group in self.groups.values() for child in group} - stored:
            self.transforms[index] = Node("", Keys((0,)), np.eye(4)[None]), index
        uses, depths = dict[int, int](), dict[int, int]()
        pending, open_nodes, links = [(root, False)], set[int](), 0
        while pending:
            index, is_ready = pending.pop()
            node, child = self.transforms[index]
            below = self.groups.get(child, [child] if child in stored else [])
            if is_ready:
                open_nodes.remove(index)
                node.children = [self.transforms[other][0] for other in below]
                uses[index] = 1 + sum(uses[other] for other in below)
                depths[index] = 1 + max((depths[other] for other in below), default=0)
                if depths[index] > DEPTH_LIMIT:
                    raise self.refuse(f"its groups are nested over {DEPTH_LIMIT} deep")
            elif index in open_nodes:
                raise self.refuse(f"its scene graph has a cycle at node {index}")
            elif index not in uses:
                open_nodes.add(index)
                pending += [(index, True), *((other, False) for other in below)]
                links += len(below)
                node.shape = (
                    self._checked_shape(child) if not below and child not in self.groups else None
                )
            if max(uses.get(index, 0), links) > NODE_LIMIT:
                raise self.refuse(f"its instances multiply past the limit of {NODE_LIMIT:,}")
        return self.transforms[root][0]

    def _checked_shape(self, index: int) -> Shape | None:
        """The shape, or None if it is broken. Editors leave broken shapes in sound files."""
        shape = self.shapes.get(index)
        if index not in self.shapes:
            self._left_out.append(f"its scene graph lacks the node {index}")
        elif shape is None:
            self._left_out.append(f"shape {index} has no model")
        elif not 0 <= min(shape.models) <= max(shape.models) < len(self.models):
            self._left_out.append(f"shape {index} names a model that it does not have")
        else:
            self._has_models = True
            return shape
        return None

    def _old_scene(self) -> Node:
        """A scene with each model as a frame. All get one size, so their corners stay together."""
        size = np.max([model.size for model in self.models], axis=0)
        self.models = [VoxModel(size, model.records) for model in self.models]
        frames, matrix = tuple(range(len(self.models))), np.eye(4)
        matrix[:3, 3] = size // 2 + (0 if self.corner is None else self.corner)
        self.frame_count = len(frames)
        return Node("", Keys((0,)), matrix[None], shape=Shape(Keys(frames), frames))


_HANDLERS = {
    b"SIZE": _Reader._size,
    b"XYZI": _Reader._voxels,
    b"RGBA": _Reader._colors,
    b"MATL": _Reader._material,
    b"MATT": _Reader._old_material,
    b"LAYR": _Reader._layer,
    b"nTRN": _Reader._transform,
    b"nGRP": _Reader._group,
    b"nSHP": _Reader._shape,
}
