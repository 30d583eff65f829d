// The attributes of a DAG: a second DAG, which ends wherever all voxels below are alike. It is
// searched by cell once a ray has hit, so the geometry needs no voxel counts. A record's words:
//   0-1  the mean attribute      2  the format      and, only with PAINT_VARIES:
//   in a node  3-4 which children exist, then the address of each
//   in a leaf  for each voxel its difference from the mean, as six signed fields
// The fields are green; red and blue, both less green's difference; the normal's two bytes; and the
// attribute's top 24 bits. The format holds their widths, four bits each and five for the last.
#pragma once
#include "structures/dag_nodes.h"
#include "structures/octree.h"

constexpr i32 PAINT_HEADER = 3, PAINT_CHILDREN = 5, PAINT_FIELDS = 6;
constexpr u32 PAINT_VARIES = 1 << 25;
constexpr u32 PAINT_NEEDS_DETAIL = 1 << 26;

DEVICE void write_paint_header(u32 *record, u64 attribute, u32 format) {
  record[0] = (u32)attribute;
  record[1] = attribute >> 32;
  record[2] = format;
}

template <class T>
DEVICE T field_width(T format, i32 field) {
  return format >> (4 * field) & (field == PAINT_FIELDS - 1 ? 31 : 15);
}

DEVICE void differences(u64 attribute, u64 mean, i32 fields[PAINT_FIELDS]) {
  auto apart = [&](i32 shift) { return (u32)(attribute >> shift) - (u32)(mean >> shift); };
  const u32 bytes[] = {apart(8), apart(0) - apart(8), apart(16) - apart(8), apart(24), apart(32)};
  for (i32 i = 0; i < PAINT_FIELDS - 1; i++) fields[i] = (signed char)bytes[i];
  fields[PAINT_FIELDS - 1] = (i32)(apart(CLEAR_SHIFT) << 8) >> 8;
}

SHARED struct LeafAttributes {
  const i32 *starts;
  const u64 *attributes;
};

SHARED struct MeasurePaint {
  LeafAttributes leaves;
  const Material *materials;
  const float *srgb;
  u32 *headers;
  i32 *sizes;
};
KERNEL(measure_paint, MeasurePaint) {
  const u64 *attributes = args.leaves.attributes + args.leaves.starts[index];
  i32 count = args.leaves.starts[index + 1] - args.leaves.starts[index], bits = 0;
  u64 mean = average_attribute(args.srgb, args.materials, attributes, count);
  u32 format = mean >> CLEAR_SHIFT & 1 ? PAINT_NEEDS_DETAIL : 0;
  if (all_alike(attributes, count)) {
    mean = attributes[0];
  } else {
    u32 needed[PAINT_FIELDS] = {};
    for (i32 voxel = 0; voxel < count; voxel++) {
      i32 fields[PAINT_FIELDS];
      differences(attributes[voxel], mean, fields);
      for (i32 i = 0; i < PAINT_FIELDS; i++) needed[i] |= (u32)fields[i] << 1 ^ fields[i] >> 31;
    }
    format |= PAINT_VARIES;
    for (i32 i = 0; i < PAINT_FIELDS; i++) {
      i32 width = highest_bit64(2ull * needed[i] + 1);
      format |= width << (4 * i);
      bits += width;
    }
  }
  write_paint_header(args.headers + PAINT_HEADER * (i64)index, mean, format);
  args.sizes[index] = PAINT_HEADER + (bits * count + 31) / 32;
}

SHARED struct PackPaint {
  LeafAttributes leaves;
  const u32 *headers;
  const i32 *record_starts;
  u32 *words;
};
KERNEL(pack_paint, PackPaint) {
  const u32 *header = args.headers + PAINT_HEADER * (i64)index;
  u32 *word = args.words + args.record_starts[index];
  for (i32 i = 0; i < PAINT_HEADER; i++) *word++ = header[i];
  if (!(header[2] & PAINT_VARIES)) return;
  u64 held = 0;
  i32 held_bits = 0;
  for (i32 voxel = args.leaves.starts[index]; voxel < args.leaves.starts[index + 1]; voxel++) {
    i32 fields[PAINT_FIELDS];
    differences(args.leaves.attributes[voxel], read_pair(header), fields);
    for (i32 i = 0; i < PAINT_FIELDS; i++) {
      i32 width = field_width(header[2], i);
      held |= (u64)(fields[i] & ((1 << width) - 1)) << held_bits;
      if ((held_bits += width) >= 32) {
        *word++ = (u32)held;
        held >>= 32;
        held_bits -= 32;
      }
    }
  }
  if (held_bits) *word = (u32)held;
}

// The record of a child that exists. A record that does not vary stands for all its children.
DEVICE i32 paint_child(const u32 *pool, i32 record, i32 child) {
  if (!(pool[record + 2] & PAINT_VARIES)) return record;
  u64 mask = read_pair(pool + record + PAINT_HEADER);
  return pool[record + PAINT_CHILDREN + rank_of(mask, child)];
}

// Completes a node's record, whose children's addresses are in place. Returns its size.
DEVICE i32 finish_paint_node(const u32 *pool, const float *srgb, u64 mask, u32 *record) {
  i32 count = count_bits(mask);
  u64 attributes[64];
  u32 formats = 0;
  for (i32 i = 0; i < count; i++) {
    const u32 *child = pool + record[PAINT_CHILDREN + i];
    attributes[i] = read_pair(child);
    formats |= child[2];
  }
  bool varies = formats & PAINT_VARIES || !all_alike(attributes, count);
  write_paint_header(record, average_attribute(srgb, nullptr, attributes, count),
                     (formats & PAINT_NEEDS_DETAIL) | (varies ? PAINT_VARIES : 0));
  record[PAINT_HEADER] = (u32)mask;
  record[PAINT_HEADER + 1] = mask >> 32;
  return varies ? PAINT_CHILDREN + count : PAINT_HEADER;
}

