"""Where a program that runs for a ray finds its inputs. kernels/render/shading.h has the order."""

from collections.abc import Iterator

from ..description.expression import CAMERA_SOURCES, RAY_SOURCES, SURFACE_SOURCES, Expression
from ..kernels.source import enum


def source_word(name: str, index: int) -> int:
    return enum("HitSource")[f"FROM_{name}"] << 16 | index


def _numbered(name: str, sources: tuple[Expression, ...]) -> Iterator[tuple[Expression, range]]:
    first = source_word(name, 0)
    for source in sources:
        yield source, range(first, first := first + len(source.parameters[1]))


HIT_WORDS = {
    **dict(_numbered("HIT", SURFACE_SOURCES)),
    **dict(_numbered("RAY", RAY_SOURCES)),
    **dict(_numbered("CAMERA", CAMERA_SOURCES)),
}
"""The input word of each channel of a source."""
