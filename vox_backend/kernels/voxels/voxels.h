// Leaves and their attributes.
//
// Key: the Morton code of a 4x4x4 leaf, x in the lowest bit, 20 bits an axis, after adding
// GRID_BIAS. Mask: one bit for each cell of the leaf, also in Morton order, so each byte is a 2x2x2
// group. Attribute, 64 bits for each voxel in the order of keys and mask bits:
//    0-23  base colour, sRGB, red first      40     set if rays can enter the voxel
//   24-39  normal, octahedral, or NO_NORMAL  41-63  index of the material record
#pragma once
#include "lanes/math.h"

// Puts the origin a third of the way into a node of every level. At a power of two, each scene that
// surrounds the origin would need the deepest tree.
constexpr i32 GRID_BIAS = 0x155554;
constexpr i32 NORMAL_SHIFT = 24, CLEAR_SHIFT = 40, MATERIAL_SHIFT = 41;
constexpr u64 NO_NORMAL = 0xffff;

// An attribute for each lane.
struct Attribute {
  Uint low, high;
};
constexpr u32 CLEAR_BIT = 1 << (CLEAR_SHIFT - 32);  // Of `high`.

// A material record, which attributes point to. It binds a material's parameters to an object.
SHARED struct Material {
  float emission[3];
  float roughness;
  float metallic;
  float transmission;
  float alpha;
  float ior;
  float specular;     // The reflectance F0 of the coat over the diffuse base.
  float edge_whiten;  // 1 where reflections turn white at grazing angles, 0 where they stay alike.
  float facet_loss;   // 1 where light is lost after one facet, as in Cycles' plain GGX.
  float core[3];  // A sparse voxel, whose alpha is 0, holds a solid box with these sides. Or zero.
  float relief;   // In a bumpy wall along the grid, 1 + the axis that it faces. Otherwise 0.
  i32 object;     // Unless the instance that is hit names an object.
  i32 priority;   // Where objects share a cell, the higher one keeps it.
  i32 program;    // To run at a hit; the parameters above are then only estimates. 0 for none.
  i32 first_input;     // The word where the values that it needs of this voxel begin.
  i32 first_property;  // Where those that it needs of an instance begin, among the object's.
  i32 slot;            // Among the object's materials.
};

// Some processors with only AVX2 take hundreds of cycles for these two instructions.
#if defined(__AVX512F__) && !defined(__CUDACC__)
DEVICE u64 spread_bits(u64 v) { return _pdep_u64(v, 0x1249249249249249); }
DEVICE i32 squeeze_bits(u64 v) { return _pext_u64(v, 0x1249249249249249); }
#else
DEVICE u64 spread_bits(u64 v) {
  v = (v | v << 32) & 0x001f00000000ffff;
  v = (v | v << 16) & 0x001f0000ff0000ff;
  v = (v | v << 8) & 0x100f00f00f00f00f;
  v = (v | v << 4) & 0x10c30c30c30c30c3;
  return (v | v << 2) & 0x1249249249249249;
}

DEVICE i32 squeeze_bits(u64 v) {
  v &= 0x1249249249249249;
  v = (v | v >> 2) & 0x10c30c30c30c30c3;
  v = (v | v >> 4) & 0x100f00f00f00f00f;
  v = (v | v >> 8) & 0x001f0000ff0000ff;
  v = (v | v >> 16) & 0x001f00000000ffff;
  return (v | v >> 32) & 0x1fffff;
}
#endif

DEVICE u64 leaf_key(const i32 leaf[3]) {
  return spread_bits(leaf[0]) | spread_bits(leaf[1]) << 1 | spread_bits(leaf[2]) << 2;
}
DEVICE i32 leaf_coordinate(u64 key, i32 axis) { return squeeze_bits(key >> axis); }
template <class T>
DEVICE T bit_coordinate(T bit, i32 axis) {
  return (bit >> axis & 1) | (bit >> (axis + 2) & 2);
}
template <class T>
DEVICE Triple<T> child_position(T child) {
  return {bit_coordinate(child, 0), bit_coordinate(child, 1), bit_coordinate(child, 2)};
}
DEVICE i32 rank_of(u64 mask, i32 bit) { return count_bits(mask & ((1ull << bit) - 1)); }

// Which of 64 children of 2^shift cells holds a cell.
DEVICE Int morton_position(Cell cell, Int shift) {
  return pick_of_four(cell.x >> shift, 0, 1, 8, 9) | pick_of_four(cell.y >> shift, 0, 2, 16, 18) |
         pick_of_four(cell.z >> shift, 0, 4, 32, 36);
}

// A 64-bit value among 32-bit words need not be aligned.
DEVICE u64 read_pair(const u32 *words) { return words[0] | (u64)words[1] << 32; }

