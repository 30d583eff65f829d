// The world grids after the first. They lie round each other, which a BVH cannot tell apart, so a
// ray tries them in turn from the finest outward, and leaps over the hole in each.
#pragma once
#include "trace/walk.h"

// A grid's bounds and its hole. The hole has no voxels and holds the earlier holes, or is all zero.
SHARED struct OuterGrid {
  float bounds[6];  // The low and the high corner in world space, as for `hole`.
  float hole[6];
  float hole_low[3];  // In grid space.
  float hole_high[3];
};

// All outer grids. They are the instances from 1 on.
SHARED struct OuterGrids {
  const OuterGrid *grids;
  float bounds[6];
  i32 count;  // At most 31.
};

struct Interval {
  Float entry, exit;
};

DEVICE Interval interval_in(const float box[6], Vector origin, Vector inverse) {
  Vector a = (broadcast(box) - origin) * inverse, b = (broadcast(box + 3) - origin) * inverse;
  return {max(max(min(a.x, b.x), min(a.y, b.y)), max(min(a.z, b.z), 0)),
          min(min(max(a.x, b.x), max(a.y, b.y)), max(a.z, b.z))};
}

// A bit for each grid that a ray may meet before `max_distance`.
DEVICE Int grids_along(const OuterGrids &outer, const Ray &ray, Float max_distance, Mask mask) {
  auto invert = [](Float value) { return 1 / (abs(value) < 1e-20f ? (Float)1e-20f : value); };
  Vector inverse = {invert(ray.direction.x), invert(ray.direction.y), invert(ray.direction.z)};
  Interval all = interval_in(outer.bounds, ray.origin, inverse);
  all.exit = min(all.exit, max_distance);
  Int grid_bits = 0;
  mask &= all.entry <= all.exit;
  for (i32 i = 0; i < outer.count && any(mask); i++) {
    const OuterGrid &grid = outer.grids[i];
    Interval span = interval_in(grid.bounds, ray.origin, inverse);
    span.exit = min(span.exit, all.exit);
    if (grid.hole[0] < grid.hole[3]) {
      Interval hole = interval_in(grid.hole, ray.origin, inverse);
      mask &= (hole.entry > all.entry) | (hole.exit < all.exit);
      span.entry = hole.entry <= span.entry ? max(hole.exit, span.entry) : span.entry;
    }
    grid_bits |= mask & (span.entry <= span.exit) ? (Int)(1 << i) : (Int)0;
  }
  return grid_bits;
}

// Cuts off the box of a walk that would begin in the hole, at the side where it leaves the hole.
DEVICE Chord past_hole(const Walk &walk, Chord chord, const Rows<OuterGrid> &grid, Mask mask) {
  Vector low = grid[&OuterGrid::hole_low], high = grid[&OuterGrid::hole_high];
  Chord hole = chord_through(walk, low, high);
  Float start = max(chord.entry, 0);
  mask &= (low.x < high.x) & (hole.entry <= start) & (start < hole.exit);
  Vector exits = (hole.high - walk.origin) * walk.inverse;
  auto cut = [&](Float Vector::*axis) {
    Mask leaves = mask & (exits.*axis == hole.exit);
    chord.low.*axis = leaves ? hole.high.*axis : chord.low.*axis;
  };
  cut(&Vector::x);
  cut(&Vector::y);
  cut(&Vector::z);
  chord.entry = mask ? hole.exit : chord.entry;
  return chord;
}
