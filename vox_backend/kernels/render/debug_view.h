// False colours that show what camera rays do.
#pragma once
#include "integrator/state.h"

constexpr i32 DEBUG_NORMALS = 1, DEBUG_LEVEL = 2;  // Any other kind shows steps.
constexpr float MOST_STEPS_SHOWN = 96;

template <class Base>
struct CountingWalk : Base {
  Int steps;
};

template <class Base>
DEVICE void advance(const AccelBuffers &accel, CountingWalk<Base> &walk, const Child &child) {
  walk.steps += is_running(walk) ? (Int)1 : (Int)0;
  advance(accel, (Base &)walk, child);
}

// Adds the steps of each ray's walks to its slot.
template <class WalkPolicy>
struct Counting : WalkPolicy {
  typedef CountingWalk<typename WalkPolicy::Kind> Kind;
  Queue<Int> steps;

  DEVICE void shape(const AccelBuffers &accel, Kind &walk, const InstanceRows &instance, Int slot,
                    Mask mask) {
    WalkPolicy::shape(accel, walk, instance, slot, mask);
    walk.steps = 0;
  }
  DEVICE void note_progress(Kind &walk, Mask mask) {
    Int slot = walk.ticket & (BATCH - 1);
    steps.put(slot, steps.fetch(slot, mask) + walk.steps, mask);
    walk.steps = 0;
  }
};

// A heat map: blue at 0, through green, to red at 1.
DEVICE Vector heat(Float value) {
  auto peak = [&](float at) { return squared(clamp(1.5f - 4 * abs(value - at), 0.1f, 1)); };
  return {peak(0.75f), peak(0.5f), peak(0.25f)};
}

// The level at which the ray stopped as a hue, in a checker of the three levels above it.
DEVICE Vector level_color(const Hit &hit) {
  Int size_shift = size_shift_of(hit);
  Float brightness = 1;
  for (i32 above = 2; above <= 6; above += 2) {
    Int parity = (hit.cell.x ^ hit.cell.y ^ hit.cell.z) >> ((size_shift + above) & 31) & 1;
    brightness *= 1 - 0.3f * to_float(parity);
  }
  return heat(min(0.3f + 0.1f * to_float(size_shift), 1)) * brightness;
}

SHARED struct RenderDebugView {
  Geometry geometry;
  Shaders shaders;
  View view;
  Detail detail;
  float *combined;
  i32 sample;
  i32 smooth;
  i32 kind;
};
BATCH_KERNEL(render_debug_view, RenderDebugView) {
  Queue<Query> queries;
  Queue<Hit> hits;
  Counting<Cones> cones;
  Counting<BrickRays> in_bricks;
  FOR_GROUPS (at, valid, count) {
    Sampler sampler = {0, (u32)args.sample, 0};
    queries.store(
        at, {view_ray(args.view, view_pixel(args.view, first, lane_index() + at, valid), sampler)});
    cones.cones.store(at, {args.detail.pixel_width, args.detail.pixel_spread});
    cones.steps.store(at, 0);
    in_bricks.steps.store(at, 0);
  }
  queries.count = count;
  trace<WITH_SHAPES>(args.geometry, queries, hits, false, cones, in_bricks);
  trace_meshes(args.geometry, args.shaders.meshes.shapes, queries, hits, false);
  FOR_GROUPS (at, valid, count) {
    Hit hit = hits.load(at);
    Int pixel = view_pixel(args.view, first, lane_index() + at, valid);
    request_missing(args.view.requests, pixel, hit, valid);
    Mask is_hit = valid & !is_miss(hit);
    Vector color =
        heat(0.125f +
             min(to_float(cones.steps.load(at) + in_bricks.steps.load(at)) / MOST_STEPS_SHOWN, 1) *
                 0.75f);
    if (args.kind == DEBUG_LEVEL) color = level_color(hit) * one_if(hit.kind == HIT_VOXEL);
    if (args.kind == DEBUG_NORMALS) {
      Ray ray = queries.load(at).ray;
      SurfaceInteraction surface =
          surface_at<WITH_ALL>(args.geometry, args.shaders, ray, hit, args.smooth, is_hit);
      color = choose(is_hit, surface.point.values.normal * 0.5f + 0.5f, all_three(0));
    }
    accumulate(args.combined, pixel, color.x, color.y, color.z, 1, valid);
  }
}
