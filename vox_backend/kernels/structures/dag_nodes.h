// The octree with equal subtrees stored once (Kampe et al. 2013), and mirrored ones too, in a pool
// of 32-bit words.
//
// A reference is the address of a 64-bit child mask, above three bits: the axes along which what is
// stored there has to be flipped. A leaf is a mask alone. A node has the references of children
// 0-31 before its mask and those of 32-63 after it, so a ray finds a child from half of the mask.
// Each side is a stream of bits that runs outward: five for a width less 1, then the references,
// each that wide. Leaves lie at low, even addresses, which are halved there, so their references
// are short.
#pragma once
#include "voxels/voxels.h"

constexpr i32 NO_NODE = -1, WIDTH_BITS = 5;

DEVICE i32 dag_address(i32 reference) { return (u32)reference >> 3; }
template <class T>
DEVICE T flipped_child(T child, T reference) {
  return child ^ (reference & 7) * 9;
}

// Where the reference that is number `ordinal` of its side begins, in bits from the mask.
template <class T>
DEVICE T dag_slot(T stored_child, T ordinal, T width) {
  return stored_child < 32 ? -WIDTH_BITS - ordinal * width
                           : 64 + WIDTH_BITS + (ordinal - 1) * width;
}

// Expands a stored child reference, and adds the flips of all nodes above it.
template <class T, class Truth>
DEVICE T whole_reference(T stored, T parent, Truth is_leaf) {
  return (is_leaf ? stored + (stored & ~7) : stored) ^ (parent & 7);
}

DEVICE u64 dag_mask(const u32 *pool, i32 node) {
  return mirrored_mask(read_pair(pool + dag_address(node)), node);
}

// The reference of a node's child, which must exist.
DEVICE i32 dag_child(const u32 *pool, i32 node, i32 child, bool is_leaf) {
  const u32 *mask = pool + dag_address(node);
  child = flipped_child(child, node);
  i32 width = 1 + (child < 32 ? mask[-1] >> (32 - WIDTH_BITS) : mask[2] & 31);
  i32 slot = dag_slot(child, 1 + rank_of(mask[child >> 5], child & 31), width);
  u32 stored = read_pair(mask + (slot >> 5)) >> (slot & 31) & ((1ull << width) - 1);
  return whole_reference<u32>(stored, node, is_leaf);
}

// How many voxels of a leaf come before the one at `position`.
DEVICE Int rank_in_dag_leaf(const u32 *pool, Int leaf, Int position, Mask mask) {
  Uint halves[2];
  Spilled(mask ? (Int)((Uint)leaf >> 3) : (Int)0).pick_pairs(pool, mask, halves[0], halves[1]);
  auto swap = [&](i32 axis, u32 distance, u32 lower) {
    for (Uint &half : halves)
      half =
          (leaf >> axis & 1) != 0 ? (half & lower) << distance | (half >> distance & lower) : half;
  };
  swap(0, 1, 0x55555555);
  swap(1, 2, 0x33333333);
  swap(2, 4, 0x0f0f0f0f);
  swap(0, 8, 0x00ff00ff);
  swap(1, 16, 0x0000ffff);
  Mask is_turned = (leaf & 4) != 0;
  Uint low = is_turned ? halves[1] : halves[0], high = is_turned ? halves[0] : halves[1];
  Uint below = ((Uint)1 << (Uint)(position & 31)) - 1;
  return count_lane_bits(position < 32 ? low & below : low) +
         count_lane_bits(position < 32 ? (Uint)0 : high & below);
}
