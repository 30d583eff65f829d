// The path tracer. A batch of paths moves on together: trace all, shade all, trace their shadow
// rays. On CUDA a batch is one path, and the same code is an ordinary loop.
#pragma once
#include "render/media.h"

// A scene without hit programs gets a kernel that needs no registers or stack for them.
template <bool HAS_PROGRAMS>
struct PathTracer : MediaStage {
  using MediaStage::MediaStage;

  DEVICE void start(i32 count) {
    FOR_GROUPS (at, valid, count) {
      Int pixel = view_pixel(args.view, first_item, lane_index() + at, valid);
      Ray ray = view_ray(args.view, pixel, sampler);
      if (args.mesh_hits) ray.type = RAY_BESIDE_MESHES;
      paths.store(at, {ray, all_three(1), pixel, sampler.pixel_seed, 0, FAR, 0, 0});
    }
    paths.count = count;
  }

  // `cone_of(item)` is asked only if `has_cones`.
  template <class Item, class ConeOf>
  DEVICE void trace_cones(const Geometry &geometry, const Queue<Item> &items, bool any_hit,
                          bool has_cones, ConeOf cone_of) {
    // CUDA inlines every trace, and one that serves both cases halves the code.
    if (LANES > 1 && !has_cones) {
      trace(geometry, items, hits, any_hit);
    } else {
      Cones cones;
      FOR_GROUPS (at, valid, items.count)
        cones.cones.store(at, has_cones ? cone_of(items.load(at)) : Cone{0, 0});
      trace(geometry, items, hits, any_hit, cones);
    }
  }

  // Until its bricks are loaded a pixel is only a preview, which looks best with open shadows.
  DEVICE Hit requested(Hit hit, Int pixel, Mask is_seen, Mask mask) const {
    if (!args.view.requests) return hit;
    request_missing(args.view.requests, pixel, hit, mask);
    hit.kind = is_not_loaded(hit) & !is_seen ? (Int)HIT_NOTHING : hit.kind;
    return hit;
  }

  DEVICE void find_hits() {
    const Detail &detail = args.detail;
    bool has_cones =
        sampler.vertex ? detail.bounce_spread > 0 : detail.pixel_width + detail.pixel_spread > 0;
    trace_cones(args.geometry, paths, false, has_cones, [&](const Path &path) {
      if (!sampler.vertex) return Cone{detail.pixel_width, detail.pixel_spread};
      // A sharp reflection would show coarse voxels.
      return Cone{0, detail.bounce_spread * one_if(path.ray.type == RAY_DIFFUSE)};
    });
    if (!args.mesh_hits || sampler.vertex) return;
    FOR_GROUPS (at, valid, paths.count) {
      Path path = paths.load(at);
      Rows<MeshHit> found(args.mesh_hits, path.pixel, valid);
      hits.store(at, nearer_hit(found, path.pixel, hits.load(at)));
      path.ray.type = RAY_CAMERA;
      path.throughput = found[&MeshHit::throughput];
      paths.store(at, path);
    }
  }

  DEVICE Surface surface_of(const Ray &ray, const Hit &hit, Mask mask) const {
    Mask on_mesh = mask & (hit.kind == HIT_TRIANGLE);
    Surface surface =
        surface_at(args.geometry, args.shaders, ray, hit, args.smooth, mask & !on_mesh);
    if (!any(on_mesh)) return surface;
    return choose_item(on_mesh,
                       mesh_surface(args.geometry.accel, args.mesh_hits, args.mesh_attributes,
                                    args.shaders, ray, hit, on_mesh),
                       surface);
  }

  // Adds the light that reaches each path from lamps and the sky, and keeps the paths that hit.
  DEVICE void gather_misses() {
    i32 count = paths.count;
    paths.count = hits.count = 0;
    FOR_GROUPS (at, valid, count) {
      Path path = paths.load(at);
      Hit hit = requested(hits.load(at), path.pixel, path.bounces == 0, valid);
      Mask scattered = valid & (path.bounces > 0), missed = valid & is_miss(hit);
      Mask sees_sky = args.film.is_transparent ? (Mask)(missed & scattered) : missed;
      Vector light = {0, 0, 0};
      if (any(sees_sky))
        light =
            choose(sees_sky, sky_along(args.sky, path.ray.direction, path.pdf, scattered, sees_sky),
                   light);
      if (args.local.lamps_with_area.first_leaf)
        light = light + lamps_along(args.local, path.ray, hit.distance, path.travelled, path.pdf,
                                    scattered);
      light = clamp_radiance(light * path.throughput, path.bounces > 1);
      // On a transparent film, what tinted surfaces have held back counts as covered.
      Float covered = args.film.is_transparent ? 1 - sum(path.throughput) / 3 : (Float)1;
      add(args.film.combined, path.pixel, light, scattered ? (Float)0 : covered,
          missed | (scattered & (sum(light) > 0)));
      add(args.film.albedo, path.pixel, light / max(largest(light), 1), 0, sees_sky & !scattered);
      Mask at_surface = valid & !missed & (hit.kind != HIT_VOLUME);
      if (!any(at_surface)) continue;
      paths.push(path, at_surface);
      hits.push(hit, at_surface);
    }
  }

