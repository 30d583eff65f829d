"""A scene and what is in it: bodies, voxel objects, volumes and lamps. Colours are scene-linear."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Literal

import numpy as np

from ..base.fingerprint import fingerprint
from ..base.geometry import determinants, enclosing_box, transformed_boxes
from ..worlds.source import BrickSource
from .expression import Expression, Texture, constant
from .field import Field
from .material import Material, Medium
from .mesh import Mesh
from .rays import ALL_RAYS, CAMERA
from .rig import Carrier, Skin
from .style import AS_THE_SCENE, Shape, Shatter, VoxelStyle

UNSIZED = 2.0**-10
"""The edge of free voxels that are still to get the scene's voxel size."""
_SMALL = 256
_EXACT_COPIES = 16  # Beyond this many, the boxes of the copies say as much as their vertices.


@dataclass(frozen=True)
class Compositing:
    """What compositing and light linking know of an object."""

    name: str = ""
    asset_name: str = ""
    """The name of the object's topmost parent."""
    materials: tuple[tuple[str, int], ...] = (("", 0),)
    """The name and the pass index of each slot's material. Slots past the end use the last."""
    is_holdout: bool = False
    light_set: int = 0
    """One of `rays.LIGHT_SETS`, if the object's emission is kept from some objects."""
    unlit_by: int = 0
    """The light sets that do not light the object."""


@dataclass(frozen=True, eq=False)
class Blur:
    """What motion blur follows of an object."""

    follows_transform: bool = True
    follows_deformation: bool = True
    segments: int = 2
    """How often it is to be read after the shutter opens."""
    velocities: np.ndarray | None = None
    """(vertices, 3) in object space, over half the time that the shutter is open."""


class _Copies(ABC):
    """Copies with a matrix and properties each, of which some cannot be shown."""

    matrices: np.ndarray
    properties: Mapping[str, np.ndarray]
    ids: np.ndarray | None
    trail: np.ndarray | None

    @cached_property
    @abstractmethod
    def shown_copies(self) -> np.ndarray | slice: ...

    @cached_property
    def shown_matrices(self) -> np.ndarray:
        return self.matrices[self.shown_copies]

    @cached_property
    def shown_properties(self) -> dict[str, np.ndarray]:
        return {name: values[self.shown_copies] for name, values in self.properties.items()}

    @property
    def copy_ids(self) -> np.ndarray:
        """(copies,) int64 that name the copies from frame to frame."""
        return np.arange(len(self.matrices), dtype=np.int64) if self.ids is None else self.ids

    @property
    def shown_poses(self) -> np.ndarray:
        """(shown copies, keys, 4, 4), with one key if nothing moves while the shutter is open."""
        return self.shown_matrices[:, None] if self.trail is None else self.trail[self.shown_copies]