// The low `width` bits, under 32, of the stream at a record's body, from bit `offset` on.
DEVICE Uint read_paint_bits(const u32 *pool, Int record, Int offset, Int width, Mask mask) {
  if (!any(mask &= width > 0)) return 0;
  Int word = record + PAINT_HEADER + (offset >> 5);
  Uint skipped = (Uint)(offset & 31);
  return gather_word(pool, word, mask) >> skipped |
         gather_word(pool + 1, word, mask & ((offset & 31) + width > 32)) << 1 << (31 - skipped);
}

// The attribute of the cube of 2^size_shift cells that holds `cell`. The root's `record` has
// children of 2^shift cells, and `leaf` is the geometry's leaf, read only for single voxels.
SUBROUTINE Attribute dag_attribute(const u32 *geometry, const u32 *pool, Int record, Int shift,
                                   Int leaf, Cell cell, Int size_shift, Mask mask) {
  Uint format = gather_word(pool + 2, record, mask);
  for (Mask open; any(open = mask & ((format & PAINT_VARIES) != 0) & (shift >= max(size_shift, 2)));
       shift -= 2) {
    Int rank = lane_rank(pool + PAINT_HEADER, record, morton_position(cell, shift & 31), open);
    record = open ? (Int)gather_word(pool + PAINT_CHILDREN, record + rank, open) : record;
    format = gather_word(pool + 2, record, mask);
  }
  Attribute mean = {gather_word(pool, record, mask), gather_word(pool + 1, record, mask)};
  Mask needs_detail = (size_shift > 0) & ((format & PAINT_NEEDS_DETAIL) != 0);
  mean.high |= needs_detail ? (Uint)CLEAR_BIT : (Uint)0;
  if (!any(mask &= (size_shift == 0) & ((format & PAINT_VARIES) != 0))) return mean;

  Int widths[PAINT_FIELDS];
  for (i32 i = 0; i < PAINT_FIELDS; i++) widths[i] = mask ? (Int)field_width(format, i) : (Int)0;
  Int of_color = widths[0] + widths[1] + widths[2], of_normal = widths[3] + widths[4];
  Int offset = rank_in_dag_leaf(geometry, leaf, morton_position(cell, 0), mask) *
               (of_color + of_normal + widths[5]);
  Uint bits;
  auto take = [&](i32 field) {
    Uint sign = (Uint)1 << (Uint)widths[field] >> 1, rest = bits >> (Uint)widths[field];
    Uint value = ((bits ^ rest << (Uint)widths[field]) ^ sign) - sign;
    return bits = rest, value;
  };
  auto byte_plus = [](Uint word, u32 shift, Uint change) {
    return (((word >> shift) + change) & 255) << shift;
  };
  bits = read_paint_bits(pool, record, offset, of_color, mask);
  Uint green = take(0), red = take(1) + green, blue = take(2) + green;
  bits = read_paint_bits(pool, record, offset + of_color, of_normal, mask);
  Uint u = take(3), v = take(4);
  bits = read_paint_bits(pool, record, offset + of_color + of_normal, widths[5], mask);
  return {byte_plus(mean.low, 0, red) | byte_plus(mean.low, 8, green) |
              byte_plus(mean.low, 16, blue) | byte_plus(mean.low, 24, u),
          byte_plus(mean.high, 0, v) | ((mean.high >> 8) + take(5)) << 8};
}

// Reads the attributes of some voxels. `cells` count from the root's corner.
SHARED struct ReadDagPaint {
  const u32 *geometry;
  const u32 *pool;
  i32 root;
  i32 root_shift;
  const i32 *leaves;
  const i32 *cells;
  u32 *attributes;
};
BATCH_KERNEL(read_dag_paint, ReadDagPaint) {
  FOR_GROUPS (at, valid, count) {
    Int voxel = lane_index() + at;
    const i32 *cells = args.cells + 3 * (i64)first;
    Cell cell = {gather(cells, 3 * voxel, valid), gather(cells + 1, 3 * voxel, valid),
                 gather(cells + 2, 3 * voxel, valid)};
    Attribute attribute = dag_attribute(args.geometry, args.pool, args.root, args.root_shift,
                                        gather(args.leaves + first, voxel, valid), cell, 0, valid);
    scatter(args.attributes + 2 * (i64)first, 2 * voxel, attribute.low, valid);
    scatter(args.attributes + 2 * (i64)first, 2 * voxel + 1, attribute.high, valid);
  }
}

// Gives a leaf's voxels their mean normal if all lie within an angle of it, whose cosine is given.
// Below -1, all normals are removed.
SHARED struct EvenNormals {
  const i32 *starts;
  float cosine;
  u64 *attributes;
};
KERNEL(even_normals, EvenNormals) {
  u64 *attributes = args.attributes + args.starts[index], mean = NO_NORMAL;
  i32 count = args.starts[index + 1] - args.starts[index];
  if (args.cosine >= -1) {
    if (all_alike(attributes, count)) return;
    float3s normals[64], total = {0, 0, 0};
    for (i32 i = 0; i < count; i++) total = total + (normals[i] = attribute_normal(attributes[i]));
    mean = encode_normal(total);
    total = attribute_normal(mean << NORMAL_SHIFT);
    for (i32 i = 0; i < count; i++)
      if (dot(normals[i], total) < args.cosine) return;
  }
  for (i32 i = 0; i < count; i++)
    attributes[i] = (attributes[i] & ~(NO_NORMAL << NORMAL_SHIFT)) | mean << NORMAL_SHIFT;
}
