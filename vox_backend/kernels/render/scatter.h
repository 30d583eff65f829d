// At a path's vertex: shadow rays toward the lights, and the next direction.
#pragma once
#include "render/passes.h"

// Where rays start from a vertex, and in which medium.
struct Departure {
  Vector origin;
  Int medium;
};

struct Vertex {
  Frame frame;
  Departure front, back;  // For directions above and below the frame's plane.
  Int flags;              // Those of the path that still hold for the rays which leave.
  Int unlit_by;

  DEVICE Ray ray(Vector direction, Float max_distance, Int type) const {
    Departure side = choose_item(dot(direction, frame.z) < 0, back, front);
    return {side.origin, direction, max_distance, side.medium, type};
  }
};

DEVICE Vertex surface_vertex(const Path &path, const Surface &surface) {
  const Ray &ray = path.ray;
  Int kept = surface.point.is_clear ? (Int)(PATH_IN_SOLID | PATH_LASTING) : (Int)~0;
  // A smooth normal can face away from the viewer at an outline. Bend it just enough.
  Vector normal = surface.point.values.normal;
  Float shortfall = max(0.01f + dot(normal, ray.direction), 0);
  return {frame_around(normalized(normal - ray.direction * shortfall)),
          {surface.before + surface.lift * one_if(ray.medium < 0), ray.medium},
          {surface.beyond - surface.lift * one_if(surface.medium < 0), surface.medium},
          path.flags & (ray.medium < 0 ? (Int)PATH_LASTING : kept)};
}

struct ScatterStage : PassStage {
  using PassStage::PassStage;

  // A surface at distance d hides the sky by exp(-d / occlusion_distance), which is the chance that
  // this length reaches it (Laine and Karras 2010). So a ray need only say whether it hit.
  DEVICE Float occlusion_reach(Float u) const {
    return args.occlusion_distance > 0 ? -args.occlusion_distance * logarithm(1 - u) : (Float)FAR;
  }

  DEVICE void queue_occlusion_pass(const Path &path, const Vertex &vertex, Mask mask) {
    Vector direction = vertex.frame.to_world(cosine_direction(sampler.pair(OCCLUSION_DIRECTION)));
    Float reach = occlusion_reach(sampler.pair(OCCLUSION_REACH).u);
    shadows[FOR_PASS].push(
        {vertex.ray(direction, reach, RAY_SHADOW), all_three(1), path.pixel, vertex.flags}, mask);
  }

  template <bool IS_FULL, class Bsdf>
  DEVICE void queue_shadow(i32 kind, const Path &path, const Vertex &vertex, const Bsdf &bsdf,
                           LightSample sample, Float sky_reach, Mask mask) {
    Vector direction = vertex.frame.to_local(sample.direction);
    BsdfValue found = bsdf.evaluate(direction, sample.visibility);
    Int type = RAY_SHADOW | (sample.visibility & RAY_TO_SHADOWLESS), flags = vertex.flags;
    if (IS_FULL) {
      Int shadow_set = sample.visibility & SHADOW_SETS;
      type = shadow_set != 0 ? shadow_set : type;
      sample.pdf = shadow_set != 0 ? (Float)FAR : sample.pdf;
      flags |= path.bounces == 0 ? (Int)PATH_DIRECT : (Int)0;
      mask &= (sample.visibility & vertex.unlit_by) == 0;
      if (args.film.lights) note_split(kind, path, bsdf, direction, sample.visibility, 0, mask);
    }
    Float weight = mis_weight(sample.pdf, found.pdf);
    if (args.ambient) {
      // Diffuse bounces do not go on and find lamps, so their share is made up here.
      Float bounced = (1 - weight) * safe_divide(found.pdf - found.diffuse_pdf, found.pdf);
      weight = sample.is_sky != 0 ? weight : 1 - bounced;
      sample.distance = sample.is_sky != 0 ? sky_reach : sample.distance;
    }
    Vector light = path.throughput * found.value * sample.value * weight;
    if (has_cache<IS_FULL>()) light = light + path.throughput * found.cached_value * sample.value;
    light = clamp_radiance(light, path.bounces > 0);
    shadows[kind].push(
        {vertex.ray(sample.direction, sample.distance, type), light, path.pixel, flags},
        mask & (sum(light) > 0));
  }

  // A light was sampled from the front. A ray from the back must aim anew at the same point.
  DEVICE static void aim_from_behind(LightSample &sample, const Vertex &vertex) {
    Vector way = sample.direction * sample.distance + (vertex.front.origin - vertex.back.origin);
    Mask is_behind = (dot(sample.direction, vertex.frame.z) < 0) & (sample.distance > 0);
    sample.direction = choose(is_behind, normalized(way), sample.direction);
    sample.distance = is_behind ? length(way) : sample.distance;
  }

