// Work on the voxels of worlds of blocks, which are in main memory whichever device renders.
#pragma once
#include "structures/brick_cells.h"

// For the voxels of some bricks: a bit for each side, -x first, that a neighbour covers.
SHARED struct CoverBlocks {
  const u64 *cells;
  const i32 *around;  // As in `EncodeBricks`.
  // By model. If given, only blocks of a group are looked at, and their own group covers them too.
  const i32 *groups;
  u8 *sides;
};
constexpr i32 IS_LOOKED_AT = 64;

HOST_KERNEL(cover_blocks, CoverBlocks) {
  const i32 *around = args.around + 7 * (i64)index;
  auto group_of = [&](u64 voxel) { return args.groups[voxel >> NORMAL_SHIFT & NO_NORMAL]; };
  for (i32 at = 0; at < BRICK_CELLS; at++) {
    u64 voxel = args.cells[(i64)BRICK_CELLS * around[0] + at];
    u8 &sides = args.sides[(i64)BRICK_CELLS * index + at];
    sides = IS_LOOKED_AT * (args.groups ? group_of(voxel) != 0 : voxel != EMPTY);
    for (i32 side = 0; side < 6 && sides; side++) {
      i32 shift = 3 * (side >> 1), place = (at >> shift & 7) + (side & 1 ? 1 : -1);
      u64 beside = args.cells[(i64)BRICK_CELLS * around[place >> 3 ? 1 + side : 0] +
                              ((at & ~(7 << shift)) | (place & 7) << shift)];
      bool is_alike = args.groups && group_of(beside) == group_of(voxel);
      sides |= (is_alike || !(beside >> CLEAR_SHIFT & 1)) << side;
    }
  }
}

// Sums up the 64 bricks of each node of 32^3 model numbers, x running fastest.
SHARED struct SurveyBlocks {
  const u16 *numbers;
  const u64 *attributes;  // By model. Number 0 is no block.
  const float *srgb;
  i32 first_light;         // The first material record that emits.
  u64 *coarse_attributes;  // With the colour that is seen from above, and BURIED if the brick is
                           // solid.
  i32 *counts;
  i32 *extents;  // For each axis, a byte with a bit for each layer that has blocks.
};
HOST_KERNEL(survey_blocks, SurveyBlocks) {
  for (i32 brick = 0; brick < 64; brick++) {
    Triple<i32> place = child_position(brick);
    const u16 *first =
        args.numbers + ((i64)index << 15) + 8 * (place.x + 32 * place.y + 1024 * place.z);
    u64 all = 0, last_row = 0;
    i32 count = 0, extents = 0, seen = 0;
    float3s color = {0, 0, 0};
    for (i32 column = 0; column < 64; column++) {
      u32 layers = 0;
      const u16 *numbers = first + (column & 7) + 32 * (column >> 3);
      for (i32 z = 0; z < 8; z++) {
        u64 attribute = numbers[1024 * z] ? args.attributes[numbers[1024 * z]] : 0;
        layers |= (numbers[1024 * z] != 0) << z;
        all |= attribute;
        last_row = max(last_row, attribute >> MATERIAL_SHIFT);
      }
      if (!layers) continue;
      color = color +
              attribute_color(args.srgb, args.attributes[numbers[1024 * highest_bit64(layers)]]);
      count += count_bits(layers);
      extents |= 1 << (column & 7) | 256 << (column >> 3) | layers << 16;
      seen++;
    }
    i64 at = 64 * (i64)index + brick;
    args.counts[at] = count;
    args.extents[at] = extents;
    args.coarse_attributes[at] =
        !count ? EMPTY
               : encode_color(args.srgb, color / (float)seen) |
                     (count == BRICK_CELLS && !(all >> CLEAR_SHIFT & 1) ? BURIED : 0) |
                     (u64)(last_row >= (u64)args.first_light) << CLEAR_SHIFT;
  }
}
