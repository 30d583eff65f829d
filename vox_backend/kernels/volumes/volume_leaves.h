// The values of a volume. They lie beside an octree without attributes, whose masks say which cells
// hold anything, and each leaf of which has one or more dense channels of 128 bytes:
//     0-124  5 x 5 x 5 samples, z running fastest, in 255ths of the scale
//   125-127  the scale: the top 21 bits of a float. In the first channel, the 3 bits below are n if
//            the leaf lies in an aligned cube of 2^n cells that all hold the same, and otherwise 0.
// A crisp cell is the sample at its lowest corner. A smooth one blends its eight corners, which the
// fifth layer lets it do without looking at another leaf.
#pragma once
#include "voxels/voxels.h"

constexpr i32 CHANNEL_WORDS = 32;
constexpr i32 EVEN_SHIFT = 8;
constexpr i32 SCALE_STEP = 1 << 11;

DEVICE Int last_word(const u32 *pool, Int address, Mask mask) {
  return gather((const i32 *)pool + CHANNEL_WORDS - 1, address, mask);
}

// Returns a channel's value in a cell. `within` is the place in the cell, from 0 to 1.
DEVICE Float sample_channel(const u32 *pool, Int address, Int last, Cell cell, Vector within,
                            Mask is_smooth, Mask mask) {
  Int at = (Int)((Uint)address * 4) + 25 * (cell.x & 3) + 5 * (cell.y & 3) + (cell.z & 3);
  Float scale = bits_float((Uint)(last & -SCALE_STEP));
  Uint low, high;
  gather_eight_bytes((const u8 *)pool, at, mask, low, high);
  auto byte = [](Uint bytes, u32 which) { return to_float((Int)(bytes >> 8 * which & 255)); };
  Float value = byte(low, 0);
  if (any(is_smooth &= mask)) {
    auto face = [&] {
      return mix(mix(byte(low, 0), byte(low, 1), within.z),
                 mix(byte(high, 1), byte(high, 2), within.z), within.y);
    };
    Float near = face();
    gather_eight_bytes((const u8 *)pool + 25, at, is_smooth, low, high);
    value = is_smooth ? mix(near, face(), within.x) : value;
  }
  return value * scale * (1.0f / 255);
}

DEVICE Float sample_channel(const u32 *pool, Int address, Cell cell, Vector within, Mask is_smooth,
                            Mask mask) {
  return sample_channel(pool, address, last_word(pool, address, mask), cell, within, is_smooth,
                        mask);
}

// Dense samples, z running fastest, for a box of whole leaves and one layer more.
SHARED struct Tile {
  const float *samples;
  i32 leaves[3];
};

DEVICE const float *leaf_samples(const Tile &tile, i32 leaf, i64 &along_x, i64 &along_y) {
  along_y = 4 * tile.leaves[2] + 1;
  along_x = along_y * (4 * tile.leaves[1] + 1);
  i32 row = leaf / tile.leaves[2];
  return tile.samples + 4 * (row / tile.leaves[1] * along_x + row % tile.leaves[1] * along_y +
                             leaf % tile.leaves[2]);
}

// Adds to each leaf's mask the cells in which this tile is above zero.
SHARED struct MaskVolume {
  Tile tile;
  i32 is_smooth;
  u64 *masks;
};
KERNEL(mask_volume, MaskVolume) {
  i64 along_x, along_y;
  const float *samples = leaf_samples(args.tile, index, along_x, along_y);
  u32 rows[5][5], all = 0;
  for (i32 x = 0; x < 5; x++)
    for (i32 y = 0; y < 5; y++) {
      const float *row = samples + x * along_x + y * along_y;
      u32 bits = (row[0] > 0) | (row[1] > 0) << 1 | (row[2] > 0) << 2 | (row[3] > 0) << 3;
      all |= rows[x][y] = args.is_smooth ? bits | bits >> 1 | (row[4] > 0) << 3 : bits;
    }
  u64 mask = 0;
  for (i32 x = 0; x < 4 && all; x++)
    for (i32 y = 0; y < 4; y++) {
      u64 bits = rows[x][y];
      if (args.is_smooth) bits |= rows[x + 1][y] | rows[x][y + 1] | rows[x + 1][y + 1];
      u64 column = (bits & 1) | (bits & 2) << 3 | (bits & 4) << 30 | (bits & 8) << 33;
      mask |= column << ((x & 1) | (x & 2) << 2 | (y & 1) << 1 | (y & 2) << 3);
    }
  args.masks[index] |= mask;
}

// Writes one channel of the listed leaves, `stride` words apart. Values below zero count as zero.
SHARED struct PackVolume {
  Tile tile;
  const i32 *listed;
  i32 stride;
  u32 *words;
};
KERNEL(pack_volume, PackVolume) {
  i64 along_x, along_y;
  const float *samples = leaf_samples(args.tile, args.listed[index], along_x, along_y);
  float values[128] = {};
  for (i32 row = 0; row < 25; row++)
    for (i32 z = 0; z < 5; z++)
      values[5 * row + z] = samples[row / 5 * along_x + row % 5 * along_y + z];
  i32 top = 0x01000000;  // Positive floats are ordered as their bits are.
  for (i32 i = 0; i < 128; i++) top = max(top, bits_of(values[i]));
  top = (top + SCALE_STEP - 1) & -SCALE_STEP;
  float factor = 1 / float_of(top);
  u32 *words = args.words + (i64)args.stride * index;
  for (i32 i = 0; i < 128; i++) ((u8 *)words)[i] = (i32)(max(values[i], 0) * factor * 255 + 0.5f);
  words[CHANNEL_WORDS - 1] |= top;
}