@dataclass(frozen=True, eq=False)
class Body(_Copies):
    """An object, or all instances that one object makes of one mesh."""

    key: Hashable
    """The same for this body on every frame."""
    name: str
    mesh: Mesh
    materials: tuple[Material, ...]
    """One for each slot. Slots past the end use the last."""
    matrices: np.ndarray
    """(copies, 4, 4) float64, from object to world space."""
    solid: bool = False
    own_grid: bool = False
    may_attach: bool = True
    """Whether the body may get its own grid because it moves."""
    moves: bool = False
    """Whether it is known to move at some time, as a whole or by its bones."""
    motion: Literal["auto", "static", "dynamic"] = "auto"
    is_animated: bool = False
    """A hint that saves rebuilding the static tree when the body first moves."""
    object_index: int = 0
    owners: frozenset[int] = frozenset()
    """The objects that the body comes from, for choosing a selection."""
    visibility: int = ALL_RAYS
    properties: Mapping[str, np.ndarray] = field(default_factory=dict)
    """(copies, channels) float32 for each name that its materials read."""
    compositing: Compositing = Compositing()
    style: VoxelStyle = AS_THE_SCENE
    ids: np.ndarray | None = None
    """(copies,) int64; None if the copies keep their order."""
    trail: np.ndarray | None = None
    """(copies, keys, 4, 4): an odd number of matrices, evenly spaced while the shutter is open."""
    carrier: Carrier | None = None
    skin: Skin | None = None
    cube_edge: float = 0
    """In object space, if the mesh stands for voxels, which it is to get back."""
    blur: Blur = Blur()
    shatter: Shatter | None = None

    @property
    def is_small(self) -> bool:
        """Whether measuring the body costs less than finding an equal, measured one."""
        triangles, vertices = len(self.mesh.triangles), len(self.mesh.vertices)
        return len(self.matrices) == 1 and 0 < triangles <= _SMALL and vertices <= _SMALL

    @property
    def slot_materials(self) -> tuple[Material, ...]:
        """Exactly one for each slot of the mesh."""
        materials, count = self.materials, self.mesh.slot_count
        return materials[:count] + materials[-1:] * (count - len(materials))

    @cached_property
    def shown_copies(self) -> np.ndarray | slice:
        """A mask of the copies that are finite and not of scale 0, which is a way to hide one."""
        linear = self.matrices[:, :3, :3]
        return np.isfinite(self.matrices).all(axis=(1, 2)) & linear.any(axis=(1, 2))

    def with_copies(self, is_kept: np.ndarray) -> "Body":
        """Returns the body with only some copies. `is_kept` has an entry for each shown copy."""
        if is_kept.all():
            return self
        properties = {name: values[is_kept] for name, values in self.shown_properties.items()}
        rows = np.arange(len(self.matrices), dtype=np.int64)[self.shown_copies][is_kept]
        return replace(
            self,
            matrices=self.matrices[rows],
            properties=properties,
            ids=self.copy_ids[rows],
            trail=None if self.trail is None else self.trail[rows],
        )

    @cached_property
    def bounds(self) -> np.ndarray | None:
        """(2, 3) in world space; None if there is nothing to voxelize."""
        points, matrices = self.mesh.used_points, self.shown_matrices
        if not points.size or not len(matrices):
            return None
        if len(matrices) > _EXACT_COPIES:
            local = np.array([points.min(axis=1), points.max(axis=1)])
            return enclosing_box(transformed_boxes(local, matrices))
        # Not `@`: that would wake NumPy's own threads, which then spin beside ours.
        placed = [np.einsum("ij,jn->in", m[:3, :3], points) + m[:3, 3:] for m in matrices]
        return enclosing_box(np.array([[p.min(axis=1), p.max(axis=1)] for p in placed]))

    @cached_property
    def content_key(self) -> bytes:
        """A key that is equal for bodies that differ only in where they stand."""
        materials = [material.digest for material in self.materials]
        style = b"" if self.style is AS_THE_SCENE else repr(self.style).encode()
        return b"".join((self.mesh.digest, *materials, bytes([self.solid]), style))

    @cached_property
    def digest(self) -> bytes:
        options = (
            self.key,
            self.name,
            self.own_grid,
            self.may_attach,
            self.moves,
            self.motion,
            self.is_animated,
            self.shatter,
        )
        skin, carrier = self.skin, self.carrier
        rig = skin and (skin.bones, skin.trail), carrier and (carrier.key, carrier.to_carrier)
        labels = self.object_index, sorted(self.owners), self.visibility, self.compositing
        arrays = (
            self.matrices,
            self.ids,
            self.trail,
            rig,
            self.cube_edge,
            *sorted(self.properties.items()),
        )
        return fingerprint(self.content_key, repr((options, labels)), *arrays)


def measure_together(bodies: Sequence[Body]) -> None:
    """Gives the small bodies their `bounds` at once, which is far quicker than one by one."""
    small = [body for body in bodies if "bounds" not in vars(body) and body.is_small]
    if len(small) > 1:
        counts = np.array([(len(b.mesh.vertices), b.mesh.triangles.size) for b in small], np.int64)
        firsts = np.cumsum(counts[:, 0]) - counts[:, 0]
        corners = np.concatenate([body.mesh.triangles for body in small]).ravel()
        matrices = np.repeat(
            np.concatenate([b.matrices for b in small])[:, :3], counts[:, 0], axis=0
        )
        vertices = np.concatenate([body.mesh.vertices for body in small])
        with np.errstate(invalid="ignore"):
            points = np.einsum("nij,nj->ni", matrices[:, :, :3], vertices) + matrices[:, :, 3]
        is_used = np.zeros(len(points), bool)
        is_used[corners + np.repeat(firsts, counts[:, 1])] = True
        points[~(is_used & np.isfinite(vertices).all(axis=1))] = np.nan
        boxes = np.stack(
            [np.fmin.reduceat(points, firsts), np.fmax.reduceat(points, firsts)], axis=1
        )
        # What is hidden, broken or a single point is left to the general way.
        are_plain = np.isfinite(boxes).all(axis=(1, 2)) & (boxes[:, 0] < boxes[:, 1]).any(axis=1)
        for body, box, is_plain in zip(small, boxes, are_plain.tolist(), strict=True):
            if is_plain:
                vars(body).update(
                    bounds=box, shown_copies=slice(None), shown_matrices=body.matrices
                )


