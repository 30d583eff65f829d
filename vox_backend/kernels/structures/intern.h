// Stores each distinct record of 32-bit words once, through a hash table with linear probing.
//
// An entry is 0, or a tag in the high word and a place in the low one. The tag is 24 bits of hash
// above the record's size. The place is an address in the pool, or WAITING and the index of a
// record of the batch that is not stored yet. A batch is only read, so a thread never sees half a
// record. Of equal records the first is stored, which makes addresses the same on every device.
#pragma once
#include "lanes/math.h"

constexpr u32 WAITING = 1u << 31;

SHARED struct InternTable {
  u64 *entries;
  i32 bits;  // There are 2^bits entries.
};

SHARED struct Records {
  const u32 *words;
  const i32 *starts;
  const i32 *sizes;  // At most 255.
};

DEVICE u32 first_slot(const InternTable &table, u32 tag) {
  return tag * 0x9e3779b9u >> (32 - table.bits);
}
DEVICE u32 next_slot(const InternTable &table, u32 slot) {
  return (slot + 1) & ((1u << table.bits) - 1);
}

SHARED struct FindRecords {
  InternTable table;
  Records records;
  const u32 *pool;
  i32 *slots;
};
KERNEL(find_records, FindRecords) {
  const u32 *record = args.records.words + args.records.starts[index];
  i32 size = args.records.sizes[index];
  u64 mixed = 0;
  for (i32 i = 0; i < size; i++) mixed = (mixed ^ mixed >> 32 ^ record[i]) * 0x9e3779b97f4a7c15;
  u32 tag = (u32)(mixed >> 40) << 8 | size;
  u64 candidate = (u64)tag << 32 | WAITING | index;

  for (u32 slot = first_slot(args.table, tag);; slot = next_slot(args.table, slot)) {
    u64 held = claim(args.table.entries + slot, candidate), entry = held ? held : candidate;
    if (entry >> 32 != tag) continue;
    i32 place = (i32)entry, same = 0;
    const u32 *other =
        place < 0 ? args.records.words + args.records.starts[place ^ WAITING] : args.pool + place;
    while (same < size && other[same] == record[same]) same++;
    if (same < size) continue;
    if (candidate < entry) atomic_min(args.table.entries + slot, candidate);
    args.slots[index] = slot;
    return;
  }
}

// Reads each record's place. `new_sizes` is 0 for all but one of each set of equal records that the
// pool lacks.
SHARED struct PlaceRecords {
  InternTable table;
  Records records;
  const i32 *slots;
  i32 *places;
  i32 *new_sizes;
};
KERNEL(place_records, PlaceRecords) {
  u32 place = args.places[index] = (u32)args.table.entries[args.slots[index]];
  args.new_sizes[index] = place == (WAITING | index) ? args.records.sizes[index] : 0;
}

// Turns each place into an address. New records go to `base` plus their offset.
SHARED struct StoreRecords {
  InternTable table;
  Records records;
  const i32 *slots;
  const i32 *offsets;
  i32 base;
  u32 *pool;
  i32 *places;
};
KERNEL(store_records, StoreRecords) {
  i32 place = args.places[index];
  if (place >= 0) return;
  i32 address = args.places[index] = args.base + args.offsets[place ^ WAITING];
  if ((u32)place != (WAITING | index)) return;
  const u32 *record = args.records.words + args.records.starts[index];
  for (i32 i = 0; i < args.records.sizes[index]; i++) args.pool[address + i] = record[i];
  u64 &entry = args.table.entries[args.slots[index]];
  entry = entry >> 32 << 32 | address;
}

SHARED struct MoveEntries {
  const u64 *entries;
  InternTable table;
};
KERNEL(move_entries, MoveEntries) {
  u64 entry = args.entries[index];
  if (!entry) return;
  u32 slot = first_slot(args.table, entry >> 32);
  while (claim(args.table.entries + slot, entry)) slot = next_slot(args.table, slot);
}
