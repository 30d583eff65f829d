// Rays against triangles, under a BVH.
#pragma once
#include "shading/mesh_inputs.h"
#include "structures/wide_bvh.h"

struct Corners {
  Vector a, b, c;

  DEVICE Edges edges() const { return {b - a, c - a}; }
  DEVICE Vector point_at(Coordinates weights) const {
    return a + (b - a) * weights.u + (c - a) * weights.v;
  }
};

// Gathers a triangle's corners. `table` is (triangles, 3, 3).
DEVICE Corners corners_of(const float *table, Int triangle, Mask mask) {
  auto corner = [&](i32 i) { return gather_vector(table + 3 * i, 9 * triangle, mask); };
  return {corner(0), corner(1), corner(2)};
}

// The barycentric weights of a line's crossing, not normalized. It passes through the triangle if
// they have one sign. Two triangles compute their shared edge alike but for the sign, so no ray
// slips between them.
DEVICE Vector edge_functions(const Corners &corners, Vector origin, Vector direction) {
  Vector a = corners.a - origin, b = corners.b - origin, c = corners.c - origin;
  auto facing = [&](Vector from, Vector to) { return dot(cross(to - from, to + from), direction); };
  return {facing(b, c), facing(c, a), facing(a, b)};
}

// Shortens `reach` to the triangle for the lanes that meet it before that, and returns those.
DEVICE Mask meet_triangle(const Corners &corners, Vector origin, Vector direction, Float &reach,
                          Mask mask) {
  Vector shares = edge_functions(corners, origin, direction);
  if (!any(mask &= (smallest(shares) >= 0) | (largest(shares) <= 0))) return mask;
  Vector normal = cross(corners.b - corners.a, corners.c - corners.a);
  Float distance = dot(corners.a - origin, normal) / dot(direction, normal);
  mask &= (distance > 0) & (distance < reach) & (sum(shares) != 0);
  reach = mask ? distance : reach;
  return mask;
}

SHARED struct TraceTriangles {
  WideBvh tree;
  const float *corners;  // (triangles, 3, 3)
  const float *origins;
  const float *directions;  // Of unit length.
  float *distances;         // How far to look, and then the nearest hit if there is one.
};
BATCH_KERNEL(trace_triangles, TraceTriangles) {
  FOR_GROUPS (at, valid, count) {
    Int ray = lane_index() + at + first;
    Vector origin = gather_vector(args.origins, 3 * ray, valid);
    Vector direction = gather_vector(args.directions, 3 * ray, valid);
    Float nearest = gather(args.distances, ray, valid);
    BvhSearch search = {1};
    for (Int item;
         any((item = next_item(args.tree, search, origin, direction, nearest, valid)) >= 0);)
      meet_triangle(corners_of(args.corners, item, item >= 0), origin, direction, nearest,
                    item >= 0);
    scatter(args.distances, ray, nearest, valid);
  }
}
