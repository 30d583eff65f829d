"""The programs and images of a scene's materials, on the device."""

from collections.abc import Iterable

from ..description.expression import Expression
from ..voxels.pool import Block, Pool
from .program import HEADER_WORDS, Program
from .textures import TextureCache


class ShaderLibrary:
    def __init__(self, pool: Pool) -> None:
        self.pool, self.textures = pool, TextureCache(pool.device)
        self._blocks: dict[bytes, Block] = {}

    def load(self, programs: Iterable[Program]) -> None:
        new = {
            program.digest: program for program in programs if program.digest not in self._blocks
        }
        self.textures.pyramids([image for p in new.values() for _, image in p.images])
        for digest, program in new.items():
            words = self.pool.device.upload(program.linked(self.textures))
            self._blocks[digest] = self.pool.shader_arena.store(words)

    def address(self, program: Program | None) -> int:
        """Returns a loaded program's address in `Pool.programs`; 0 for None."""
        return self._blocks[program.digest].start + HEADER_WORDS if program else 0

    def keep_only(self, programs: Iterable[Program], parts: Iterable[Expression]) -> None:
        """Releases all but these programs, their images, and the images among `parts`."""
        kept = {program.digest: program for program in programs}
        for digest in self._blocks.keys() - kept.keys():
            self._blocks.pop(digest).release()
        images = {image.digest for program in kept.values() for _, image in program.images}
        images |= {part.parameters[0].digest for part in parts if part.operation == "image"}
        self.textures.keep_only(images)
