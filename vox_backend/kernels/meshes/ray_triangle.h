// Rays against real triangles.
#pragma once
#include "structures/bvh.h"

struct TriangleCrossing {
  Vector shares;  // Barycentric. None is negative if the line passes through the triangle.
  Float depth;
};

// The corners are relative to the ray's origin, and `along.z` is its direction. Seen along the ray,
// two triangles compute their shared edge alike, so no ray slips between.
DEVICE TriangleCrossing cross_triangle(const Frame &along, Vector a, Vector b, Vector c) {
  a = along.to_local(a);
  b = along.to_local(b);
  c = along.to_local(c);
  auto facing = [](Vector from, Vector to) { return from.x * to.y - from.y * to.x; };
  Vector shares = {facing(b, c), facing(c, a), facing(a, b)};
  shares = shares / sum(shares);
  return {shares, dot(shares, Vector{a.z, b.z, c.z})};
}

SHARED struct TraceTriangles {
  Bvh tree;
  const float *corners;  // (triangles, 3, 3)
  const float *origins;
  const float *directions;  // Of unit length.
  float *distances;         // How far to look, and then the nearest hit if there is one.
};
BATCH_KERNEL(trace_triangles, TraceTriangles) {
  FOR_GROUPS (at, valid, count) {
    Int ray = lane_index() + at + first;
    Vector origin = gather_vector(args.origins, 3 * ray, valid);
    Frame along = frame_around(gather_vector(args.directions, 3 * ray, valid));
    Float nearest = gather(args.distances, ray, valid);
    BvhSearch search = {1, 0};
    for (Int item;
         any((item = next_item(args.tree, search, origin, along.z, nearest, valid)) >= 0);) {
      auto corner = [&](i32 i) {
        return gather_vector(args.corners + 3 * i, 9 * item, item >= 0) - origin;
      };
      TriangleCrossing found = cross_triangle(along, corner(0), corner(1), corner(2));
      Mask is_met = (item >= 0) & (smallest(found.shares) >= 0) & (found.depth > 0);
      nearest = is_met ? min(found.depth, nearest) : nearest;
    }
    scatter(args.distances, ray, nearest, valid);
  }
}
