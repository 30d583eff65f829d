// Dense bricks, as worlds give them: 512 attributes each, x running fastest, EMPTY for no voxel.
#pragma once
#include "structures/brickmap.h"
#include "structures/octree.h"

constexpr u64 EMPTY = ~0ull;
// A coarse attribute stands for a whole node or brick, and has these flags in place of a normal.
// Its clear bit is set if it may never stand in for its voxels.
constexpr u64 BURIED = 1ull << NORMAL_SHIFT;  // Full, and with no face that rays can reach.
constexpr u64 COLOR_BITS = BURIED - 1;

DEVICE i32 cell_index(i32 leaf, i32 bit) {
  auto along = [&](i32 axis) { return bit_coordinate(bit, axis) | (leaf >> axis & 1) << 2; };
  return along(0) | along(1) << 3 | along(2) << 6;
}

// One bit for each cell of a brick, in the same order: a word is a layer of equal z.
struct Layers {
  u64 layer[8];

  // The cells whose six neighbours are all set. `beside` has the bricks at -x, +x, -y, +y, -z, +z.
  DEVICE u64 enclosed(i32 z, const Layers *const beside[6]) const {
    constexpr u64 FIRST_X = 0x0101010101010101, LAST_X = FIRST_X << 7;
    u64 bits = layer[z];
    return ((bits << 1 & ~FIRST_X) | (beside[0]->layer[z] & LAST_X) >> 7) &
           ((bits >> 1 & ~LAST_X) | (beside[1]->layer[z] & FIRST_X) << 7) &
           (bits << 8 | beside[2]->layer[z] >> 56) & (bits >> 8 | beside[3]->layer[z] << 56) &
           (z ? layer[z - 1] : beside[4]->layer[7]) & (z < 7 ? layer[z + 1] : beside[5]->layer[0]);
  }
};

// Stored bricks: eight leaf masks each, and attributes split into planes of bytes. Only the bytes
// that are set in `varying` have a plane; the others are those of `shared`.
SHARED struct ExpandBricks {
  const u64 *masks;
  const i32 *starts;
  const u8 *planes;
  i32 voxel_count;
  i32 varying;
  u64 shared;
  const i32 *sources;
  const i32 *targets;
  u64 *cells;  // Already EMPTY.
};
KERNEL(expand_bricks, ExpandBricks) {
  i64 brick = args.sources[index];
  i32 count = args.starts[brick + 1] - args.starts[brick];
  u64 attributes[BRICK_CELLS], *next = attributes;
  for (i32 i = 0; i < count; i++) attributes[i] = args.shared;
  const u8 *plane = args.planes + args.starts[brick];
  FOR_EACH_BIT (byte, args.varying) {
    for (i32 i = 0; i < count; i++) attributes[i] |= (u64)plane[i] << (8 * byte);
    plane += args.voxel_count;
  }
  u64 *cells = args.cells + (i64)BRICK_CELLS * args.targets[index];
  for (i32 leaf = 0; leaf < 8; leaf++)
    FOR_EACH_BIT (bit, args.masks[8 * brick + leaf]) cells[cell_index(leaf, bit)] = *next++;
}

// The coarse attribute of each stored brick. Its colour is that of the voxels beside an empty cell
// of the brick, or in a full one, of the top layer.
SHARED struct CoarsenBricks {
  const u64 *masks;
  const i32 *starts;
  const u64 *attributes;
  const Material *materials;
  const float *srgb;
  u64 *coarse_attributes;
};
KERNEL(coarsen_bricks, CoarsenBricks) {
  const u64 *masks = args.masks + 8 * (i64)index, *attribute = args.attributes + args.starts[index];
  bool is_full = args.starts[index + 1] - args.starts[index] == BRICK_CELLS;
  Layers filled = {}, solid;
  for (i32 z = 0; z < 8; z++) solid.layer[z] = ~0ull;
  for (i32 leaf = 0; leaf < 8 && !is_full; leaf++)
    FOR_EACH_BIT (bit, masks[leaf])
      filled.layer[cell_index(leaf, bit) >> 6] |= 1ull << (cell_index(leaf, bit) & 63);
  const Layers *const beside[6] = {&solid, &solid, &solid, &solid, &solid, &solid};
  u64 exposed[8], flags = 0, top = 0;
  for (i32 z = 0; z < 8; z++) exposed[z] = is_full ? -(u64)(z == 7) : ~filled.enclosed(z, beside);

  float3s color = {0, 0, 0};
  float count = 0;
  for (i32 leaf = 0; leaf < 8; leaf++)
    FOR_EACH_BIT (bit, masks[leaf]) {
      u64 voxel = *attribute++;
      const float *emission = args.materials[voxel >> MATERIAL_SHIFT].emission;
      flags |= voxel | (u64)(emission[0] + emission[1] + emission[2] > 0) << CLEAR_SHIFT;
      if (i32 cell = cell_index(leaf, bit); exposed[cell >> 6] >> (cell & 63) & 1) {
        color = color + attribute_color(args.srgb, voxel);
        count++;
        top = voxel;
      }
    }
  args.coarse_attributes[index] = top >> MATERIAL_SHIFT << MATERIAL_SHIFT |
                                  (flags & 1ull << CLEAR_SHIFT) |
                                  encode_color(args.srgb, color / count);
}

// Undoes `expand_bricks`: finds each brick's masks, and packs its attributes at its front.
SHARED struct CompactBricks {
  u64 *cells;
  u64 *masks;
};
KERNEL(compact_bricks, CompactBricks) {
  u64 *cells = args.cells + (i64)BRICK_CELLS * index, kept[BRICK_CELLS];
  i32 count = 0;
  for (i32 leaf = 0; leaf < 8; leaf++) {
    u64 mask = 0;
#pragma unroll
    for (i32 bit = 0; bit < 64; bit++) {
      u64 is_filled = (kept[count] = cells[cell_index(leaf, bit)]) != EMPTY;
      mask |= is_filled << bit;
      count += is_filled;
    }
    args.masks[8 * (i64)index + leaf] = mask;
  }
  for (i32 i = 0; i < count; i++) cells[i] = kept[i];
}
