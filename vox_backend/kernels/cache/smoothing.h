// Records of one plane that touch share their light, as far as they differ by no more than noise.
// There is no record under a wall, so nothing spreads past one.
#pragma once
#include "cache/upkeep.h"

// One for each entry of a list.
SHARED struct RecordEstimate {
  float light[3];
  float rays;
  float variance;  // Of one ray.
  float freedom;   // The degrees of it that the variance has.
  float pooled;    // How many records' rays it has the use of.
};

SHARED struct LinkRecords {
  RecordTable table;
  const i32 *slots;
  i32 *links;  // Four entries each: before and after along two axes. -1 for none.
  RecordEstimate *estimates;
};
KERNEL(link_records, LinkRecords) {
  RecordState &state = args.table.states[args.slots[index]];
  float3s light = triple_at(state.sum) / max(state.rays, 1e-9f);
  // One batch says nothing of its noise, so each record also has a guess.
  float mean = brightness(light), freedom = max(state.batches - 1, 0) + 0.5f;
  float deviations = max(state.squares - state.rays * squared(mean), 0) + squared(mean);
  args.estimates[index] = {
      {light.x, light.y, light.z}, state.rays, deviations / freedom, state.rays ? freedom : 0, 1};
  if (!state.rays || state.form & FORM_COARSE) return;
  for (i32 way = 0; way < 2; way++) {
    u32 place[3];
    for (i32 i = 0; i < 3; i++)
      place[i] = state.place[i] + (i == ((state.form & FORM_AXIS) + 1 + way) % 3);
    auto [low, high] =
        record_key(place[0], place[1], place[2], (u32)state.form, (u32)state.instance_id);
    i32 slot = find_record(args.table, joined(low, high), false);
    if (slot < 0 || !args.table.states[slot].hits || !args.table.states[slot].rays) continue;
    i32 other = args.links[4 * (i64)index + 2 * way + 1] = args.table.states[slot].entry;
    args.links[4 * (i64)other + 2 * way] = index;
  }
}

constexpr float LONE_SHARE = 0.15f, POOLING = 1;

SHARED struct SmoothRecords {
  const i32 *links;
  const RecordEstimate *estimates;
  float tolerance;  // The square of a difference that counts as noise, in variances.
  RecordEstimate *smoothed;
};
KERNEL(smooth_records, SmoothRecords) {
  RecordEstimate own = args.estimates[index];
  float3s light = triple_at(own.light), total = light * own.rays;
  float weights = own.rays, deviations = own.variance * own.freedom, freedom = own.freedom;
  for (i32 way = 0; way < 2; way++) {
    RecordEstimate others[2] = {};
    float trusts[2] = {};
    for (i32 i = 0; i < 2; i++) {
      i32 entry = args.links[4 * (i64)index + 2 * way + i];
      if (entry < 0) continue;
      RecordEstimate &other = others[i] = args.estimates[entry];
      float noise = max(own.variance, other.variance) * (1 / own.rays + 1 / other.rays);
      float apart = squared(sum(abs(triple_at(other.light) - light)) / 3);
      float likeness = squared(max(1 - apart / (args.tolerance * noise + 1e-12f), 0));
      trusts[i] = likeness * other.rays;
      deviations += likeness * other.variance * other.freedom;
      freedom += likeness * other.freedom;
    }
    // What both sides give alike leaves a slope as it is. The rest would flatten it.
    for (i32 i = 0; i < 2; i++) {
      float weight = mix(min(trusts[0], trusts[1]), trusts[i], LONE_SHARE);
      total = total + triple_at(others[i].light) * weight;
      weights += weight;
    }
  }
  if (own.rays) {
    triple_at(own.light) = total / weights;
    own.variance = deviations / freedom;
    own.pooled += POOLING * (weights / own.rays - 1);
  }
  args.smoothed[index] = own;
}

SHARED struct PublishRecords {
  RecordTable table;
  const i32 *slots;
  const i32 *links;
  const RecordEstimate *estimates;
};
KERNEL(publish_records, PublishRecords) {
  RecordEstimate own = args.estimates[index];
  if (!own.rays) return;
  CacheRecord &record = args.table.records[args.slots[index]];
  RecordState &state = args.table.states[args.slots[index]];
  float mean = brightness(triple_at(own.light));
  u32 slopes = 0;
  for (i32 way = 0; way < 2; way++) {
    const i32 *ends = args.links + 4 * (i64)index + 2 * way;
    auto at = [&](i32 entry) {
      return entry < 0 ? mean : brightness(*(const float3s *)args.estimates[entry].light);
    };
    float slope = (at(ends[1]) - at(ends[0])) / (ends[0] < 0 || ends[1] < 0 ? 1 : 2);
    slopes |= (u32)(32768 * (1 + clamp(slope / max(mean, 1e-20f), -0.9f, 0.9f))) << 16 * way;
  }
  triple_at(record.light) = triple_at(own.light);
  record.slopes = state.is_split ? 0 : slopes;
  state.variance = own.variance / own.pooled;
}
