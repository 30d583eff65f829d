// The brickmap (van Wingerden 2015): bricks of 8^3 cells under nodes of 4^3 children, of which only
// those that rays have asked for are in the pool. Records start at multiples of 4 words:
//
//        a node                                  a brick
//   0    its coarse colour, below its size class
//   1    when a ray last entered it
//   2    the top 24 bits of an attribute         the same, below the format
//   3    its brickmap, above its level           the voxels in each pair of leaves, a byte each
//   4    which children exist, 64 bits           the masks of eight leaves, in Morton order
//   6    its Morton key, 64 bits
//   8    a slot for each child
//   20                                           streams, with an entry for each voxel
//
// A slot has the flags below, over the child's address / 4, or its coarse colour if it has no
// record. The streams are: the top 24 bits in a word, if they vary; 16-bit normals, if there are
// any; and colours, as indices and then their palette, or as DXT1 blocks of 16.
#pragma once
#include "voxels/voxels.h"

constexpr u32 SLOT_NO_RECORD = 1u << 31;
constexpr u32 SLOT_NEEDS_DETAIL = 1 << 30;  // The child never stands in for its voxels.
constexpr u32 SLOT_VOID = 1 << 29;          // The child is loaded, but rays can reach none of it.
constexpr u32 SLOT_THIN = 1 << 28;          // From afar, the child counts as empty.
constexpr u32 SLOT_VALUE = SLOT_THIN - 1;

constexpr i32 BRICK_SHIFT = 3, BRICK_CELLS = 512;
constexpr i32 STAMP_WORD = 1, MATERIAL_WORD = 2, COUNTS_WORD = 3, MASK_WORD = 4, SLOTS_WORD = 8,
              STREAMS_WORD = 20;
// The format: the bits of a palette index, and flags.
constexpr u32 INDEX_BITS = 15, HAS_BLOCKS = 16, HAS_NORMALS = 32, HAS_MATERIALS = 64;

DEVICE Int leaf_in_brick(Cell cell) { return (cell.x >> 2 & 1) | (cell.y >> 1 & 2) | (cell.z & 4); }

// Widens RGB of 5, 6 and 5 bits to a byte a channel.
template <class T>
DEVICE T widen_color(T bits) {
  T red = bits & 31, green = bits >> 5 & 63, blue = bits >> 11 & 31;
  return red << 3 | red >> 2 | (green << 2 | green >> 4) << 8 | (blue << 3 | blue >> 2) << 16;
}

// The colour `thirds` of the way between the two in a block's first word.
template <class T>
DEVICE T block_color(T ends, T thirds) {
  T first = widen_color(ends), last = widen_color(ends >> 16), color = 0;
  for (u32 shift = 0; shift < 24; shift += 8)
    color |= ((first >> shift & 255) * (3 - thirds) + (last >> shift & 255) * thirds + 1) * 683 >>
             11 << shift;
  return color;
}

DEVICE Attribute coarse_attribute(const u32 *pool, Int node, Int position, Mask mask) {
  Int rank = lane_rank(pool + MASK_WORD, node, position, mask);
  Uint slot = gather_word(pool + SLOTS_WORD, node + rank, mask);
  Mask has_record = mask & ((slot & SLOT_NO_RECORD) == 0);
  Uint color = has_record ? gather_word(pool, (Int)(slot & SLOT_VALUE) * 4, has_record) : slot;
  return {color | 0xff000000, gather_word(pool + MATERIAL_WORD, node, mask) << 8 | 255};
}

DEVICE Attribute voxel_in_brick(const u32 *pool, Int brick, Cell cell, Mask mask) {
  auto word = [&](Int at, Mask lanes) { return gather_word(pool, brick + at, mask & lanes); };
  auto total = [](Uint bytes) {
    Uint pairs = (bytes & 0xff00ff) + (bytes >> 8 & 0xff00ff);
    return (Int)((pairs & 0xffff) + (pairs >> 16));
  };
  Int leaf = leaf_in_brick(cell), at = MASK_WORD + 2 * leaf;
  Uint counts = word(COUNTS_WORD, mask), top = word(MATERIAL_WORD, mask), format = top >> 24;
  Mask is_second = (leaf & 1) != 0;
  Int count = total(counts), rank = total(counts & (((Uint)1 << (Uint)(4 * (leaf & 6))) - 1)) +
                                    count_lane_bits(word(at - 2, is_second)) +
                                    count_lane_bits(word(at - 1, is_second)) +
                                    lane_rank(pool, brick + at, morton_position(cell, 0), mask);

  Int stream = STREAMS_WORD;
  Uint normal = NO_NORMAL;
  if (Mask has = mask & ((format & HAS_MATERIALS) != 0); any(has)) {
    top = has ? word(stream + rank, has) : top;
    stream += has ? count : (Int)0;
  }
  if (Mask has = mask & ((format & HAS_NORMALS) != 0); any(has)) {
    normal = has ? word(stream + (rank >> 1), has) >> (Uint)(16 * (rank & 1)) & 0xffff : normal;
    stream += has ? (count + 1) >> 1 : (Int)0;
  }
  Mask has_blocks = (format & HAS_BLOCKS) != 0;
  Int bits = (Int)(format & INDEX_BITS), block = stream + 2 * (rank >> 4);
  Uint index =
      word(has_blocks ? block + 1 : stream + (rank * bits >> 5), mask) >> (Uint)(rank * bits & 31) &
      (((Uint)1 << (Uint)bits) - 1);
  Uint entry = word(has_blocks ? block : stream + ((count * bits + 31) >> 5) + (Int)index, mask);
  Uint color = has_blocks ? block_color(entry, index) : entry;
  return {color | normal << NORMAL_SHIFT, normal >> 8 | top << 8};
}

// The attribute at `cell`. `record` is a brick for single voxels, and otherwise the parent node.
SUBROUTINE Attribute brickmap_attribute(const u32 *pool, Int record, Cell cell, Int size_shift,
                                        Mask mask) {
  Attribute attribute = {0, 0};
  if (Mask is_fine = mask & (size_shift == 0); any(is_fine))
    attribute = voxel_in_brick(pool, record, cell, is_fine);
  if (Mask is_coarse = mask & (size_shift > 0); any(is_coarse))
    attribute = choose_item(
        is_coarse,
        coarse_attribute(pool, record, morton_position(cell, size_shift & 31), is_coarse),
        attribute);
  return attribute;
}
