// The path tracer. A batch of paths moves on together: trace all, shade all, trace their shadow
// rays. On CUDA a batch is one path, and the same code is an ordinary loop.
#pragma once
#include "lanes/scratch.h"
#include "render/cached.h"
#include "render/crossing.h"

// Only the full kernel has hit programs, shapes, real meshes, the light cache, fog, compositing
// and the rarer passes.
// A scene without them gets one that needs no registers or stack for them.
template <bool IS_FULL>
struct PathTracer : CacheStage {
  using CacheStage::CacheStage;

  DEVICE void start(i32 count) {
    paths.count = 0;
    if (IS_FULL && args.cache.starts) return start_at_records(count);
    FOR_GROUPS (at, valid, count) {
      Int pixel = view_pixel(args.view, first_item, lane_index() + at, valid);
      Ray ray = view_ray(args.view, pixel, sampler);
      if (args.mesh_hits) ray.type = RAY_BESIDE_MESHES;
      Path path = {ray, all_three(1), pixel, sampler.pixel_seed, 0, FAR, 0, 0};
      if (!IS_FULL) {
        paths.store(at, path);
        continue;
      }
      path.flags = (lane_index() + at) << PATH_SLOT_SHIFT;
      full->histories.store(at, {});
      paths.push(path, valid & (ray.max_distance > 0));
    }
    if (!IS_FULL) paths.count = count;
  }

