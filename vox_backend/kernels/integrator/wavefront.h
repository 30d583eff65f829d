// The path tracer on CUDA: a kernel for each stage (Laine et al. 2013). Paths wait in a pool
// between kernels, and each kernel gets a list of those that need it, so its warps stay full.
//
// A slot of the pool traces the samples of its items one after the other. Light is therefore summed
// in the same order in every run, and without atomics. devices/wavefront.py has the loop.
#pragma once
#include "integrator/integrator.h"
#include "integrator/pool.h"

constexpr i32 SLOTS_PER_LISTER = 32;  // With fewer, the threads mostly queue for the counter.

// The lowest bits of a slot's status are the kinds of shadow ray that it has queued.
constexpr i32 HAS_SHADOWS = (1 << SHADOW_KINDS) - 1, HAS_PATH = 1 << SHADOW_KINDS;
constexpr i32 IS_RETIRED = 2 * HAS_PATH, ONE_STARTED = 4 * HAS_PATH;

struct PlacedPath {
  Path path;
  u32 sample, vertex;
  i32 film_offset;
};

struct PlacedShadow {
  Shadow shadow;
  i32 film_offset;
};

// Memory moves in sectors. The pool has rows of them, with one for each slot, so the threads of a
// warp read side by side, and none writes only a part of one.
struct alignas(16) Sector {
  u32 words[8];
};
template <class Item>
constexpr i32 SECTORS = (sizeof(Item) - 1) / sizeof(Sector) + 1;
constexpr i32 PATH_ROW = 0, HIT_ROW = SECTORS<PlacedPath>, SHADOW_ROW = HIT_ROW + SECTORS<Hit>;
constexpr i32 FEATURE_ROW = SHADOW_ROW + SHADOW_KINDS * SECTORS<PlacedShadow>;
constexpr i32 SLOT_WORDS = 136;
static_assert(4 * SLOT_WORDS == sizeof(Sector) * (FEATURE_ROW + SECTORS<FeatureQueues>));

// Lists the slots for each stage. Neighbours stay together, as their rays are often alike.
CUDA_KERNEL(list_paths, ListPaths) {
  const PathPool &pool = args.pool;
  i32 first = index * SLOTS_PER_LISTER;
  u64 wanted[3] = {}, counts = 0;
#pragma unroll
  for (i32 i = 0; i < SLOTS_PER_LISTER; i++) {
    i32 status = first + i < pool.size ? pool.statuses[first + i] : IS_RETIRED;
    wanted[0] |= (u64) !(status & (HAS_PATH | IS_RETIRED)) << i;
    wanted[1] |= (u64)((status & HAS_PATH) != 0) << i;
    wanted[2] |= (u64)((status & HAS_SHADOWS) != 0) << i;
  }
#pragma unroll
  for (i32 list = 0; list < 3; list++)
    counts |= (u64)count_bits(wanted[list]) << list * LIST_COUNT_BITS;
  if (!counts) return;
  u64 ends = atomic_add(pool.counts, counts);
#pragma unroll
  for (i32 list = 0; list < 3; list++) {
    i32 at = ends >> list * LIST_COUNT_BITS & ((1 << LIST_COUNT_BITS) - 1);
    at = list ? list * pool.size + at : pool.size - at - count_bits(wanted[0]);
    FOR_EACH_BIT (i, wanted[list]) pool.lists[at++] = first + i;
  }
}

// One slot's path, as a batch for the stages.
template <i32 F>
struct PooledPath : Batch<F> {
  const PathPool &pool;
  i32 slot, status;

  // Queues within the batch would put it into the stack, as it would point to itself.
  DEVICE PooledPath(const RunStage &run, i32 place, ShadowQueues &queues)
      : Batch<F>(run.paths, queues.of_kind, nullptr, 0),
        pool(run.pool),
        slot(place),
        status(pool.statuses[slot]) {
    this->extra = (FeatureQueues *)row(FEATURE_ROW) + slot;
  }

  DEVICE Sector *row(i32 index) const { return (Sector *)pool.states + index * pool.size; }

  template <class Item>
  DEVICE Item load(i32 first_row) const {
    Sector sectors[SECTORS<Item>];
#pragma unroll
    for (i32 i = 0; i < SECTORS<Item>; i++) sectors[i] = row(first_row + i)[slot];
    Item item;
    memcpy(&item, sectors, sizeof(Item));
    return item;
  }

  template <class Item>
  DEVICE void store(i32 first_row, const Item &item) {
    Sector sectors[SECTORS<Item>] = {};
    memcpy(sectors, &item, sizeof(Item));
#pragma unroll
    for (i32 i = 0; i < SECTORS<Item>; i++) row(first_row + i)[slot] = sectors[i];
  }

  // Fetches the path from the pool. Returns whether there is one.
  DEVICE bool resume() {
    PlacedPath placed = load<PlacedPath>(PATH_ROW);
    this->paths = {placed.path, 1};
    this->sampler.sample = placed.sample;
    this->sampler.vertex = placed.vertex;
    this->film_offset = placed.film_offset;
    return status & HAS_PATH;
  }

