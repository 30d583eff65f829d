"""Puts an object's baked colours in the place of those that its materials only approximate."""

from dataclasses import replace
from typing import Any

from vox_backend.description.expression import Expression
from vox_backend.description.material import Material
from vox_backend.shading.compose import apply, attribute, channels
from vox_backend.shading.mixing import BLACK, averaged

from .images import Images

BAKE_UV_MAP = "Voxlume Bake"
_UV = attribute(f"uv:{BAKE_UV_MAP}", (0, 0, 0))


def has_bake(b_object: Any) -> bool:
    """For an evaluated object: a modifier may have dropped the UV map."""
    return bool(b_object.original.voxlume.baked_color) and BAKE_UV_MAP in b_object.data.attributes


def with_bake(material: Material, b_settings: Any, images: Images) -> Material:
    def read(b_image: Any) -> Expression:
        # Unfiltered, because the next square of the image belongs to an unrelated face.
        parameters = images.texture(b_image), "EXTEND", True, False
        return channels(apply("image", _UV, parameters=parameters), 0, 3)

    emission = read(b_settings.baked_emission) if b_settings.baked_emission else BLACK
    plain = averaged(material)  # The bake has one colour for all its BSDFs.
    bsdf = replace(plain.bsdfs[0], color=read(b_settings.baked_color))
    return replace(plain, bsdfs=(bsdf,), emission=emission)
