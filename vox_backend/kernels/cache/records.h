// The irradiance cache: a hash table of small pieces of surface, each with its indirect irradiance.
// That is all light but what comes straight from suns and lamps, and it has no albedo.
//
// A record is a cube of 2^level cells and one of six sides. Within a voxel's width nothing can
// leak. A coarse record is a larger one for rays that have scattered. It keeps to one plane, and is
// not used if a wall stands on it.
#pragma once
#include "voxels/voxels.h"

// A record's form: its axis, these, and its level less LOWEST_LEVEL.
constexpr i32 FORM_AXIS = 3, FORM_FORWARD = 4, FORM_FLAT = 8, FORM_COARSE = 16,
              FORM_LEVEL_SHIFT = 5;
constexpr i32 LOWEST_LEVEL = -4, HIGHEST_LEVEL = 20;
constexpr i32 MOST_PROBES = 128;

// The part of a cache record that paths read.
SHARED struct CacheRecord {
  u64 key;
  u64 newest_spot;  // The least scrambled spot of the rays that have noted it; see `NO_SPOT`.
  float light[3];
  u32 slopes;  // The gradient along two axes, 16 bits each. 0 until there is light to read.
};

SHARED struct RecordState {
  u64 spot;
  u64 hits;
  i32 place[3];
  i32 form;
  i32 instance_id;
  i32 instance;   // -1 on a mesh, whose cells are those of the scene's grid.
  float sum[3];   // Over its rays.
  float squares;  // Over its batches: their rays times their mean brightness squared.
  float rays;
  float batches;
  float variance;  // Of one ray's brightness, less what smoothing takes away.
  float position[3];
  i32 rays_begun;  // Its place in its sequence, which goes on when rays are forgotten.
  i32 entry;       // In its list, while it has hits.
  i32 last_seen;
  i32 is_split;  // A wall stands on this coarse record.
};

SHARED struct RecordTable {
  CacheRecord *records;
  RecordState *states;
  u64 *count;
  i32 size;  // A power of two.
};

// Where a batch of rays leaves a record, in world space.
SHARED struct RecordStart {
  float spot[3];
  float normal[3];
  float corner[3];  // Of its square, just above the surface.
  float side_a[3];
  float side_b[3];
  float lifted[3];  // The spot, in that square.
  i32 form;
  i32 seed;  // The record's, whose batches follow one sequence and so fill each other's gaps.
  i32 skipped;
};

// A spot is a point where a ray may start, and the normal there. Each coordinate has 16 bits for
// SPOT_RANGE widths round the record's corner. Spots are scrambled, so that their minimum is an
// arbitrary choice, yet the same on every device.
constexpr u64 NO_SPOT = ~0ull, SCRAMBLE = 0x9e3779b97f4a7c15, UNSCRAMBLE = 0xf1de83e19937733d;
constexpr float SPOT_RANGE = 8;
static_assert(SCRAMBLE * UNSCRAMBLE == 1);

template <class Word>
struct KeyHalves {
  Word low, high;
};

template <class Word>
DEVICE KeyHalves<Word> record_key(Word x, Word y, Word z, Word form, Word instance_id) {
  Word low = hash(x * 0x8da6b343u + hash(y + form * 0x9e3779b9u) + z * 0xcb1ab31fu + instance_id);
  return {low, ((x ^ y << 11 ^ z << 22) + form * 0x632be5abu + instance_id) << 1 | 1};
}

DEVICE u64 joined(u32 low, u32 high) { return (u64)high << 32 | low; }

// Returns the slot of `key`, or -1. With `adds`, a missing key is added if there is room.
DEVICE i32 find_record(const RecordTable &table, u64 key, bool adds) {
  for (i32 probe = 0; probe < MOST_PROBES; probe++) {
    i32 slot = ((u32)key + probe) & (table.size - 1);
    u64 held = adds ? claim(&table.records[slot].key, key) : table.records[slot].key;
    if (held == key) return slot;
    if (held) continue;
    if (adds) atomic_add(table.count, 1);
    return adds ? slot : -1;
  }
  return -1;
}
