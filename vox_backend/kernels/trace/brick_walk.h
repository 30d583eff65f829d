// A walk through a brickmap, with its level of detail.
//
// The level depends on the camera and the place, not on the ray, so all rays see the same world. No
// ray can leak or shadow itself, and none asks for bricks that the camera would not.
#pragma once
#include "trace/walk.h"

struct BrickWalk : Walk {
  Vector eye;           // The camera, in the walk's mirrored grid space.
  Float width, spread;  // A node stands in for its voxels if it is at most this wide. In cells.
};

struct BrickRays : Lines {
  typedef BrickWalk Kind;
  static constexpr bool FORMS_BEAMS = false;

  DEVICE void shape(const AccelBuffers &accel, BrickWalk &walk, const InstanceRows &instance, Int,
                    Mask) {
    const Streaming &streaming = accel.streaming;
    walk.eye = {0, 0, 0};
    walk.width = walk.spread = 0;
    if (streaming.width + streaming.spread == 0) return;
    Matrix3 rows = instance[&Instance::to_grid];
    Vector eye = rows.times(broadcast(streaming.eye) - instance[&Instance::corner]);
    Vector scales = {length(rows.x), length(rows.y), length(rows.z)};
    auto side = [&](i32 bit) { return sign_if((walk.mirror & bit) == 0); };
    walk.eye = eye * Vector{side(1), side(2), side(4)};
    walk.width = streaming.width * smallest(scales);
    walk.spread = streaming.spread * smallest(scales) / largest(scales);
  }
};

DEVICE Mask looks_small(const BrickWalk &walk) {
  Int size = (Int)1 << (walk.shift & 31);
  Cell corner = {walk.cell.x & -size, walk.cell.y & -size, walk.cell.z & -size};
  Vector away = to_vector(corner) + 0.5f * to_float(size) - walk.eye;
  return squared(max(to_float(size) - walk.width, 0)) <= squared(walk.spread) * dot(away, away);
}

// Asks for what each ray found missing. A pixel keeps its first request, as a node above the
// child's position + 64: what the rest of its path meets may depend on that one.
DEVICE void request_missing(u64 *requests, Int pixel, const Hit &hit, Mask mask) {
  if (!requests || !any(mask &= is_not_loaded(hit))) return;
  Spilled pixels(pixel), highs(hit.primitive),
      lows(morton_position(hit.cell, size_shift_of(hit) & 31) + 64);
  // Several GPU threads may ask for one pixel, and their halves must not mix.
  FOR_EACH_BIT (lane, mask_bits(mask))
    claim(requests + pixels.lane[lane], (u64)highs.lane[lane] << 32 | lows.lane[lane]);
}
