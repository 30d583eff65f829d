// The octree with equal subtrees stored once (Kampe et al. 2013), in a pool of 32-bit words.
//
// A node's address is that of its 64-bit child mask, and a leaf is a mask alone. The addresses of
// children 0-31 lie before the mask and those of 32-63 after it, both counting outward, so a ray
// finds a child from half of the mask.
#pragma once
#include "structures/dag_paint.h"

// Where the address of a child lies. It is number `ordinal` of its half, counting from 1.
template <class T>
DEVICE T dag_slot(T node, T child, T ordinal) {
  return child < 32 ? node - ordinal : node + 1 + ordinal;
}

DEVICE i32 dag_slot(i32 node, u64 mask, i32 child) {
  return dag_slot(node, child, 1 + rank_of(child < 32 ? mask : mask >> 32, child & 31));
}

SHARED struct DagRoot {
  u64 key;
  i32 node;
  i32 paint;  // -1 without attributes.
};

// The node of an existing DAG at each key of a level, or -1, with its mask and its paint record.
SHARED struct FindDagNodes {
  const u32 *pool;
  const u64 *keys;
  DagRoot root;
  i32 levels_down;
  i32 *nodes;
  i32 *paints;
  u64 *masks;
};
KERNEL(find_dag_nodes, FindDagNodes) {
  u64 key = args.keys[index];
  i32 node = key >> (6 * args.levels_down) == args.root.key ? args.root.node : -1;
  i32 paint = args.root.paint;
  for (i32 level = args.levels_down - 1; level >= 0 && node >= 0; level--) {
    u64 mask = read_pair(args.pool + node);
    i32 child = key >> (6 * level) & 63;
    node = mask >> child & 1 ? args.pool[dag_slot(node, mask, child)] : -1;
    if (node >= 0 && paint >= 0) paint = paint_child(args.pool, paint, child);
  }
  args.nodes[index] = node;
  args.paints[index] = paint;
  args.masks[index] = node < 0 ? 0 : read_pair(args.pool + node);
}

// Adds the new children to each parent's mask, which starts as that of the node it replaces.
SHARED struct MaskDagParents {
  Siblings siblings;
  u64 *masks;
};
KERNEL(mask_dag_parents, MaskDagParents) {
  args.masks[index] |= new_children(args.siblings, index);
}

// Writes the records of each parent from word `starts[index]` on, in both batches.
SHARED struct MakeDagNodes {
  Siblings siblings;
  const i32 *replaced_paints;
  const i32 *child_nodes;
  const i32 *child_paints;  // Null without attributes.
  const u64 *masks;
  const i32 *starts;
  const u32 *pool;
  const float *srgb;
  u32 *node_words;
  i32 *node_sizes;
  i32 *anchors;  // Where in its record each mask lies.
  u32 *paint_words;
  i32 *paint_sizes;
};
KERNEL(make_dag_nodes, MakeDagNodes) {
  u64 mask = args.masks[index], fresh = new_children(args.siblings, index);
  i32 source = args.siblings.runs[index], replaced = args.siblings.replaced[index];
  i32 anchor = args.anchors[index] = rank_of(mask, 32), ordinal = 0;
  u32 *node = args.node_words + args.starts[index], *paint = args.paint_words + args.starts[index];
  node[anchor] = (u32)mask;
  node[anchor + 1] = mask >> 32;
  FOR_EACH_BIT (child, mask) {
    bool is_new = fresh >> child & 1;
    node[dag_slot(anchor, mask, child)] =
        is_new ? args.child_nodes[source]
               : args.pool[dag_slot(replaced, read_pair(args.pool + replaced), child)];
    if (args.child_paints)
      paint[PAINT_CHILDREN + ordinal] =
          is_new ? args.child_paints[source]
                 : paint_child(args.pool, args.replaced_paints[index], child);
    source += is_new;
    ordinal++;
  }
  args.node_sizes[index] = 2 + ordinal;
  if (args.child_paints)
    args.paint_sizes[index] = finish_paint_node(args.pool, args.srgb, mask, paint);
}
