"""What one body needs voxelized on one grid, named by its content."""

import zlib
from collections.abc import Sequence
from dataclasses import replace
from enum import IntEnum
from functools import cached_property
from weakref import WeakValueDictionary

import numpy as np

from ..base.fingerprint import fingerprint
from ..base.geometry import cofactors
from ..description.expression import ONE
from ..description.material import Material
from ..description.scene import Body
from ..description.settings import VoxelSettings
from ..kernels.source import constant
from ..motion.joints import Joints
from ..shading.surface_shader import SurfaceShader, compile_material
from ..voxelizer.girth import find_girths, with_thin_coverage
from ..voxelizer.placed_mesh import SHEET, MeshBatch, PlacedMesh
from ..voxelizer.uploaded_mesh import Girths
from ..voxels.grid import Grid
from .reveal import RevealRule

_FLATNESS = 0.6
_UNMEASURED = Girths()


class Kind(IntEnum):
    """A kind of triangle. Each is voxelized by itself, and priority then decides a shared cell.

    Otherwise a cut-out's holes would take cells from what lies beside it, and a wall would take
    those of a small lamp on it.
    """

    OPAQUE = 0
    GLOWING = 1
    CUT_OUT = 2
    SPARSE = 3
    GLASS = 4
    INVISIBLE = 5


def kind_of(shader: SurfaceShader) -> Kind:
    if shader.is_invisible:
        return Kind.INVISIBLE
    if shader.is_glass or shader.has_holes:
        return Kind.GLASS if shader.is_glass else Kind.CUT_OUT
    return Kind.GLOWING if shader.emits else Kind.OPAQUE


def _with_sheets(body: Body) -> tuple[Material, ...]:
    """The body's materials, where glass that faces about one way, like water, becomes a sheet."""
    materials, mesh = list(body.slot_materials), body.mesh
    for slot, material in enumerate(materials):
        if material.has_glass and not body.solid:
            normals = (
                mesh.face_normals if mesh.slots is None else mesh.face_normals[mesh.slots == slot]
            )
            normals = np.nan_to_num(normals.astype(float), posinf=0, neginf=0)
            if (
                np.linalg.norm(normals.sum(axis=0))
                > _FLATNESS * np.linalg.norm(normals, axis=1).sum()
            ):
                materials[slot] = replace(material, is_sheet=ONE)
    return tuple(materials)


class _Shading:
    """What a task needs to know of the materials in its slots. Many tasks share one."""

    def __init__(self, materials: Sequence[Material], is_instanced: bool) -> None:
        self.shaders = [compile_material(m, is_instanced=is_instanced) for m in materials]
        self.kinds = [kind_of(shader) for shader in self.shaders]
        self.is_mixed = len(set(self.kinds)) > 1
        self.emits = any(shader.emits for shader in self.shaders)
        self.has_programs = any(shader.voxel_program for shader in self.shaders)
        pairs = zip(self.kinds, materials, strict=True)
        is_glass = [kind == Kind.GLASS and material.is_sheet is not ONE for kind, material in pairs]
        self.has_glass, self.is_all_glass = any(is_glass), all(is_glass)
        self.key = bytes(self.kinds) + bytes(shader.emits for shader in self.shaders)
        """A key that is equal for shadings that rasterize alike."""


_shadings: WeakValueDictionary[tuple[tuple[Material, ...], bool], _Shading] = WeakValueDictionary()


def _shading_of(materials: tuple[Material, ...], is_instanced: bool) -> _Shading:
    if (shading := _shadings.get((materials, is_instanced))) is None:
        shading = _shadings[materials, is_instanced] = _Shading(materials, is_instanced)
    return shading


