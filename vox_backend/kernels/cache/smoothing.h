// Records of one plane that touch share their light, as far as they differ by no more than noise.
// There is no record under a wall, so nothing spreads past one.
#pragma once
#include "cache/upkeep.h"

// The irradiance of a listed record, and its noise.
SHARED struct RecordEstimate {
  float light[3];
  float rays;
  float variance;  // Of one ray.
  float freedom;   // The variance's degrees of freedom.
  float pooled;    // How many records' rays it draws on.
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
  RecordEstimate estimate = args.estimates[index];
  float3s light = triple_at(estimate.light), total = light * estimate.rays;
  float weights = estimate.rays, deviations = estimate.variance * estimate.freedom,
        freedom = estimate.freedom;
  for (i32 way = 0; way < 2; way++) {
    RecordEstimate others[2] = {};
    float trusts[2] = {};
    for (i32 i = 0; i < 2; i++) {
      i32 entry = args.links[4 * (i64)index + 2 * way + i];
      if (entry < 0) continue;
      RecordEstimate &other = others[i] = args.estimates[entry];
      float noise = max(estimate.variance, other.variance) * (1 / estimate.rays + 1 / other.rays);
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
  if (estimate.rays) {
    triple_at(estimate.light) = total / weights;
    estimate.variance = deviations / freedom;
    estimate.pooled += POOLING * (weights / estimate.rays - 1);
  }
  args.smoothed[index] = estimate;
}

SHARED struct PublishRecords {
  RecordTable table;
  const i32 *slots;
  const i32 *links;
  const RecordEstimate *estimates;
};
KERNEL(publish_records, PublishRecords) {
  RecordEstimate estimate = args.estimates[index];
  if (!estimate.rays) return;
  CacheRecord &record = args.table.records[args.slots[index]];
  RecordState &state = args.table.states[args.slots[index]];
  float mean = brightness(triple_at(estimate.light));
  u32 slopes = 0;
  for (i32 way = 0; way < 2; way++) {
    const i32 *ends = args.links + 4 * (i64)index + 2 * way;
    auto at = [&](i32 entry) {
      return entry < 0 ? mean : brightness(*(const float3s *)args.estimates[entry].light);
    };
    float slope = (at(ends[1]) - at(ends[0])) / (ends[0] < 0 || ends[1] < 0 ? 1 : 2);
    slopes |= (u32)(32768 * (1 + clamp(slope / max(mean, 1e-20f), -0.9f, 0.9f))) << 16 * way;
  }
  triple_at(record.light) = triple_at(estimate.light);
  record.slopes = state.is_split ? 0 : slopes;
  state.variance = estimate.variance / estimate.pooled;
}
