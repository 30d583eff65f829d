// Rays through volumes. A walk skips empty space as it does in any octree, and adds up each filled
// cell over the exact length that the ray spends in it. So there is no step size. An even cube of
// cells takes one step.
#pragma once
#include "render/sampler.h"
#include "trace/trace.h"
#include "volumes/volume_leaves.h"

constexpr float OPAQUE_DEPTH = 10;  // 0.005% of the light is left.

// The medium of one volume instance.
SHARED struct Volume {
  float extinction[3];  // For a density of 1, and a unit of world distance.
  float albedo[3];      // Unless it has channels for it.
  float strength;       // Times its emission channels.
  float anisotropy;
  i32 first_leaf;  // The node whose values come first.
  i32 address;
  i32 stride;
  i32 emission_offset;  // Words from a leaf's density to its red emission; 0 for none.
  i32 albedo_offset;
  i32 is_smooth;
  i32 only_absorbs;  // A collision would only end the path, so it dims instead, without noise.
};

SHARED struct Volumes {
  AccelBuffers accel;
  const Volume *records;
  WideBvh tree;
  i32 has_tints;  // Some extinction differs between red, green and blue.
  i32 has_collisions;
  i32 has_emission;
  i32 has_absorption;  // Some volume only absorbs.
};

// What is known of one ray.
struct Passage {
  Float distance;  // To its end, or to the nearest collision so far.
  Vector depth;    // Optical.
  Vector emission;
  Pair random;  // For the free path, and for the colour that it is drawn by.
  Int volume;   // Of that collision, or -1.
  Int leaf;     // The address of its values.
  Cell cell;
  Vector absorbed;  // The depth of volumes that only absorb, which is not in `depth`.
};

struct VolumeWalk : Walk {
  Float distance;  // At which it entered the current cell.
  Float column;    // Density times length so far.
  Float limit;     // The column at which it ends.
  Int base, stride, is_smooth;
};

struct EmissionWalk : VolumeWalk {
  Vector emission, depth, extinction;
  Int emission_offset;
  Vector absorbed;
  Float only_absorbs;
};
template <>
constexpr bool SEEKS_SURFACE<VolumeWalk> = false;
template <>
constexpr bool SEEKS_SURFACE<EmissionWalk> = false;

DEVICE Vector falloff_after(Vector depth) {
  return {exponential(-depth.x), exponential(-depth.y), exponential(-depth.z)};
}

// Each colour's transmittance over the mean of the three, by which a ray has got this far.
DEVICE Vector tint_after(Vector depth) {
  Vector left = falloff_after(depth - smallest(depth));
  return left * (3 / sum(left));
}

struct CellCrossing {
  Mask is_filled;
  Int leaf;
  Cell cell;
  Vector within;
  Float length;
};

DEVICE CellCrossing cross_cell(const AccelBuffers &accel, VolumeWalk &walk, const Child &child) {
  Mask is_filled = child.exists & (walk.shift == 0), enters = child.exists & !is_filled;
  Mask moves = is_running(walk) & !enters;
  CellCrossing crossing = {is_filled, walk.base + walk.node * walk.stride, unmirrored_cell(walk)};
  Cell cell = walk.cell;
  Int node = walk.node;
  descend(walk, child, enters);
  Int last = any(is_filled) ? last_word(accel.words, crossing.leaf, is_filled) : (Int)0;
  Int size_shift = is_filled ? last >> EVEN_SHIFT & 7 : child.empty_shift;
  Float exit = step_forward(OCTREE, walk, size_shift, moves);
  Float length = max(min(exit, walk.max_distance) - walk.distance, 0);
  walk.shift = moves & !(exit < walk.max_distance) ? (Int)MISSED : walk.shift;
  if (any(is_filled)) {
    Vector middle =
        walk.origin + walk.direction * (walk.distance + 0.5f * length) - to_vector(cell);
    auto unmirrored = [&](Float share, i32 bit) {
      return clamp((walk.mirror & bit) != 0 ? 1 - share : share, 0, 1);
    };
    crossing.within = {unmirrored(middle.x, 1), unmirrored(middle.y, 2), unmirrored(middle.z, 4)};
    Float density = sample_channel(accel.words, crossing.leaf, last, crossing.cell, crossing.within,
                                   walk.is_smooth != 0, is_filled);
    Mask ends = is_filled & (walk.column + density * length > walk.limit);
    crossing.length = length = ends ? (walk.limit - walk.column) / density : length;
    walk.column += is_filled ? density * length : (Float)0;
    if (any(ends)) {
      exit = ends ? walk.distance + length : exit;
      walk.cell = choose(ends, cell, walk.cell);
      walk.node = ends ? node : walk.node;
      walk.shift = ends ? (Int)FOUND : walk.shift;
    }
  }
  walk.distance = moves ? exit : walk.distance;
  return crossing;
}

