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
constexpr i32 FEW_ITEMS = LANES > 1 ? 16 : 4;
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

// Tries one node. Returns its item if that is a leaf which the ray meets, and otherwise -1.
DEVICE Int step_search(const Bvh &tree, BvhSearch &search, Vector origin, Vector inverse,
                       Float max_distance, Mask busy) {
  Int words[8], offset = search.node * (i32)(sizeof(BvhNode) / 4);
  gather_quad((const i32 *)tree.nodes, offset, busy, words);
  gather_quad((const i32 *)tree.nodes + 4, offset, busy, words + 4);
  auto at = [&](i32 i) { return bits_float((Uint)words[i]); };
  Int content = words[6];
  Mask met = busy & (box_entry({at(0), at(1), at(2)}, {at(3), at(4), at(5)}, origin, inverse,
                               max_distance) < FAR);
  Mask descends = met & (search.node < tree.first_leaf);
  Int near_child = 2 * search.node + (component(inverse, content) < 0 ? (Int)1 : (Int)0);
  Int up = highest_bit(search.pending & -search.pending) & 31;
  Int sibling = search.pending != 0 ? (search.node >> up) ^ 1 : (Int)0;
  search.node = descends ? near_child : busy ? sibling : search.node;
  search.pending = descends ? 2 * search.pending + 1
                   : busy   ? (search.pending >> up) & ~1
                            : search.pending;
  return met & !descends ? content : (Int)-1;
}

// The next item, roughly front to back, whose box the ray meets before `max_distance`; or -1.
SUBROUTINE Int next_item(const Bvh &tree, BvhSearch &search, Vector origin, Vector direction,
                         Float max_distance, Mask mask) {
  Vector inverse = all_three(1) / direction;
  if (tree.first_leaf <= FEW_ITEMS)
    return next_of_few(tree, search, origin, inverse, max_distance, mask & (search.node > 0));
  Int item = -1;
  for (Mask busy; any(busy = mask & (search.node > 0) & (item < 0));)
    item = max(item, step_search(tree, search, origin, inverse, max_distance, busy));
  return item;
}

// A search on its way to the next item. `place` is free for its owner.
struct Descent {
  Vector origin, inverse;
  Float max_distance;
  BvhSearch search;
  Int item, place;
};

// Finds the next item for a whole queue, and calls found(descents, lanes) as they end. Searches
// differ much in length, so the unfinished ones are packed together every few steps.
template <class Found>
DEVICE void run_descents(const Bvh &tree, Queue<Descent> &descents, Found found) {
  constexpr i32 STEPS = 4;
  while (i32 count = descents.count) {
    descents.count = 0;
    for (i32 first = 0; first < count; first += INTERLEAVE * LANES) {
      Descent group[INTERLEAVE];
      auto is_valid = [&](i32 i) { return lane_index() + (first + i * LANES) < count; };
      auto is_busy = [&](i32 i) {
        return is_valid(i) & (group[i].search.node > 0) & (group[i].item < 0);
      };
      FOR_EACH_GROUP group[i] = descents.load(first + i * LANES);
#pragma unroll 1
      for (i32 step = 0; step < STEPS; step++)
        FOR_EACH_GROUP {
          Descent &at = group[i];
          at.item = max(at.item, step_search(tree, at.search, at.origin, at.inverse,
                                             at.max_distance, is_busy(i)));
        }
      FOR_EACH_GROUP {
        found(group[i], is_valid(i) & !is_busy(i));
        descents.push(group[i], is_busy(i));
      }
    }
  }
}