  // Samples the lights and the next direction. Returns the lanes whose path goes on.
  template <bool IS_FULL, class Bsdf>
  DEVICE Mask scatter_path(Path &path, const Vertex &vertex, const Bsdf &bsdf, Pair choices,
                           Float sky_reach, Mask mask) {
    bool takes_light = any(mask & !bsdf.is_singular()), is_soft = is_at_records<IS_FULL>();
    takes_light &= !IS_FULL || args.cache.use != ONLY_NOTE;
    float image_chance = has_cache<IS_FULL>() && !is_soft ? 0 : args.sky.chance;
    if (takes_light && (image_chance > 0 || (args.sky.sun_count && !is_soft)))
      queue_shadow<IS_FULL>(DISTANT, path, vertex, bsdf,
                            sample_distant_light<IS_FULL>(args.sky, image_chance, sampler, mask),
                            sky_reach, mask);
    const Bvh &tree = is_soft ? args.local.emissive_tree : args.local.tree;
    if (takes_light && tree.first_leaf) {
      bool has_choice = tree.first_leaf > 1 || args.local.emitters;
      LightSample sample = sample_local_light<IS_FULL>(
          args.local, tree, args.shaders, vertex.front.origin, sampler.pair(LOCAL_POINT),
          has_choice ? sampler.pair(LIGHT_CHOICE) : Pair{0, 0}, args.smooth, mask);
      if (bsdf.refracts()) aim_from_behind(sample, vertex);
      queue_shadow<IS_FULL>(LOCAL, path, vertex, bsdf, sample, sky_reach, mask);
    }
    if (has_cache<IS_FULL>() && !any(mask &= bsdf.scatters())) return mask;
    BsdfSample next = bsdf.sample(sampler.pair(DIRECTION), choices.u);
    if (IS_FULL) note_scattering(path, vertex, bsdf, next, mask);
    Departure side = choose_item(next.direction.z < 0, vertex.back, vertex.front);
    path.ray = {side.origin, vertex.frame.to_world(next.direction), FAR, side.medium,
                next.ray_type};
    path.throughput = path.throughput * next.weight;
    path.pdf = next.pdf;
    path.flags = vertex.flags | (next.pdf < FAR ? (Int)PATH_BLURRED : path.flags & PATH_BLURRED);
    if (has_cache<IS_FULL>())
      path.flags = (path.flags & ~PATH_FROM_RECORD) | (is_soft ? PATH_FROM_RECORD : 0);
    if (args.ambient) end_in_ambient_light<IS_FULL>(path, sky_reach, mask);

    path.bounces += 1;
    path.travelled = 0;
    Float survival =
        path.bounces > SURE_BOUNCES ? min(square_root(largest(path.throughput)), 1) : (Float)1;
    if (has_cache<IS_FULL>())  // What is left of a spread path is mostly faint gloss.
      survival =
          min(survival, (path.flags & PATH_SPREAD) != 0 ? 2 * largest(path.throughput) : (Float)1);
    path.throughput = path.throughput / survival;
    return mask & (choices.v < survival) & (sum(path.throughput) > 0);
  }

  template <class Bsdf>
  DEVICE void note_scattering(const Path &path, const Vertex &vertex, const Bsdf &bsdf,
                              const BsdfSample &next, Mask mask) {
    History history = history_of<true>(path.flags, mask);
    history.diffuse_depth += one_if(next.ray_type == RAY_DIFFUSE);
    history.glossy_depth += one_if(next.ray_type == RAY_GLOSSY);
    history.transmission_depth += one_if((next.ray_type & RAY_TRANSMISSION) != 0);
    history.unlit_by = vertex.unlit_by;
    full->histories.put(slot_of(path.flags), history, mask);
    if (args.film.lights && any(mask &= path.bounces == 0))
      note_split(AMBIENT, path, bsdf, next.direction, RAY_ANY,
                 next.pdf < FAR ? (Int)0 : next.ray_type, mask);
  }

  template <bool IS_FULL>
  DEVICE void end_in_ambient_light(Path &path, Float sky_reach, Mask mask) {
    mask &= (path.ray.type & (RAY_DIFFUSE | RAY_VOLUME)) != 0;
    Ray ray = path.ray;
    ray.max_distance = sky_reach;
    Vector light = path.throughput * sky_seen<IS_FULL>(path, {}, mask);
    Int flags = path.flags | (path.bounces == 0 ? (Int)PATH_DIRECT : (Int)0);
    shadows[AMBIENT].push({ray, clamp_radiance(light, path.bounces > 0), path.pixel, flags},
                          mask & (sum(light) > 0));
    path.throughput = path.throughput * one_if(!mask);
  }
};
