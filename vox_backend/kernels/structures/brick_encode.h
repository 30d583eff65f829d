// Turns the cells of bricks into the records of brickmap.h, without the voxels that are hidden.
#pragma once
#include "structures/brick_cells.h"

constexpr i32 LARGEST_BRICK = STREAMS_WORD + 512 + 256 + 128 + 256;

SHARED struct MaskBricks {
  const u64 *cells;
  u64 *filled;
  u64 *opaque;
};
KERNEL(mask_bricks, MaskBricks) {
  for (i64 layer = 8 * (i64)index; layer < 8 * (i64)index + 8; layer++) {
    u64 filled = 0, opaque = 0;
    for (i32 bit = 0; bit < 64; bit++) {
      u64 cell = args.cells[64 * layer + bit];
      filled |= (u64)(cell != EMPTY) << bit;
      opaque |= (~cell >> CLEAR_SHIFT & 1) << bit;
    }
    args.filled[layer] = filled;
    args.opaque[layer] = opaque;
  }
}

DEVICE float3s color_bytes(u64 attribute) {
  return {(float)(attribute & 255), (float)(attribute >> 8 & 255), (float)(attribute >> 16 & 255)};
}

// Encodes up to 16 colours as a DXT1 block. Its ends are roughly the two colours furthest apart.
DEVICE void encode_block(const u64 *attributes, i32 count, u32 *block) {
  float3s colors[16], mean = {0, 0, 0};
  for (i32 i = 0; i < count; i++) mean = mean + (colors[i] = color_bytes(attributes[i]));
  auto furthest_from = [&](float3s point) {
    float3s furthest = point;
    float most = -1;
    for (i32 i = 0; i < count; i++)
      if (float away = dot(colors[i] - point, colors[i] - point); away > most) {
        most = away;
        furthest = colors[i];
      }
    return furthest;
  };
  auto narrow = [](float3s color) {
    return (u32)(color.x * (31.0f / 255) + 0.5f) | (u32)(color.y * (63.0f / 255) + 0.5f) << 5 |
           (u32)(color.z * (31.0f / 255) + 0.5f) << 11;
  };
  float3s first = furthest_from(mean / (float)count);
  block[0] = narrow(first) | narrow(furthest_from(first)) << 16;
  block[1] = 0;
  first = color_bytes(widen_color(block[0]));
  float3s span = color_bytes(widen_color(block[0] >> 16)) - first;
  span = span * (3 / max(dot(span, span), 1.0f));
  for (i32 i = 0; i < count; i++)
    block[1] |= (u32)(clamp(dot(colors[i] - first, span), 0, 3) + 0.5f) << (2 * i);
}

// Writes the colour stream, adds to the format, and returns the stream's end.
DEVICE u32 *encode_colors(const u64 *attributes, i32 count, i32 most_exact, u32 *stream,
                          u32 &format) {
  u32 palette[256];
  u8 indices[BRICK_CELLS];
  i32 size = 0;
  for (i32 i = 0; i < count; i++) {
    i32 at = 0;
    while (at < size && palette[at] != (attributes[i] & COLOR_BITS)) at++;
    if (at == most_exact) {
      for (i32 first = 0; first < count; first += 16, stream += 2)
        encode_block(attributes + first, min(count - first, 16), stream);
      return format |= HAS_BLOCKS | 2, stream;
    }
    palette[at] = attributes[i] & COLOR_BITS;
    size += at == size;
    indices[i] = at;
  }
  i32 bits = size > 16  ? 8
             : size > 4 ? 4
             : size > 2 ? 2
                        : size - 1,
      words = (count * bits + 31) / 32;
  for (i32 i = 0; i < words; i++) stream[i] = 0;
  for (i32 i = 0; i < count && bits; i++)
    stream[i * bits / 32] |= (u32)indices[i] << (i * bits % 32);
  for (i32 i = 0; i < size; i++) stream[words + i] = palette[i];
  return format |= bits, stream + words + size;
}

// `around` lists each brick's place among the cells, then those of its six neighbours. Records are
// LARGEST_BRICK words apart, lack their first two words, and have size 0 if nothing can be seen.
SHARED struct EncodeBricks {
  const u64 *cells;
  const u64 *filled;
  const u64 *opaque;
  const i32 *around;
  i32 first_row;   // Added to the indices of material records.
  i32 most_exact;  // A brick of up to this many colours, at most 256, keeps them all.
  u32 *records;
  i32 *sizes;
};
KERNEL(encode_bricks, EncodeBricks) {
  const i32 *around = args.around + 7 * (i64)index;
  const Layers *opaque = (const Layers *)args.opaque, *beside[6];
  for (i32 side = 0; side < 6; side++) beside[side] = opaque + around[1 + side];
  const u64 *cells = args.cells + (i64)BRICK_CELLS * around[0];
  u32 *record = args.records + (i64)LARGEST_BRICK * index;

  u64 masks[8] = {}, attributes[BRICK_CELLS], differing = 0, all = EMPTY;
  for (i32 z = 0; z < 8; z++)
    FOR_EACH_BIT (bit,
                  args.filled[8 * (i64)around[0] + z] & ~opaque[around[0]].enclosed(z, beside)) {
      const i32 cell[3] = {bit & 7, bit >> 3, z};
      i32 code = (i32)leaf_key(cell);
      masks[code >> 6] |= 1ull << (code & 63);
    }
  i32 count = 0;
  record[COUNTS_WORD] = 0;
  for (i32 leaf = 0; leaf < 8; leaf++) {
    record[MASK_WORD + 2 * leaf] = (u32)masks[leaf];
    record[MASK_WORD + 2 * leaf + 1] = masks[leaf] >> 32;
    record[COUNTS_WORD] += (u32)count_bits(masks[leaf]) << (4 * (leaf & 6));
    FOR_EACH_BIT (bit, masks[leaf]) {
      u64 attribute = cells[cell_index(leaf, bit)] + ((u64)args.first_row << MATERIAL_SHIFT);
      attributes[count++] = attribute;
      differing |= attribute ^ attributes[0];
      all &= attribute;
    }
  }
  args.sizes[index] = 0;
  if (!count) return;

  u32 *stream = record + STREAMS_WORD, format = 0;
  if (differing >> CLEAR_SHIFT) {
    format |= HAS_MATERIALS;
    for (i32 i = 0; i < count; i++) *stream++ = attributes[i] >> CLEAR_SHIFT;
  }
  if (~all >> NORMAL_SHIFT & NO_NORMAL) {
    format |= HAS_NORMALS;
    auto normal = [&](i32 i) { return (u32)(attributes[min(i, count - 1)] >> NORMAL_SHIFT); };
    for (i32 i = 0; i < count; i += 2) *stream++ = (normal(i) & 0xffff) | normal(i + 1) << 16;
  }
  args.sizes[index] = encode_colors(attributes, count, args.most_exact, stream, format) - record;
  record[MATERIAL_WORD] = attributes[0] >> CLEAR_SHIFT | format << 24;
}