// rank_of, for the masks that lie at `address`.
DEVICE Int lane_rank(const u32 *words, Int address, Int bit, Mask mask) {
  Uint below = ((Uint)1 << (Uint)(bit & 31)) - 1, low = gather_word(words, address, mask);
  return count_lane_bits(bit < 32 ? low & below : low) +
         count_lane_bits(gather_word(words + 1, address, mask & (bit >= 32)) & below);
}

// The 16 cells of a leaf at one position along an axis.
DEVICE u64 layer_mask(i32 axis, i32 position) {
  u64 odd = axis == 0 ? 0xaaaaaaaaaaaaaaaa : axis == 1 ? 0xcccccccccccccccc : 0xf0f0f0f0f0f0f0f0;
  u64 upper = axis == 0 ? 0xff00ff00ff00ff00 : axis == 1 ? 0xffff0000ffff0000 : 0xffffffff00000000;
  return (position & 1 ? odd : ~odd) & (position & 2 ? upper : ~upper);
}

// Flips a leaf's cells along the axes that the three low bits of `mirror` name.
DEVICE u64 mirrored_mask(u64 mask, i32 mirror) {
#pragma unroll
  for (i32 axis = 0; axis < 3; axis++) {
    if (!(mirror >> axis & 1)) continue;
    u64 even = layer_mask(axis, 0) | layer_mask(axis, 2),
        low = layer_mask(axis, 0) | layer_mask(axis, 1);
    mask = (mask & even) << (1 << axis) | (mask >> (1 << axis) & even);
    mask = (mask & low) << (8 << axis) | (mask >> (8 << axis) & low);
  }
  return mask;
}

#define FOR_EACH_BIT(bit, mask)                       \
  for (u64 rest_ = (mask); rest_; rest_ &= rest_ - 1) \
    if (i32 bit = lowest_bit(rest_); true)

// The octahedral code of a normal. 127 steps to each side of zero keep the six axis directions
// exact.
template <class T>
DEVICE auto normal_code(Triple<T> normal) {
  T size = sum(abs(normal));
  auto is_usable = (size > 1e-30f) & (size < FAR);
  T scale = 127 / size, u = normal.x * scale, v = normal.y * scale;
  T folded_u = 127 - abs(v), folded_v = 127 - abs(u);
  u = normal.z < 0 ? (u < 0 ? -folded_u : folded_u) : u;
  v = normal.z < 0 ? (v < 0 ? -folded_v : folded_v) : v;
  return floor_to_int(is_usable ? u + 127.5f : (T)255) |
         floor_to_int(is_usable ? v + 127.5f : (T)255) << 8;
}

DEVICE u64 encode_normal(float3s normal) { return normal_code(normal); }

// The direction of an octahedral code. It is not of unit length.
template <class T>
DEVICE Triple<T> decode_normal(T u_byte, T v_byte) {
  T u = u_byte - 127, v = v_byte - 127, z = 127 - abs(u) - abs(v), fold = max(-z, 0);
  return {u < 0 ? u + fold : u - fold, v < 0 ? v + fold : v - fold, z};
}

DEVICE Mask has_normal(Attribute attribute) { return attribute.low >> NORMAL_SHIFT != 255; }

DEVICE Vector stored_normal(Attribute attribute) {
  return normalized(decode_normal(to_float((Int)(attribute.low >> NORMAL_SHIFT)),
                                  to_float((Int)(attribute.high & 255))));
}

DEVICE float3s attribute_normal(u64 attribute) {
  u32 code = attribute >> NORMAL_SHIFT & 0xffff;
  if (code == NO_NORMAL) return {0, 0, 0};
  return normalized(decode_normal((float)(code & 255), (float)(code >> 8)));
}

// The sRGB code of a linear value. `srgb` holds the linear value of each of the 256 codes, then the
// codes of 4096 values whose roots are evenly spaced.
DEVICE u32 encode_srgb(const float *srgb, float linear) {
  return (i32)srgb[256 + (i32)(square_root(clamp(linear, 0, 1)) * 4095 + 0.5f)];
}

DEVICE u32 encode_color(const float *srgb, float3s color) {
  return encode_srgb(srgb, color.x) | encode_srgb(srgb, color.y) << 8 |
         encode_srgb(srgb, color.z) << 16;
}

// Encodes colours as sRGB bytes. For lanes, a polynomial is quicker than the table. It is within a
// tenth of a code of the curve.
DEVICE Int color_codes(Vector color) {
  auto code = [](Float linear) {
    linear = clamp(linear, 0, 1);
    Float root = square_root(linear);
    Float curve =
        (387.0773f * root - 10.2279f) +
        linear * ((518.0556f * root - 357.6981f) + linear * (131.9166f * root - 414.0408f));
    return floor_to_int((linear < 0.0031308f ? linear * (12.92f * 255) : curve) + 0.5f);
  };
  return code(color.x) | code(color.y) << 8 | code(color.z) << 16;
}

