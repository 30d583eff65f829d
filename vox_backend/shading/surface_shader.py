"""Compiles a material: its constants go into a material record, and the rest into two programs.

The voxel program runs once for each voxel. It gives the colour, the normal, and the record's
varying parameters. A material that a record cannot describe also has a hit program, which holds
only the instructions that depend on the hit. What they need of the voxel is kept beside the record.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakValueDictionary

import numpy as np

from ..base.srgb import to_srgb_bytes
from ..description.expression import (
    HIT_SOURCES,
    NORMAL,
    OBJECT_NORMAL,
    OBJECT_POSITION,
    VOXEL_COLOR,
    ZERO,
    Expression,
    is_all,
)
from ..description.material import SURFACE_PARAMETERS, Lobe, Material, Principled
from ..description.rays import CAMERA
from ..devices.base import new_records
from ..voxels.attributes import pack_colors
from .compose import multiply
from .hit_inputs import HIT_WORDS, source_word
from .layers import closures_of, exceeds_a_record
from .lowering import NORMAL_TO_WORLD, TO_WORLD, Inputs, Lowering
from .mixing import TYPICAL_COSINE, WHITE, averaged, is_matte
from .operations.vectors import normalize
from .program import Program, assemble, nodes_of
from .tilt import limited_normal, relief_axis, shadowed_color
from .values import (
    Node,
    Scalar,
    Stage,
    Value,
    clip,
    each,
    instruction,
    is_at_hit,
    join,
    lift,
    maximum,
    minimum,
    where,
)

INVISIBLE_ALPHA = 0.05
"""Below this alpha there is no voxel, and within this of 1 a voxel is opaque."""

_RECORD_BITS = 5  # Values that vary are rounded by up to 1.6%, so that voxels share records.
_INPUT_BITS, _COORDINATE_BITS = 6, 22
_SIZES = {OBJECT_POSITION: 3, OBJECT_NORMAL: 3, TO_WORLD: 12, NORMAL_TO_WORLD: 9}
_RANGES = SURFACE_PARAMETERS | {
    "weight": (0, 1e6),
    "color": (0, 1),
    "tint": (0, 1e6),
    "is_from_program": (0, 1),
    "distribution": (0, 2),
    "only_refracts": (0, 1),
    "subsurface": (0, 1),
    "rare": (-1e6, 1e6),
    "holdout": (0, 1),
    "specular_hue": (0, 20),
    "gloss_tint": (0, 1),
    "edge_dimming": (0, 1),
    "anisotropy": (-100, 100),
}
_ALL_PARAMETERS = list(Principled().parameters)
_BSDF_PARAMETERS = _ALL_PARAMETERS[: _ALL_PARAMETERS.index("anisotropy") + 1]
_VECTORS = "emission", "tint", "color", "specular_hue", "edge_dimming", "gloss_tint", "anisotropy"
_RARE_FLOATS = 34


@dataclass(frozen=True, eq=False)
class SurfaceShader:
    row: np.ndarray
    """(1,) `Material` record, with the parameters that are constant."""
    color: int
    """Packed sRGB, unless the voxel program gives it."""
    voxel_program: Program | None
    sources: tuple[Expression, ...]
    """What the voxel program reads, in the order of its views."""
    has_normal: bool
    record_fields: tuple[int, ...]
    """The record's word for each voxel program output after the normal. The rest are hit inputs."""
    hit_program: Program | None
    hit_input_count: int
    properties: tuple[tuple[Expression, int], ...]
    """The channels that the hit program reads of an instance."""
    is_glass: bool
    has_holes: bool
    emits: bool

    @property
    def record_output_count(self) -> int:
        return len(self.record_fields) + self.hit_input_count

    @cached_property
    def is_invisible(self) -> bool:
        return bool(self.row["alpha"][0] < INVISIBLE_ALPHA)


_compiled: WeakValueDictionary[tuple[bytes, bool], SurfaceShader] = WeakValueDictionary()


