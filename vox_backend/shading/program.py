"""Assembles nodes into a program. kernels/shading/interpreter.h has the format."""

from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.errors import VoxlumeError
from ..base.fingerprint import fingerprint
from ..description.expression import Texture
from ..kernels.source import dtype_of, enum
from .textures import TextureCache
from .values import Node, Scalar

REGISTER_COUNT = 256
HEADER_WORDS = 2
"""The length of a program's header. A program's address is that of the word after the header."""
_REGISTER_BITS = 0xFFC00000


@dataclass(frozen=True, eq=False)
class Program:
    words: np.ndarray
    """(an even number,) uint32, with room for the images."""
    images: tuple[tuple[int, Texture], ...]
    """The images, each with the first word of its `MipPyramid`."""

    @cached_property
    def digest(self) -> bytes:
        return fingerprint(self.words, [texture.digest for _, texture in self.images])

    def linked(self, textures: TextureCache) -> np.ndarray:
        """The words, pointing to one device's images."""
        words, pyramids = self.words.copy(), textures.pyramids([t for _, t in self.images])
        for (first, _), pyramid in zip(self.images, pyramids, strict=True):
            words[first : first + len(pyramid)] = pyramid
        return words


def nodes_of(roots: Iterable[Scalar], ends: Callable[[Node], bool] = lambda _: False) -> list[Node]:
    """Returns the nodes that the roots need, each after its operands. `ends` stops the search."""
    visited: set[Node] = set()
    pending = list(roots)
    while pending:
        if isinstance(node := pending.pop(), Node) and node not in visited:
            visited.add(node)
            pending += () if ends(node) else node.operands
    return sorted(visited, key=lambda node: node.serial)


def assemble(inputs: Mapping[Node, int], outputs: Sequence[Scalar]) -> Program:
    """Builds a program. `inputs` maps the nodes that the caller loads, in order, to their words."""
    nodes = [node for node in nodes_of(outputs, inputs.__contains__) if node not in inputs]
    registers = _Registers(inputs, nodes, set(outputs))
    channels = {(n.operands[0], n.data): n for n in nodes if n.opcode == "CHANNEL"}
    code: list[int] = []
    data: dict[int, tuple[np.ndarray | Texture, list[int]]] = {}
    for node in nodes:
        if node.opcode == "CHANNEL":
            continue
        operands = [registers.word(operand) for operand in node.operands]
        results = [channels.get((node, c)) for c in range(4)] if node.opcode == "IMAGE" else [node]
        code += [enum("Opcode")[f"OP_{node.opcode}"], *registers.advance(node, results)]
        if node.data is not None:
            data.setdefault(id(node.data), (node.data, []))[1].append(len(code))
            code += [0, _float_word(len(node.data) - 1)] if node.opcode == "TABLE" else [0]
        code += operands

    words = [len(inputs), len(outputs), *inputs.values(), *map(registers.word, outputs)]
    first_instruction, images = len(words), []
    words += [*code, enum("Opcode")["OP_END"]]
    for item, uses in data.values():
        words += [0] * (len(words) % 2)
        for use in uses:
            words[first_instruction + use] = _float_word(len(words) - HEADER_WORDS)
        if isinstance(item, Texture):
            images.append((len(words), item))
            words += [0] * (dtype_of("MipPyramid").itemsize // 4)
        else:
            words += np.nan_to_num(item.astype(np.float32)).view(np.uint32).tolist()
    return Program(np.array(words + [0] * (len(words) % 2), np.uint32), tuple(images))


class _Registers:
    """Gives each node a register, and takes it back after the node's last use."""

    def __init__(self, inputs: Iterable[Node], nodes: Sequence[Node], kept: Container[Scalar]):
        self._numbers = {node: number for number, node in enumerate(inputs)}
        self._free = list(range(REGISTER_COUNT - 1, len(self._numbers) - 1, -1))
        self._last_users = {operand: node for node in nodes for operand in node.operands}
        self._kept = kept
        self._check_room(0)

    def word(self, scalar: Scalar) -> int:
        if isinstance(scalar, Node):
            return _REGISTER_BITS | self._numbers[scalar]
        return _float_word(scalar)

    def advance(self, node: Node, results: Sequence[Node | None]) -> list[int]:
        """Returns an instruction's target registers. Operands are read first, so may be reused."""
        for operand in dict.fromkeys(node.operands):
            is_done = self._last_users[operand] is node and operand not in self._kept
            if isinstance(operand, Node) and is_done:
                self._free.append(self._numbers[operand])
        self._check_room(len(results))
        targets = [self._free.pop() for _ in results]
        for result, target in zip(results, targets, strict=True):
            if result:
                self._numbers[result] = target
            else:
                self._free.append(target)
        return targets

    def _check_room(self, count: int) -> None:
        if len(self._free) < max(count, 1):
            raise VoxlumeError(f"its nodes need more than {REGISTER_COUNT} numbers at once")


def _float_word(number: float) -> int:
    bounded = min(max(number, -3.4e38), 3.4e38) if number == number else 0
    return int(np.float32(bounded).view(np.uint32))