@dataclass(frozen=True, eq=False)
class VoxelObject(_Copies):
    """A world of its own, and all places where one object shows it."""

    key: Hashable
    """The same for this world through all its edits."""
    name: str
    world: BrickSource
    matrices: np.ndarray
    """(copies, 4, 4), from the space of the world's grid. Points have float32, to save memory."""
    object_index: int = 0
    owners: frozenset[int] = frozenset()
    """The objects that the world comes from, for choosing a selection."""
    visibility: int = ALL_RAYS
    materials: tuple[Material, ...] = ()
    """The shaders of the world's last material records. They run at each hit, and read no mesh."""
    properties: Mapping[str, np.ndarray] = field(default_factory=dict)
    """(copies, channels) float32 for each name that the materials read."""
    compositing: Compositing = Compositing()
    shape: Shape | None = None
    """The shape of its voxels; None for the scene's."""
    ids: np.ndarray | None = None
    trail: np.ndarray | None = None
    """As a body's."""
    blur: Blur = Blur()
    shatter: Shatter | None = None
    colors: np.ndarray | None = None
    """(copies,) uint32 sRGB in place of the world's. Free voxels are such copies of one voxel."""
    is_unsized: bool = False

    @cached_property
    def shown_copies(self) -> np.ndarray | slice:
        """The copies that a ray can be transformed into. An empty world has none."""
        is_shown = _is_invertible(self.matrices) & (self.world.bounds is not None)
        return slice(None) if is_shown.all() else is_shown  # A slice copies nothing.

    @cached_property
    def bounds(self) -> np.ndarray | None:
        """(2, 3) in world space."""
        if self.world.bounds is None or not len(self.shown_matrices):
            return None
        to_world = self.shown_matrices @ self.world.grid.to_world
        return enclosing_box(transformed_boxes(self.world.bounds, to_world))

    @cached_property
    def digest(self) -> bytes:
        return fingerprint(
            self.key,
            self.world.digest,
            self.matrices,
            self.trail,
            self.object_index,
            self.visibility,
            self.colors,
            repr((self.compositing, self.shape, self.shatter, self.is_unsized)),
            sorted(self.properties.items()),
        )


@dataclass(frozen=True, eq=False)
class PointCloud:
    """Points that no render shows. When converted, each point fills the cell that it lies in."""

    name: str
    points: np.ndarray
    """(n, 3) finite, in world space."""
    colors: np.ndarray | None
    """(n, 3) uint8 sRGB."""
    owners: frozenset[int] = frozenset()

    @cached_property
    def bounds(self) -> np.ndarray | None:
        return enclosing_box(np.stack([self.points] * 2, axis=1)) if len(self.points) else None


@dataclass(frozen=True, eq=False)
class Volume:
    name: str
    field: Field
    medium: Medium
    matrices: np.ndarray
    """(copies, 4, 4) float64, from object to world space."""
    is_smooth: bool = True
    is_in_object_space: bool = False
    """Whether density is per unit of object space, so that scaling keeps the volume as opaque."""
    owners: frozenset[int] = frozenset()
    properties: Mapping[str, np.ndarray] | None = None
    """(1, channels) for each name that its medium reads. All copies have the same."""
    visibility: int = ALL_RAYS

    @cached_property
    def shown_matrices(self) -> np.ndarray:
        return self.matrices[_is_invertible(self.matrices)]

    @cached_property
    def content_key(self) -> bytes:
        """A key that is equal for volumes that can share a tree."""
        is_placed = any(
            part.operation in ("to_world", "world_matrix") for part in self.medium.parts
        )
        place = self.shown_matrices[:1] if is_placed else None
        return fingerprint(
            self.field.digest,
            self.medium.digest,
            self.is_smooth,
            place,
            sorted((self.properties or {}).items()),
        )

    @cached_property
    def digest(self) -> bytes:
        options = self.is_in_object_space, self.visibility
        return fingerprint(self.name, self.content_key, self.matrices, options)


def _is_invertible(matrices: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        has_volume = np.abs(determinants(matrices[:, :3, :3])) > 1e-24
    return np.asarray(np.isfinite(matrices).all(axis=(1, 2)) & has_volume)


@dataclass(frozen=True, eq=False)
class Lamp:
    """A light source, which shines along its local -Z."""

    kind: Literal["point", "spot", "area", "sun"]
    to_world: np.ndarray
    """(4, 4)."""
    strength: tuple[float, ...]
    """RGB: watts as Cycles counts them, or a sun's irradiance."""
    radius: float = 0.0
    """A point or spot has this radius, and for a sun it is half the angular diameter."""
    soft_falloff: bool = True
    cone_angle: float = np.pi
    """The full opening of a spot, or the spread of an area lamp."""
    blend: float = 0.0
    size: tuple[float, float] = (0.0, 0.0)
    """An area lamp has these sides in its local space."""
    is_round: bool = False
    casts_shadow: bool = True
    visibility: int = ALL_RAYS & ~CAMERA
    """Ray types, the bits of the lamp's sets, and `rays.CATCHER` if it is no shadow catcher."""

    @cached_property
    def digest(self) -> bytes:
        return fingerprint(*(getattr(self, f.name) for f in fields(self)))


@dataclass(frozen=True, eq=False)
class Scene:
    bodies: tuple[Body, ...] = ()
    lamps: tuple[Lamp, ...] = ()
    sky: Expression = field(default_factory=lambda: constant(0.0))
    """Radiance, as a function of the direction."""
    voxel_objects: tuple[VoxelObject, ...] = ()
    volumes: tuple[Volume, ...] = ()
    palette_image: Texture | None = None
    point_clouds: tuple[PointCloud, ...] = ()
    sky_visibility: int = ALL_RAYS
    fog: Medium | None = None
    """A constant medium that fills all space."""

    @property
    def surfaces(self) -> list[Body | VoxelObject]:
        return [*self.bodies, *self.voxel_objects]
