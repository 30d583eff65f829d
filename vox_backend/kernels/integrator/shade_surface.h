// The surface stage: runs the material at each hit, adds its emission, and scatters the path.
#pragma once
#include "integrator/cache_paths.h"
#include "integrator/crossing.h"
#include "integrator/local_rays.h"

template <i32 F>
DEVICE void run_material(const Batch<F> &batch, const Path &path, const Hit &hit,
                         SurfaceInteraction &surface, const History &history, Shading &shading,
                         Mask mask) {
  const RenderPaths &args = batch.args;
  RayValues ray = ray_values(path, history, surface.position, hit.distance);
  if (F & WITH_PROGRAMS) ray.random = batch.sampler.pair(BSDF_CHOICE).u;
  shade_interaction<F>(args.shaders, surface, ray, shading, mask);
  Float reach = shading.rare.occlusion_distance;
  if (Mask asks = mask & (reach > 0); F & WITH_LOCAL_RAYS && any(asks)) {
    ray.occlusion = occluded_share<F>(args, surface, reach, batch.sampler, path.pixel, asks);
    shade_interaction<F>(args.shaders, surface, ray, shading, mask);
  }
  if (!(F & WITH_DECORATION) || args.decoration.edges + args.decoration.color_variation == 0)
    return;
  Vector tint = decoration_at(args.decoration, args.geometry.accel.instances, args.shaders, surface,
                              hit, mask & (hit.kind == HIT_VOXEL));
  decorate(shading, tint, path.bounces == 0);
}

// Adds what a surface emits toward a path, weighted against sampling it as a light.
template <i32 F>
DEVICE void add_emission(const Batch<F> &batch, const Path &path, const Hit &hit,
                         const SurfaceInteraction &surface, Vector emission, Int unlit_by,
                         Mask mask) {
  const RenderPaths &args = batch.args;
  if (!any(mask &= sum(emission) > 0)) return;
  Rows<Object> object = object_at(args.shaders, surface.point, mask);
  if (F & WITH_COMPOSITING) mask &= (object[&Object::light_set] & unlit_by) == 0;
  Int kind = (path.flags & PATH_BLURRED) != 0 ? (Int)GAIN_OF_LIGHT : (Int)GAIN_OF_LOOK;
  emission = emission * path.throughput *
             emission_gain(args.shaders, object, kind, -surface.to_grid.times(path.ray.direction),
                           surface.face, mask);
  if (Mask is_block = mask & (surface.block != 0); F & WITH_SHAPES && any(is_block)) {
    Rows<BlockModel> model = block_models(args.shaders.words, surface.block, is_block);
    Float gain =
        kind == (i32)GAIN_OF_LIGHT ? model[&BlockModel::gain] : model[&BlockModel::seen_gain];
    emission = choose(is_block, emission * gain, emission);
  }
  add(batch, args.film.emission, path.pixel, emission, 0, mask & (path.bounces == 0));
  if (args.unlit) return;
  Mask was_sampled = mask & (batch.indirect_light_pdf(path) < FAR);
  if (args.local.emitters && any(was_sampled &= object[&Object::light] >= 0)) {
    Rows<Material> material(args.shaders.materials, surface.point.material, was_sampled);
    Float radiance = sum(material[&Material::emission]) * material[&Material::alpha];
    Float direct = emitter_pdf<F>(args.local, args.shaders, object[&Object::light], surface,
                                  radiance, path.ray, hit.distance, path.travelled, was_sampled);
    emission = emission * (was_sampled ? mis_weight(path.pdf, direct) : (Float)1);
  }
  add_light(batch, path, clamp_radiance(args, emission, path.bounces > 1), 0, mask);
}

// Blackens what the camera sees of a holdout, and sets apart what it sees of a shadow catcher.
// Returns the lanes that are left.
template <i32 F>
DEVICE Mask apply_compositing(const Batch<F> &batch, Path &path, Int object_flags, Shading &shading,
                              Mask mask) {
  const RenderPaths &args = batch.args;
  Mask is_seen = mask & (path.bounces == 0);
  Mask is_held = is_seen & ((object_flags & OBJECT_HOLDOUT) != 0);
  Mask is_caught = is_seen & !is_held & ((object_flags & OBJECT_CATCHER) != 0);
  shading.rare.holdout = is_held ? (Float)1 : shading.rare.holdout;
  if (any(is_caught) && !args.only_catchers && !args.film.is_transparent)
    add(batch, args.film.caught, path.pixel * (i32)CATCHER_PLANES + (i32)BEHIND_CATCHER,
        path.throughput * sky_seen(batch, path, {}, is_caught), 0, is_caught);
  path.throughput = path.throughput * one_if(!is_held);
  path.flags |= is_caught ? (Int)PATH_CAUGHT : (Int)0;
  return args.only_catchers ? (Mask)(mask & (is_caught | !is_seen)) : mask;
}

