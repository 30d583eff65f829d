// Rays from a camera that looks along its -Z.
#pragma once
#include "render/sampler.h"
#include "trace/motion.h"
#include "trace/ray.h"

enum Projection { PERSPECTIVE, ORTHOGRAPHIC, EQUIRECTANGULAR, EQUIDISTANT, EQUISOLID };

// A camera. `corner` and `pixel_size` are on the plane one unit ahead, or on any plane if
// orthographic. In a panorama they are radians, as they hold at the middle of the picture.
SHARED struct Camera {
  float axes[9];  // Rows: its x, y and z in world space.
  float position[3];
  float corner[2];
  float pixel_size[2];
  float clip[2];
  float aperture[2];  // Radii.
  float focus_distance;
  float filter_radius;
  i32 projection;
  float fisheye_radius;  // Of the picture's circle.
  i32 blades;            // Fewer than 3 for a round aperture.
  float blade_turns;
  Motion motion;    // Its poses have the axes as rows, and count from `position`.
  float zoom;       // How much wider the view is at time 1 than at 0, as a share.
  i32 has_shutter;  // Whether anything moves, so that rays need times.
};

DEVICE Float tent(Float u) {
  return u < 0.5f ? square_root(2 * u) - 1 : 1 - square_root(2 - 2 * u);
}

// A uniform point in a regular polygon whose corners lie on the unit circle.
DEVICE Pair point_in_polygon(i32 corners, float turns, Pair random) {
  Float side = round_down(random.v * (float)corners), along = random.v * (float)corners - side;
  Pair from, to;
  circle_point(turns + side / (float)corners, from.u, from.v);
  circle_point(turns + (side + 1) / (float)corners, to.u, to.v);
  Float radius = square_root(random.u);
  return {mix(from.u, to.u, along) * radius, mix(from.v, to.v, along) * radius};
}

// The direction at a point of a panorama, or zero outside a fisheye's circle.
DEVICE Vector panorama_direction(i32 projection, float fisheye_radius, Float x, Float y) {
  Float cosine, sine;
  if (projection == EQUIRECTANGULAR) {
    Float level, height;
    circle_point(x * (0.5f / PI), cosine, sine);
    circle_point(y * (0.5f / PI), level, height);
    return {sine * level, height, -cosine * level};
  }
  Float radius = square_root(x * x + y * y);
  circle_point(radius * (0.5f / PI), cosine, sine);
  if (projection == EQUISOLID) {
    cosine = 1 - radius * radius / 2;
    sine = safe_root(1 - cosine * cosine);
  }
  Float scale = safe_divide(sine, radius);
  return Vector{x * scale, y * scale, -cosine} * one_if(radius <= fisheye_radius);
}

template <bool HAS_MOTION>
DEVICE Ray camera_ray(const Camera &camera, Int column, Int row, const Sampler &sampler) {
  // As in Cycles, the first sample is the pixel's centre, which keeps the depth pass clean.
  Pair jitter = sampler.sample ? sampler.pair(PIXEL) : Pair{0.5f, 0.5f};
  Float x = camera.corner[0] + camera.pixel_size[0] * (to_float(column) + 0.5f +
                                                       camera.filter_radius * tent(jitter.u));
  Float y = camera.corner[1] +
            camera.pixel_size[1] * (to_float(row) + 0.5f + camera.filter_radius * tent(jitter.v));
  Float time = 0;
  Frame axes = {broadcast(camera.axes), broadcast(camera.axes + 3), broadcast(camera.axes + 6)};
  Vector position = broadcast(camera.position);
  if (HAS_MOTION && camera.has_shutter && sampler.sample) {
    time = 2 * sampler.pair(SHUTTER).u - 1;
    x *= 1 + camera.zoom * time;
    y *= 1 + camera.zoom * time;
    if (camera.motion.poses) {
      auto [rows, offset, to_local] = placement_at(camera.motion, 0, time, !no_lanes());
      axes = {normalized(rows.x), normalized(rows.y), normalized(rows.z)};
      position = position + offset;
    }
  }
  Vector origin = {0, 0, 0}, direction = {x, y, -1};
  if (camera.projection == ORTHOGRAPHIC) {
    origin = {x, y, 0};
    direction = {0, 0, -1};
  } else if (camera.projection != PERSPECTIVE) {
    direction = panorama_direction(camera.projection, camera.fisheye_radius, x, y);
  }
  if (camera.aperture[0] > 0) {
    Pair random = sampler.pair(LENS);
    Pair disk = camera.blades < 3 ? point_in_disk(random)
                                  : point_in_polygon(camera.blades, camera.blade_turns, random);
    Vector on_lens = {disk.u * camera.aperture[0], disk.v * camera.aperture[1], 0};
    origin = origin + on_lens;
    direction = direction - on_lens / camera.focus_distance;
  }
  Float stretch = length(direction);
  return {position + axes.to_world(origin + direction * camera.clip[0]),
          axes.to_world(direction * safe_divide(1, stretch)),
          stretch * (camera.clip[1] - camera.clip[0]),
          -1,
          RAY_CAMERA,
          time};
}

// The rendered region of a camera's image.
SHARED struct View {
  Camera camera;
  i32 corner[2];
  i32 width;
  i32 height;
  u32 seed;
  const i32 *pixels;  // Those to render; null for all.
  u64 *requests;      // For each pixel, what it needs loaded; null without brickmaps.
};

// The pixels of a batch's items. These run up the columns of strips of four rows, so that a beam of
// consecutive rays is square.
DEVICE Int view_pixel(const View &view, i32 first, Int offset, Mask mask) {
  if (view.pixels) return gather(view.pixels + first, offset, mask);
  Int item = first + offset, bottom = 4 * quotient(item >> 2, view.width);
  Int within = item - bottom * view.width;
  return bottom + 4 > view.height ? item : (bottom + (within & 3)) * view.width + (within >> 2);
}

// Returns a pixel's camera ray, and seeds the sampler for that pixel.
template <bool HAS_MOTION = false>
DEVICE Ray view_ray(const View &view, Int pixel, Sampler &sampler) {
  Int rows = quotient(pixel, view.width);
  Int column = pixel - rows * view.width + view.corner[0], row = rows + view.corner[1];
  sampler.pixel_seed = seed_of_pixel(column, row, view.seed);
  return camera_ray<HAS_MOTION>(view.camera, column, row, sampler);
}

DEVICE Float camera_depth(const Camera &camera, Vector point) {
  Vector back = broadcast(camera.position) - point;
  return camera.projection > ORTHOGRAPHIC ? length(back) : dot(back, broadcast(camera.axes + 6));
}
