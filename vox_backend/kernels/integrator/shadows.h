// The shadow stage: traces the queued shadow rays, and adds the light that gets through.
#pragma once
#include "integrator/crossing.h"

// Whether rays have stopped at something that may let light through.
DEVICE Mask may_be_clear(const AccelBuffers &accel, const Hit &hit, Mask mask) {
  if (!accel.has_clear_voxels) return no_lanes();
  mask &= !is_miss(hit) & ((hit.face & FACE_OPAQUE) == 0);
  Mask is_entry = mask & (hit.kind == HIT_VOXEL) & ((hit.face & FACE_EXIT) == 0);
  if (!any(is_entry)) return mask;
  Attribute attribute =
      attribute_at(accel, hit.instance, hit.primitive, hit.cell, size_shift_of(hit), is_entry);
  return mask & !(is_entry & ((attribute.high & CLEAR_BIT) == 0));
}

// Multiplies each ray's light by the transmittance of the volumes and the fog up to its hit.
// Marching costs far more than tracing, so it comes second, and leaves out the blocked rays.
template <i32 F>
DEVICE void dim_by_media(const Batch<F> &batch, Queue<Shadow> &queue) {
  Queue<Passage> passages;
  if (batch.has_volumes()) {
    FOR_GROUPS (at, valid, queue.count) {
      Hit hit = batch.hits.load(at);
      Mask counts =
          is_miss(hit) | is_not_loaded(hit) | may_be_clear(batch.args.geometry.accel, hit, valid);
      passages.store(at, passage_of(counts ? hit.distance : (Float)0));
    }
    march<VolumeWalk>(batch.args.volumes, queue, passages, SHADOW);
  }
  FOR_GROUPS (at, valid, queue.count) {
    Shadow shadow = queue.load(at);
    if (batch.has_volumes()) shadow.light = shadow.light * transmittance(passages.load(at).depth);
    if (batch.has_fog())
      shadow.light = shadow.light * transmittance(broadcast(batch.args.fog.extinction) *
                                                  min(batch.hits.load(at).distance, 1e12f));
    queue.store(at, shadow);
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
  float spread = kind >= AMBIENT ? args.detail.bounce_spread : 0;
  bool has_clear_voxels = args.geometry.accel.has_clear_voxels;
  for (i32 crossings = 0; queue.count && crossings < MAX_CROSSINGS; crossings++) {
    trace_cones(batch, queue, !has_clear_voxels, spread > 0,
                [&](const Shadow &) { return Cone{0, spread}; });
    if (kind != FOR_PASS && (batch.has_volumes() || batch.has_fog())) dim_by_media(batch, queue);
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
      if (any(blocked = may_be_clear(args.geometry.accel, hit, blocked)))
        pass_clear_surface<F>(args, shadow, hit, bounces, queue, blocked);
    }
  }
  queue.count = 0;
}
