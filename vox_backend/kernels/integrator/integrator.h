// The stages of the path tracer, as both devices put them together. The CPU takes a batch of paths
// through them all (batches.h), and CUDA has a kernel for each (wavefront.h).
#pragma once
#include "integrator/lift.h"
#include "integrator/shade_surface.h"
#include "integrator/shade_volume.h"
#include "integrator/shadows.h"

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

// Takes the paths from their hits to their next rays, and queues their shadow rays.
template <i32 F>
DEVICE void shade(Batch<F> &batch) {
  sample_free_paths(batch);
  shade_background(batch);
  if constexpr ((F & WITH_MESHES) != 0)
    if (batch.args.shaders.meshes.has_proxies) lift_off_voxels(batch);
  shade_surface(batch);
  if (F & (WITH_VOLUMES | WITH_FOG)) shade_volume(batch);
}

// Moves on to the next vertex. Returns whether any path is left to reach it.
template <i32 F>
DEVICE bool next_vertex(Batch<F> &batch) {
  return batch.paths.count && (i32)++batch.sampler.vertex < batch.args.max_bounces + MAX_CROSSINGS;
}
