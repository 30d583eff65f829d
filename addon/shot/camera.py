"""The camera of a final render or of a 3D view."""

from dataclasses import replace
from typing import Any

import bpy
import numpy as np
from bpy_extras.view3d_utils import location_3d_to_region_2d

from vox_backend.base.errors import VoxlumeError
from vox_backend.description.camera import Camera, Panorama

from ..sync.ignored import ignored_in_camera

_PANORAMAS = "EQUIRECTANGULAR", "FISHEYE_EQUIDISTANT", "FISHEYE_EQUISOLID"


def view_names(engine: Any, depsgraph: Any) -> list[str]:
    """Returns the names of the views: one empty name, unless the scene has stereoscopy."""
    has_views = depsgraph.scene_eval.render.use_multiview
    return [b_view.name for b_view in engine.get_result().views] if has_views else [""]


def final_cameras(engine: Any, depsgraph: Any) -> tuple[list[Camera], list[str]]:
    """Returns a camera for each view of a final render, and the warnings."""
    b_scene, b_render = depsgraph.scene_eval, depsgraph.scene_eval.render
    b_camera = engine.camera_override or b_scene.camera  # The override follows timeline markers.
    if b_camera is None:
        raise VoxlumeError(f'Scene "{b_scene.name}" has no camera')
    width, height = engine.resolution_x, engine.resolution_y
    result, border = engine.get_result(), None
    if b_render.use_border:  # Blender multiplies in float32 and rounds down.
        corner = _border_of(b_render, "border")[0].astype(np.float32)
        left, bottom = (corner * np.array([width, height], np.float32)).astype(np.int64).tolist()
        border = left, bottom, result.resolution_x, result.resolution_y
    cameras = []
    for name in view_names(engine, depsgraph):
        b_view_camera = _camera_of_view(b_camera, name, depsgraph)
        camera = replace(_read_camera(b_view_camera, depsgraph, width, height), border=border)
        is_eye = name and b_render.views_format == "STEREO_3D"
        cameras.append(_for_eye(camera, engine, b_view_camera, name) if is_eye else camera)
    texts = list(ignored_in_camera(b_camera, b_render.use_multiview))
    if getattr(b_camera.data, "type", "") not in ("PERSP", "ORTHO") and not camera.panorama:
        texts.append("rendered as a perspective camera")
    if camera.panorama and b_camera.data.dof.use_dof:
        texts.append("a panorama has no depth of field")
    return cameras, [f'Camera "{b_camera.name}": {text}' for text in texts]


def _camera_of_view(b_camera: Any, view: str, depsgraph: Any) -> Any:
    """Returns a view's camera. In Multi-View, that camera's name ends in the view's suffix."""
    b_render = depsgraph.scene_eval.render
    if not view or b_render.views_format != "MULTIVIEW":
        return b_camera
    suffixes = [b.camera_suffix for b in b_render.views if b_camera.name.endswith(b.camera_suffix)]
    if not (suffix := max(suffixes, key=len, default="")):
        return b_camera
    name = b_camera.name.removesuffix(suffix) + b_render.views[view].camera_suffix
    return bpy.data.objects.get(name, b_camera).evaluated_get(depsgraph)


def _for_eye(camera: Camera, engine: Any, b_camera: Any, name: str) -> Camera:
    engine.active_view_set(name)
    to_world = np.reshape(np.array(engine.camera_model_matrix(b_camera)), (4, 4))
    projection = camera.projection.copy()
    if b_camera.type == "CAMERA" and b_camera.data.type == "PERSP":
        # A shift is a share of the side that the sensor fits.
        b_data = b_camera.data
        sensor = b_data.sensor_height if b_data.sensor_fit == "VERTICAL" else b_data.sensor_width
        shift = engine.camera_shift_x(b_camera) - b_data.shift_x
        projection[0, 2] += shift * sensor / b_data.lens * projection[0, 0]
    return replace(camera, to_world=to_world, projection=projection)