DEVICE void advance(const AccelBuffers &accel, VolumeWalk &walk, const Child &child) {
  cross_cell(accel, walk, child);
}

SUBROUTINE Vector sample_color(const u32 *pool, Int address, Cell cell, Vector within,
                               Mask is_smooth, Mask mask) {
  auto channel = [&](i32 index) {
    return sample_channel(pool, address + index * CHANNEL_WORDS, cell, within, is_smooth, mask);
  };
  return {channel(0), channel(1), channel(2)};
}

DEVICE void advance(const AccelBuffers &accel, EmissionWalk &walk, const Child &child) {
  Float before = walk.column;
  CellCrossing crossing = cross_cell(accel, walk, child);
  Mask emits = crossing.is_filled & (walk.emission_offset != 0);
  if (!any(emits)) return;
  Vector emission = sample_color(accel.words, crossing.leaf + walk.emission_offset, crossing.cell,
                                 crossing.within, walk.is_smooth != 0, emits);
  auto spread = [](Vector value) { return largest(value) - smallest(value); };
  bool is_grey =
      !any(emits & (spread(walk.extinction) + spread(walk.depth) + spread(walk.absorbed) > 0));
  auto tint_at = [&](float share) {
    Vector depth = walk.extinction * (before + share * (walk.column - before));
    if (is_grey) return all_three(exponential(-walk.absorbed.x - depth.x * walk.only_absorbs));
    return tint_after(walk.depth + depth * (1 - walk.only_absorbs)) *
           falloff_after(walk.absorbed + depth * walk.only_absorbs);
  };
  // Gauss's two points. The middle alone is too dark in a cell that absorbs one colour strongly.
  Vector tint = (tint_at(0.2113249f) + tint_at(0.7886751f)) * 0.5f;
  walk.emission = choose(emits, walk.emission + emission * tint * crossing.length, walk.emission);
}

DEVICE void collect(const AccelBuffers &, Queue<Arrival> &, VolumeWalk &) {}

enum Goal {
  COLLISION,  // Each volume draws a free path of its own, and the shortest counts.
  SHADOW,     // The depth, until the ray is opaque.
  EMISSION,   // The depth, and the light that is emitted on the way.
};

template <class Kind>
struct Marching {
  const Volumes &volumes;
  Queue<Passage> &passages;
  Goal goal;

  DEVICE void start(VolumeWalk &walk, const Rows<Volume> &volume, const Passage &passage) {
    Vector extinction = volume[&Volume::extinction];
    walk.distance = arrival_of(walk).distance;
    walk.column = 0;
    walk.stride = volume[&Volume::stride];
    walk.is_smooth = volume[&Volume::is_smooth];
    walk.base = (Int)((Uint)volume[&Volume::address] -
                      (Uint)volume[&Volume::first_leaf] * (Uint)walk.stride);
    // Nothing comes from behind so much of a medium that dims the light.
    Mask dims = goal == SHADOW ? !no_lanes() : (Mask)(volume[&Volume::only_absorbs] != 0);
    walk.limit = dims ? OPAQUE_DEPTH / max(smallest(extinction), 1e-29f) : (Float)FAR;
    if (goal == COLLISION)
      walk.limit = -logarithm(1 - passage.random.u) /
                   max(component(extinction, floor_to_int(3 * passage.random.v)), 1e-29f);
  }

  DEVICE void start(EmissionWalk &walk, const Rows<Volume> &volume, const Passage &passage) {
    start((VolumeWalk &)walk, volume, passage);
    walk.emission = all_three(0);
    walk.depth = passage.depth;
    walk.absorbed = passage.absorbed;
    walk.only_absorbs = to_float(volume[&Volume::only_absorbs]);
    walk.extinction = volume[&Volume::extinction];
    walk.emission_offset = volume[&Volume::emission_offset];
  }

  DEVICE static Vector emission_of(const VolumeWalk &) { return all_three(0); }
  DEVICE static Vector emission_of(const EmissionWalk &walk) { return walk.emission; }

