// Graphic lighting: each side of a voxel has a fixed tone of its colour, by how the camera sees it.
#pragma once
#include "render/camera.h"
#include "render/surface.h"

constexpr i32 TONE_ABOVE = 72;  // Per cent.
constexpr i32 TONE_LEFT = 55;
constexpr i32 TONE_RIGHT = 36;
constexpr i32 TONE_BELOW = 25;

// 1 for the side that faces the camera most. Any other normal counts as its nearest side.
DEVICE Float tone_of(const Camera &camera, const SurfaceInteraction &surface) {
  Vector right = broadcast(camera.axes), up = broadcast(camera.axes + 3);
  // In an isometric view three sides face it alike, and the left one is the model's front.
  Vector toward = broadcast(camera.axes + 6) + up * 0.005f - right * 0.02f;
  const Matrix3 &rows = surface.to_grid;
  Matrix3 axes = {normalized(rows.x), normalized(rows.y), normalized(rows.z)};
  Vector normal = axes.times(surface.point.values.normal), facing = axes.times(toward);
  Float steepest = largest(abs(normal));
  Int axis = abs(normal.x) == steepest ? (Int)0 : abs(normal.y) == steepest ? (Int)1 : (Int)2;
  Float side = sign_if(component(normal, axis) >= 0);
  Float x = side * component(axes.times(right), axis), y = side * component(axes.times(up), axis);
  Float tone = abs(y) > abs(x) ? (y > 0 ? (Float)TONE_ABOVE : (Float)TONE_BELOW)
                               : (x < 0 ? (Float)TONE_LEFT : (Float)TONE_RIGHT);
  return side * component(facing, axis) >= largest(abs(facing)) ? (Float)1 : tone / 100;
}

// What glows has the colour of its light on all sides.
DEVICE Vector graphic_color(const Camera &camera, const SurfaceInteraction &surface, Vector albedo,
                            Vector emission) {
  return choose(largest(emission) > largest(albedo), emission / max(largest(emission), 1),
                albedo * tone_of(camera, surface));
}
