"""Splits the kernels into modules, which NVRTC compiles side by side and the basic ones first."""

from dataclasses import dataclass
from functools import cache

from .source import constant, kernels, source_text


@dataclass(frozen=True)
class Module:
    kernels: tuple[str, ...]
    is_basic: bool = True
    """Whether a viewport or a final render of a scene without rarer features may need it."""

    @property
    def source(self) -> str:
        return source_text() + "".join(map(_entry_point, self.kernels))


@cache
def modules() -> tuple[Module, ...]:
    """All modules, the basic ones first."""
    masks = {name: kernel.features for name, kernel in kernels().items()}
    masks["render_debug_view"] = constant("WITH_ALL")
    small = [name for name, mask in masks.items() if mask is None]
    listed = [
        Module((name,), not mask & ~constant("WITH_CACHE"))
        for name, mask in masks.items()
        if mask is not None
    ]
    return tuple(sorted([*listed, Module(tuple(small))], key=lambda module: not module.is_basic))


def _entry_point(name: str) -> str:
    kernel = kernels()[name]
    # With programs, so few registers would spill more than the third block gains.
    is_light = kernel.features is not None and not kernel.features & constant("WITH_PROGRAMS")
    bounds = "FEW_REGISTERS" if is_light else "ANY_REGISTERS"
    items = "item, 1" if kernel.is_batched else "item"
    return f"CUDA_ENTRY_POINT({name}, {kernel.arguments}, {bounds}, {items})\n"
