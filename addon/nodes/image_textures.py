"""The Image and Environment Texture nodes."""

from functools import reduce
from typing import Any

from vox_backend.base.errors import VoxlumeError
from vox_backend.description.expression import OBJECT_NORMAL, Expression, Texture, constant
from vox_backend.shading.compose import add, apply, channels, divide, math, mix, multiply, subtract

from .color_space import from_rec709
from .graph import Node, translates
from .image_files import frame_of
from .images import ANIMATED_SOURCES, Picture, is_linear
from .inputs import POSITION, color_output, coordinates, uv_map

_MISSING_IMAGE = constant(1, 0, 1, 1)  # The pink that Blender users know.
_GAMMA = 2.2
_ENVIRONMENT_PROJECTIONS = {"EQUIRECTANGULAR": "equirectangular", "MIRROR_BALL": "mirror_ball"}
_PLAIN_SPACES = "", "sRGB", "Linear Rec.709", "Linear", "scene_linear"


def _picture(node: Node, number: int | None) -> Picture | None:
    try:
        if node.b_node.image is None:
            raise VoxlumeError(f'node "{node.b_node.name}" has no image')
        return node.scope.translation.images.picture(node.b_node.image, number)
    except VoxlumeError as error:
        node.scope.translation.warn(str(error))
        return None


def _interpolated(texture: Texture, uv: Expression, wrap: str, kind: str) -> Expression:
    def read(place: Expression) -> Expression:
        return apply("image", place, parameters=(texture, wrap, kind != "Closest", True))

    if kind in ("Closest", "Linear"):
        return read(uv)
    taps = apply("cubic_taps", uv, parameters=tuple(texture.source.shape[1::-1]))
    # Cycles blends sRGB codes, not light.
    gamma = constant(*[_GAMMA if texture.is_srgb else 1] * 3, 1)
    codes = (math("POWER", read(channels(taps, at, 2)), divide(1, gamma)) for at in (0, 3, 6, 9))
    weighted = (multiply(code, channels(taps, 3 * tap + 2)) for tap, code in enumerate(codes))
    return math("POWER", reduce(add, weighted), gamma)


def _sample_picture(node: Node, number: int | None, uv: Expression, wrap: str) -> Expression:
    if (picture := _picture(node, number)) is None:
        return _MISSING_IMAGE
    b_image, texture = node.b_node.image, picture.texture
    rgba = _interpolated(texture, uv, wrap, node.b_node.interpolation)
    if b_image.colorspace_settings.is_data:
        return rgba
    color = sampled_color = channels(rgba, 0, 3)
    b_alpha = node.b_node.outputs.get("Alpha")
    if (
        picture.has_alpha
        and b_image.alpha_mode != "CHANNEL_PACKED"
        and not (b_alpha and b_alpha.is_linked)
    ):
        # Cycles then leaves alpha multiplied in, which it does before decoding sRGB.
        color = multiply(color, math("POWER", channels(rgba, 3), _GAMMA if texture.is_srgb else 1))
    if not texture.is_float:
        color = from_rec709(color)
        if (space := b_image.colorspace_settings.name) not in _PLAIN_SPACES:
            taken = "linear Rec.709" if is_linear(b_image) else "sRGB"
            node.scope.translation.warn(
                f'image "{b_image.name}" is read as {taken}, not as {space}'
            )
    return rgba if color is sampled_color else apply("combine", color, channels(rgba, 3))


def _sample(node: Node, uv: Expression, wrap: str) -> Expression:
    b_image, images = node.b_node.image, node.scope.translation.images
    if b_image and b_image.source in ANIMATED_SOURCES:
        return _sample_picture(node, frame_of(node.b_node.image_user, images.scene_frame), uv, wrap)
    if not b_image or b_image.source != "TILED":
        return _sample_picture(node, None, uv, wrap)
    if b_image.is_dirty and len(b_image.tiles) > 1:
        node.scope.translation.warn(f'image "{b_image.name}" must be saved for its tiles to change')
    flat, color = channels(uv, 0, 2), _MISSING_IMAGE
    for b_tile in b_image.tiles:
        corner = constant(*divmod(b_tile.number - 1001, 10)[::-1])
        tile_color = _sample_picture(node, b_tile.number, subtract(flat, corner), "EXTEND")
        is_outside = apply("largest", math("ABSOLUTE", subtract(math("FLOOR", flat), corner)))
        color = mix(tile_color, color, math("MINIMUM", is_outside, 1))
    return color


@translates("TexImage")
def _image(node: Node) -> Any:
    b_node, point = node.b_node, coordinates(node, uv_map())
    if b_node.projection == "BOX" and b_node.projection_blend:
        sides = apply("box_sides", point, OBJECT_NORMAL)
        weights = apply("box_weights", OBJECT_NORMAL, parameters=(b_node.projection_blend,))
        parts = (_sample(node, channels(sides, 2 * axis, 2), b_node.extension) for axis in range(3))
        weighted = (multiply(part, channels(weights, axis)) for axis, part in enumerate(parts))
        return color_output(node, reduce(add, weighted))
    if b_node.projection == "BOX":
        point = apply("box_projection", point, OBJECT_NORMAL)
    elif b_node.projection != "FLAT":
        is_sphere = {"SPHERE": True, "TUBE": False}[b_node.projection]
        point = apply("wrapped", point, parameters=(is_sphere,))
    return color_output(node, _sample(node, point, b_node.extension))


@translates("TexEnvironment")
def _environment(node: Node) -> Any:
    name = _ENVIRONMENT_PROJECTIONS[node.b_node.projection]
    return color_output(node, _sample(node, apply(name, coordinates(node, POSITION)), "REPEAT"))
