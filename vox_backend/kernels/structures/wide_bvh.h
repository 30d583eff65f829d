// A complete tree of boxes with eight children to a node, for rays that search it one by one. A CPU
// tests all eight at once. The root is node 1 and the children of node n are 8n to 8n + 7, so a
// search needs no stack.
#pragma once
#include "structures/bvh.h"

SHARED struct WideNode {
  float sides[48];  // Eight floats each: the children's low x, y and z, and then their high ones.
  u32 orders[8];    // By the signs of a ray's direction: the children, front to back, in octal.
};

SHARED struct WideBvh {
  const WideNode *nodes;  // Level after level.
  const i32 *items;       // Of the leaves.
  i32 first_leaf;
  i32 count;  // Of the leaves; at most 8^8.
  float low[3];
  float high[3];
};

// Where a node is among those of its tree, in words.
DEVICE Int node_offset(Int node) {
  Int first = (Int)1 << highest_bit(node | 1);
  return (node - first + (0x49249249 & (first - 1))) * (i32)(sizeof(WideNode) / 4);
}

struct BvhSearch {
  Int node;  // The next to visit; 0 when done.
  // A byte for each ancestor, the nearest lowest: its children that are still to be visited.
  Uint pending_low, pending_high;
};

// One ray against the rows of a node's near and far sides.
struct SlabTest {
  const float *near[3], *far[3];
  float origin[3], inverse[3], reach;

  template <class Read>
  DEVICE auto operator()(Read read) const {
    decltype(read(near[0])) entry = 0, exit = reach;
#pragma unroll
    for (i32 axis = 0; axis < 3; axis++) {
      auto to_near = (read(near[axis]) - origin[axis]) * inverse[axis];
      auto to_far = (read(far[axis]) - origin[axis]) * inverse[axis];
      entry = to_near > entry ? to_near : entry;
      exit = to_far < exit ? to_far : exit;
    }
    return entry <= exit * 1.000001f;
  }
};

// A search on its way to the next leaf. `place` is free for its owner.
struct Descent {
  Vector origin, inverse;
  Float max_distance;
  BvhSearch search;
  Int place;

  DEVICE Int octant() const {
    return (Int)(float_bits(inverse.x) >> 31 | float_bits(inverse.y) >> 31 << 1 |
                 float_bits(inverse.z) >> 31 << 2);
  }

  DEVICE Mask is_inside(const WideBvh &tree) const {
    return (search.node > 0) & (search.node < tree.first_leaf);
  }

  // Goes on to the next pending child of `parent` or of its ancestors.
  DEVICE void move_on(const WideBvh &tree, Int parent, Uint low, Uint high, Mask mask) {
    Mask is_far = low == 0;
    low = is_far ? high : low;
    high = is_far ? (Uint)0 : high;
    Int bit = highest_bit((Int)(low & -low)) & 31;
    parent >>= 3 * (bit >> 3) + (is_far ? (Int)12 : (Int)0);
    Mask is_left = mask & (low != 0);
    Int order = gather((const i32 *)tree.nodes->orders, node_offset(parent) + octant(), is_left);
    Uint passed = (Uint)(bit & 24);
    low = low >> passed | high << 1 << (31 - passed);
    Int child = 8 * parent + (order >> 3 * (bit & 7) & 7);
    search = choose_item(mask, {is_left ? child : (Int)0, low & (low - 1), high >> passed}, search);
  }

  // Tests the children of each lane's node.
  DEVICE void visit(const WideBvh &tree, Mask mask) {
    auto spilled = [](Float values) { return Spilled((Int)float_bits(values)); };
    const Spilled origins[3] = {spilled(origin.x), spilled(origin.y), spilled(origin.z)},
                  inverses[3] = {spilled(inverse.x), spilled(inverse.y), spilled(inverse.z)};
    Int offset = mask ? node_offset(search.node) : (Int)0, signs = octant();
    auto rows = [&](i32 axis) { return Spilled(offset + 8 * axis + 24 * (signs >> axis & 1)); };
    auto other_rows = [&](i32 axis) {
      return Spilled(offset + 8 * axis + 24 * (~signs >> axis & 1));
    };
    const Spilled nears[3] = {rows(0), rows(1), rows(2)},
                  fars[3] = {other_rows(0), other_rows(1), other_rows(2)};
    const Spilled reaches = spilled(max_distance), orders(offset + signs);
    const u32 *all_orders = tree.nodes->orders;
    Spilled met;
#pragma unroll 2
    for (i32 lane = 0; lane < LANES; lane++) {
      SlabTest test;
      test.reach = float_of(reaches.lane[lane]);
#pragma unroll
      for (i32 axis = 0; axis < 3; axis++) {
        test.near[axis] = (const float *)tree.nodes + nears[axis].lane[lane];
        test.far[axis] = (const float *)tree.nodes + fars[axis].lane[lane];
        test.origin[axis] = float_of(origins[axis].lane[lane]);
        test.inverse[axis] = float_of(inverses[axis].lane[lane]);
      }
      met.lane[lane] = test_eight(all_orders[orders.lane[lane]], test);
    }
    move_on(tree, search.node, search.pending_low << 8 | (Uint)met.values(),
            search.pending_high << 8 | search.pending_low >> 24, mask);
  }

