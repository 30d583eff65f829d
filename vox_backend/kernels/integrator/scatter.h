// What happens at any vertex of a path: next event estimation, and sampling the next direction.
#pragma once
#include "integrator/shade_background.h"

// After its first bounce, a path plays Russian roulette if it carries less than its bounces over
// this. One that has lost nothing never does, as in glass or a white cloud.
constexpr float SURE_BOUNCES = 6;

// Where rays start from a vertex, and in which medium.
struct Departure {
  Vector origin;
  Int medium;
};

struct Vertex {
  Frame frame;
  Departure front, back;  // For directions above and below the frame's plane.
  Int flags;              // The path's flags that still hold for the rays which leave.
  Int unlit_by;
  Float time = 0;

  DEVICE Ray ray(Vector direction, Float max_distance, Int type) const {
    Departure side = choose_item(dot(direction, frame.z) < 0, back, front);
    return {side.origin, direction, max_distance, side.medium, type, time};
  }
};

// Samples an occlusion ray's length. A surface at distance d hides the sky by exp(-d /
// occlusion_distance), which is the chance that this length reaches it (Laine and Karras 2010). So
// a ray need only say whether it hit.
DEVICE Float occlusion_reach(const RenderPaths &args, Float u) {
  return args.occlusion_distance > 0 ? -args.occlusion_distance * logarithm(1 - u) : (Float)FAR;
}

template <i32 F, class Bsdf>
DEVICE void queue_shadow(Batch<F> &batch, i32 kind, const Path &path, const Vertex &vertex,
                         const Bsdf &bsdf, LightSample sample, Float sky_reach, Mask mask) {
  const RenderPaths &args = batch.args;
  Vector direction = vertex.frame.to_local(sample.direction);
  BsdfValue response = bsdf.evaluate(direction, sample.visibility);
  Int type = RAY_SHADOW | (sample.visibility & RAY_TO_SHADOWLESS), flags = vertex.flags;
  if (F & WITH_COMPOSITING) {
    Int shadow_set = sample.visibility & SHADOW_SETS;
    type = shadow_set != 0 ? shadow_set : type;
    sample.pdf = shadow_set != 0 ? (Float)FAR : sample.pdf;
    mask &= (sample.visibility & vertex.unlit_by) == 0;
  }
  if (F & (WITH_PASSES | WITH_PROGRAMS)) flags |= path.bounces == 0 ? (Int)PATH_DIRECT : (Int)0;
  if (F & WITH_PASSES && args.film.lights)
    note_split(batch, kind, path, bsdf, direction, sample.visibility, 0, mask);
  Float weight = mis_weight(sample.pdf, response.pdf);
  if (args.ambient) {
    // Diffuse bounces do not go on and find lamps, so their share is made up here.
    Float bounced = (1 - weight) * safe_divide(response.pdf - response.diffuse_pdf, response.pdf);
    weight = sample.is_sky != 0 ? weight : 1 - bounced;
    sample.distance = sample.is_sky != 0 ? sky_reach : sample.distance;
  }
  Vector light = path.throughput * response.value * sample.value * weight;
  if (batch.has_cache()) light = light + path.throughput * response.cached_value * sample.value;
  light = clamp_radiance(args, light, path.bounces > 0);
  batch.shadows[kind].push(
      {vertex.ray(sample.direction, sample.distance, type), light, path.pixel, flags},
      mask & (sum(light) > 0));
}

// Aims a ray from the vertex's back at the light's point, which was sampled from the front.
DEVICE void aim_from_behind(LightSample &sample, const Vertex &vertex) {
  Vector way = sample.direction * sample.distance + (vertex.front.origin - vertex.back.origin);
  Mask is_behind = (dot(sample.direction, vertex.frame.z) < 0) & (sample.distance > 0);
  sample.direction = choose(is_behind, normalized(way), sample.direction);
  sample.distance = is_behind ? length(way) : sample.distance;
}

