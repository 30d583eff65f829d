// Builds a DAG's records. Of a subtree's eight mirror images, the least is the one that is stored.
// Its symmetries are a bit for each set of flips that leaves it as it is.
#pragma once
#include "structures/dag_paint.h"

SHARED struct DagRoot {
  u64 key;
  i32 node;
  i32 paint;  // -1 without attributes.
};

// The node of an existing DAG at each key of a level, or NO_NODE, with its mask and paint record.
SHARED struct FindDagNodes {
  const u32 *geometry;
  const u32 *pool;
  const u64 *keys;
  DagRoot root;
  i32 level;
  i32 levels_down;
  i32 *nodes;
  i32 *paints;
  u64 *masks;
};
KERNEL(find_dag_nodes, FindDagNodes) {
  u64 key = args.keys[index];
  i32 node = key >> (6 * args.levels_down) == args.root.key ? args.root.node : NO_NODE;
  i32 paint = args.root.paint;
  for (i32 above = args.levels_down - 1; above >= 0 && node != NO_NODE; above--) {
    i32 child = key >> (6 * above) & 63;
    node = dag_mask(args.geometry, node) >> child & 1
               ? dag_child(args.geometry, node, child, args.level + above == 0)
               : NO_NODE;
    if (node != NO_NODE && paint >= 0) paint = paint_child(args.pool, paint, child);
  }
  args.nodes[index] = node;
  args.paints[index] = paint;
  args.masks[index] = node == NO_NODE ? 0 : dag_mask(args.geometry, node);
}

struct LeastImage {
  u64 mask;
  i32 flips, symmetries;
};

// Finds the least mirror image. `compare(mask, a, b)` orders two sets of flips that give the same
// mask, as a difference does.
template <class Compare>
DEVICE LeastImage least_image(u64 mask, Compare compare) {
  LeastImage least = {mask, 0, 1};
  for (i32 flips = 1; flips < 8; flips++) {
    u64 image = mirrored_mask(mask, flips);
    i32 order = image == least.mask  ? compare(image, flips, least.flips)
                : image < least.mask ? -1
                                     : 1;
    if (order < 0) least = {image, flips, 1};
    if (order == 0) least.symmetries |= 1 << (flips ^ least.flips);
  }
  return least;
}

// What is to be stored of each node or leaf, and how its reference follows from where that lies.
SHARED struct DagRecords {
  u32 *words;
  i32 *offsets;  // From eight times the record's address to the reference.
  i32 *symmetries;
};

SHARED struct MakeDagLeaves {
  const u64 *masks;
  DagRecords records;
};
KERNEL(make_dag_leaves, MakeDagLeaves) {
  LeastImage least = least_image(args.masks[index], [](u64, i32, i32) { return 0; });
  ((u64 *)args.records.words)[index] = least.mask;
  args.records.offsets[index] = least.flips;
  args.records.symmetries[index] = least.symmetries;
}

// Adds the new children to each parent's mask, which starts as that of the node it replaces.
SHARED struct MaskDagParents {
  Siblings siblings;
  u64 *masks;
};
KERNEL(mask_dag_parents, MaskDagParents) {
  args.masks[index] |= new_children(args.siblings, index);
}

struct DagChildren {
  u32 references[64];
  u8 symmetries[64];
  bool are_leaves;

  // What a mirror image of the parent stores for a child. Of references that mean the same, the
  // least is taken, or equal nodes would differ.
  DEVICE u32 stored(i32 child, i32 flips) const {
    child = flipped_child(child, flips);
    u32 least = 7, reference = references[child];
    FOR_EACH_BIT (same, symmetries[child]) least = min(least, (reference ^ flips ^ same) & 7);
    return (reference & ~7) >> are_leaves | least;
  }

  // Writes the node's record, and returns its size. The mask lies at word `anchor`.
  DEVICE i32 write(const LeastImage &image, u32 *record, i32 &anchor) const {
    u64 sides[2] = {image.mask & 0xffffffff, image.mask >> 32 << 32};
    i32 widths[2], sizes[2];
    for (i32 side = 0; side < 2; side++) {
      u32 all = 1;
      FOR_EACH_BIT (child, sides[side]) all |= stored(child, image.flips);
      widths[side] = highest_bit64(all) + 1;
      sizes[side] =
          sides[side] ? (WIDTH_BITS + widths[side] * count_bits(sides[side]) + 31) / 32 : 0;
    }
    anchor = sizes[0];
    for (i32 word = 0; word < sizes[0] + 2 + sizes[1]; word++) record[word] = 0;
    auto put = [&](i32 slot, u32 value) {
      u64 bits = (u64)value << (slot & 31);
      record[anchor + (slot >> 5)] |= (u32)bits;
      if (bits >> 32) record[anchor + (slot >> 5) + 1] |= bits >> 32;
    };
    for (i32 side = 0; side < 2; side++) {
      if (!sides[side]) continue;
      put(32 * side, image.mask >> 32 * side);
      put(side ? 64 : -WIDTH_BITS, widths[side] - 1);
      i32 ordinal = 0;
      FOR_EACH_BIT (child, sides[side])
        put(dag_slot(child, ++ordinal, widths[side]), stored(child, image.flips));
    }
    return sizes[0] + 2 + sizes[1];
  }
};

// Writes the records of each parent from word `starts[index]` on, in both batches.
SHARED struct MakeDagNodes {
  Siblings siblings;
  const i32 *replaced_paints;
  const i32 *child_nodes;
  const i32 *child_symmetries;
  const i32 *child_paints;  // Null without attributes.
  i32 has_leaves;
  const u64 *masks;
  const i32 *starts;
  const u32 *geometry;
  const u32 *pool;
  const float *srgb;
  DagRecords records;
  i32 *node_sizes;
  u32 *paint_words;
  i32 *paint_sizes;
};
KERNEL(make_dag_nodes, MakeDagNodes) {
  u64 mask = args.masks[index], fresh = new_children(args.siblings, index);
  i32 source = args.siblings.runs[index], replaced = args.siblings.replaced[index], ordinal = 0;
  u32 *paint = args.paint_words + args.starts[index];
  DagChildren children;
  children.are_leaves = args.has_leaves;
  FOR_EACH_BIT (child, mask) {
    bool is_new = fresh >> child & 1;
    children.references[child] = is_new
                                     ? args.child_nodes[source]
                                     : dag_child(args.geometry, replaced, child, args.has_leaves);
    children.symmetries[child] = is_new ? args.child_symmetries[source] : 1;
    if (args.child_paints)
      paint[PAINT_CHILDREN + ordinal] =
          is_new ? args.child_paints[source]
                 : paint_child(args.pool, args.replaced_paints[index], child);
    source += is_new;
    ordinal++;
  }
  LeastImage least = least_image(mask, [&](u64 image, i32 flips, i32 other_flips) {
    FOR_EACH_BIT (child, image) {
      u32 reference = children.stored(child, flips), other = children.stored(child, other_flips);
      if (reference != other) return reference < other ? -1 : 1;
    }
    return 0;
  });
  i32 anchor;
  args.node_sizes[index] = children.write(least, args.records.words + args.starts[index], anchor);
  args.records.offsets[index] = 8 * anchor + least.flips;
  args.records.symmetries[index] = least.symmetries;
  if (args.child_paints)
    args.paint_sizes[index] = finish_paint_node(args.pool, args.srgb, mask, paint);
}