  DEVICE void write_passes(const Path &path, const Surface &surface, const Shading &shading,
                           Mask mask) {
    const Film &film = args.film;
    add(film.combined, path.pixel, path.throughput * (args.unlit ? shading.albedo() : Vector{}), 1,
        mask);
    add(film.albedo, path.pixel, shading.albedo(), 0, mask);
    add(film.normal, path.pixel, surface.point.values.normal, 0, mask);
    auto diffuse_color = [](const Principled &bsdf) {
      return bsdf.color * (bsdf.weight * (1 - bsdf.metallic) * (1 - bsdf.transmission));
    };
    if (film.diffuse) add(film.diffuse, path.pixel, shading.total(diffuse_color), 0, mask);
    if (sampler.sample > 0) return;
    add(film.position, path.pixel, surface.position,
        camera_depth(args.view.camera, surface.position), mask);
    if (!film.identity) return;
    Rows<Object> object = object_at(args.shaders, surface.point, mask);
    add(film.identity, path.pixel, {object[&Object::pass_index], 0, 0}, 1, mask);
  }

  DEVICE void gather_emission(const Path &path, const Hit &hit, const Surface &surface,
                              Vector emission, Mask mask) {
    if (!any(mask &= sum(emission) > 0)) return;
    Rows<Object> object = object_at(args.shaders, surface.point, mask);
    Int kind = (path.flags & PATH_BLURRED) != 0 ? (Int)GAIN_OF_LIGHT : (Int)GAIN_OF_LOOK;
    emission = emission * path.throughput *
               glow_gain(args.shaders, object, kind, -surface.to_grid.times(path.ray.direction),
                         mask & !surface.is_mesh);
    add(args.film.emission, path.pixel, emission, 0, mask & (path.bounces == 0));
    if (args.unlit) return;
    Mask was_sampled = mask & (path.pdf < FAR);
    if (args.local.emitters && any(was_sampled)) {
      Rows<Material> row(args.shaders.materials, surface.point.material, was_sampled);
      Float direct = voxel_light_pdf(args.local, object[&Object::light], surface,
                                     row[&Material::emission] * row[&Material::alpha], path.ray,
                                     hit.distance, path.travelled, was_sampled);
      emission = emission * (was_sampled ? mis_weight(path.pdf, direct) : (Float)1);
    }
    add(args.film.combined, path.pixel, clamp_radiance(emission, path.bounces > 1), 0, mask);
  }

  DEVICE static Ray past_face(const Ray &ray, const Hit &hit, const Surface &surface) {
    return {surface.beyond, ray.direction, ray.max_distance - hit.distance, surface.medium,
            ray.type};
  }

  // A run of clear voxels is a surface where a ray enters it. It is one again where the ray leaves
  // if it is glass, or if the run has led right through a solid, as at a corner or in a thin pane.
  DEVICE static Mask is_far_side(const Surface &surface, const Shading &shading, Int flags) {
    return surface.leaves_solid & ((flags & PATH_IN_SOLID) != 0) & !shading.has_glass();
  }
  DEVICE static Int solid_flag(const Surface &surface) {
    Mask is_front = (surface.point.values.backfacing == 0) & (surface.axis != NO_FACE);
    return is_front ? (Int)PATH_IN_SOLID : (Int)0;
  }

  struct Crossing {
    Mask passes, is_ignored;
  };

  // A path passes through, by chance, or is left to scatter.
  DEVICE Crossing cross_clear(Path &path, const Hit &hit, const Surface &surface,
                              const Shading &shading, Float &choice, Mask mask) const {
    Mask is_glass = shading.has_glass(), is_far = is_far_side(surface, shading, path.flags);
    Mask was_passing = (path.flags & PATH_PASSING) != 0, has_face = surface.axis != NO_FACE;
    Mask is_ignored =
        mask & !is_far & (was_passing | !has_face | (surface.exits & (surface.skims | !is_glass)));
    Mask meets = mask & !is_ignored & (is_far | !surface.exits);

    Vector transparency = shading.transparency();
    Float scattered =
        shading.alpha * shading.total([](const Principled &bsdf) { return bsdf.weight; });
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
    passed.flags = (starts_passing & !was_passing ? (Int)PATH_PASSING : (Int)0) |
                   solid_flag(surface) | (path.flags & PATH_BLURRED);
    path = choose_item(passes, passed, path);
    return {passes, is_ignored};
  }