  // Returns the item of the leaf that it has reached, or -1 at its end.
  DEVICE Int take_item(const WideBvh &tree, Mask mask) {
    Int item = gather(tree.items, search.node - tree.first_leaf, mask &= search.node > 0);
    move_on(tree, search.node >> 3, search.pending_low, search.pending_high, mask);
    return mask ? item : (Int)-1;
  }
};

// A ray that is not a number would meet even the unused boxes, which lead nowhere. It ends here.
DEVICE Descent descent_of(BvhSearch search, Vector origin, Vector direction, Float max_distance,
                          Int place) {
  search.node = abs(origin.x) + abs(direction.x) < 1e18f ? search.node : (Int)0;
  return {origin, all_three(1) / direction, max_distance, search, place};
}

// Takes a queue of descents to their next leaves, and puts them into `arrived` in any order.
// Searches differ much in length, so the unfinished ones are packed together after each step.
DEVICE void run_descents(const WideBvh &tree, Queue<Descent> &descents, Queue<Descent> &arrived) {
  while (i32 count = descents.count) {
    descents.count = 0;
    FOR_GROUPS (at, valid, count) {
      Descent descent = descents.load(at);
      descent.visit(tree, valid);
      Mask goes_on = descent.is_inside(tree);
      descents.push(descent, valid & goes_on);
      if (any(valid &= !goes_on)) arrived.push(descent, valid);
    }
  }
}

// In a tree of up to FEW_ITEMS, all boxes are tried by all lanes together. That gives the exact
// order in which a ray enters them. `pending_low` then has a bit for each leaf that is done.
constexpr i32 FEW_ITEMS = LANES > 1 ? 16 : 4;
DEVICE Int next_of_few(const WideBvh &tree, BvhSearch &search, Vector origin, Vector inverse,
                       Float max_distance, Mask mask) {
  Int item = -1, met = 0;
  Uint bit = 0;
  Float nearest = FAR;
#pragma unroll 1
  for (i32 leaf = 0; leaf < tree.count; leaf++) {
    const float *at = tree.nodes[tree.first_leaf / 64 + leaf / 8].sides + (leaf & 7);
    Mask is_open = mask & ((search.pending_low >> leaf & 1) == 0);
    Float entry =
        box_entry({at[0], at[8], at[16]}, {at[24], at[32], at[40]}, origin, inverse, max_distance);
    entry = is_open ? entry : (Float)FAR;
    met += entry < FAR ? (Int)1 : (Int)0;
    item = entry < nearest ? (Int)tree.items[leaf] : item;
    bit = entry < nearest ? (Uint)(1u << leaf) : bit;
    nearest = min(entry, nearest);
  }
  search = {mask & (met < 2) ? (Int)0 : search.node, search.pending_low | bit, 0};
  return item;
}

// The next item, roughly front to back, whose box the ray meets; or -1. It may lie past
// `max_distance`, if that has shrunk since the search began.
SUBROUTINE Int next_item(const WideBvh &tree, BvhSearch &search, Vector origin, Vector direction,
                         Float max_distance, Mask mask) {
  if (!any(mask &= search.node > 0)) return -1;
  Descent descent = descent_of(search, origin, direction, max_distance, 0);
  if (tree.count <= FEW_ITEMS)
    return next_of_few(tree, search, origin, descent.inverse, max_distance, mask);
  for (Mask busy; any(busy = mask & descent.is_inside(tree));) descent.visit(tree, busy);
  Int item = descent.take_item(tree, mask);
  search = descent.search;
  return item;
}

// Fills the nodes of one level from the boxes of the level below.
SHARED struct BoundWideNodes {
  const float *boxes;  // (n, 2, 3)
  const i32 *rows;     // The box of each child; null if they are in order.
  i32 child_count;
  const u8 *axes;  // Of the splits, by the nodes of a binary tree over the same leaves.
  i32 first_node;
  WideNode *nodes;
  float *bounds;  // (nodes, 2, 3)
};
KERNEL(bound_wide_nodes, BoundWideNodes) {
  WideNode &node = args.nodes[index];
  for (i32 row = 0; row < 6; row++) {
    // Unused children get inside-out boxes, which no ray meets.
    float empty = row < 3 ? 1e30f : -1e30f, bound = empty;
    for (i32 child = 0; child < 8; child++) {
      i32 at = 8 * index + child;
      float side = at < args.child_count
                       ? args.boxes[6 * (i64)(args.rows ? args.rows[at] : at) + row]
                       : empty;
      node.sides[8 * row + child] = side;
      bound = row < 3 ? min(side, bound) : max(side, bound);
    }
    args.bounds[6 * (i64)index + row] = bound;
  }
  for (u32 octant = 0; octant < 8; octant++) {
    node.orders[octant] = 0;
    for (u32 turn = 0; turn < 8; turn++) {
      u32 split = args.first_node + index;
      for (i32 level = 2; level >= 0; level--)
        split = 2 * split + ((turn >> level ^ octant >> args.axes[split]) & 1);
      node.orders[octant] |= (split & 7) << 3 * turn;
    }
  }
}
