"""Splits the kernels into modules, which NVRTC compiles side by side and the basic ones first."""

from dataclasses import dataclass
from functools import cache

from .source import constant, kernels, kernels_on, source_text, variant_for

BLOCK_SIZE = 128
# Without fused multiply-add, voxels round as on the CPU, and no ray slips between two triangles.
_OPTIONS = ("--std=c++17", "--fmad=false")
# Paths need no quotient or root to the last bit, and those take a third of their time.
_PATH_OPTIONS = ("--prec-div=false", "--prec-sqrt=false")
_SMALL_MODULES = 4
_BLOCKS = {"intersect_stage": 4, "shadow_stage": 4, "shade_stage": 3, "record_stage": 3}
"""How many blocks of each stage must fit a multiprocessor, which limits their registers."""


@dataclass(frozen=True)
class Module:
    kernels: tuple[str, ...]
    is_basic: bool = True
    """Whether a viewport or a final render of a scene without rarer features may need it."""

    @property
    def source(self) -> str:
        return source_text() + "".join(map(_entry_point, self.kernels))

    @property
    def options(self) -> tuple[str, ...]:
        return _OPTIONS + _PATH_OPTIONS * all(kernels()[name].function for name in self.kernels)


@cache
def modules() -> tuple[Module, ...]:
    """All modules, the basic ones first."""
    listed, small = [Module(("render_debug_view",), is_basic=False)], []
    for name, kernel in kernels_on("CUDA").items():
        if kernel.function:
            is_basic = name in (
                variant_for(kernel.function, f) for f in (0, constant("WITH_CACHE"))
            )
            listed.append(Module((name,), is_basic))
        elif name != "render_debug_view":
            small.append(name)
    listed += [Module(tuple(small[i::_SMALL_MODULES])) for i in range(_SMALL_MODULES)]
    # The variants with most features take longest, and so must not start last.
    return tuple(sorted(listed, key=lambda m: (not m.is_basic, -_feature_count(m))))


def _feature_count(module: Module) -> int:
    return kernels()[module.kernels[0]].features.bit_count()


def _entry_point(name: str) -> str:
    kernel = kernels()[name]
    # With programs, so few registers would spill more than further blocks gain.
    blocks = 0 if kernel.features & constant("WITH_PROGRAMS") else _BLOCKS.get(kernel.function)
    bounds = f"__launch_bounds__({BLOCK_SIZE}, {blocks})" if blocks else ""
    items = "item, 1" if kernel.is_batched else "item"
    return f"CUDA_ENTRY_POINT({name}, {kernel.arguments}, {bounds}, {items})\n"