class VoxelizeTask:
    def __init__(
        self,
        body: Body,
        placed: PlacedMesh,
        rules: bytes,
        *,
        is_attached: bool = False,
        is_instanced: bool = False,
        joints: Joints | None = None,
        girths: Girths = _UNMEASURED,
        level: int = 0,
        finds_sheets: bool = True,
        new_copies: np.ndarray | None = None,
        shape: int = 0,
        reveal: RevealRule | None = None,
    ) -> None:
        """`rules` names all else that decides which cells are filled, the grid included.

        An attached task is on a grid of its own. If it is also instanced, several objects may share
        its voxels, which thus name none. `new_copies` is
        (copies,) bool: those that no finer level shows a piece of. None stands for all. With a
        `shape`, each voxel is a solid of its own: none is sparse, and glass is neither a sheet nor
        filled.
        """
        self.body, self.is_instanced = body, is_instanced
        self.is_attached, self.joints = is_attached, joints
        self.level, self.new_copies, self.shape, self.reveal = level, new_copies, shape, reveal
        self._densities = None if shape else girths.densities
        materials = _with_sheets(body) if finds_sheets and not shape else body.slot_materials
        self._shading = shading = _shading_of(materials, is_instanced)
        self.shaders, self.has_programs = shading.shaders, shading.has_programs
        self.emits, self.has_glass = shading.emits, shading.has_glass
        self.properties = {} if is_instanced or not body.properties else body.shown_properties
        self.placed = placed = self._with_rules(placed, girths)
        # Rays cross glass voxel by voxel, so it is filled. A piece of a body has no inside.
        self.is_filled = placed.zone is None and (body.solid or (self.has_glass and not shape))
        self.is_filled_glass = self.is_filled and shading.is_all_glass and not shape

        form = b"%b%b%b%d%d" % (body.mesh.digest, rules, shading.key, body.solid, shape > 0)
        self.coverage_key = fingerprint(form.hex(), placed.matrices)
        """A key that is equal for tasks that rasterize alike."""
        identity = () if is_instanced else (body.name, *self.properties, *self.properties.values())
        shown = (reveal.frame, reveal.threshold) if reveal else ()
        bones = [joints.digest] if joints else []
        self.voxel_key = fingerprint(
            (self.coverage_key + body.content_key).hex(), *identity, *shown, *bones
        )
        """A key that is equal for tasks that give equal voxels."""

    def _with_rules(self, placed: PlacedMesh, girths: Girths) -> PlacedMesh:
        # Two levels' solids could miss each other where they meet.
        rules, traits = (with_thin_coverage(girths) if placed.zone else girths).rules, girths.traits
        if rules is None or traits is None:
            return placed if girths.insets is None else replace(placed, insets=girths.insets)
        if self._shading.is_mixed:
            # Each kind is voxelized by itself, and so would not find the far side of a thin wall.
            rules = np.where(traits, rules, np.minimum(rules, np.uint8(SHEET)))
        if Kind.GLASS in self._shading.kinds:
            # Rays find their way through a thin wall of glass by the faces that its voxels share.
            kinds = self._by_triangle(self._shading.kinds, np.arange(len(rules), dtype=np.int64))
            rules = rules * ((kinds != Kind.GLASS) | (traits & constant("SHELL_THICK") > 0))
        return placed.with_girths(girths.insets, rules)

    @property
    def has_clear_voxels(self) -> bool:
        return any(kind >= Kind.CUT_OUT for _, kind in self.parts)

    @property
    def has_sparse_voxels(self) -> bool:
        return any(kind == Kind.SPARSE for _, kind in self.parts)

    @cached_property
    def parts(self) -> list[tuple[PlacedMesh, Kind]]:
        """Triangles that are voxelized together, in the order of their kinds."""
        placed, densities = self.placed, self._densities
        if densities is None and not self._shading.is_mixed:
            is_empty = self._shading.kinds[0] == Kind.INVISIBLE or not placed.triangle_count
            return [] if is_empty else [(placed, self._shading.kinds[0])]
        triangles, parts = placed.triangles, []
        kinds = self.kinds_of(triangles)
        for kind in map(Kind, np.unique(kinds[kinds != Kind.INVISIBLE]).tolist()):
            selection = triangles[kinds == kind]
            sparse = densities[selection] if densities is not None and kind == Kind.SPARSE else None
            parts.append((replace(placed, selection=selection, densities=sparse), kind))
        return parts

    def kinds_of(self, triangles: np.ndarray) -> np.ndarray:
        kinds = self._by_triangle(self._shading.kinds, triangles)
        if self._densities is not None:
            # Glass must be whole to refract, and an emissive wire must look lit.
            may_thin = (kinds <= Kind.CUT_OUT) & ~self.glows_at(triangles)
            kinds[may_thin & (self._densities[triangles] > 0)] = Kind.SPARSE
        return kinds

    def glows_at(self, triangles: np.ndarray) -> np.ndarray:
        return self._by_triangle([shader.emits for shader in self.shaders], triangles) > 0

    def is_translucent_at(self, triangles: np.ndarray) -> np.ndarray:
        materials = self.body.slot_materials
        return self._by_triangle([m.translucency > 0 for m in materials], triangles) > 0

    def _by_triangle(self, by_slot: Sequence[int], triangles: np.ndarray) -> np.ndarray:
        slots = self.body.mesh.slots
        triangle_slots = np.zeros(len(triangles), np.int8) if slots is None else slots[triangles]
        return np.asarray(np.array(by_slot, np.int8)[triangle_slots])


def priorities(batch: MeshBatch, names: Sequence[str]) -> list[int]:
    """Each part's 29-bit priority. The smaller body wins a cell, so that a rug shows on a floor.

    Of two that are about as large, the larger wins, as that is the one round the other.
    """
    stretch = np.linalg.norm(cofactors(batch.to_grid[batch.copy_starts[:-1], :, :3]), axis=1)
    # The odd offset keeps round sizes away from a step, where rounding could flicker.
    sizes = np.minimum(np.log2((stretch * batch.measures[:, :3]).sum(axis=1) + 1) + 0.37, 63)
    # Narrow things compete only where they cover most of a cell, and then they are what one sees.
    sizes *= [part.densities is None for part in batch.parts]
    return [
        (63 - int(size)) << 23
        | int(size % 1 * 32) << 18
        | zlib.crc32(name.encode(errors="replace")) >> 14
        for size, name in zip(sizes.tolist(), names, strict=True)
    ]


class Rules:
    """Fingerprints the settings and the grid together. Most bodies share one fingerprint."""

    def __init__(self, settings: VoxelSettings) -> None:
        self._options = (
            settings.thin,
            settings.keeps_proportions,
            settings.has_true_surface,
            settings.structure,
        )
        self._normal_error, self._by_grid = settings.normal_error, dict[Grid, bytes]()

    def of(self, placed: PlacedMesh) -> bytes:
        grid, zone = placed.grid, placed.zone
        if (rules := self._by_grid.get(grid)) is None:
            rules = self._by_grid[grid] = fingerprint(self._options, self._normal_error, grid)
        return fingerprint(rules, zone.kept, zone.holes) if zone else rules


def girths_of(parts: Sequence[PlacedMesh], settings: VoxelSettings) -> list[Girths]:
    if not settings.keeps_proportions:
        return [_UNMEASURED] * len(parts)
    found = find_girths(parts)
    return found if settings.has_true_surface else [Girths(girths.densities) for girths in found]


def shape_of(body: Body, settings: VoxelSettings) -> int:
    """The body's shape number. It is 0 where the camera sees triangles, as voxels only stand in."""
    return 0 if settings.shows_meshes else settings.shape_number(body.style.shape)
