"""Follows links through a node tree: groups, reroutes, muted nodes and implicit conversions."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from vox_backend.base.errors import VoxlumeError
from vox_backend.description.expression import NORMAL, Expression, constant, is_all
from vox_backend.description.material import Material
from vox_backend.shading.compose import apply, math, spread
from vox_backend.shading.mixing import NO_SURFACE

from ..blender.versions import INLINES_NODE_GROUPS
from .color_space import luminance_weights
from .images import Images

DEPTH_LIMIT = 120
"""A chain has at most this many nodes. Each costs a few of Python's 1000 stack frames."""
NODE_LIMIT = 20_000
"""The most nodes in a tree, with every group counted once for each use."""
_MEAN = constant(1 / 3, 1 / 3, 1 / 3)
_TRIPLES = ("RGBA", "VECTOR")

Translator = Callable[["Node"], Any]
TRANSLATORS: dict[str, Translator] = {}


def translates(*node_types: str) -> Callable[[Translator], Translator]:
    """Registers a function that gives the value of a node's `output`."""

    def register(function: Translator) -> Translator:
        TRANSLATORS.update({f"ShaderNode{name}": function for name in node_types})
        return function

    return register


@dataclass
class Translation:
    """Holds the state of reading one material, world or light."""

    kind: str
    """The owner's type: "Material", "World" or "Light"."""
    name: str
    images: Images
    pass_index: int = 0
    warnings: list[str] = field(default_factory=list)
    is_approximate: bool = False
    occlusion_distance: Expression | None = None
    depth: int = 0
    node_count: int = 0

    @property
    def is_surface(self) -> bool:
        return self.kind == "Material"

    def warn(self, message: str) -> None:
        self.warnings.append(f'{self.kind} "{self.name}": {message}')


class Scope:
    """One use of a node tree. `caller` is the group node that uses it."""

    def __init__(self, translation: Translation, b_tree: Any, caller: "Node | None" = None) -> None:
        self.translation, self._caller = translation, caller
        self._links = {link.to_socket: link for link in b_tree.links if not link.is_muted}
        self._values: dict[Any, Any] = {}
        self._groups: dict[Any, Scope] = {}
        self._open: set[Any] = set()

    def is_linked(self, b_input: Any) -> bool:
        link = self._links.get(b_input)
        if link is None or not link.from_socket.enabled:
            return False
        # Cycles drops a link from a shader to anything else, which leaves the socket's own value.
        return bool(link.from_socket.type != "SHADER" or b_input.type == "SHADER")

    def read(self, b_input: Any, as_type: str | None = None) -> Any:
        """The value of an input socket: a `Material` for a shader, otherwise an `Expression`."""
        if self.is_linked(b_input):
            b_output = self._links[b_input].from_socket
            value = _convert(self._evaluate(b_output), b_output.type, b_input.type)
        else:
            value = default_of(b_input)
        return _convert(value, b_input.type, as_type or b_input.type)

    def _evaluate(self, b_output: Any) -> Any:
        if b_output in self._values:
            return self._values[b_output]
        translation, b_node = self.translation, b_output.node
        if b_node in self._open and b_node.type != "GROUP_INPUT":
            raise VoxlumeError(f'node "{b_node.name}" is part of a cycle')
        translation.depth += 1
        translation.node_count += 1
        if translation.depth > DEPTH_LIMIT or translation.node_count > NODE_LIMIT:
            raise VoxlumeError(
                f'at node "{b_node.name}" it passes the limit of {DEPTH_LIMIT} nodes in a chain '
                f"or {NODE_LIMIT:,} in all"
            )
        self._open.add(b_node)
        value = self._values[b_output] = self._translate(Node(self, b_node, b_output))
        self._open.discard(b_node)
        translation.depth -= 1
        return value

    def _translate(self, node: "Node") -> Any:
        b_node, b_output = node.b_node, node.b_output
        if b_node.type == "REROUTE":
            return self.read(b_node.inputs[0], b_output.type)
        if b_node.mute:
            through = (link for link in b_node.internal_links if link.to_socket == b_output)
            link = next(through, None)
            return self.read(link.from_socket, b_output.type) if link else _zero(b_output.type)
        if b_node.type == "GROUP_INPUT" and self._caller:
            return self._caller.scope.read(_matching(self._caller.b_node.inputs, b_output))
        if b_node.type == "GROUP" and b_node.node_tree:
            if b_node not in self._groups:
                self._groups[b_node] = Scope(self.translation, b_node.node_tree, node)
            for b_inner in b_node.node_tree.nodes:
                if b_inner.type == "GROUP_OUTPUT" and b_inner.is_active_output:
                    return self._groups[b_node].read(_matching(b_inner.inputs, b_output))
            return _zero(b_output.type)
        try:
            return TRANSLATORS.get(b_node.bl_idname, Node.fall_back)(node)
        except KeyError as error:  # A newer Blender may have added a mode or an output.
            if not node.has_names(error.args[0]):
                raise
            return node.fall_back()


