// The cache's work between launches of paths: it lists the records in use, shares rays out among
// them, adds up what the rays find, and ages records. No result depends on a slot, or on the order
// of a list.
#pragma once
#include "cache/records.h"
#include "structures/accel.h"

SHARED struct RecordList {
  i32 *slots;
  u64 *count;
};

SHARED struct TallyNotes {
  RecordTable table;
  const i32 *notes;
  i32 note_count;
  RecordList records;
  RecordList coarse_records;
  i32 clock;
};
constexpr i32 NOTES_PER_ITEM = 32;
KERNEL(tally_notes, TallyNotes) {
  i32 end = min((index + 1) * NOTES_PER_ITEM, args.note_count);
  for (i32 column = 0; column < 2; column++)
    for (i32 at = index * NOTES_PER_ITEM + column; at < end;) {
      i32 note = args.notes[at], run = 0;
      for (; at < end && args.notes[at] == note; at += 2) run++;
      if (!note) continue;
      RecordState &state = args.table.states[abs(note) - 1];
      if (atomic_add(&state.hits, run)) continue;
      const RecordList &list = state.form & FORM_COARSE ? args.coarse_records : args.records;
      state.entry = atomic_add(list.count, 1);
      state.last_seen = args.clock;
      list.slots[state.entry] = abs(note) - 1;
    }
}

SHARED struct ListedRecords {
  RecordTable table;
  const i32 *slots;
};
KERNEL(unlist_records, ListedRecords) {
  args.table.states[args.slots[index]].hits = 0;
  args.table.records[args.slots[index]].newest_spot = NO_SPOT;
}

DEVICE float brightness(float3s light) { return sum(light) / 3; }
DEVICE float3s &triple_at(float *values) { return *(float3s *)values; }

// Weighs each record's claim to rays: by how noisy it looks, and how much of it is seen.
SHARED struct WeighRecords {
  RecordTable table;
  const i32 *slots;
  i32 *weights;
  i32 *rays;  // How many each record has already.
};
constexpr u64 LEAST_COARSE_HITS = 3;
KERNEL(weigh_records, WeighRecords) {
  const RecordState &state = args.table.states[args.slots[index]];
  float shown = brightness(triple_at(args.table.records[args.slots[index]].light));
  float noise = state.rays ? square_root(state.variance / (shown + 0.02f)) : 0.3f;
  bool is_useless = state.form & FORM_COARSE && (state.is_split || state.hits < LEAST_COARSE_HITS);
  float weight = 256 * (min(noise, 3) + 0.03f) * square_root((float)state.hits);
  args.weights[index] = is_useless ? 0 : 1 + (i32)min(weight, 1e6f);
  args.rays[index] = (i32)state.rays;
}

// Each record gets a `share` of the rays that it lacks. One with few gets some in any case.
constexpr float FEW_RAYS = 4;
SHARED struct PlanBatches {
  RecordTable table;
  const i32 *slots;
  const i32 *weights;
  const float *rays_per_weight;  // This and `share` stay on the device, so the host need not wait.
  const float *share;
  i32 batch_size;
  i32 first_batches;
  u32 seed;
  i32 *counts;
};
KERNEL(plan_batches, PlanBatches) {
  i32 slot = args.slots[index], weight = args.weights[index];
  float rays = args.table.states[slot].rays;
  float lack = max(weight * *args.rays_per_weight - rays, 0) * *args.share / args.batch_size;
  float dither = (hash((u32)args.table.records[slot].key ^ hash(args.seed)) >> 8) * 0x1p-24f;
  i32 least = weight && rays <= FEW_RAYS ? args.first_batches : 0;
  args.counts[index] = max((i32)min(lack + dither, 256), least);
}

