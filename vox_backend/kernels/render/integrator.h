// The path tracer. A batch of paths moves on together: trace all, shade all, trace their shadow
// rays. On CUDA a batch is one path, and the same code is an ordinary loop.
#pragma once
#include "render/media.h"

struct PathTracer : MediaStage {
  using MediaStage::MediaStage;

  DEVICE void start(i32 count) {
    FOR_GROUPS (at, valid, count) {
      Int pixel = view_pixel(args.view, first_item, lane_index() + at, valid);
      Ray ray = view_ray(args.view, pixel, sampler);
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
    hit.voxel = is_not_loaded(hit) & !is_seen ? (Int)-1 : hit.voxel;
    return hit;
  }

  DEVICE void find_hits() {
    const Detail &detail = args.detail;
    bool sees_meshes = args.mesh_hits && sampler.vertex == 0;
    bool has_cones =
        sampler.vertex ? detail.bounce_spread > 0 : detail.pixel_width + detail.pixel_spread > 0;
    trace_cones(sees_meshes ? args.without_meshes : args.geometry, paths, false, has_cones,
                [&](const Path &path) {
                  if (!sampler.vertex) return Cone{detail.pixel_width, detail.pixel_spread};
                  // A sharp reflection would show coarse voxels.
                  return Cone{0, detail.bounce_spread * one_if(path.pdf < 1)};
                });
    if (sees_meshes)
      FOR_GROUPS (at, valid, paths.count)
        hits.store(at, mesh_hit(args.mesh_hits, paths.load(at).pixel, hits.load(at), valid));
  }

  DEVICE Surface surface_of(const Ray &ray, const Hit &hit, Mask mask) const {
    Mask on_mesh = mask & (hit.face == MESH_FACE);
    Surface surface = surface_at(args.geometry, args.srgb, ray, hit, args.smooth, mask & !on_mesh);
    if (!any(on_mesh)) return surface;
    return choose_item(on_mesh,
                       mesh_surface(args.geometry.accel, args.mesh_hits, args.mesh_attributes,
                                    args.srgb, ray, hit, on_mesh),
                       surface);
  }

  // Adds the light that reaches each path from lamps and the sky, and keeps the paths that hit.
  DEVICE void gather_misses() {
    i32 count = paths.count;
    paths.count = hits.count = 0;
    FOR_GROUPS (at, valid, count) {
      Path path = paths.load(at);
      Hit hit = requested(hits.load(at), path.pixel, path.bounces == 0, valid);
      Mask scattered = valid & (path.bounces > 0), missed = valid & (hit.voxel < 0);
      Mask sees_sky = args.film.is_transparent ? (Mask)(missed & scattered) : missed;
      Vector light = {0, 0, 0};
      if (any(sees_sky))
        light = choose(sees_sky,
                       sky_along(args.sky, path.ray.direction, path.pdf, scattered, sees_sky),
                       light);
      if (args.local.lamps_with_area.first_leaf)
        light = light + lamps_along(args.local, path.ray, hit.distance, path.travelled,
                                    path.pdf, scattered);
      light = clamp_radiance(light * path.throughput, path.bounces > 1);
      add(args.film.combined, path.pixel, light, one_if(!scattered),
          sees_sky | (scattered & (sum(light) > 0)));
      add(args.film.albedo, path.pixel, light / max(largest(light), 1), 0,
          sees_sky & !scattered);
      Mask at_surface = valid & !missed & (hit.face != VOLUME_FACE);
      paths.push(path, at_surface), hits.push(hit, at_surface);
    }
  }

  DEVICE void write_passes(const Path &path, const Surface &surface, const Rows<Material> &material,
                           Vector emission, Mask mask) {
    const Film &film = args.film;
    add(film.albedo, path.pixel, surface.color, 0, mask);
    add(film.normal, path.pixel, surface.normal, 0, mask);
    add(film.emission, path.pixel, emission, 0, mask);
    if (film.diffuse)
      add(film.diffuse, path.pixel,
          surface.color *
              ((1 - material[&Material::metallic]) * (1 - material[&Material::transmission])),
          0, mask);
    if (sampler.sample > 0) return;
    add(film.position, path.pixel, surface.position,
        camera_depth(args.view.camera, surface.position), mask);
    add(film.identity, path.pixel, {surface.object_index + material[&Material::object_index], 0, 0},
        1, mask);
  }

  DEVICE void gather_emission(const Path &path, const Hit &hit, const Surface &surface,
                              const Rows<Material> &material, Mask mask) {
    Vector emission = material[&Material::emission];
    Mask is_seen = mask & (path.bounces == 0), emits = mask & (sum(emission) > 0);
    if (any(is_seen)) write_passes(path, surface, material, emission, is_seen);
    if (args.unlit) emission = surface.color;
    Mask was_sampled = emits & (path.pdf < FAR);
    if (args.local.emitters && any(was_sampled)) {
      Float direct = voxel_light_pdf(args.local, surface.light + material[&Material::light],
                                         surface, emission * material[&Material::alpha], path.ray,
                                         hit.distance, path.travelled, was_sampled);
      emission = emission * (was_sampled ? mis_weight(path.pdf, direct) : (Float)1);
    }
    add(args.film.combined, path.pixel, clamp_radiance(emission * path.throughput, path.bounces > 1),
        one_if(is_seen), is_seen | emits);
  }

  DEVICE static Ray past_face(const Ray &ray, const Hit &hit, const Surface &surface) {
    return {surface.beyond, ray.direction, ray.max_distance - hit.distance, surface.medium};
  }

  DEVICE void shade() {
    i32 count = paths.count;
    paths.count = 0;
    FOR_GROUPS (at, valid, count) {
      const Path path = paths.load(at);
      Path next = path;
      Hit hit = hits.load(at);
      Surface surface = surface_of(path.ray, hit, valid);
      Rows<Material> material(args.materials, surface.material, valid);
      sampler.pixel_seed = path.seed;
      Pair choices = sampler.pair(LOBE), random = sampler.pair(DIRECTION);
      Float metallic = material[&Material::metallic];
      Mask passes = no_lanes(), is_glass = no_lanes();

      if (any(valid & surface.is_clear)) {
        Float glass = (1 - metallic) * material[&Material::transmission];
        Mask is_hole = !decide(choices.u, material[&Material::alpha]),
             was_passing = path.is_passing != 0;
        passes = valid & surface.is_clear & !surface.is_mesh &
                 (was_passing | (surface.axis == NO_FACE) |
                  (surface.exits ? (Mask)(surface.skims | (glass == 0)) : is_hole));
        next.ray = past_face(path.ray, hit, surface), next.travelled += hit.distance;
        Mask starts_passing =
            surface.exits ? (Mask)(surface.skims & (glass > 0)) : (Mask)(surface.axis != NO_FACE);
        next.is_passing = starts_passing & !was_passing ? (Int)1 : (Int)0;
        is_glass = decide(choices.u, glass) | surface.exits;
        metallic = safe_divide(metallic, 1 - glass);
      }
      Mask stops = valid & !passes, goes_on = passes;
      gather_emission(path, hit, surface, material, stops & !surface.exits);

      // A smooth normal can face away from the viewer at an outline. Bend it just enough.
      Float shortfall = max(0.01f + dot(surface.normal, path.ray.direction), 0);
      Frame frame = frame_around(normalized(surface.normal - path.ray.direction * shortfall));
      if (Mask is_seen = stops & (path.bounces == 0) & (surface.axis != NO_FACE);
          args.film.occlusion && any(is_seen))
        queue_occlusion_pass(path, surface, frame, is_seen);
      Mask scatters = stops & (surface.axis != NO_FACE) & (path.bounces <= last_bounce());
      if (Mask opaque = scatters & !is_glass; any(opaque)) {
        Path scattered = path;
        scattered.is_passing = path.ray.medium < 0 ? (Int)0 : path.is_passing;
        scatter_opaque(scattered, surface, material, frame, metallic, random, choices.u, opaque);
        goes_on |= opaque & bounce(scattered, choices.v);
        next = choose_item(opaque, scattered, next);
      }
      if (Mask glass = scatters & is_glass; any(glass)) {
        Path scattered = path;
        scatter_glass(scattered, surface, material, frame, random, choices.u);
        goes_on |= glass & bounce(scattered, choices.v);
        next = choose_item(glass, scattered, next);
      }
      paths.push(next, goes_on);
    }
  }

  DEVICE void gather_unshadowed(Queue<Shadow> &queue, float *pass, float spread) {
    bool has_clear_voxels = args.geometry.accel.has_clear_voxels;
    for (i32 crossings = 0; queue.count && crossings < MAX_CROSSINGS; crossings++) {
      trace_cones(args.geometry, queue, !has_clear_voxels, spread > 0, [&](const Shadow &) {
        return Cone{0, spread};
      });
      i32 count = queue.count;
      queue.count = 0;
      FOR_GROUPS (at, valid, count) {
        Shadow shadow = queue.load(at);
        Hit hit = requested(hits.load(at), shadow.pixel, no_lanes(), valid);
        Mask blocked = valid & (hit.voxel >= 0);
        add(pass, shadow.pixel, shadow.light, 0, valid & !blocked);
        if (!has_clear_voxels || !any(blocked)) continue;
        Surface surface = surface_at(args.geometry, args.srgb, shadow.ray, hit, false, blocked);
        Float hole =
            1 - Rows<Material>(args.materials, surface.material, blocked)[&Material::alpha];
        Vector light = shadow.light * (surface.exits ? (Float)1 : hole);
        queue.push({past_face(shadow.ray, hit, surface), light, shadow.pixel},
                   blocked & surface.is_clear & (hole > 0));
      }
    }
    queue.count = 0;
  }

  DEVICE void render_sample(i32 sample, i32 count) {
    sampler.sample = sample, sampler.vertex = 0;
    start(count);
    for (; paths.count && (i32)sampler.vertex < args.max_bounces + MAX_CROSSINGS;
         sampler.vertex++) {
      find_hits();
      if (has_volumes()) cross_volumes();
      gather_misses();
      shade();
      scatter_in_volumes();
      // One loop, not four calls, each of which CUDA would inline.
#pragma nounroll
      for (i32 kind = 0; kind < SHADOW_KINDS; kind++) {
        if (has_volumes() && kind != FOR_PASS) dim_by_volumes(shadows[kind]);
        gather_unshadowed(shadows[kind],
                          kind == FOR_PASS ? args.film.occlusion : args.film.combined,
                          kind >= AMBIENT ? args.detail.bounce_spread : 0);
      }
    }
  }
};

BATCH_KERNEL(render_paths, RenderPaths) {
  Queue<Shadow> shadows[SHADOW_KINDS];
  PathTracer batch(args, first, shadows);
  for (i32 sample = 0; sample < args.sample_count; sample++)
    batch.render_sample(args.first_sample + sample, count);
}