@dataclass(frozen=True)
class Node:
    """A node, and the output to evaluate."""

    scope: Scope
    b_node: Any
    b_output: Any
    _asked: set[str | int] = field(default_factory=set)

    @property
    def output(self) -> str:
        """The output's identifier, which unlike its name is the same in all versions of Blender."""
        return str(self.b_output.identifier)

    @property
    def output_index(self) -> int:
        return list(self.b_node.outputs).index(self.b_output)

    @property
    def label(self) -> str:
        return str(self.b_node.label or self.b_node.name)

    @cached_property
    def input_names(self) -> dict[str, Any]:
        return {b_input.identifier: b_input for b_input in self.b_node.inputs}

    def has_names(self, key: object) -> bool:
        """Whether a key, or a part of a tuple key, names one of the node's modes or its output."""
        b_modes = (b for b in self.b_node.bl_rna.properties if b.type == "ENUM")
        names = [
            self.output,
            self.b_output.name,
            *(getattr(self.b_node, b.identifier) for b in b_modes),
        ]
        return any(part in names for part in (key if isinstance(key, tuple) else (key,)))

    def socket(self, key: str | int) -> Any:
        self._asked.add(key)
        if isinstance(key, int):
            return self.b_node.inputs[key]
        return self.input_names.get(key) or self.b_node.inputs.get(key)

    def list_unread(self, *minor: str) -> None:
        """Warns of each nonzero input that was never read, including those of a newer Blender."""
        for name in sorted(self.input_names.keys() - self._asked - set(minor)):
            if self.input_names[name].enabled and not is_all(self[name], 0):
                self.approximate(f'input "{name}"')

    def __getitem__(self, key: str | int) -> Any:
        return self.scope.read(self.socket(key))

    def linked(self, key: str) -> Any | None:
        b_input = self.socket(key)
        return self[key] if b_input and self.scope.is_linked(b_input) else None

    def approximate(self, what: str = "") -> None:
        self.scope.translation.is_approximate = True
        subject = f"{what} of node" if what else "node"
        self.scope.translation.warn(f'{subject} "{self.label}" is not supported')

    def fall_back(self) -> Any:
        """Warns of an unsupported node, and returns a substitute for its output.

        A texture is mid grey and a shader diffuse. Other nodes pass on an input of the same type.
        """
        self.approximate()
        kind = self.b_output.type
        if self.b_node.bl_idname.startswith("ShaderNodeTex"):
            return _convert(constant(0.5), "VALUE", kind)
        alike = [s for s in self.b_node.inputs if s.enabled and s.type == kind]
        if b_input := next(filter(self.scope.is_linked, alike), next(iter(alike), None)):
            is_normal = b_input.identifier == "Normal" and not self.scope.is_linked(b_input)
            return NORMAL if is_normal else self.scope.read(b_input)
        if kind == "SHADER":
            b_color = self.socket("Color") or self.socket("Base Color")
            return Material.of(color=self.scope.read(b_color)) if b_color else Material()
        return _convert(constant(0.5), "VALUE", kind)


def _matching(b_sockets: Any, b_socket: Any) -> Any:
    return next(b_other for b_other in b_sockets if b_other.identifier == b_socket.identifier)


def default_of(b_socket: Any) -> Any:
    value = getattr(b_socket, "default_value", None)
    if b_socket.type in _TRIPLES and value is not None:
        return constant(*(*value, 0)[:3])
    return constant(value) if isinstance(value, int | float) else _zero(b_socket.type)


def _zero(socket_type: str) -> Expression | Material:
    return NO_SURFACE if socket_type == "SHADER" else _convert(constant(0), "VALUE", socket_type)


def _convert(value: Any, source: str, target: str) -> Any:
    """Converts a value between two socket types, as a link does."""
    if source == target:
        return value
    if source == "SHADER":
        return _zero(target)
    if target == "SHADER":
        return Material(bsdfs=(), emission=_convert(value, source, "RGBA"))
    if target in _TRIPLES:
        return value if source in _TRIPLES else spread(value)
    if source in _TRIPLES:
        value = apply("dot", value, luminance_weights() if source == "RGBA" else _MEAN)
    if target == "BOOLEAN" and INLINES_NODE_GROUPS:
        return math("GREATER_THAN", value, 0)
    # Once groups are inlined, only a constant still passes through an integer.
    if target in ("INT", "BOOLEAN") and (value.value or not INLINES_NODE_GROUPS):
        return math("TRUNC", value)
    return value