  DEVICE void shade() {
    i32 count = paths.count;
    paths.count = 0;
    FOR_GROUPS (at, valid, count) {
      const Path arrived = paths.load(at);
      Path path = arrived;
      Hit hit = hits.load(at);
      Surface surface = surface_of(path.ray, hit, valid);
      Shading shading;
      shade_point<HAS_PROGRAMS>(args.shaders, surface.point, shading, valid);
      sampler.pixel_seed = path.seed;
      Pair choices = sampler.pair(LOBE);

      Mask is_clear = valid & surface.point.is_clear & !surface.is_mesh;
      Crossing crossing = {no_lanes(), no_lanes()};
      if (any(is_clear)) crossing = cross_clear(path, hit, surface, shading, choices.u, is_clear);
      gather_emission(arrived, hit, surface,
                      shading.emission * (is_clear ? shading.alpha : (Float)1),
                      valid & !crossing.is_ignored & !surface.exits);
      Mask stops = valid & !crossing.passes, is_seen = stops & (path.bounces == 0);
      if (any(is_seen)) write_passes(path, surface, shading, is_seen);

      Vertex vertex = surface_vertex(path, surface);
      stops &= surface.axis != NO_FACE;
      if (args.film.occlusion && any(is_seen &= stops)) queue_occlusion_pass(path, vertex, is_seen);
      if (any(stops &= path.bounces <= last_bounce())) {
        SurfaceBsdf<HAS_PROGRAMS ? MAX_BSDFS : 1> bsdf(
            args.albedos, shading.bsdfs, shading.bsdf_count,
            vertex.frame.to_local(-path.ray.direction), surface.exits & shading.has_glass(), stops);
        Float sky_reach =
            args.ambient ? occlusion_reach(sampler.pair(OCCLUSION_REACH).v) : (Float)FAR;
        Path scattered = path;
        stops = scatter_path<HAS_PROGRAMS>(scattered, vertex, bsdf, choices, sky_reach, stops);
        path = choose_item(stops, scattered, path);
      }
      paths.push(path, crossing.passes | stops);
    }
  }

  DEVICE void gather_unshadowed(Queue<Shadow> &queue, float *pass, float spread) {
    bool has_clear_voxels = args.geometry.accel.has_clear_voxels;
    for (i32 crossings = 0; queue.count && crossings < MAX_CROSSINGS; crossings++) {
      trace_cones(args.geometry, queue, !has_clear_voxels, spread > 0,
                  [&](const Shadow &) { return Cone{0, spread}; });
      i32 count = queue.count;
      queue.count = 0;
      FOR_GROUPS (at, valid, count) {
        Shadow shadow = queue.load(at);
        Hit hit = requested(hits.load(at), shadow.pixel, no_lanes(), valid);
        Mask blocked = valid & !is_miss(hit);
        add(pass, shadow.pixel, shadow.light, 0, valid & !blocked);
        if (!has_clear_voxels || !any(blocked)) continue;
        Surface surface =
            surface_at(args.geometry, args.shaders, shadow.ray, hit, args.smooth, blocked);
        if (!any(blocked &= surface.point.is_clear)) continue;
        Shading shading;
        shade_point<HAS_PROGRAMS>(args.shaders, surface.point, shading, blocked);
        Mask meets = !surface.exits | is_far_side(surface, shading, shadow.flags);
        Vector light = choose(meets, shadow.light * shading.transparency(), shadow.light);
        queue.push({past_face(shadow.ray, hit, surface), light, shadow.pixel, solid_flag(surface)},
                   blocked & (sum(light) > 0) & !(shading.has_glass() & (shading.alpha >= 1)));
      }
    }
    queue.count = 0;
  }

  DEVICE void render_sample(i32 sample, i32 count) {
    sampler.sample = sample;
    sampler.vertex = 0;
    start(count);
    for (; paths.count && (i32)sampler.vertex < args.max_bounces + MAX_CROSSINGS;
         sampler.vertex++) {
      find_hits();
      if (has_volumes()) cross_volumes();
      gather_misses();
      shade();
      scatter_in_volumes<HAS_PROGRAMS>();
      // One loop, not four calls, each of which CUDA would inline.
#pragma unroll 1
      for (i32 kind = 0; kind < SHADOW_KINDS; kind++) {
        if (has_volumes() && kind != FOR_PASS) dim_by_volumes(shadows[kind]);
        gather_unshadowed(shadows[kind],
                          kind == FOR_PASS ? args.film.occlusion : args.film.combined,
                          kind >= AMBIENT ? args.detail.bounce_spread : 0);
      }
    }
  }
};

template <bool HAS_PROGRAMS>
DEVICE void render_batch(const RenderPaths &args, i32 first, i32 count) {
  Queue<Shadow> shadows[SHADOW_KINDS];
  PathTracer<HAS_PROGRAMS> batch(args, first, shadows);
  for (i32 sample = 0; sample < args.sample_count; sample++)
    batch.render_sample(args.first_sample + sample, count);
}

BATCH_KERNEL(render_paths, RenderPaths) { render_batch<false>(args, first, count); }
BATCH_KERNEL(render_paths_with_programs, RenderPaths) { render_batch<true>(args, first, count); }