  // Puts the path and its shadow rays back into the pool.
  DEVICE void suspend(bool goes_on) {
    const Sampler &sampler = this->sampler;
    i32 flags = goes_on ? HAS_PATH : 0, offset = this->film_offset;
    if (goes_on)
      store(PATH_ROW, PlacedPath{this->paths.item, sampler.sample, sampler.vertex, offset});
#pragma unroll
    for (i32 kind = 0; kind < SHADOW_KINDS; kind++) {
      const Queue<Shadow> &queue = this->shadows[kind];
      if (queue.count)
        store(SHADOW_ROW + kind * SECTORS<PlacedShadow>, PlacedShadow{queue.item, offset});
      flags |= queue.count << kind;
    }
    pool.statuses[slot] = (status & -ONE_STARTED) | flags;
  }

  // Takes the slot's next sample. Returns whether there is one.
  DEVICE bool take_sample() {
    i32 threads = this->args.threads_per_item, samples = this->args.sample_count / threads;
    i32 started = status / ONE_STARTED, item = slot + started / samples * pool.size;
    if (item >= pool.item_count) {
      pool.statuses[slot] = IS_RETIRED;
      return false;
    }
    status += ONE_STARTED;
    this->first_item = item / threads;
    this->film_offset = item % threads;
    this->sampler.sample = this->args.first_sample + started % samples * threads + item % threads;
    this->sampler.vertex = 0;
    return true;
  }
};

template <i32 F>
DEVICE void camera_stage(const RunStage &run, i32 slot) {
  ShadowQueues queues;
  PooledPath<F> path(run, slot, queues);
  if (!path.take_sample()) return;
  start_at_camera(path, 1);
  path.suspend(path.paths.count);
}

template <i32 F>
DEVICE void record_stage(const RunStage &run, i32 slot) {
  ShadowQueues queues;
  PooledPath<F> path(run, slot, queues);
  if (!path.take_sample()) return;
  start_at_records(path, 1);
  path.suspend(next_vertex(path));
}

template <i32 F>
DEVICE void intersect_stage(const RunStage &run, i32 slot) {
  ShadowQueues queues;
  PooledPath<F> path(run, slot, queues);
  if (!path.resume()) return;
  intersect(path);
  path.store(HIT_ROW, path.hits.item);
}

template <i32 F>
DEVICE void shade_stage(const RunStage &run, i32 slot) {
  ShadowQueues queues;
  PooledPath<F> path(run, slot, queues);
  path.hits.push(path.template load<Hit>(HIT_ROW), true);
  if (!path.resume()) return;
  shade(path);
  path.suspend(next_vertex(path));
}

template <i32 F>
DEVICE void shadow_stage(const RunStage &run, i32 slot) {
  ShadowQueues queues;
  PooledPath<F> path(run, slot, queues);
#pragma unroll 1
  for (u64 kinds = path.status & HAS_SHADOWS; kinds;) {
    i32 kind = take_bits(kinds);
    auto placed = path.template load<PlacedShadow>(SHADOW_ROW + kind * SECTORS<PlacedShadow>);
    Queue<Shadow> queue = {placed.shadow, 1};
    path.film_offset = placed.film_offset;
    trace_shadows(path, queue, kind);
  }
  run.pool.statuses[slot] = path.status & ~HAS_SHADOWS;
}

// A launch takes a stage's first variant that has all of its features. Those that even the last
// variant lacks make no difference to that stage.
#define CUDA_VARIANT(name, function, features) \
  KERNEL(name, RunStage) { function<(features)>(args, args.pool.lists[index]); }

CUDA_VARIANT(start_paths, camera_stage, WITH_CACHE)
CUDA_VARIANT(start_paths_full, camera_stage, WITH_ALL)
CUDA_VARIANT(start_gathering, record_stage, WITH_CACHE)
CUDA_VARIANT(start_gathering_full, record_stage, WITH_ALL)
CUDA_VARIANT(intersect_paths, intersect_stage, 0)
CUDA_VARIANT(intersect_paths_full, intersect_stage, WITH_SHAPES | WITH_MESHES | WITH_MOTION)
CUDA_VARIANT(shade_paths, shade_stage, 0)
CUDA_VARIANT(shade_paths_cached, shade_stage, WITH_CACHE)
CUDA_VARIANT(shade_paths_in_volumes, shade_stage, WITH_LEAN)
CUDA_VARIANT(shade_paths_styled, shade_stage,
             WITH_CACHE | WITH_COMPOSITING | WITH_PASSES | WITH_FOG | WITH_DECORATION |
                 WITH_SHAPES | WITH_LEAN)
CUDA_VARIANT(shade_paths_on_meshes, shade_stage,
             WITH_CACHE | WITH_COMPOSITING | WITH_PASSES | WITH_FOG | WITH_DECORATION |
                 WITH_SHAPES | WITH_LEAN | WITH_MESHES | WITH_SMOOTH)
CUDA_VARIANT(shade_paths_with_programs, shade_stage,
             WITH_CACHE | WITH_COMPOSITING | WITH_PROGRAMS | WITH_LEAN)
CUDA_VARIANT(shade_paths_full, shade_stage, WITH_ALL)
CUDA_VARIANT(trace_shadow_rays, shadow_stage, 0)
CUDA_VARIANT(trace_shadow_rays_styled, shadow_stage,
             WITH_COMPOSITING | WITH_PASSES | WITH_FOG | WITH_DECORATION | WITH_SHAPES | WITH_LEAN)
CUDA_VARIANT(trace_shadow_rays_full, shadow_stage,
             WITH_COMPOSITING | WITH_PASSES | WITH_FOG | WITH_DECORATION | WITH_SHAPES | WITH_LEAN |
                 WITH_PROGRAMS | WITH_MESHES)
