// The intersect stage: finds the closest surface along each path's ray.
#pragma once
#include "integrator/state.h"

// Traces a queue of rays against all instances: voxels first, and then meshes.
template <i32 F, class Item, class WalkPolicy = Lines>
DEVICE void trace_scene(const RenderPaths &args, const Queue<Item> &items, Queue<Hit> &hits,
                        bool any_hit, WalkPolicy &&policy = {}) {
  trace<F>(args.geometry, items, hits, any_hit, policy);
  if (F & WITH_MESHES)
    trace_meshes(args.geometry, args.shaders.meshes.shapes, items, hits, any_hit);
}

// `trace_scene` with level of detail. `cone_of(item)` is called only if `has_cones`.
template <i32 F, class Item, class ConeOf>
DEVICE void trace_cones(Batch<F> &batch, const Queue<Item> &items, bool any_hit, bool has_cones,
                        ConeOf cone_of) {
  // CUDA inlines every trace, and one that serves both cases halves the code.
  if (LANES > 1 && !has_cones) {
    trace_scene<F>(batch.args, items, batch.hits, any_hit);
  } else {
    Cones cones;
    FOR_GROUPS (at, valid, items.count)
      cones.cones.store(at, has_cones ? cone_of(items.load(at)) : Cone{0, 0});
    trace_scene<F>(batch.args, items, batch.hits, any_hit, cones);
  }
}

// Traces one ray for each lane, outside the queues, for the few rays that depend on each other.
template <i32 F>
OUT_OF_LINE Hit trace_alone(const RenderPaths &args, Ray ray, Int pixel, Mask mask) {
  Queue<Query> queries;
  Queue<Hit> hits;
  ray.type = mask ? ray.type : (Int)0;
  queries.store(0, {ray});
  queries.count = LANES;
  trace_scene<F>(args, queries, hits, false);
  Hit hit = hits.load(0);
  if (args.view.requests) request_missing(args.view.requests, pixel, hit, mask);
  return hit;
}

// Asks for the brick that a ray has stopped at, if it is not loaded. Until then the pixel is only
// a preview, which looks best with open shadows, so the hit counts only where the camera sees it.
DEVICE Hit requested(const View &view, Hit hit, Int pixel, Mask is_seen, Mask mask) {
  if (!view.requests) return hit;
  request_missing(view.requests, pixel, hit, mask);
  hit.kind = is_not_loaded(hit) & !is_seen ? (Int)HIT_NOTHING : hit.kind;
  return hit;
}

template <i32 F>
STAGE void intersect(Batch<F> &batch) {
  const Detail &detail = batch.args.detail;
  bool is_first = !batch.sampler.vertex;
  bool has_cones =
      is_first ? detail.pixel_width + detail.pixel_spread > 0 : detail.bounce_spread > 0;
  trace_cones(batch, batch.paths, false, has_cones, [&](const Path &path) {
    if (is_first) return Cone{detail.pixel_width, detail.pixel_spread};
    // A sharp reflection would show coarse voxels.
    return Cone{0, detail.bounce_spread * one_if(path.ray.type == RAY_DIFFUSE)};
  });
}