def compile_material(material: Material, *, is_instanced: bool = False) -> SurfaceShader:
    """Compiles a material. Instances share voxels, so their properties are read at the hit."""
    key = material.digest, is_instanced and bool(material.property_names)
    shader = _compiled[key] = _compiled.get(key) or _Compiler(material, key[1]).shader()
    return shader


def needs_hit_program(material: Material) -> bool:
    is_single = len(material.bsdfs) < 2 and all(map(_can_fold_weight, material.bsdfs))
    is_grey = is_all(material.tint, 1) or is_all(material.alpha, 1)
    has_more = any(map(exceeds_a_record, material.bsdfs)) or not all(
        is_all(part, 0) for part in (material.holdout, material.is_sheet)
    )
    return material.is_view_dependent or has_more or not (is_single and is_grey)


def _can_fold_weight(bsdf: Principled) -> bool:
    """Whether a BSDF can do without a weight, which records lack. A matte one can be darkened."""
    return is_all(bsdf.weight, 1) or (is_matte(bsdf) and max(bsdf.weight.value or (2,)) < 1)


class _Compiler:
    def __init__(self, material: Material, is_instanced: bool) -> None:
        self._material, self._is_instanced = material, is_instanced
        self._inputs = Inputs()
        self._sources: dict[bytes, Expression] = {}
        self._at_voxel = Lowering(self._read_at_voxel, has_footprint=True)
        self._at_hit = (
            Lowering(self._read_at_hit, has_footprint=True) if is_instanced else self._at_voxel
        )

    def _read_at_voxel(self, source: Expression, place: int) -> Value:
        if source in HIT_SOURCES:
            return Value(self._inputs(channel, Stage.HIT) for channel in HIT_WORDS[source])
        if source.operation == "grid":
            return lift(0)
        self._sources[source.digest] = source
        size = _SIZES.get(source) or len(source.parameters[1])
        place *= source.operation != "property" and source not in (TO_WORLD, NORMAL_TO_WORLD)
        value = Value(self._inputs((source.digest, channel, place)) for channel in range(size))
        return normalize(value) if source is OBJECT_NORMAL else value

    def _read_at_hit(self, source: Expression, place: int) -> Value:
        if source.operation != "property":
            return self._read_at_voxel(source, place)
        self._sources[source.digest] = source
        channels = range(len(source.parameters[1]))
        return Value(self._inputs((source.digest, channel), Stage.HIT) for channel in channels)

    def shader(self) -> SurfaceShader:
        material = self._material
        plain = self._averaged(TYPICAL_COSINE)
        values = plain.bsdfs[0].parameters | {"emission": plain.emission, "alpha": plain.alpha}
        parameters = {name: self._at_voxel(part) for name, part in values.items()}
        color, hit_program = parameters["color"], None
        hit_inputs: list[Scalar] = []
        properties: tuple[tuple[Expression, int], ...] = ()
        if self._is_instanced or needs_hit_program(material):
            main = self._main_color()
            color = self._at_voxel(main) if main else color
            hit_program, hit_inputs, properties = self._hit_program(main)
            parameters |= self._estimates(parameters)
        normal = join(0, 0, 0)
        if plain.normal:
            tilted, base = self._at_voxel(plain.normal).fit(3), self._at_voxel(NORMAL)
            normal = limited_normal(tilted, base)
            if material.shows_bumps:
                parameters["relief"] = relief_axis(base)
                diffuse_share = (1 - parameters["metallic"]) * (1 - parameters["transmission"])
                color = shadowed_color(color, clip(diffuse_share), tilted, base)

        record, varying = self._material_record(parameters)
        outputs = [*color.fit(3).channels, *normal.channels, *varying.values(), *hit_inputs]
        sources, voxel_program = self._voxel_program(outputs)
        constant_color = [0 if isinstance(part, Node) else part for part in color.fit(3).channels]
        return SurfaceShader(
            row=record,
            color=int(pack_colors(to_srgb_bytes(np.array(constant_color, float)))),
            voxel_program=voxel_program,
            sources=sources,
            has_normal=plain.normal is not None,
            record_fields=tuple(varying),
            hit_program=hit_program,
            hit_input_count=len(hit_inputs),
            properties=properties,
            is_glass=parameters["transmission"].channels != (0,),
            has_holes=bool(record["alpha"][0] < 1)
            or isinstance(parameters["alpha"].channels[0], Node),
            emits=any(part != 0 for part in parameters["emission"].channels),
        )

    def _averaged(self, cosine: float, ray_traits: int = CAMERA) -> Material:
        has_instance = not self._is_instanced
        return averaged(self._material, cosine, has_instance=has_instance, ray_traits=ray_traits)

    def _is_at_hit(self, expression: Expression) -> bool:
        return any(map(is_at_hit, self._at_hit(expression).channels))

    def _main_color(self) -> Expression | None:
        """Returns the colour that the voxel stores: a texture if there is one."""
        if VOXEL_COLOR in self._material.parts:  # Stored voxels have theirs already.
            return None
        colors = [bsdf.color for bsdf in self._material.bsdfs if not self._is_at_hit(bsdf.color)]
        return min(colors, key=lambda color: color.value is not None, default=None)

    def _hit_program(
        self, main_color: Expression | None
    ) -> tuple[Program, list[Scalar], tuple[tuple[Expression, int], ...]]:
        """Returns the hit program, and what it needs of the voxel, and of an instance."""
        outputs = self._hit_outputs(main_color)
        nodes = nodes_of(outputs, lambda node: node.stage < Stage.HIT)
        of_voxel = [node for node in nodes if node.stage < Stage.HIT]
        read = [node for node in nodes if node.stage == Stage.HIT and node.opcode == "INPUT"]
        of_object = [node for node in read if isinstance(node.data, tuple)]
        words = {node: node.data for node in read if node not in of_object}
        words |= {node: source_word("MATERIAL", index) for index, node in enumerate(of_voxel)}
        words |= {node: source_word("OBJECT", index) for index, node in enumerate(of_object)}
        fine = _coordinates_among(nodes)
        bits = [_COORDINATE_BITS if node in fine else _INPUT_BITS for node in of_voxel]
        return (
            assemble(words, outputs),
            [
                instruction("QUANTIZE", node, float(n))
                for node, n in zip(of_voxel, bits, strict=True)
            ],
            tuple((self._sources[node.data[0]], node.data[1]) for node in of_object),
        )

    def _hit_outputs(self, main_color: Expression | None) -> list[Scalar]:
        """The floats of `Shading`, after the number of the first."""
        material, digest = self._material, main_color and main_color.digest
        closures = closures_of(
            [
                replace(b, color=VOXEL_COLOR) if b.color.digest == digest else b
                for b in material.bsdfs
            ]
        )

        def floats(name: str, part: Expression) -> tuple[Scalar, ...]:
            value = self._at_hit(part)
            value = value if part is VOXEL_COLOR else clip(value, *_RANGES[name])
            size = len(value) if name == "rare" else 3 if name in _VECTORS else 1
            return value.fit(size).channels

        rare = [("rare", part) for part in closures.rare]
        rare += [
            ("holdout", material.holdout),
            ("rare", material.occlusion_distance),
            ("rare", material.is_sheet),
        ]
        outputs = [scalar for item in rare for scalar in floats(*item)]
        assert len(outputs) == _RARE_FLOATS
        first = next((index for index, scalar in enumerate(outputs) if scalar != 0), len(outputs))
        emission = multiply(WHITE, material.emission)
        named = [("emission", emission), ("alpha", material.alpha), ("tint", material.tint)]
        named += [(n, getattr(bsdf, n)) for bsdf in closures.bsdfs for n in _BSDF_PARAMETERS]
        if named[-1] == ("anisotropy", ZERO):  # The kernel starts it at zero.
            named.pop()
        named += [] if closures.bsdfs else [("weight", ZERO)]
        return [float(first), *outputs[first:], *(s for item in named for s in floats(*item))]

    def _estimates(self, parameters: dict[str, Value]) -> dict[str, Value]:
        """Estimates the record's parameters: clear wherever a hit could be, and as emissive."""
        material, estimates = self._material, {}
        if material.has_glass:
            estimates["transmission"] = maximum(parameters["transmission"], 0.01)
            estimates["metallic"] = minimum(parameters["metallic"], 0.9)
        is_translucent = any(is_all(bsdf.lobe, Lobe.TRANSLUCENT) for bsdf in material.bsdfs)
        if self._is_at_hit(material.alpha):
            estimates["alpha"] = lift(0.5)
        elif not is_all(material.tint, 1):
            estimates["alpha"] = where(self._at_voxel(material.alpha) < 1, 0.5, 1)
        if is_translucent:
            estimates["alpha"] = minimum(estimates.get("alpha", parameters["alpha"]), 0.9)
        if "alpha" in estimates and not is_all(material.alpha, 1):
            # Sampling would count the faces between such voxels, so only bounces find their light.
            estimates["emission"] = lift(0)
        elif material.is_view_dependent:
            estimates["emission"] = parameters["emission"]
            for view in ((0.1, CAMERA), (1, CAMERA), (TYPICAL_COSINE, 0)):
                emission = self._at_voxel(self._averaged(*view).emission)
                estimates["emission"] = maximum(estimates["emission"], emission)
        return estimates

    def _material_record(
        self, parameters: dict[str, Value]
    ) -> tuple[np.ndarray, dict[int, Scalar]]:
        """Returns a record of the constant parameters, and the varying ones by their word."""
        record, varying = new_records("Material", 1), dict[int, Scalar]()
        for name, limits in (SURFACE_PARAMETERS | {"relief": (0, 3)}).items():
            value = parameters.get(name, lift(0)).fit(record[name].size)
            rounded = where(value > 1e-3, each("QUANTIZE", value, _RECORD_BITS), 0)
            pairs = zip(value, rounded, strict=True)
            value = clip(
                join(*(b if isinstance(a.channels[0], Node) else a for a, b in pairs)), *limits
            )
            value = where(value > 1 - INVISIBLE_ALPHA, 1, value) if name == "alpha" else value
            first = (record.dtype.fields or {})[name][1] // 4
            for word, part in enumerate(value.channels, first):
                if isinstance(part, Node):
                    varying[word] = part
                record.view(np.float32)[word] = (
                    float(name == "alpha") if isinstance(part, Node) else part
                )
        return record, varying

    def _voxel_program(
        self, outputs: list[Scalar]
    ) -> tuple[tuple[Expression, ...], Program | None]:
        if not any(isinstance(output, Node) for output in outputs) and not self._material.normal:
            return (), None
        used = [node for node in nodes_of(outputs) if node.opcode == "INPUT"]
        views = {digest: view for view, digest in enumerate(dict.fromkeys(n.data[0] for n in used))}
        words = {node: views[node.data[0]] << 8 | node.data[1] << 2 | node.data[2] for node in used}
        program = assemble(dict(sorted(words.items(), key=lambda item: item[1])), outputs)
        return tuple(self._sources[digest] for digest in views), program


def _coordinates_among(nodes: list[Node]) -> set[Node]:
    """Returns the nodes that a texture at the hit depends on. A texture magnifies their errors."""
    positions = {node.operands[0] for node in nodes if node.opcode == "TABLE"}
    textures = [
        node
        for node in filter(is_at_hit, nodes)
        if node.opcode in ("IMAGE", "NOISE", "HASH", "FLOOR", "SIN")
        and node.operands[0] not in positions
    ]
    return set(nodes_of(textures, lambda node: node.stage < Stage.HIT))
