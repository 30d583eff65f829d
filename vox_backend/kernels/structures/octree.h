// The octree, two levels to a node, and its bottom-up construction.
//
// A node has up to 64 children in Morton order and is two 64-bit halves, for children 0-31 and
// 32-63:
//   0-31  which children exist      32-63  index of the half's first child
// so a ray reads eight bytes a step. Children are consecutive. Those of a level 0 node, a leaf, are
// voxel attributes, which equal leaves may share. Each node also has an attribute that averages its
// children's.
#pragma once
#include "voxels/voxels.h"

DEVICE u64 node_mask(const u64 *node) { return (u32)node[0] | node[1] << 32; }
DEVICE i32 node_first_child(const u64 *node) { return node[0] >> 32; }

DEVICE void write_node(u64 *node, u64 mask, i32 first_child) {
  node[0] = (u32)mask | (u64)first_child << 32;
  node[1] = mask >> 32 | (u64)(first_child + rank_of(mask, 32)) << 32;
}

DEVICE bool all_alike(const u64 *attributes, i32 count) {
  u64 differing = 0;
  for (i32 i = 1; i < count; i++) differing |= attributes[i] ^ attributes[0];
  return !differing;
}

// Averages the colours, in linear light, and the normals. The material is the first child's.
// The clear bit is set if any voxel below is clear or emits: a mean would spread light or block it.
// `materials` is null if nothing emits, and for children that are means and so have that bit.
DEVICE u64 average_attribute(const float *srgb, const Material *materials, const u64 *attributes,
                             i32 count) {
  if (attributes[0] == attributes[count - 1] && all_alike(attributes, count)) count = 1;
  u64 flags = 0;
  float3s color = {0, 0, 0};
  for (i32 i = 0; i < count; i++) {
    flags |= attributes[i];
    color = color + attribute_color(srgb, attributes[i]);
    if (!materials) continue;
    const float *emission = materials[attributes[i] >> MATERIAL_SHIFT].emission;
    flags |= (u64)(emission[0] + emission[1] + emission[2] > 0) << CLEAR_SHIFT;
  }
  flags &= 1ull << CLEAR_SHIFT;
  if (count == 1) return attributes[0] | flags;
  Cell total = {0, 0, 0};  // As integers, which add up alike in any number of lanes.
  FOR_GROUPS (at, valid, count) {
    Attribute each;
    load_pairs(attributes + at, valid, each.low, each.high);
    Vector unit =
        stored_normal(each) * (valid & has_normal(each) ? (Float)0x1p20f : (Float)0) + 0.5f;
    total = total + Cell{floor_to_int(unit.x), floor_to_int(unit.y), floor_to_int(unit.z)};
  }
  float3s normal = {(float)sum_of_lanes(total.x), (float)sum_of_lanes(total.y),
                    (float)sum_of_lanes(total.z)};
  return attributes[0] >> MATERIAL_SHIFT << MATERIAL_SHIFT | flags |
         encode_normal(normal) << NORMAL_SHIFT | encode_color(srgb, color / (float)count);
}

// The node of an existing tree at each key of a level, or -1.
SHARED struct FindNodes {
  const u64 *nodes;
  const u64 *keys;
  u64 root_key;
  i32 root;
  i32 levels_down;
  i32 *found;
};
KERNEL(find_nodes, FindNodes) {
  u64 key = args.keys[index];
  i32 node = key >> (6 * args.levels_down) == args.root_key ? args.root : -1;
  for (i32 level = args.levels_down - 1; level >= 0 && node >= 0; level--) {
    const u64 *parent = args.nodes + 2 * (i64)node;
    i32 child = key >> (6 * level) & 63;
    node = node_mask(parent) >> child & 1
               ? node_first_child(parent) + rank_of(node_mask(parent), child)
               : -1;
  }
  args.found[index] = node;
}

SHARED struct ReadNodes {
  const u64 *nodes;
  const i32 *indices;
  u64 *masks;
  i32 *first_children;
};
KERNEL(read_nodes, ReadNodes) {
  const u64 *node = args.nodes + 2 * (i64)args.indices[index];
  args.masks[index] = node_mask(node);
  args.first_children[index] = node_first_child(node);
}

// Makes the nodes of a level from their masks, once their children are in place from `base` on.
SHARED struct MakeNodes {
  const u64 *masks;
  const i32 *starts;
  const u64 *child_attributes;  // Null for a tree without attributes.
  const Material *materials;
  const float *srgb;
  i32 base;
  u64 *nodes;
  u64 *averages;
};
KERNEL(make_nodes, MakeNodes) {
  i32 first = args.base + args.starts[index];
  write_node(args.nodes + 2 * (i64)index, args.masks[index], first);
  if (args.child_attributes)
    args.averages[index] = average_attribute(
        args.srgb, args.materials, args.child_attributes + first, count_bits(args.masks[index]));
}

// New nodes grouped by parent. `replaced` is the parent's counterpart in the tree below, or -1.
SHARED struct Siblings {
  const u64 *keys;
  const i32 *runs;
  const i32 *replaced;
};

DEVICE u64 new_children(const Siblings &siblings, i32 parent) {
  u64 mask = 0;
  for (i32 at = siblings.runs[parent]; at < siblings.runs[parent + 1]; at++)
    mask |= 1ull << (siblings.keys[at] & 63);
  return mask;
}

SHARED struct MaskParents {
  Siblings siblings;
  const u64 *pool_nodes;
  u64 *masks;
};
KERNEL(mask_parents, MaskParents) {
  i64 replaced = args.siblings.replaced[index];
  args.masks[index] = new_children(args.siblings, index) |
                      (replaced < 0 ? 0 : node_mask(args.pool_nodes + 2 * replaced));
}

// Writes each parent's children to the pool: the new ones, and copies of the unchanged ones, which
// go on pointing into the tree below.
SHARED struct PlaceChildren {
  Siblings siblings;
  const u64 *nodes;
  const u64 *averages;
  const u64 *masks;
  const i32 *starts;
  i32 base;
  u64 *pool_nodes;
  u64 *pool_averages;
};
KERNEL(place_children, PlaceChildren) {
  u64 fresh = new_children(args.siblings, index);
  i64 source = args.siblings.runs[index], target = args.base + args.starts[index];
  FOR_EACH_BIT (child, args.masks[index]) {
    const u64 *nodes = args.nodes, *averages = args.averages;
    i64 from = source;
    if (fresh >> child & 1) {
      source++;
    } else {
      const u64 *replaced = args.pool_nodes + 2 * (i64)args.siblings.replaced[index];
      from = node_first_child(replaced) + rank_of(node_mask(replaced), child);
      nodes = args.pool_nodes;
      averages = args.pool_averages;
    }
    args.pool_nodes[2 * target] = nodes[2 * from];
    args.pool_nodes[2 * target + 1] = nodes[2 * from + 1];
    args.pool_averages[target++] = averages[from];
  }
}