def _panorama(b_camera: Any, aspect: float, half_frame: tuple[float, float]) -> Panorama | None:
    """Returns the camera's panorama, if any. `half_frame` is the frame's corner one unit ahead."""
    b_data = b_camera.data
    if b_camera.type != "CAMERA" or b_data.type != "PANO" or b_data.panorama_type not in _PANORAMAS:
        return None

    def scale(*sides: float) -> tuple[float, float]:
        return sides[0] / 2 / half_frame[0], sides[1] / 2 / half_frame[1]

    if b_data.panorama_type == "EQUIRECTANGULAR":
        low = np.array([b_data.longitude_min, b_data.latitude_min])
        high = np.array([b_data.longitude_max, b_data.latitude_max])
        return Panorama("EQUIRECTANGULAR", scale(*high - low), tuple((low + high) / 2))
    fov = b_data.fisheye_fov
    if b_data.panorama_type == "FISHEYE_EQUIDISTANT":
        return Panorama("EQUIDISTANT", scale(fov, fov), radius=fov / 2)
    is_upright = b_data.sensor_fit == "VERTICAL" or (b_data.sensor_fit == "AUTO" and aspect < 1)
    side = b_data.sensor_height if b_data.sensor_fit == "VERTICAL" else b_data.sensor_width
    sensor = np.array([aspect, 1] if is_upright else [1, 1 / aspect]) * side
    radius = 2 * np.sin(min(fov, 2 * np.pi) / 4)
    return Panorama("EQUISOLID", scale(*sensor / b_data.fisheye_lens), radius=radius)