DEVICE float3s attribute_color(const float *srgb, u64 attribute) {
  return {srgb[attribute & 255], srgb[attribute >> 8 & 255], srgb[attribute >> 16 & 255]};
}

SHARED struct CountVoxels {
  const u64 *masks;
  i32 *counts;
};
KERNEL(count_voxels, CountVoxels) { args.counts[index] = count_bits(args.masks[index]); }

SHARED struct EncodeCells {
  const i32 *cells;
  u64 *keys;
  u64 *masks;
};
KERNEL(encode_cells, EncodeCells) {
  i32 leaf[3], bit = 0;
  for (i32 axis = 0; axis < 3; axis++) {
    i32 cell = args.cells[3 * (i64)index + axis] + GRID_BIAS;
    leaf[axis] = cell >> 2;
    bit |= ((cell & 1) | (cell & 2) << 2) << axis;
  }
  args.keys[index] = leaf_key(leaf);
  args.masks[index] = 1ull << bit;
}

SHARED struct DecodeCells {
  const u64 *keys;
  const u64 *masks;
  const i32 *starts;
  i32 *cells;
};
KERNEL(decode_cells, DecodeCells) {
  i32 corner[3], *cell = args.cells + 3 * (i64)args.starts[index];
  for (i32 axis = 0; axis < 3; axis++)
    corner[axis] = 4 * leaf_coordinate(args.keys[index], axis) - GRID_BIAS;
  FOR_EACH_BIT (bit, args.masks[index])
    for (i32 axis = 0; axis < 3; axis++) *cell++ = corner[axis] + bit_coordinate(bit, axis);
}

SHARED struct DecodeNormals {
  const u64 *attributes;
  float *normals;
};
KERNEL(decode_normals, DecodeNormals) {
  ((float3s *)args.normals)[index] = attribute_normal(args.attributes[index]);
}

// For each run of leaves: the lowest cell, and the cell past the highest.
SHARED struct BoundLeaves {
  const u64 *keys;
  const u64 *masks;
  const i32 *runs;
  i32 *bounds;
};
KERNEL(bound_leaves, BoundLeaves) {
  for (i32 axis = 0; axis < 3; axis++) {
    i32 low = 1 << 30, high = -low;
    for (i32 leaf = args.runs[index]; leaf < args.runs[index + 1]; leaf++) {
      i32 corner = 4 * leaf_coordinate(args.keys[leaf], axis) - GRID_BIAS;
      if (corner >= low && corner + 4 <= high) continue;
      for (i32 position = 0; position < 4; position++)
        if (args.masks[leaf] & layer_mask(axis, position)) {
          low = min(low, corner + position);
          high = max(high, corner + position + 1);
        }
    }
    args.bounds[6 * index + axis] = low;
    args.bounds[6 * index + 3 + axis] = high;
  }
}

SHARED struct MarkEmissive {
  const u64 *attributes;
  const Material *materials;
  u8 *emits;
};
KERNEL(mark_emissive, MarkEmissive) {
  const Material &material = args.materials[args.attributes[index] >> MATERIAL_SHIFT];
  args.emits[index] =
      (material.emission[0] + material.emission[1] + material.emission[2]) * material.alpha > 0;
}

SHARED struct FilterMasks {
  const u64 *masks;
  const i32 *starts;
  const u8 *keep;
  u64 *kept_masks;
};
KERNEL(filter_masks, FilterMasks) {
  u64 kept = 0;
  const u8 *keep = args.keep + args.starts[index];
  FOR_EACH_BIT (bit, args.masks[index]) kept |= (u64)(*keep++ != 0) << bit;
  args.kept_masks[index] = kept;
}

SHARED struct CopyRuns {
  const u64 *source;
  const i32 *source_starts;
  const i32 *starts;
  u64 *target;
};
KERNEL(copy_runs, CopyRuns) {
  const u64 *source = args.source + args.source_starts[index];
  for (i32 at = args.starts[index]; at < args.starts[index + 1]; at++) args.target[at] = *source++;
}

// A leaf's number of voxels, or 0 if it has the mask and the attributes of the leaf before it.
SHARED struct CountUnrepeated {
  const u64 *masks;
  const i32 *starts;
  const u64 *attributes;
  i32 *counts;
};
KERNEL(count_unrepeated, CountUnrepeated) {
  i32 first = args.starts[index], count = args.starts[index + 1] - first;
  bool repeats = index && args.masks[index] == args.masks[index - 1];
  for (i32 at = first; repeats && at < first + count; at++)
    repeats = args.attributes[at] == args.attributes[at - count];
  args.counts[index] = repeats ? 0 : count;
}
