// The point of some triangles that is closest to each of some points.
#pragma once
#include "structures/bvh.h"

SHARED struct FindClosestPoints {
  Bvh tree;
  const float *corners;  // (triangles, 3, 3)
  const float *points;
  i32 *triangles;
  float *weights;  // (points, 3), barycentric.
};

// The barycentric weights of a triangle's closest point, which lies inside it or on an edge.
DEVICE float3s closest_weights(const float3s *corners, float3s point) {
  float3s a = corners[0] - point, b = corners[1] - point, c = corners[2] - point;
  float3s normal = cross(b - a, c - a);
  float3s areas = {dot(cross(b, c), normal), dot(cross(c, a), normal), dot(cross(a, b), normal)};
  if (smallest(areas) >= 0 && sum(areas) > 0) return areas * (1 / sum(areas));
  float3s best = {1, 0, 0};
  float least = FAR;
  auto try_edge = [&](float3s from, float3s to, float3s at_from, float3s at_to) {
    float3s along = to - from;
    float share = clamp(-dot(from, along) / max(dot(along, along), 1e-30f), 0, 1);
    float3s away = from + along * share;
    if (dot(away, away) >= least) return;
    least = dot(away, away);
    best = at_from + (at_to - at_from) * share;
  };
  try_edge(a, b, {1, 0, 0}, {0, 1, 0});
  try_edge(b, c, {0, 1, 0}, {0, 0, 1});
  try_edge(c, a, {0, 0, 1}, {1, 0, 0});
  return best;
}

DEVICE float squared_distance(const BvhNode &box, float3s point) {
  auto gap = [&](i32 axis, float at) {
    return max(max(box.low[axis] - at, at - box.high[axis]), 0);
  };
  float3s away = {gap(0, point.x), gap(1, point.y), gap(2, point.z)};
  return dot(away, away);
}

KERNEL(find_closest_points, FindClosestPoints) {
  float3s point = ((const float3s *)args.points)[index];
  float least = FAR;
  // Bit k of `pending` says that the sibling of the k-th ancestor is still to be searched.
  for (u32 node = 1, pending = 0;;) {
    if (squared_distance(args.tree.nodes[node], point) < least) {
      if (node < args.tree.first_leaf) {
        const BvhNode *children = args.tree.nodes + 2 * node;
        node = 2 * node +
               (squared_distance(children[1], point) < squared_distance(children[0], point));
        pending = 2 * pending + 1;
        continue;
      }
      i32 triangle = args.tree.nodes[node].item;
      const float3s *corners = (const float3s *)args.corners + 3 * (i64)triangle;
      float3s weights = closest_weights(corners, point);
      float3s away = (corners[0] - point) * weights.x + (corners[1] - point) * weights.y +
                     (corners[2] - point) * weights.z;
      if (dot(away, away) < least) {
        least = dot(away, away);
        args.triangles[index] = triangle;
        ((float3s *)args.weights)[index] = weights;
      }
    }
    if (!pending) return;
    for (; !(pending & 1); pending >>= 1) node >>= 1;
    node ^= 1;
    pending ^= 1;
  }
}
