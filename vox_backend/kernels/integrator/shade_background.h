// The background stage: adds the light that reaches each path from the sky and from lamps, and
// keeps the paths that have hit a surface.
#pragma once
#include "integrator/accumulate.h"
#include "integrator/intersect.h"

template <i32 F>
DEVICE Vector sky_seen(const Batch<F> &batch, const Path &path, const History &history, Mask mask) {
  RayValues values = ray_values(path, history, path.ray.direction, FAR);
  values.depth += 1;  // Cycles counts the sky as a light, one step deeper than the ray.
  return sky_along<F>(batch.args.sky, batch.args.shaders, path.ray, values,
                      batch.indirect_light_pdf(path), mask);
}

template <i32 F>
STAGE void shade_background(Batch<F> &batch) {
  const RenderPaths &args = batch.args;
  const Film &film = args.film;
  i32 count = batch.paths.count;
  batch.paths.count = batch.hits.count = 0;
  FOR_GROUPS (at, valid, count) {
    Path path = batch.paths.load(at);
    Hit hit = requested(args.view, batch.hits.load(at), path.pixel, path.bounces == 0, valid);
    Mask scattered = valid & (path.bounces > 0), missed = valid & is_miss(hit);
    Mask sees_sky = film.is_transparent ? (Mask)(missed & scattered) : missed;
    History history = batch.history_of(path.flags, valid);
    // A cache record holds no light that comes straight from suns and lamps.
    Mask from_record = F & WITH_CACHE ? (Mask)((path.flags & PATH_FROM_RECORD) != 0) : no_lanes();
    Vector light = {0, 0, 0};
    if (any(sees_sky)) {
      Vector suns = suns_along<F>(args.sky, path.ray, path.pdf, history.unlit_by);
      light = sky_seen(batch, path, history, sees_sky) + choose(from_record, Vector{}, suns);
      light = choose(sees_sky, light, Vector{});
      if (F & WITH_PASSES)
        add(batch, film.environment, path.pixel, light * path.throughput, 0, sees_sky & !scattered);
    }
    bool camera_sees_lamps = F & WITH_COMPOSITING && args.local.camera_sees_lamps;
    Mask sees_lamps = (camera_sees_lamps ? valid : scattered) & !from_record;
    if (args.local.lamps_with_area.count)
      light = light + lamps_along<F>(args.local, path.ray, hit.distance, path.travelled, path.pdf,
                                     history.unlit_by, sees_lamps);
    light = clamp_radiance(args, light * path.throughput, path.bounces > 1);
    // On a transparent film, what tinted surfaces have held back counts as covered.
    Float covered = film.is_transparent ? 1 - sum(path.throughput) / 3 : (Float)1;
    add_light(batch, path, light, missed & !scattered ? covered : (Float)0,
              missed | (sees_lamps & (sum(light) > 0)));
    add(batch, film.albedo, path.pixel, light / max(largest(light), 1), 0, sees_sky & !scattered);
    Mask at_surface = valid & !missed & (hit.kind < HIT_VOLUME);
    if (!any(at_surface)) continue;
    batch.paths.push(path, at_surface);
    batch.hits.push(hit, at_surface);
  }
}
