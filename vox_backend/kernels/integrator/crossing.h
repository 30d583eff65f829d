// Which faces of clear voxels count as the surface of their mesh, and how rays pass them.
#pragma once
#include "integrator/scatter.h"

constexpr float STEP_REACH = 8;  // In cells.

DEVICE Ray past_face(const Ray &ray, const Hit &hit, const SurfaceInteraction &surface) {
  return {surface.beyond, ray.direction, ray.max_distance - hit.distance,
          surface.medium, ray.type,      ray.time};
}

// Whether a ray leaves clear voxels by a real surface. A run of them is a surface where a ray
// enters it, and again, with all its closures, if it has led right through a solid, as in glass, at
// a corner or in a thin pane.
DEVICE Mask is_far_side(const SurfaceInteraction &surface, const Shading &shading, Int flags) {
  return surface.leaves_solid & ((flags & PATH_IN_SOLID) != 0) & (shading.rare.is_sheet == 0);
}

DEVICE Int solid_flag(const SurfaceInteraction &surface) {
  Mask is_front = (surface.point.values.backfacing == 0) & (surface.axis != NO_FACE);
  return is_front ? (Int)PATH_IN_SOLID : (Int)0;
}

struct Crossing {
  Mask passes, is_ignored;
};

// The colour that glass gives to light which crosses two of its faces.
DEVICE Vector glass_tint(const Shading &shading) {
  Vector total = shading.total([](const Principled &bsdf) {
    return bsdf.color * (bsdf.color * (1 - bsdf.edge_whiten) + bsdf.edge_whiten) *
           bsdf.glass_weight();
  });
  return total *
         safe_divide(1, shading.total([](const Principled &bsdf) { return bsdf.glass_weight(); }));
}

// Decides by chance whether a path passes through a clear surface, or is left to scatter.
template <i32 F>
DEVICE Crossing cross_clear(Path &path, const Hit &hit, const SurfaceInteraction &surface,
                            const Shading &shading, Float &choice, Mask mask) {
  Mask is_glass = shading.has_glass() & (shading.rare.is_sheet == 0);
  Mask is_far = is_far_side(surface, shading, path.flags), has_face = surface.axis != NO_FACE;
  // The next step of a staircase is near. What is further off is another surface.
  Mask was_passing = ((path.flags & PATH_PASSING) != 0) & !surface.is_exact &
                     (surface.exits | (dot(surface.centre, surface.centre) < squared(STEP_REACH)));
  // Between a liquid and its cup the indices nearly match, so a ray only takes on the colour.
  Mask changes_glass =
      mask & has_face & !surface.exits & !surface.is_exact & (path.ray.medium == hit.instance);
  if (any(changes_glass &= shading.has_glass())) {
    path.throughput = choose(changes_glass, path.throughput * glass_tint(shading), path.throughput);
    path.travelled += changes_glass ? hit.distance : (Float)0;
    path.ray = choose_item(changes_glass, past_face(path.ray, hit, surface), path.ray);
    mask &= !changes_glass;
  }
  Mask is_ignored =
      mask & !is_far & (was_passing | !has_face | (surface.exits & (surface.skims | !is_glass)));
  Mask meets = mask & !is_ignored & (is_far | !surface.exits);

  Vector transparency = shading.transparency();
  Float scattered = shading.coverage<F>();
  Float stop_chance = safe_divide(scattered, scattered + sum(transparency) / 3);
  Mask stops = decide(choice, meets ? stop_chance : (Float)1);
  Vector weight =
      choose(stops, all_three(shading.alpha / stop_chance), transparency / (1 - stop_chance));
  path.throughput = choose(meets, path.throughput * weight, path.throughput);

  Mask passes = is_ignored | (meets & !stops);
  Mask starts_passing = surface.exits ? (Mask)(surface.skims & is_glass) : has_face;
  Path passed = path;
  passed.ray = past_face(path.ray, hit, surface);
  passed.travelled += hit.distance;
  passed.flags = (starts_passing & !surface.is_exact & !was_passing ? (Int)PATH_PASSING : (Int)0) |
                 solid_flag(surface) | (path.flags & (PATH_BLURRED | PATH_LASTING));
  path = choose_item(passes, passed, path);
  return {(Mask)(passes | changes_glass), (Mask)(is_ignored | changes_glass)};
}

// Starts light that passes a translucent face or a sheet beyond the steps of the wall's far side.
// It may meet the same wall again only where it comes out of a solid.
DEVICE void pass_through_sheet(Vertex &vertex, const SurfaceInteraction &surface, Mask mask) {
  vertex.flags |= mask ? solid_flag(surface) : (Int)0;
  mask &= dot(surface.lift, surface.lift) > 0;
  vertex.back = choose_item(mask, Departure{surface.beyond - surface.lift * 2, -1}, vertex.back);
}
