// The solids that a voxel can hold in place of a cube. Points count in cells from its centre.
#pragma once
#include "trace/ray.h"

// A cube without a gap is SHAPE_CELL, and needs no test.
constexpr i32 SHAPE_CELL = 0, SHAPE_CUBE = 1, SHAPE_ROUNDED = 2, SHAPE_SPHERE = 3;
constexpr i32 SHAPE_CYLINDER = 4, SHAPE_BRICK = 5;
constexpr i32 SHAPE_BLOCK = 6;  // Each voxel has its own: see blocks.h.

// As shares of half the shape's side. A stud has the proportions of a toy brick's.
constexpr float SHARP_EDGE = 0.015f, ROUND_EDGE = 0.36f, BRICK_EDGE = 0.09f;
constexpr float STUD_RADIUS = 0.6f, STUD_HEIGHT = 0.4f, STUD_EDGE = 0.06f;
// The gap that counts as a hit. It is well below the margin by which a ray starts off a surface.
constexpr float TOUCHING = 3e-4f;

// The points within `radius` of a core, which is a box or an upright cylinder.
struct Convex {
  Float half_width, half_height, radius;
  Float lift;  // Of its centre.
  Mask is_round;

  DEVICE Vector from_core(Vector point) const {
    Float z = point.z - lift;
    Vector nearest = {clamp(point.x, -half_width, half_width),
                      clamp(point.y, -half_width, half_width), clamp(z, -half_height, half_height)};
    if (any(is_round)) {
      Float share = min(half_width / square_root(squared(point.x) + squared(point.y)), 1);
      nearest.x = is_round ? point.x * share : nearest.x;
      nearest.y = is_round ? point.y * share : nearest.y;
    }
    return Vector{point.x, point.y, z} - nearest;
  }

  // How far a line of unit speed goes until it touches: 0 from inside, and FAR if it never does.
  // The distance to a convex solid is convex along a line, so Newton's steps cannot overshoot.
  DEVICE Float entry(Vector origin, Vector direction, Mask mask) const {
    Float travelled = 0, distance = FAR;
#pragma unroll 1
    for (i32 step = 0; step < 16 && any(mask); step++) {
      Vector offset = from_core(origin + direction * travelled);
      Float away = length(offset), gap = away - radius, closing = -dot(offset, direction);
      Mask touches = mask & ((gap < 0) | ((gap < TOUCHING) & (closing > 0)));
      distance = touches ? travelled : distance;
      travelled += gap * away / closing;
      mask &= !touches & (closing > 0) & (travelled < 2);
    }
    return distance;
  }
};

struct Shape {
  Int kind;
  Float half_side;

  // The shape without a stud. A brick with an open top is lower, so that its stud stays in the
  // cell.
  DEVICE Convex body(Mask is_open) const {
    Float radius = half_side * (kind == SHAPE_SPHERE    ? (Float)1
                                : kind == SHAPE_ROUNDED ? (Float)ROUND_EDGE
                                : kind == SHAPE_BRICK   ? (Float)BRICK_EDGE
                                                        : (Float)SHARP_EDGE);
    Float drop = is_open ? half_side * (STUD_HEIGHT / 2) : (Float)0;
    return {half_side - radius, half_side - radius - drop, radius, -drop, kind == SHAPE_CYLINDER};
  }

  // A brick's stud, whose lower half is sunk into the body.
  DEVICE Convex stud() const {
    return {half_side * (STUD_RADIUS - STUD_EDGE), half_side * (STUD_HEIGHT - STUD_EDGE),
            half_side * STUD_EDGE, half_side * (1 - STUD_HEIGHT), !no_lanes()};
  }
};

// Where a line enters the cube of side 1 round the origin.
struct CubeEntry {
  Float distance;
  Int axis;
};

DEVICE CubeEntry enter_cube(Vector origin, Vector direction) {
  auto entry = [&](Float Vector::*axis) {
    return (0.5f * sign_if(direction.*axis < 0) - origin.*axis) / direction.*axis;
  };
  Vector entries = {entry(&Vector::x), entry(&Vector::y), entry(&Vector::z)};
  Float last = largest(entries);
  return {last, last == entries.x ? (Int)0 : last == entries.y ? (Int)1 : (Int)2};
}

struct ShapeCrossing {
  Float distance;  // FAR for none.
  Mask is_on_stud;
};

// Finds where a line enters a shape, or leaves it from inside. `body` is the entry into its body.
DEVICE ShapeCrossing cross_shape(const Shape &shape, Mask is_open, Vector origin, Vector direction,
                                 Float body, Mask may_be_inside, Mask mask) {
  Float stud = shape.stud().entry(origin, direction, mask & is_open);
  ShapeCrossing first = {min(body, stud), stud < body};
  if (!any(mask &= may_be_inside & (first.distance == 0))) return first;
  constexpr float PAST = 1.75f;
  Vector end = origin + direction * PAST;
  Float from_body = PAST - shape.body(is_open).entry(end, -direction, mask & (body < FAR));
  Float from_stud = PAST - shape.stud().entry(end, -direction, mask & (stud < FAR));
  Mask are_joined = max(body, stud) <= min(from_body, from_stud);
  Mask is_on_stud = are_joined ? (Mask)(from_stud > from_body) : first.is_on_stud;
  Float exit = max(is_on_stud ? from_stud : from_body, 0);
  return choose_item(mask, ShapeCrossing{exit, is_on_stud}, first);
}