// Queues a shadow ray to one distant light and one to a local light. With a cache, records sample
// only the sky and emissive surfaces, and all other vertices only suns and lamps.
template <i32 F, class Bsdf>
DEVICE void sample_lights(Batch<F> &batch, const Path &path, const Vertex &vertex, const Bsdf &bsdf,
                          Float sky_reach, Mask mask) {
  const RenderPaths &args = batch.args;
  const Sampler &sampler = batch.sampler;
  float image_chance = batch.has_cache() && !Bsdf::IS_RECORD ? 0 : args.sky.chance;
  if (image_chance > 0 || (args.sky.sun_count && !Bsdf::IS_RECORD))
    queue_shadow(batch, DISTANT, path, vertex, bsdf,
                 sample_distant_light<F>(args.sky, image_chance, sampler, mask), sky_reach, mask);
  const Bvh &tree = Bsdf::IS_RECORD ? args.local.emissive_tree : args.local.tree;
  if (!tree.first_leaf) return;
  LightSample sample = sample_local_light<F>(
      args.local, tree, args.shaders, vertex.front.origin,
      vertex.frame.z * one_if(bsdf.is_one_sided()), vertex.time, sampler.shared_pair(LOCAL_POINT),
      args.local.emitters ? sampler.pair(EMITTER_POINT).u : (Float)0, args.smooth, mask);
  if (bsdf.refracts()) aim_from_behind(sample, vertex);
  queue_shadow(batch, LOCAL, path, vertex, bsdf, sample, sky_reach, mask);
}

template <i32 F>
DEVICE void note_history(Batch<F> &batch, const Path &path, Int ray_type, Int unlit_by, Mask mask) {
  History history = batch.history_of(path.flags, mask);
  history.diffuse_depth += one_if(ray_type == RAY_DIFFUSE);
  history.glossy_depth += one_if(ray_type == RAY_GLOSSY);
  history.transmission_depth += one_if((ray_type & RAY_TRANSMISSION) != 0);
  history.unlit_by = unlit_by;
  batch.extra->histories.put(slot_of(path.flags), history, mask);
}

// Turns a diffuse bounce into a shadow ray to the sky.
template <i32 F>
DEVICE void end_in_ambient_light(Batch<F> &batch, Path &path, Float sky_reach, Mask mask) {
  mask &= (path.ray.type & (RAY_DIFFUSE | RAY_VOLUME)) != 0;
  Ray ray = path.ray;
  ray.max_distance = sky_reach;
  Vector light = path.throughput * sky_seen(batch, path, {}, mask);
  Int flags = path.flags | (path.bounces == 0 ? (Int)PATH_DIRECT : (Int)0);
  batch.shadows[AMBIENT].push(
      {ray, clamp_radiance(batch.args, light, path.bounces > 0), path.pixel, flags},
      mask & (sum(light) > 0));
  path.throughput = path.throughput * one_if(!mask);
}

// Samples the lights and the next direction. Returns the lanes whose path goes on.
template <i32 F, class Bsdf>
DEVICE Mask scatter_path(Batch<F> &batch, Path &path, const Vertex &vertex, const Bsdf &bsdf,
                         Pair choices, Float sky_reach, Mask mask) {
  const RenderPaths &args = batch.args;
  bool only_notes = F & WITH_CACHE && args.cache.use == ONLY_NOTE;
  if (!only_notes && any(mask & !bsdf.is_singular()))
    sample_lights(batch, path, vertex, bsdf, sky_reach, mask);
  if (batch.has_cache() && !any(mask &= bsdf.scatters())) return mask;
  BsdfSample next = bsdf.sample(batch.sampler.shared_pair(DIRECTION), choices.u);
  if (F & WITH_HISTORY) note_history(batch, path, next.ray_type, vertex.unlit_by, mask);
  if (Mask is_first = mask & (path.bounces == 0);
      F & WITH_PASSES && args.film.lights && any(is_first))
    note_split(batch, AMBIENT, path, bsdf, next.direction, RAY_ANY,
               next.pdf < FAR ? (Int)0 : next.ray_type, is_first);
  Departure side = choose_item(next.direction.z < 0, vertex.back, vertex.front);
  path.ray = {side.origin, vertex.frame.to_world(next.direction), FAR, side.medium, next.ray_type,
              vertex.time};
  path.throughput = path.throughput * next.weight;
  path.pdf = next.pdf;
  path.flags = vertex.flags | (next.pdf < FAR ? (Int)PATH_BLURRED : path.flags & PATH_BLURRED);
  if (batch.has_cache())
    path.flags = (path.flags & ~PATH_FROM_RECORD) | (Bsdf::IS_RECORD ? PATH_FROM_RECORD : 0);
  if (args.ambient) end_in_ambient_light(batch, path, sky_reach, mask);

  path.bounces += 1;
  path.travelled = 0;
  Float worth = largest(path.throughput) * max(SURE_BOUNCES / to_float(path.bounces), 1);
  Float survival = path.bounces > 1 ? min(worth, 1) : (Float)1;
  if (batch.has_cache())  // What is left of a spread path is mostly faint gloss.
    survival =
        min(survival, (path.flags & PATH_SPREAD) != 0 ? 2 * largest(path.throughput) : (Float)1);
  path.throughput = path.throughput / survival;
  return mask & (choices.v < survival) & (sum(path.throughput) > 0);
}
