// The shadow stage: traces the queued shadow rays, and adds the light that gets through.
#pragma once
#include "integrator/crossing.h"

// Multiplies each ray's light by the transmittance of the volumes and the fog along it.
template <i32 F>
DEVICE void dim_by_media(const Batch<F> &batch, Queue<Shadow> &queue) {
  Queue<Passage> passages;
  if (batch.has_volumes()) {
    FOR_GROUPS (at, valid, queue.count)
      passages.store(at, passage_of(queue.load(at).ray.max_distance));
    march<VolumeWalk>(batch.args.volumes, queue, passages, SHADOW);
  }
  i32 count = queue.count;
  queue.count = 0;
  FOR_GROUPS (at, valid, count) {
    Shadow shadow = queue.load(at);
    if (batch.has_volumes()) shadow.light = shadow.light * transmittance(passages.load(at).depth);
    if (batch.has_fog())
      shadow.light = shadow.light * transmittance(broadcast(batch.args.fog.extinction) *
                                                  min(shadow.ray.max_distance, 1e12f));
    queue.push(shadow, valid & (sum(shadow.light) > 0));
  }
}

// Queues again the rays that have stopped at a see-through surface, with the light that it leaves.
template <i32 F>
DEVICE void pass_clear_surface(const RenderPaths &args, const Shadow &shadow, const Hit &hit,
                               Int bounces, Queue<Shadow> &queue, Mask mask) {
  SurfaceInteraction surface =
      surface_at<F>(args.geometry, args.shaders, shadow.ray, hit, args.smooth, mask);
  if (!any(mask &= surface.point.is_clear)) return;
  Shading shading;
  RayValues ray = {surface.position, RAY_SHADOW, hit.distance, to_float(bounces)};
  shade_interaction<F>(args.shaders, surface, ray, shading, mask);
  Mask meets = !surface.exits | is_far_side(surface, shading, shadow.flags);
  // A ray from the back of a translucent triangle begins in that triangle's voxel.
  meets &= (surface.axis != NO_FACE) | !shading.is_translucent();
  Vector light = choose(meets, shadow.light * shading.transparency(), shadow.light);
  Int flags = solid_flag(surface) | (shadow.flags & (PATH_DIRECT | PATH_LASTING));
  queue.push({past_face(shadow.ray, hit, surface), light, shadow.pixel, flags},
             mask & (sum(light) > 0) & !(shading.has_glass() & (shading.alpha >= 1)));
}

template <i32 F>
STAGE void trace_shadows(Batch<F> &batch, Queue<Shadow> &queue, i32 kind) {
  const RenderPaths &args = batch.args;
  if (kind != FOR_PASS && (batch.has_volumes() || batch.has_fog())) dim_by_media(batch, queue);
  float spread = kind >= AMBIENT ? args.detail.bounce_spread : 0;
  bool has_clear_voxels = args.geometry.accel.has_clear_voxels;
  for (i32 crossings = 0; queue.count && crossings < MAX_CROSSINGS; crossings++) {
    trace_cones(batch, queue, !has_clear_voxels, spread > 0,
                [&](const Shadow &) { return Cone{0, spread}; });
    i32 count = queue.count;
    queue.count = 0;
    FOR_GROUPS (at, valid, count) {
      Shadow shadow = queue.load(at);
      Hit hit = requested(args.view, batch.hits.load(at), shadow.pixel, no_lanes(), valid);
      Mask blocked = valid & !is_miss(hit), arrives = valid & !blocked;
      Int bounces = (shadow.flags & PATH_DIRECT) != 0 ? (Int)1 : (Int)2;
      if (kind == FOR_PASS)
        add(batch, args.film.occlusion, shadow.pixel, shadow.light, 0, arrives);
      else
        add_light(batch, shadow.pixel, shadow.flags, bounces, shadow.light, 0, arrives, kind);
      if (has_clear_voxels && any(blocked &= (hit.face & FACE_OPAQUE) == 0))
        pass_clear_surface<F>(args, shadow, hit, bounces, queue, blocked);
    }
  }
  queue.count = 0;
}