  // `cone_of(item)` is asked only if `has_cones`.
  template <class Item, class ConeOf>
  DEVICE void trace_cones(const Queue<Item> &items, bool any_hit, bool has_cones, ConeOf cone_of) {
    // CUDA inlines every trace, and one that serves both cases halves the code.
    if (LANES > 1 && !has_cones) {
      trace_scene<IS_FULL>(args, items, hits, any_hit);
    } else {
      Cones cones;
      FOR_GROUPS (at, valid, items.count)
        cones.cones.store(at, has_cones ? cone_of(items.load(at)) : Cone{0, 0});
      trace_scene<IS_FULL>(args, items, hits, any_hit, cones);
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
    trace_cones(paths, false, has_cones, [&](const Path &path) {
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
        surface_at<IS_FULL>(args.geometry, args.shaders, ray, hit, args.smooth, mask & !on_mesh);
    if (!any(on_mesh)) return surface;
    return choose_item(on_mesh,
                       hybrid_surface(args.geometry.accel, args.mesh_hits, args.mesh_attributes,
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
      History history = history_of<IS_FULL>(path.flags, valid);
      Vector light = {0, 0, 0};
      Mask is_soft = IS_FULL ? (Mask)((path.flags & PATH_FROM_RECORD) != 0) : no_lanes();
      if (any(sees_sky)) {
        Vector suns = suns_along<IS_FULL>(args.sky, path.ray, path.pdf, history.unlit_by);
        light = sky_seen<IS_FULL>(path, history, sees_sky) + choose(is_soft, Vector{}, suns);
        light = choose(sees_sky, light, Vector{});
        if (IS_FULL)
          add(args.film.environment, path.pixel, light * path.throughput, 0, sees_sky & !scattered);
      }
      Mask sees_lamps = (IS_FULL && args.local.camera_sees_lamps ? valid : scattered) & !is_soft;
      if (args.local.lamps_with_area.first_leaf)
        light = light + lamps_along<IS_FULL>(args.local, path.ray, hit.distance, path.travelled,
                                             path.pdf, history.unlit_by, sees_lamps);
      light = clamp_radiance(light * path.throughput, path.bounces > 1);
      // On a transparent film, what tinted surfaces have held back counts as covered.
      Float covered = args.film.is_transparent ? 1 - sum(path.throughput) / 3 : (Float)1;
      add_light<IS_FULL>(path, light, missed & !scattered ? covered : (Float)0,
                         missed | (sees_lamps & (sum(light) > 0)));
      add(args.film.albedo, path.pixel, light / max(largest(light), 1), 0, sees_sky & !scattered);
      Mask at_surface = valid & !missed & (hit.kind < HIT_VOLUME);
      if (!any(at_surface)) continue;
      paths.push(path, at_surface);
      hits.push(hit, at_surface);
    }
  }

  DEVICE void gather_emission(const Path &path, const Hit &hit, const Surface &surface,
                              Vector emission, Int unlit_by, Mask mask) {
    if (!any(mask &= sum(emission) > 0)) return;
    Rows<Object> object = object_at(args.shaders, surface.point, mask);
    if (IS_FULL) mask &= (object[&Object::light_set] & unlit_by) == 0;
    Int kind = (path.flags & PATH_BLURRED) != 0 ? (Int)GAIN_OF_LIGHT : (Int)GAIN_OF_LOOK;
    emission = emission * path.throughput *
               emission_gain(args.shaders, object, kind, -surface.to_grid.times(path.ray.direction),
                             mask & !surface.is_mesh);
    add(args.film.emission, path.pixel, emission, 0, mask & (path.bounces == 0));
    if (args.unlit) return;
    Mask was_sampled = mask & (indirect_light_pdf<IS_FULL>(path) < FAR);
    if (args.local.emitters && any(was_sampled)) {
      Rows<Material> row(args.shaders.materials, surface.point.material, was_sampled);
      Float glow = sum(row[&Material::emission]) * row[&Material::alpha];
      Float direct =
          emitter_pdf<IS_FULL>(args.local, args.shaders, object[&Object::light], surface, glow,
                               path.ray, hit.distance, path.travelled, was_sampled);
      emission = emission * (was_sampled ? mis_weight(path.pdf, direct) : (Float)1);
    }
    add_light<IS_FULL>(path, clamp_radiance(emission, path.bounces > 1), 0, mask);
  }

  DEVICE void shade_hit(const Path &path, const Hit &hit, Surface &surface, const History &history,
                        Shading &shading, Mask mask) const {
    RayValues ray = ray_values(path, history, surface.position, hit.distance);
    if (IS_FULL) ray.random = sampler.pair(BSDF_CHOICE).u;
    shade_surface<IS_FULL>(args.shaders, surface, ray, shading, mask);
    if (!IS_FULL) return;
    if (Float reach = shading.rare.occlusion_distance; any(mask & (reach > 0))) {
      ray.occlusion = occluded_share(args, surface, reach, sampler, path.pixel, mask & (reach > 0));
      shade_surface<true>(args.shaders, surface, ray, shading, mask);
    }
    if (args.decoration.edges + args.decoration.color_variation == 0) return;
    Vector tint = decoration_at(args.decoration, args.geometry.accel.instances, args.shaders,
                                surface, hit, mask & (hit.kind == HIT_VOXEL));
    decorate(shading, tint, path.bounces == 0);
  }

  // What the camera sees of a holdout is black, and of a shadow catcher is kept apart. Returns the
  // lanes that are left.
  DEVICE Mask apply_compositing(Path &path, Int roles, Shading &shading, Mask mask) {
    Mask is_seen = mask & (path.bounces == 0);
    Mask is_held = is_seen & ((roles & OBJECT_HOLDOUT) != 0);
    Mask is_caught = is_seen & !is_held & ((roles & OBJECT_CATCHER) != 0);
    shading.rare.holdout = is_held ? (Float)1 : shading.rare.holdout;
    if (any(is_caught) && !args.only_catchers && !args.film.is_transparent)
      add(args.film.caught, path.pixel * (i32)CATCHER_PLANES + (i32)BEHIND_CATCHER,
          path.throughput * sky_seen<true>(path, {}, is_caught), 0, is_caught);
    path.throughput = path.throughput * one_if(!is_held);
    path.flags |= is_caught ? (Int)PATH_CAUGHT : (Int)0;
    return args.only_catchers ? (Mask)(mask & (is_caught | !is_seen)) : mask;
  }

  // By chance, a path goes beneath the surface, and is then at a matte one where it comes out.
  DEVICE void go_beneath(Path &path, Surface &surface, Shading &shading, Mask mask) const {
    Vector color = shading.rare.subsurface_color, weight;
    if (!any(mask &= (sum(color) > 0) & !surface.exits)) return;
    Float rest = sum(shading.rare.lobes.color()) + shading.total([](const Principled &bsdf) {
      Float beneath = (1 - bsdf.metallic) * (1 - bsdf.transmission) * bsdf.subsurface;
      return bsdf.weight * (sum(bsdf.color) * (1 - beneath) + min(bsdf.specular * 10, 1));
    });
    Pair choices = sampler.pair(SUBSURFACE_CHOICE), random = sampler.pair(SUBSURFACE_POINT);
    Float chance = mask ? sum(color) / (sum(color) + rest) : (Float)0;
    mask &= choices.u < chance;
    Float distance =
        subsurface_distance(shading.rare.subsurface_radius, choices.v, random.u, weight);
    path.throughput =
        path.throughput * choose(mask, all_three(1 / chance), all_three(1 / (1 - chance)));
    Vector entry = surface.position, radii = shading.rare.subsurface_radius;
    Mask is_thin = move_to_exit(args, surface, distance, random.v, path.pixel, mask);
    // Light that has left a thin part early has scattered less, and so taken less of its colour.
    Float way = length(surface.position - entry);
    auto paler = [&](Float own, Float radius) {
      return is_thin ? power(own, max(1 - exponential(-way / (2 * radius)), 0.3f)) : own;
    };
    color = {paler(color.x, radii.x), paler(color.y, radii.y), paler(color.z, radii.z)};
    path.ray.direction = choose(mask, -surface.point.values.normal, path.ray.direction);
    for (i32 i = 0; i < shading.bsdf_count; i++)
      shading.bsdfs[i] =
          choose_item(mask, Principled{(float)(i == 0), color * weight}, shading.bsdfs[i]);
    shading.rare.lobes = choose_item(mask, Lobes{}, shading.rare.lobes);
  }

  // Returns the lanes that go on.
  DEVICE Mask scatter_at_surface(Path &path, Surface &surface, Shading &shading, Pair choices,
                                 Float distance, Int unlit_by, Mask is_seen, Mask mask) {
    Path scattered = path;
    if (IS_FULL) go_beneath(scattered, surface, shading, mask);
    Vertex vertex = surface_vertex(scattered, surface);
    vertex.unlit_by = unlit_by;
    Mask leaves_glass = surface.exits & shading.has_glass();
    vertex.flags |= shading.has_glass() & !surface.exits ? solid_flag(surface) : (Int)0;
    if (IS_FULL) {
      Mask is_sheet = shading.rare.is_sheet != 0;
      pass_through_sheet(vertex, surface, (is_sheet | shading.is_translucent()) & !surface.exits);
      Mask has_one_face = is_sheet | (surface.is_exact & shading.has_glass());
      leaves_glass |= has_one_face & (surface.point.values.is_behind != 0);
    }
    if (args.film.occlusion && any(is_seen &= mask)) queue_occlusion_pass(path, vertex, is_seen);
    if (!any(mask &= may_scatter(path))) return mask;
    SurfaceBsdf<typename FacetsOf<IS_FULL>::Type> bsdf(
        args.albedos, shading.bsdfs, shading.bsdf_count, shading.rare.lobes,
        vertex.frame.to_local(-scattered.ray.direction), leaves_glass, mask);
    if (IS_FULL && args.film.lights) write_colors(scattered, bsdf, is_seen & mask);
    if constexpr (IS_FULL)
      if (has_cache<true>())
        mask = take_cached_light(scattered, vertex, surface, bsdf, distance, mask);
    Float sky_reach = args.ambient ? occlusion_reach(sampler.pair(OCCLUSION_REACH).v) : (Float)FAR;
    mask = scatter_path<IS_FULL>(scattered, vertex, bsdf, choices, sky_reach, mask);
    path = choose_item(mask, scattered, path);
    return mask;
  }

  DEVICE void shade() {
    i32 count = paths.count;
    paths.count = 0;
    FOR_GROUPS (at, valid, count) {
      const Path arrived = paths.load(at);
      Path path = arrived;
      Hit hit = hits.load(at);
      Surface surface = surface_of(path.ray, hit, valid);
      History history = history_of<IS_FULL>(path.flags, valid);
      sampler.pixel_seed = path.seed;
      Shading shading;
      shade_hit(path, hit, surface, history, shading, valid);
      Pair choices = sampler.pair(LOBE);

      Mask is_clear = valid & surface.point.is_clear & !surface.is_mesh;
      Crossing crossing = {no_lanes(), no_lanes()};
      if (any(is_clear))
        crossing = cross_clear<IS_FULL>(path, hit, surface, shading, choices.u, is_clear);
      Mask stops = valid & !crossing.passes, glows = valid & !crossing.is_ignored & !surface.exits;
      Int unlit_by = 0;
      if (IS_FULL) {
        Rows<Object> object = object_at(args.shaders, surface.point, valid);
        Int roles = object[&Object::flags];
        unlit_by = object[&Object::unlit_by] | (args.only_catchers ? CATCHER_BIT : 0);
        glows &= (path.bounces > 0) | (roles == 0);
        stops = apply_compositing(path, roles, shading, stops);
        history.transparent_depth += 1;
        full->histories.put(slot_of(path.flags), history, crossing.passes & !crossing.is_ignored);
      }
      gather_emission(arrived, hit, surface,
                      shading.emission * (is_clear ? shading.alpha : (Float)1), history.unlit_by,
                      glows);
      Mask is_seen = stops & (path.bounces == 0);
      if (any(is_seen)) write_passes<IS_FULL>(path, surface, shading, is_seen);
      stops = scatter_at_surface(path, surface, shading, choices, hit.distance, unlit_by, is_seen,
                                 stops & (surface.axis != NO_FACE));
      paths.push(path, crossing.passes | stops);
    }
  }

  DEVICE void gather_unshadowed(i32 kind) {
    Queue<Shadow> &queue = shadows[kind];
    float spread = kind >= AMBIENT ? args.detail.bounce_spread : 0;
    bool has_clear_voxels = args.geometry.accel.has_clear_voxels;
    for (i32 crossings = 0; queue.count && crossings < MAX_CROSSINGS; crossings++) {
      trace_cones(queue, !has_clear_voxels, spread > 0,
                  [&](const Shadow &) { return Cone{0, spread}; });
      i32 count = queue.count;
      queue.count = 0;
      FOR_GROUPS (at, valid, count) {
        Shadow shadow = queue.load(at);
        Hit hit = requested(hits.load(at), shadow.pixel, no_lanes(), valid);
        Mask blocked = valid & !is_miss(hit);
        Int bounces = (shadow.flags & PATH_DIRECT) != 0 ? (Int)1 : (Int)2;
        if (IS_FULL && kind != FOR_PASS)
          add_light<true>(shadow.pixel, shadow.flags, bounces, shadow.light, 0, valid & !blocked,
                          kind);
        else
          add(kind == FOR_PASS ? args.film.occlusion : args.film.combined, shadow.pixel,
              shadow.light, 0, valid & !blocked);
        if (!has_clear_voxels || !any(blocked)) continue;
        Surface surface =
            surface_at<IS_FULL>(args.geometry, args.shaders, shadow.ray, hit, args.smooth, blocked);
        if (!any(blocked &= surface.point.is_clear)) continue;
        Shading shading;
        RayValues ray = {surface.position, RAY_SHADOW, hit.distance, to_float(bounces)};
        shade_surface<IS_FULL>(args.shaders, surface, ray, shading, blocked);
        Mask meets = !surface.exits | is_far_side<IS_FULL>(surface, shading, shadow.flags);
        // A ray from the back of a translucent triangle begins in that triangle's voxel.
        if (IS_FULL) meets &= (surface.axis != NO_FACE) | !shading.is_translucent();
        Vector light = choose(meets, shadow.light * shading.transparency(), shadow.light);
        Int flags = solid_flag(surface) | (shadow.flags & (PATH_DIRECT | PATH_LASTING));
        queue.push({past_face(shadow.ray, hit, surface), light, shadow.pixel, flags},
                   blocked & (sum(light) > 0) & !(shading.has_glass() & (shading.alpha >= 1)));
      }
    }
    queue.count = 0;
  }

  DEVICE void render_sample(i32 sample, i32 count) {
    sampler.sample = sample;
    sampler.vertex = 0;
    start(count);
    for (i32 last = args.max_bounces + MAX_CROSSINGS;
         (paths.count || is_at_records<IS_FULL>()) && (i32)sampler.vertex < last;
         sampler.vertex++) {
      find_hits();
      bool has_fog = IS_FULL && args.fog.exists;
      if (has_fog) cross_fog();
      if (has_volumes()) cross_volumes<IS_FULL>();
      if (has_fog) collide_with_fog();
      gather_misses();
      shade();
      scatter_in_volumes<IS_FULL>();
      // One loop, not four calls, each of which CUDA would inline.
#pragma unroll 1
      for (i32 kind = 0; kind < SHADOW_KINDS; kind++) {
        if (has_volumes() && kind != FOR_PASS) dim_by_volumes(shadows[kind]);
        if (has_fog && kind != FOR_PASS) dim_by_fog(shadows[kind]);
        gather_unshadowed(kind);
      }
    }
  }
};

template <bool IS_FULL>
DEVICE void render_batch(const RenderPaths &args, i32 first, i32 count, Queue<Shadow> *shadows,
                         FullQueues *full) {
  i32 threads = IS_FULL && LANES == 1 ? args.threads_per_item : 1, own = first % threads;
  PathTracer<IS_FULL> batch(args, first / threads, shadows, full);
  batch.film_stride = threads;
  batch.film_offset = own;
  for (i32 sample = own; sample < args.sample_count; sample += threads)
    batch.render_sample(args.first_sample + sample, count);
}

LIMIT_REGISTERS(render_paths, RenderPaths)
BATCH_KERNEL(render_paths, RenderPaths) {
  Queue<Shadow> shadows[SHADOW_KINDS];
  render_batch<false>(args, first, count, shadows, nullptr);
}

BATCH_KERNEL(render_paths_in_full, RenderPaths) {
  Scratch<FullQueues> scratch;
  FullQueues *full = scratch.get();
  for (Queue<Shadow> &queue : full->shadows) queue.count = 0;
  render_batch<true>(args, first, count, full->shadows, full);
}