SHARED struct AimBatches {
  RecordTable table;
  const i32 *slots;
  const i32 *firsts;  // Of each record's batches.
  const Instance *instances;
  float cell_size;
  u32 seed;
  i32 batch_size;
  RecordStart *starts;
};
KERNEL(aim_batches, AimBatches) {
  i32 first = args.firsts[index], count = args.firsts[index + 1] - first;
  if (!count) return;
  CacheRecord &record = args.table.records[args.slots[index]];
  RecordState &state = args.table.states[args.slots[index]];
  if (record.newest_spot != NO_SPOT) state.spot = record.newest_spot * UNSCRAMBLE;
  record.newest_spot = NO_SPOT;

  const Instance *instance = state.instance < 0 ? nullptr : args.instances + state.instance;
  auto to_world = [&](float3s cells) {
    if (!instance) return cells * args.cell_size;
    const float3s *rows = (const float3s *)instance->to_grid;
    float3s x = cross(rows[1], rows[2]), y = cross(rows[2], rows[0]), z = cross(rows[0], rows[1]);
    float volume = dot(rows[0], x);
    return x / volume * cells.x + y / volume * cells.y + z / volume * cells.z;
  };
  i32 axis = state.form & FORM_AXIS, level = (state.form >> FORM_LEVEL_SHIFT) + LOWEST_LEVEL;
  bool is_coarse = state.form & FORM_COARSE, is_forward = state.form & FORM_FORWARD;
  float width = float_of((level + 127) << 23), unit = max(width, 1);
  // Rays from a flat record keep off its rim, and probes of a coarse one stay over its cells.
  float rim = state.form & FORM_FLAT ? 0.004f : 0.5f;
  float spot[3], corner[3], lifted[3], side_a[3], side_b[3];
  for (i32 i = 0; i < 3; i++) {
    float extent = is_coarse && i == axis ? 1 : width;
    i32 root_cell = instance ? prototype_of(args.instances, state.instance).root_cell[i] : 0;
    float low = (float)((double)state.place[i] * extent - root_cell);
    float above = rim + 0x1p-21f * abs(low);
    spot[i] = low + ((state.spot >> 16 * i & 0xffff) / 65536.0f - 0.5f) * SPOT_RANGE * unit;
    corner[i] = i != axis ? low + rim : is_forward ? low + extent + above : low - above;
    lifted[i] = i == axis ? corner[i] : spot[i];
    side_a[i] = i == (axis + 1) % 3 ? width - 2 * rim : 0;
    side_b[i] = i == (axis + 2) % 3 ? width - 2 * rim : 0;
  }
  RecordStart start;
  float3s origin = instance ? *(const float3s *)instance->corner : float3s{0, 0, 0};
  float3s normal = attribute_normal(state.spot >> 48 << NORMAL_SHIFT);
  float3s place = origin + to_world(triple_at(spot));
  float rounding = length(to_world({unit * SPOT_RANGE / 32768, 0, 0})) + 0x1p-21f * sum(abs(place));
  triple_at(start.spot) = triple_at(state.position) = place + normal * rounding;
  triple_at(start.normal) = normal;
  triple_at(start.corner) = origin + to_world(triple_at(corner));
  if (state.form & FORM_FLAT)
    triple_at(start.corner) = triple_at(start.corner) + normal * (0x1p-21f * sum(abs(place)));
  triple_at(start.lifted) = origin + to_world(triple_at(lifted));
  triple_at(start.side_a) = to_world(triple_at(side_a));
  triple_at(start.side_b) = to_world(triple_at(side_b));
  start.form = state.form;
  start.seed = hash((u32)record.key + hash(args.seed));
  for (i32 batch = 0; batch < count; batch++) {
    start.skipped = state.rays_begun;
    state.rays_begun = (state.rays_begun + args.batch_size) & 0x3fffffff;
    args.starts[first + batch] = start;
  }
}

SHARED struct TakeInBatches {
  RecordTable table;
  const i32 *slots;
  const i32 *firsts;
  const float *sums;  // (batches, sums_per_batch, 4). Alpha > 0 if a wall splits a coarse record.
  i32 sums_per_batch;
  i32 batch_size;
};
KERNEL(take_in_batches, TakeInBatches) {
  for (i32 batch = args.firsts[index]; batch < args.firsts[index + 1]; batch++) {
    RecordState &state = args.table.states[args.slots[index]];
    Four batch_sum = {};
    for (i32 i = 0; i < args.sums_per_batch; i++)
      batch_sum = batch_sum + ((const Four *)args.sums)[(i64)batch * args.sums_per_batch + i];
    float3s light = {batch_sum[0], batch_sum[1], batch_sum[2]};
    triple_at(state.sum) = triple_at(state.sum) + light;
    state.squares += squared(brightness(light)) / args.batch_size;
    state.rays += args.batch_size;
    state.batches += 1;
    state.is_split |= batch_sum[3] > 0;
  }
}

// After an edit, rays count for less, and in the boxes for much less. A coarse record that has got
// no new rays since it ran short is forgotten.
constexpr float KEPT_NEAR_EDITS = 0.8f;
SHARED struct AgeRecords {
  RecordTable table;
  const float *boxes;
  i32 box_count;
  float kept_share;
  float near_rays;  // A record in a box keeps up to twice as many, so not all run short at once.
};
KERNEL(age_records, AgeRecords) {
  CacheRecord &record = args.table.records[index];
  RecordState &state = args.table.states[index];
  if (!record.key) return;
  if (!state.hits)
    record.newest_spot = NO_SPOT;  // The next note tells it its instance's new number.
  if (!state.rays) return;
  bool is_near = false;
  for (i32 box = 0; box < args.box_count; box++) {
    const float3s *ends = (const float3s *)args.boxes + 2 * box;
    float3s place = triple_at(state.position);
    is_near |= smallest(place - ends[0]) >= 0 && smallest(ends[1] - place) >= 0;
  }
  float share = args.kept_share, most = args.near_rays * (1 + (record.key >> 24 & 255) / 256.0f);
  if (is_near) share = min(share * KEPT_NEAR_EDITS, most / state.rays);
  if (state.rays < (state.form & FORM_COARSE ? FEW_RAYS : 0.01f))
    share = record.slopes = state.is_split = 0;
  triple_at(state.sum) = triple_at(state.sum) * share;
  state.squares *= share;
  state.rays *= share;
  state.batches *= share;
}

SHARED struct MoveRecords {
  RecordTable old;
  RecordTable table;
  i32 oldest;  // Records that were last seen before this time are dropped.
  RecordList records;
  RecordList coarse_records;
};
KERNEL(move_records, MoveRecords) {
  const CacheRecord &record = args.old.records[index];
  if (!record.key || args.old.states[index].last_seen < args.oldest) return;
  i32 slot = find_record(args.table, record.key, true);
  if (slot < 0) return;
  CacheRecord &moved = args.table.records[slot];
  moved.newest_spot = record.newest_spot;
  for (i32 i = 0; i < 3; i++) moved.light[i] = record.light[i];
  moved.slopes = record.slopes;
  RecordState &state = args.table.states[slot] = args.old.states[index];
  if (!state.hits) return;
  const RecordList &list = state.form & FORM_COARSE ? args.coarse_records : args.records;
  state.entry = atomic_add(list.count, 1);
  list.slots[state.entry] = slot;
}
