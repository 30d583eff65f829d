// A complete binary tree of boxes, for choosing a light, or for a packet of rays. The root is node
// 1 and the children of node n are 2n and 2n + 1, so a search needs no stack.
#pragma once
#include "lanes/math.h"

SHARED struct BvhNode {
  float low[3];
  float high[3];
  i32 item;     // Of a leaf. For an inner node, the axis along which its children are ordered.
  float power;  // Of the lights below.
};

SHARED struct Bvh {
  const BvhNode *nodes;
  i32 first_leaf;  // 0 for an empty tree.
};

// The distance at which a ray enters a box, or FAR if it misses.
DEVICE Float box_entry(Vector low, Vector high, Vector origin, Vector inverse, Float max_distance) {
  Vector to_low = (low - origin) * inverse, to_high = (high - origin) * inverse;
  Float entry = 0, exit = max_distance;
  auto clip = [&](Float Vector::*axis) {
    Mask backward = inverse.*axis < 0;
    entry = max(backward ? to_high.*axis : to_low.*axis, entry);
    exit = min(backward ? to_low.*axis : to_high.*axis, exit);
  };
  clip(&Vector::x);
  clip(&Vector::y);
  clip(&Vector::z);
  return entry <= exit * 1.000001f ? entry : (Float)FAR;
}

DEVICE Float box_entry(const BvhNode &box, Vector origin, Vector inverse, Float max_distance) {
  return box_entry(broadcast(box.low), broadcast(box.high), origin, inverse, max_distance);
}