  DEVICE void note_progress(Kind &walk, Mask mask) {
    if (!any(mask &= !is_running(walk) &
                     ((walk.column > 0) | (walk.shift == FOUND) | (sum(emission_of(walk)) > 0))))
      return;
    Int slot = walk.ticket & (BATCH - 1), index = instance_of(walk.ticket);
    Passage passage = passages.fetch(slot, mask);
    if (goal == COLLISION) {
      Float again =
          to_float((Int)(hash(float_bits(passage.random.u) + (Uint)index) >> 8)) * 0x1p-24f;
      Passage collided = {walk.distance,        passage.depth, passage.emission,
                          passage.random,       index,         walk.base + walk.node * walk.stride,
                          unmirrored_cell(walk)};
      passage = choose_item(walk.shift == FOUND, collided, passage);
      passage.random.u = again;
    } else {
      Rows<Volume> volume(volumes.records, index, mask);
      Vector depth = volume[&Volume::extinction] * walk.column;
      Mask dims = goal == EMISSION ? (Mask)(volume[&Volume::only_absorbs] != 0) : no_lanes();
      passage.depth = choose(dims, passage.depth, passage.depth + depth);
      passage.absorbed = choose(dims, passage.absorbed + depth, passage.absorbed);
      passage.emission = passage.emission + emission_of(walk) * volume[&Volume::strength];
    }
    passages.put(slot, passage, mask);
  }
};

// Marches rays through all volumes. `items` hold a `ray` each, and `passages` start at its length.
template <class Kind, class Item>
SUBROUTINE void march(const Volumes &volumes, const Queue<Item> &items, Queue<Passage> &passages,
                      Goal goal) {
  Marching<Kind> marching = {volumes, passages, goal};
  Queue<Kind> walks;
  Queue<Search> searches;
  Queue<Arrival> unused;
  FOR_GROUPS (at, valid, items.count)
    searches.push({{1}, lane_index() + at}, valid & (passages.load(at).distance > 0));
  while (i32 count = searches.count) {
    searches.count = 0;
    FOR_GROUPS (at, valid, count) {
      Search search = searches.load(at);
      Ray ray = items.fetch(search.slot, valid).ray;
      ray.type |= ray.medium != -1 ? (Int)RAY_IN_GLASS : (Int)0;
      Passage passage = passages.fetch(search.slot, valid);
      Mask open =
          valid & (goal == SHADOW ? (Mask)(smallest(passage.depth) < 0.99f * OPAQUE_DEPTH) : valid);
      Int index =
          next_item(volumes.tree, search.boxes, ray.origin, ray.direction, passage.distance, open);
      if (!any(open = index >= 0)) continue;
      searches.push(search, open & (search.boxes.node > 0));
      Kind walk;
      Mask enters = begin_walk(walk, InstanceRows(volumes.accel.instances, index, open), ray,
                               passage.distance);
      walk.ticket = index * BATCH + search.slot;
      Rows<Volume> volume(volumes.records, index, open);
      if (goal == COLLISION) enters &= volume[&Volume::only_absorbs] == 0;
      marching.start(walk, volume, passage);
      walks.push(walk, open & enters);
    }
    run_walks<false>(OCTREE, volumes.accel, walks, unused, marching);
  }
}

DEVICE Passage passage_of(Float distance, Pair random = {0, 0}) {
  return {distance, all_three(0), all_three(0), random, -1, 0, {0, 0, 0}};
}

DEVICE Vector transmittance(Vector depth) {
  return falloff_after(depth) * one_if(smallest(depth) < 0.99f * OPAQUE_DEPTH);
}

// The albedo at a passage's collision, which is at `point`.
DEVICE Vector albedo_at(const Volumes &volumes, const Rows<Volume> &volume, const Passage &passage,
                        Vector point, Mask mask) {
  Vector albedo = volume[&Volume::albedo];
  Int offset = volume[&Volume::albedo_offset];
  if (!any(mask &= offset != 0)) return albedo;
  InstanceRows instance(volumes.accel.instances, passage.volume, mask);
  Vector within = instance[&Instance::to_grid].times(point - instance[&Instance::corner]) -
                  to_vector(passage.cell);
  within = {clamp(within.x, 0, 1), clamp(within.y, 0, 1), clamp(within.z, 0, 1)};
  // The channels hold albedo times density, so that the empty samples of a cell do not darken it.
  Mask is_smooth = volume[&Volume::is_smooth] != 0;
  const u32 *pool = volumes.accel.words;
  Vector color =
      sample_color(pool, passage.leaf + offset, passage.cell, within, is_smooth, mask) *
      safe_divide(1, sample_channel(pool, passage.leaf, passage.cell, within, is_smooth, mask));
  return choose(mask, {min(color.x, 1), min(color.y, 1), min(color.z, 1)}, albedo);
}
