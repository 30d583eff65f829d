// The path tracer's loop and its kernels. A batch of paths goes through each stage together. On
// CUDA a batch is one path, and the same code is an ordinary megakernel.
#pragma once
#include "integrator/lift.h"
#include "integrator/shade_surface.h"
#include "integrator/shade_volume.h"
#include "integrator/shadows.h"
#include "lanes/scratch.h"

template <i32 F>
STAGE void start_at_camera(Batch<F> &batch, i32 count) {
  FOR_GROUPS (at, valid, count) {
    Int slot = lane_index() + at,
        pixel = view_pixel(batch.args.view, batch.first_item, slot, valid);
    Ray ray = view_ray<(F & WITH_MOTION) != 0>(batch.args.view, pixel, batch.sampler);
    if (F & WITH_HISTORY) batch.extra->histories.store(at, {});
    // A fisheye has no ray outside its circle.
    batch.paths.push(
        {ray, all_three(1), pixel, batch.sampler.pixel_seed, 0, FAR, 0, slot << PATH_SLOT_SHIFT},
        valid & (ray.max_distance > 0));
  }
}

template <bool FROM_RECORDS, i32 F>
DEVICE void trace_sample(Batch<F> &batch, i32 sample, i32 count) {
  Sampler &sampler = batch.sampler;
  sampler.sample = sample;
  sampler.vertex = batch.paths.count = 0;
  if (!FROM_RECORDS) start_at_camera(batch, count);
  do {
    if (FROM_RECORDS && !sampler.vertex) {
      if constexpr (FROM_RECORDS) start_at_records(batch, count);
    } else {
      intersect(batch);
      sample_free_paths(batch);
      shade_background(batch);
      if constexpr ((F & WITH_MESHES) != 0)
        if (batch.args.shaders.meshes.has_proxies) lift_off_voxels(batch);
      shade_surface(batch);
      if (F & (WITH_VOLUMES | WITH_FOG)) shade_volume(batch);
    }
    // One loop, not four calls, each of which CUDA would inline.
#pragma unroll 1
    for (i32 kind = 0; kind < SHADOW_KINDS; kind++) trace_shadows(batch, kind);
  } while (batch.paths.count && (i32)++sampler.vertex < batch.args.max_bounces + MAX_CROSSINGS);
}

template <bool FROM_RECORDS, i32 F>
SUBROUTINE void trace_batch(const RenderPaths &args, i32 first, i32 count) {
  // With the queues of all features, a batch would be too large for a CPU thread's stack.
  Scratch<ShadowQueues, F == WITH_ALL> shadows;
  Scratch<FeatureQueues, F == WITH_ALL> extra;
  for (Queue<Shadow> &queue : shadows.get()->of_kind) queue.count = 0;
  i32 threads = FROM_RECORDS && LANES == 1 ? args.threads_per_item : 1;
  Batch<F> batch(args, *shadows.get(), F & ~WITH_LEAN ? extra.get() : nullptr, first / threads);
  batch.film_stride = threads;
  batch.film_offset = first % threads;
  for (i32 sample = batch.film_offset; sample < args.sample_count; sample += threads)
    trace_sample<FROM_RECORDS>(batch, args.first_sample + sample, count);
}

// A launch takes the first variant that has all of its features. `render_paths` starts at the
// camera, and `gather_irradiance` at the cache's records.
#define PATH_KERNEL(name, from_records, features)                        \
  BATCH_KERNEL(name, RenderPaths) {                                      \
    trace_batch<from_records, COMPILED<(features)>>(args, first, count); \
  }

PATH_KERNEL(render_paths, false, 0)
PATH_KERNEL(render_paths_cached, false, WITH_CACHE)
PATH_KERNEL(render_paths_in_volumes, false, WITH_LEAN)
PATH_KERNEL(render_paths_styled, false,
            WITH_CACHE | WITH_COMPOSITING | WITH_PASSES | WITH_FOG | WITH_DECORATION | WITH_SHAPES |
                WITH_LEAN)
PATH_KERNEL(render_paths_shaded, false, WITH_CACHE | WITH_COMPOSITING | WITH_PROGRAMS | WITH_LEAN)
PATH_KERNEL(render_paths_full, false, WITH_ALL)
PATH_KERNEL(gather_irradiance, true, WITH_CACHE)
PATH_KERNEL(gather_irradiance_full, true, WITH_ALL)
