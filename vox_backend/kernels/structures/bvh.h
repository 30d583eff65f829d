// A complete binary tree of boxes, over instances, lights or triangles. The root is node 1 and the
// children of node n are 2n and 2n + 1, so a search needs no stack.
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

struct BvhSearch {
  Int node;     // 0 when done.
  Int pending;  // Bit k: the sibling of the k-th ancestor is still to be searched.
};

// In a tree of up to FEW_ITEMS, all boxes are tried. That needs no gathers, and gives the exact
// order in which the ray enters them. `pending` then has a bit for each leaf that is done.
constexpr i32 FEW_ITEMS = 4;
DEVICE Int next_of_few(const Bvh &tree, BvhSearch &search, Vector origin, Vector inverse,
                       Float max_distance, Mask mask) {
  Int item = -1, bit = 0, met = 0;
  Float nearest = FAR;
#pragma unroll 1
  for (i32 leaf = 0; leaf < tree.first_leaf; leaf++) {
    const BvhNode &box = tree.nodes[tree.first_leaf + leaf];
    Mask is_open = mask & ((search.pending >> leaf & 1) == 0);
    Float entry = is_open ? box_entry(box, origin, inverse, max_distance) : (Float)FAR;
    met += entry < FAR ? (Int)1 : (Int)0;
    item = entry < nearest ? (Int)box.item : item;
    bit = entry < nearest ? (Int)(1 << leaf) : bit;
    nearest = min(entry, nearest);
  }
  search = {mask & (met < 2) ? (Int)0 : search.node, search.pending | bit};
  return item;
}

// The next item, roughly front to back, whose box the ray meets before `max_distance`; or -1.
SUBROUTINE Int next_item(const Bvh &tree, BvhSearch &search, Vector origin, Vector direction,
                         Float max_distance, Mask mask) {
  Vector inverse = all_three(1) / direction;
  if (tree.first_leaf <= FEW_ITEMS)
    return next_of_few(tree, search, origin, inverse, max_distance, mask & (search.node > 0));
  Int item = -1;
  for (Mask busy; any(busy = mask & (search.node > 0) & (item < 0));) {
    Rows<BvhNode> node(tree.nodes, search.node, busy);
    Int content = node[&BvhNode::item];
    Mask met = busy & (box_entry(node[&BvhNode::low], node[&BvhNode::high], origin, inverse,
                                 max_distance) < FAR);
    Mask descends = met & (search.node < tree.first_leaf);
    item = met & !descends ? content : item;
    Int near_child = 2 * search.node + (component(direction, content) < 0 ? (Int)1 : (Int)0);
    Int up = highest_bit(search.pending & -search.pending) & 31;
    Int sibling = search.pending != 0 ? (search.node >> up) ^ 1 : (Int)0;
    search.node = descends ? near_child : busy ? sibling : search.node;
    search.pending = descends ? 2 * search.pending + 1
                     : busy   ? (search.pending >> up) & ~1
                              : search.pending;
  }
  return item;
}
