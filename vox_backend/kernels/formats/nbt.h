// The inner loops of reading Minecraft's files. No byte of the data is trusted.
#pragma once
#include "lanes/math.h"

enum TagKind {
  TAG_END,
  TAG_BYTE,
  TAG_SHORT,
  TAG_INT,
  TAG_LONG,
  TAG_FLOAT,
  TAG_DOUBLE,
  TAG_BYTES,
  TAG_STRING,
  TAG_LIST,
  TAG_COMPOUND,
  TAG_INTS,
  TAG_LONGS
};
constexpr i32 NESTING_LIMIT = 512;

SHARED struct Tag {
  i32 kind;
  i32 parent;
  i32 next;  // The row after all that it holds.
  u32 name_hash;
  i32 name_start;  // Of the name's length.
  i32 start;       // The bytes of its payload, without a length or a kind.
  i32 end;
  i32 width;  // The bytes of each of its numbers. 0 if it holds tags.
};

// Lists the tags of NBT documents, each before those that it holds.
SHARED struct IndexTags {
  const u8 *data;
  const i32 *starts;
  const i32 *first_rows;  // Null to count only. A document whose first row is 0 is left out.
  Tag *tags;
  i32 *counts;  // Or a fault: -1 if it is cut off, -2 if it is no NBT, and -3 if it nests too
                // deeply.
};

DEVICE i32 index_document(const u8 *data, i64 at, i64 end, i32 first_row, Tag *tags) {
  constexpr i32 WIDTHS[] = {0, 1, 2, 4, 8, 4, 8, 1, 1, 0, 0, 4, 8};
  struct Open {
    i32 row, item_kind;
    i64 items_left;  // -1 in a compound.
  } open[NESTING_LIMIT];
  // Past the end, this gives zeros, and the caller then finds `at` too far.
  auto read = [&](i32 bytes) {
    i64 value = 0;
    for (; bytes--; at++) value = value << 8 | (at < end ? data[at] : 0);
    return value;
  };
  i32 row = first_row, depth = 0;
  do {
    Open *parent = depth ? open + depth - 1 : nullptr;
    bool is_item = parent && parent->items_left >= 0;
    i32 kind = !is_item ? read(1) : parent->items_left-- ? parent->item_kind : TAG_END;
    if (at > end) return -1;
    if (kind > TAG_LONGS || (!parent && kind != TAG_COMPOUND)) return -2;
    if (kind == TAG_END) {
      if (tags) tags[parent->row].next = row, tags[parent->row].end = at;
      depth--;
      continue;
    }
    Tag tag = {kind, parent ? parent->row : 0, row + 1, 2166136261u, (i32)at};
    for (i64 left = is_item ? 0 : read(2); left-- && at <= end;)
      tag.name_hash = (tag.name_hash ^ read(1)) * 16777619u;
    i32 item_kind = kind == TAG_LIST ? read(1) : kind;
    if (item_kind > TAG_LONGS) return -2;
    bool holds_tags = kind == TAG_COMPOUND || (kind == TAG_LIST && item_kind > TAG_DOUBLE);
    i64 count = kind <= TAG_DOUBLE     ? 1
                : kind == TAG_COMPOUND ? -1
                                       : read(kind == TAG_STRING ? 2 : 4);
    tag.width = holds_tags ? 0 : WIDTHS[item_kind];
    i64 start = at;
    if ((at += count * tag.width) > end) return -1;
    tag.start = start, tag.end = at;
    if (holds_tags && depth == NESTING_LIMIT) return -3;
    if (holds_tags) open[depth++] = {row, item_kind, count};
    if (tags) tags[row] = tag;
    row++;
  } while (depth);
  return row - first_row;
}

HOST_KERNEL(index_tags, IndexTags) {
  if (args.first_rows && !args.first_rows[index]) return;
  args.counts[index] = index_document(args.data, args.starts[index], args.starts[index + 1],
                                      args.first_rows ? args.first_rows[index] : 0, args.tags);
}

// Indices into a palette, in big-endian longs from their lowest bit on. The longs are all there.
SHARED struct PackedIndices {
  i32 start;
  i32 bits;
  i32 is_padded;  // No index spans two longs.
  i32 first_entry;
  i32 entry_count;
};

SHARED struct UnpackIndices {
  const u8 *data;
  const PackedIndices *arrays;
  const u16 *entries;
  i32 count;  // The indices in each array.
  u16 *values;
  u8 *is_damaged;
};
HOST_KERNEL(unpack_indices, UnpackIndices) {
  const PackedIndices array = args.arrays[index];
  const u8 *next = args.data + array.start;
  u16 *values = args.values + (i64)index * args.count;
  u64 held = 0, mask = (1ull << array.bits) - 1, highest = 0;
  for (i32 i = 0, left = 0; i < args.count; i++) {
    u64 entry = held & mask;
    if (left >= array.bits) {
      held >>= array.bits, left -= array.bits;
    } else {
      i32 kept = array.is_padded ? 0 : left;
      u64 word;
      __builtin_memcpy(&word, next, 8);
      word = __builtin_bswap64(word), next += 8;
      entry = ((kept ? held : 0) | word << kept) & mask;
      held = word >> (array.bits - kept), left = 64 - array.bits + kept;
    }
    highest = max(highest, entry);
    values[i] = args.entries[array.first_entry + min(entry, array.entry_count - 1)];
  }
  args.is_damaged[index] = highest >= (u64)array.entry_count;
}

// The same for one array of varints.
SHARED struct UnpackVarints {
  const u8 *data;
  i32 size;
  const i32 *entries;  // -1 where the palette has none.
  i32 entry_count;
  i32 count;
  u16 *values;
  u8 *is_damaged;
};
HOST_KERNEL(unpack_varints, UnpackVarints) {
  *args.is_damaged = true;
  for (i32 i = 0, at = 0; i < args.count; i++) {
    u64 entry = 0;
    for (i32 shift = 0, byte = 128; byte & 128; shift += 7) {
      if (at == args.size || shift > 28) return;
      entry |= (u64)((byte = args.data[at++]) & 127) << shift;
    }
    if (entry >= (u64)args.entry_count || args.entries[entry] < 0) return;
    args.values[i] = args.entries[entry];
  }
  *args.is_damaged = false;
}