// Bends a normal just enough to face the viewer. At an outline, a smooth one can face away.
DEVICE Vector facing_viewer(Vector normal, Vector direction) {
  return normalized(normal - direction * max(0.01f + dot(normal, direction), 0));
}

DEVICE Vertex surface_vertex(const Path &path, const SurfaceInteraction &surface) {
  const Ray &ray = path.ray;
  Int kept = surface.point.is_clear ? (Int)(PATH_IN_SOLID | PATH_LASTING) : (Int)~0;
  // A ray through a proxy must start well inside the voxel behind it, which it then finds itself.
  Vector beyond =
      choose(surface.is_proxy, surface.position - (surface.before - surface.position) * 0.01f,
             surface.beyond - surface.lift * one_if(surface.medium < 0));
  return {frame_around(facing_viewer(surface.point.values.normal, ray.direction)),
          {surface.before + surface.lift * one_if(ray.medium < 0), ray.medium},
          {beyond, surface.medium},
          path.flags & (ray.medium < 0 ? (Int)PATH_LASTING : kept),
          0,
          ray.time};
}

// Returns the mesh's normal in the vertex's frame where gloss is to follow it, and otherwise z.
// Gloss then also leaves below the face's plane, and those rays start above the staircase of
// voxels.
DEVICE Vector follow_mesh_normal(Vertex &vertex, const SurfaceInteraction &surface,
                                 Vector direction, Mask mask) {
  // A voxel on the edge of a box has the normal of one side, and faces on both.
  Float steepest = largest(abs(surface.stored));
  if (!any(mask &= (steepest > 0) & (steepest < 0.9999f))) return {0, 0, 1};
  const Matrix3 &to_grid = surface.to_grid;
  Vector in_grid = facing_normal(surface.stored, surface.face,
                                 dot(surface.stored, normalized(to_grid.times(direction))));
  Vector lift =
      to_grid.transposed_times(lift_along(in_grid, surface.face)) / dot(to_grid.x, to_grid.x);
  vertex.back = choose_item(mask, Departure{surface.before + lift, -1}, vertex.back);
  Vector normal = facing_viewer(normalized(to_grid.transposed_times(in_grid)), direction);
  return choose(mask, vertex.frame.to_local(normal), {0, 0, 1});
}

template <i32 F>
DEVICE void queue_occlusion_pass(Batch<F> &batch, Int pixel, const Vertex &vertex, Mask mask) {
  Vector direction =
      vertex.frame.to_world(cosine_direction(batch.sampler.pair(OCCLUSION_DIRECTION)));
  Float reach = occlusion_reach(batch.args, batch.sampler.pair(OCCLUSION_REACH).u);
  batch.shadows[FOR_PASS].push(
      {vertex.ray(direction, reach, RAY_SHADOW), all_three(1), pixel, vertex.flags}, mask);
}

