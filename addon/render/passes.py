"""The render passes, under the names that Cycles gives them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vox_backend.render.film import Film
from vox_backend.render.mattes import metadata, ranked_mattes
from vox_backend.render.vectors import motion_vectors
from vox_backend.shot.shutter import Moment

from ..blender.versions import has_settings, pass_name


@dataclass(frozen=True)
class Pass:
    toggle: str
    """The view layer's property."""
    film_name: str
    name: str
    channels: str
    socket_type: str

    @property
    def film_names(self) -> tuple[str, ...]:
        """The film's passes that this pass is made from."""
        if self.film_name == "vector":
            return "position", "label"
        return ("mattes" if self.film_name.startswith("cryptomatte") else self.film_name,)

    def holder(self, b_view_layer: Any) -> Any | None:
        """Returns the owner of the pass's toggle. The shadow catcher's is in Cycles' settings."""
        if self.film_name != "shadow_catcher":
            return b_view_layer
        return b_view_layer.cycles if has_settings(b_view_layer) else None


PASSES = (
    Pass("use_pass_z", "depth", "Depth", "Z", "VALUE"),
    Pass("use_pass_position", "position", "Position", "XYZ", "VECTOR"),
    Pass("use_pass_normal", "normal", "Normal", "XYZ", "VECTOR"),
    Pass("use_pass_mist", "mist", "Mist", "Z", "VALUE"),
    Pass("use_pass_vector", "vector", "Vector", "XYZW", "VECTOR"),
    *(
        Pass(f"use_pass_{kind}_{part}", f"{kind}_{part}", pass_name(short + end), "RGB", "COLOR")
        for kind, short in (("diffuse", "Diff"), ("glossy", "Gloss"), ("transmission", "Trans"))
        for part, end in (("direct", "Dir"), ("indirect", "Ind"), ("color", "Col"))
    ),
    Pass("use_pass_environment", "environment", pass_name("Env"), "RGB", "COLOR"),
    Pass("use_pass_emit", "emission", pass_name("Emit"), "RGB", "COLOR"),
    Pass("use_pass_ambient_occlusion", "ambient_occlusion", pass_name("AO"), "RGB", "COLOR"),
    Pass("use_pass_object_index", "object_index", pass_name("IndexOB"), "X", "VALUE"),
    Pass("use_pass_material_index", "material_index", pass_name("IndexMA"), "X", "VALUE"),
    Pass("use_pass_shadow_catcher", "shadow_catcher", "Shadow Catcher", "RGB", "COLOR"),
)
MATTES = tuple(
    Pass(
        f"use_pass_cryptomatte_{kind}",
        f"cryptomatte_{kind}",
        f"Crypto{kind.title()}",
        "rgba",
        "COLOR",
    )
    for kind in ("object", "material", "asset")
)


def enabled(b_view_layer: Any) -> tuple[Pass, ...]:
    """Returns a view layer's enabled passes. A matte is listed once for each two of its levels."""
    plain = [item for item in PASSES if getattr(item.holder(b_view_layer), item.toggle, False)]
    levels = range((b_view_layer.pass_cryptomatte_depth + 1) // 2)
    mattes = (item for item in MATTES if getattr(b_view_layer, item.toggle))
    return *plain, *(replace(item, name=f"{item.name}{n:02}") for item in mattes for n in levels)


def declare(engine: Any, b_scene: Any, b_view_layer: Any) -> None:
    engine.register_pass(b_scene, b_view_layer, "Combined", 4, "RGBA", "COLOR")
    for item in enabled(b_view_layer):
        layout = (len(item.channels), item.channels, item.socket_type)
        engine.register_pass(b_scene, b_view_layer, item.name, *layout)


def fill(
    engine: Any,
    result: Any,
    enabled_passes: Sequence[Pass],
    film: Film,
    moments: Sequence[Moment],
    view: int,
) -> None:
    b_layer = result.layers[0]
    for item in enabled_passes:
        if item.film_names != ("mattes",):
            is_vector = item.film_name == "vector"
            pixels = motion_vectors(film, moments, view) if is_vector else film.read(item.film_name)
            b_layer.passes[item.name].rect.foreach_set(pixels.ravel())
    for matte in MATTES:
        if levels := [item for item in enabled_passes if item.film_name == matte.film_name]:
            names = _matte_names(matte, film)
            for item, pixels in zip(levels, ranked_mattes(film, names, len(levels)), strict=True):
                b_layer.passes[item.name].rect.foreach_set(pixels.ravel())
            for key, text in metadata(f"{b_layer.name}.{matte.name}", names).items():
                engine.get_result().stamp_data_add_field(key, text)


def _matte_names(matte: Pass, film: Film) -> list[str]:
    """Returns a matte's name for each of the film's labels."""
    labels = film.labels
    if matte.name == "CryptoMaterial":
        return [name for name, _ in labels.materials()]
    owners = labels.renderable_numbers(np.arange(labels.starts[-1], dtype=np.int64)).tolist()
    compositing = (labels.renderables[owner].compositing for owner in owners)
    return [
        roles.name if matte.name == "CryptoObject" else roles.asset_name for roles in compositing
    ]