def scene_camera(depsgraph: Any, b_scene: Any = None) -> Camera | None:
    """Returns the camera of the current frame, without a border. None if it could not render.

    `b_scene` is the user's, if the depsgraph is that of a copy.
    """
    b_scene = b_scene or depsgraph.scene
    b_camera, b_render = camera_at(b_scene, depsgraph.scene_eval.frame_current), b_scene.render
    if b_camera is None:
        return None
    sides = b_render.resolution_x, b_render.resolution_y
    width, height = (max(side * b_render.resolution_percentage // 100, 1) for side in sides)
    camera = _read_camera(b_camera.evaluated_get(depsgraph), depsgraph, width, height)
    return camera if camera.is_usable and np.isfinite(camera.projection).all() else None


def camera_cuts(b_scene: Any) -> list[tuple[int, Any]]:
    """The frames at which timeline markers switch the camera, in order."""
    b_markers = [b for b in b_scene.timeline_markers if b.camera and not b.camera.hide_render]
    return sorted(((b.frame, b.camera) for b in b_markers), key=lambda cut: cut[0])


def camera_at(b_scene: Any, frame: int) -> Any | None:
    cuts = camera_cuts(b_scene)
    passed = [cut for cut in cuts if cut[0] <= frame] or cuts[:1]
    return max(passed, key=lambda cut: cut[0])[1] if passed else b_scene.camera


def _read_camera(b_camera: Any, depsgraph: Any, width: int, height: int) -> Camera:
    b_render = depsgraph.scene_eval.render
    aspect = {"scale_x": b_render.pixel_aspect_x, "scale_y": b_render.pixel_aspect_y}
    projection = np.array(b_camera.calc_matrix_camera(depsgraph, x=width, y=height, **aspect))
    frame = width * b_render.pixel_aspect_x / (height * b_render.pixel_aspect_y)
    if panorama := _panorama(b_camera, frame, (1, 1)):  # Voxels are fitted to a 90 degree view.
        projection[:2] = np.eye(2, 4)
    return Camera(
        panorama=panorama,
        to_world=np.array(b_camera.matrix_world),
        projection=projection,
        size=(width, height),
        clip=_clip_range(projection),
        filter_width=b_render.filter_size,
        **_lens(b_camera),
    )


def view_camera(context: Any, depsgraph: Any) -> Camera:
    view, b_space, region = context.region_data, context.space_data, context.region
    b_scene, size = depsgraph.scene_eval, (region.width, region.height)
    b_camera = b_space.camera if b_space.use_local_camera else b_scene.camera
    lens: dict[str, Any] = {}
    limits = None
    if view.view_perspective == "CAMERA" and b_camera and b_camera.type == "CAMERA":
        b_camera = b_camera.evaluated_get(depsgraph)
        corner = b_camera.data.view_frame(scene=b_scene)[0]
        half_frame = abs(corner.x / corner.z), abs(corner.y / corner.z)
        aspect = half_frame[0] / half_frame[1]
        lens = _lens(b_camera) | {"panorama": _panorama(b_camera, aspect, half_frame)}
        if b_scene.render.use_border:
            frame = _camera_frame(context, b_camera, b_scene)
            limits = frame[0] + _border_of(b_scene.render, "border") * (frame[1] - frame[0])
    elif b_space.use_render_border:
        limits = _border_of(b_space, "render_border") * size
    border = None
    if limits is not None:
        (left, bottom), (right, top) = np.clip(np.rint(limits), 0, size).astype(np.int64).tolist()
        border = left, bottom, right - left, top - bottom
    projection = np.array(view.window_matrix)
    return Camera(
        to_world=np.array(view.view_matrix.inverted_safe()),
        projection=projection,
        size=size,
        clip=_clip_range(projection),
        border=border,
        filter_width=b_scene.render.filter_size,
        **lens,
    )


def _border_of(b_owner: Any, prefix: str) -> np.ndarray:
    """Returns a border's lower left and upper right corner, as (2, 2) fractions."""
    ends = ("min", "max")
    return np.array([[getattr(b_owner, f"{prefix}_{end}_{axis}") for axis in "xy"] for end in ends])


def _camera_frame(context: Any, b_camera: Any, b_scene: Any) -> np.ndarray:
    """Returns the frame's lower left and upper right corner, as (2, 2) pixels of the region."""
    to_world = b_camera.matrix_world.normalized()
    corners = np.array(
        [
            location_3d_to_region_2d(
                context.region, context.region_data, to_world @ point, default=(0, 0)
            )
            for point in b_camera.data.view_frame(scene=b_scene)
        ]
    )
    return np.array([corners.min(axis=0), corners.max(axis=0)])


def _clip_range(projection: np.ndarray) -> tuple[float, float]:
    scale, offset = projection[2, 2], projection[2, 3]
    if projection[3, 2] == 0:
        return (offset + 1) / scale, (offset - 1) / scale
    return offset / (scale - 1), offset / (scale + 1) if scale < -1 else 1e20


def _lens(b_camera: Any) -> dict[str, Any]:
    """Depth of field, by Cycles' rules."""
    if b_camera.type != "CAMERA" or not b_camera.data.dof.use_dof or b_camera.data.type == "PANO":
        return {}
    b_data, b_dof = b_camera.data, b_camera.data.dof
    focal_length = 1.0 if b_data.type == "ORTHO" else b_data.lens * 1e-3
    radius, distance = focal_length / (2 * max(b_dof.aperture_fstop, 1e-5)), b_dof.focus_distance
    if b_target := b_dof.focus_object:
        point = b_target.matrix_world.translation
        if b_target.pose and (b_bone := b_target.pose.bones.get(b_dof.focus_subtarget)):
            point = b_target.matrix_world @ b_bone.matrix.translation
        view_axis = b_camera.matrix_world.col[2].xyz.normalized()
        distance = abs(view_axis.dot(point - b_camera.matrix_world.translation))
    return {
        "aperture": (radius / b_dof.aperture_ratio, radius),
        "focus_distance": distance,
        "blades": b_dof.aperture_blades,
        "blade_rotation": b_dof.aperture_rotation + np.pi,
    }