// Builds the BSDF and scatters at it. Returns the lanes that go on.
template <i32 F>
DEVICE Mask scatter_at_surface(Batch<F> &batch, Path &path, SurfaceInteraction &surface,
                               Shading &shading, Pair choices, Float distance, Int unlit_by,
                               Mask is_seen, Mask mask) {
  const RenderPaths &args = batch.args;
  Path scattered = path;
  if (F & WITH_LOCAL_RAYS) go_beneath(batch, scattered, surface, shading, mask);
  Vertex vertex = surface_vertex(scattered, surface);
  vertex.unlit_by = unlit_by;
  vertex.flags |= shading.has_glass() & !surface.exits ? solid_flag(surface) : (Int)0;
  Mask is_sheet = shading.rare.is_sheet != 0;
  if (F & WITH_PROGRAMS)
    pass_through_sheet(vertex, surface, (is_sheet | shading.is_translucent()) & !surface.exits);
  Mask has_one_face = is_sheet | (surface.is_exact & shading.has_glass());
  Mask leaves_glass = (surface.exits & shading.has_glass()) |
                      (has_one_face & (surface.point.values.is_behind != 0));
  if (args.film.occlusion && any(is_seen &= mask))
    queue_occlusion_pass(batch, path.pixel, vertex, is_seen);
  if (!any(mask &= may_scatter(args, path))) return mask;
  for (i32 i = 0; F & WITH_PROGRAMS && i < shading.bsdf_count; i++)
    shading.bsdfs[i].anisotropy = vertex.frame.to_local(shading.bsdfs[i].anisotropy);
  Vector gloss_normal = {0, 0, 1};
  if (args.has_mesh_gloss) {
    Float shine =
        shading.total([](const Principled &bsdf) { return bsdf.weight * one_if(bsdf.is_shiny()); });
    gloss_normal = follow_mesh_normal(vertex, surface, scattered.ray.direction,
                                      mask & (shine > 0) & !surface.point.is_clear &
                                          (scattered.ray.medium < 0) & !shading.is_translucent());
  }
  SurfaceBsdf<F> bsdf(args.albedos, shading.bsdfs, shading.bsdf_count, shading.rare.lobes,
                      vertex.frame.to_local(-scattered.ray.direction), gloss_normal, leaves_glass,
                      mask);
  if (F & WITH_PASSES && args.film.lights) write_colors(batch, scattered, bsdf, is_seen & mask);
  if (batch.has_cache())
    mask = take_cached_light(batch, scattered, vertex, surface, bsdf, distance, mask);
  Float sky_reach =
      args.ambient ? occlusion_reach(args, batch.sampler.pair(OCCLUSION_REACH).v) : (Float)FAR;
  mask = scatter_path(batch, scattered, vertex, bsdf, choices, sky_reach, mask);
  path = choose_item(mask, scattered, path);
  return mask;
}

template <i32 F>
STAGE void shade_surface(Batch<F> &batch) {
  const RenderPaths &args = batch.args;
  i32 count = batch.paths.count;
  batch.paths.count = 0;
  FOR_GROUPS (at, valid, count) {
    const Path arrived = batch.paths.load(at);
    Path path = arrived;
    Hit hit = batch.hits.load(at);
    SurfaceInteraction surface =
        surface_at<F>(args.geometry, args.shaders, path.ray, hit, args.smooth, valid);
    if (F & WITH_MESHES && any(surface.is_proxy))
      surface.before = choose(surface.is_proxy, batch.extra->lifted.load(at), surface.before);
    if (F & WITH_SMOOTH && args.smooth && !args.unlit)
      check_lift<F>(args, surface, path.pixel, valid & (path.bounces == 0));
    History history = batch.history_of(path.flags, valid);
    batch.sampler.pixel_seed = path.seed;
    Shading shading;
    run_material(batch, path, hit, surface, history, shading, valid);
    Pair choices = batch.sampler.pair(LOBE);

    Mask is_clear = valid & surface.point.is_clear;
    Crossing crossing = {no_lanes(), no_lanes()};
    if (any(is_clear)) crossing = cross_clear<F>(path, hit, surface, shading, choices.u, is_clear);
    Mask stops = valid & !crossing.passes, emits = valid & !crossing.is_ignored & !surface.exits;
    Int unlit_by = 0;
    if (F & WITH_COMPOSITING) {
      Rows<Object> object = object_at(args.shaders, surface.point, valid);
      Int object_flags = object[&Object::flags];
      unlit_by = object[&Object::unlit_by] | (args.only_catchers ? CATCHER_BIT : 0);
      emits &= (path.bounces > 0) | (object_flags == 0);
      stops = apply_compositing(batch, path, object_flags, shading, stops);
    }
    if (F & WITH_PROGRAMS) {
      history.transparent_depth += 1;
      batch.extra->histories.put(slot_of(path.flags), history,
                                 crossing.passes & !crossing.is_ignored);
    }
    add_emission(batch, arrived, hit, surface,
                 shading.emission * (is_clear ? shading.alpha : (Float)1), history.unlit_by, emits);
    Mask is_seen = stops & (path.bounces == 0);
    if (any(is_seen)) write_passes(batch, path, surface, shading, is_seen);
    stops = scatter_at_surface(batch, path, surface, shading, choices, hit.distance, unlit_by,
                               is_seen, stops & (surface.axis != NO_FACE));
    batch.paths.push(path, crossing.passes | stops);
  }
}
