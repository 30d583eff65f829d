// At a path's vertex: shadow rays toward the lights, and the next direction.
#pragma once
#include "render/paths.h"

// Where rays start from a vertex, and in which medium.
struct Departure {
  Vector origin;
  Int medium;
};

struct Vertex {
  Frame frame;
  Departure front, back;  // For directions above and below the frame's plane.
  Int flags;              // Those of the path that still hold for the rays which leave.

  DEVICE Ray ray(Vector direction, Float max_distance, Int type) const {
    Departure side = choose_item(dot(direction, frame.z) < 0, back, front);
    return {side.origin, direction, max_distance, side.medium, type};
  }
};

DEVICE Vertex surface_vertex(const Path &path, const Surface &surface) {
  const Ray &ray = path.ray;
  Int kept = surface.point.is_clear ? (Int)PATH_IN_SOLID : (Int)~0;
  // A smooth normal can face away from the viewer at an outline. Bend it just enough.
  Vector normal = surface.point.values.normal;
  Float shortfall = max(0.01f + dot(normal, ray.direction), 0);
  return {frame_around(normalized(normal - ray.direction * shortfall)),
          {surface.before + surface.lift * one_if(ray.medium < 0), ray.medium},
          {surface.beyond - surface.lift * one_if(surface.medium < 0), surface.medium},
          ray.medium < 0 ? (Int)0 : path.flags & kept};
}

struct ScatterStage : PathBatch {
  using PathBatch::PathBatch;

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

  template <class Bsdf>
  DEVICE void queue_shadow(Queue<Shadow> &queue, const Path &path, const Vertex &vertex,
                           const Bsdf &bsdf, LightSample sample, Float sky_reach, Mask mask) {
    BsdfValue found = bsdf.evaluate(vertex.frame.to_local(sample.direction), sample.visibility);
    Float weight = mis_weight(sample.pdf, found.pdf);
    if (args.ambient) {
      // Diffuse bounces do not go on and find lamps, so their share is made up here.
      Float bounced = (1 - weight) * safe_divide(found.pdf - found.diffuse_pdf, found.pdf);
      weight = sample.is_sky != 0 ? weight : 1 - bounced;
      sample.distance = sample.is_sky != 0 ? sky_reach : sample.distance;
    }
    Vector light =
        clamp_radiance(path.throughput * found.value * sample.value * weight, path.bounces > 0);
    Int type = RAY_SHADOW | (sample.visibility & RAY_TO_SHADOWLESS);
    queue.push(
        {vertex.ray(sample.direction, sample.distance, type), light, path.pixel, vertex.flags},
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
  template <bool HAS_PROGRAMS, class Bsdf>
  DEVICE Mask scatter_path(Path &path, const Vertex &vertex, const Bsdf &bsdf, Pair choices,
                           Float sky_reach, Mask mask) {
    bool takes_light = any(mask & !bsdf.is_singular());
    if (takes_light && (args.sky.image || args.sky.sun_count))
      queue_shadow(shadows[DISTANT], path, vertex, bsdf,
                   sample_distant_light(args.sky, sampler, mask), sky_reach, mask);
    if (takes_light && args.local.tree.first_leaf) {
      bool has_choice = args.local.tree.first_leaf > 1 || args.local.emitters;
      LightSample sample = sample_local_light<HAS_PROGRAMS>(
          args.local, args.shaders, vertex.front.origin, sampler.pair(LOCAL_POINT),
          has_choice ? sampler.pair(LIGHT_CHOICE) : Pair{0, 0}, args.smooth, mask);
      if (bsdf.refracts()) aim_from_behind(sample, vertex);
      queue_shadow(shadows[LOCAL], path, vertex, bsdf, sample, sky_reach, mask);
    }
    BsdfSample next = bsdf.sample(sampler.pair(DIRECTION), choices.u);
    Departure side = choose_item(next.direction.z < 0, vertex.back, vertex.front);
    path.ray = {side.origin, vertex.frame.to_world(next.direction), FAR, side.medium,
                next.ray_type};
    path.throughput = path.throughput * next.weight;
    path.pdf = next.pdf;
    path.flags = vertex.flags | (next.pdf < FAR ? (Int)PATH_BLURRED : path.flags & PATH_BLURRED);
    if (args.ambient) end_in_ambient_light(path, sky_reach, mask);

    path.bounces += 1;
    path.travelled = 0;
    Float survival =
        path.bounces > SURE_BOUNCES ? min(square_root(largest(path.throughput)), 1) : (Float)1;
    path.throughput = path.throughput / survival;
    return mask & (choices.v < survival) & (sum(path.throughput) > 0);
  }

  DEVICE void end_in_ambient_light(Path &path, Float sky_reach, Mask mask) {
    mask &= (path.ray.type & (RAY_DIFFUSE | RAY_VOLUME)) != 0;
    Ray ray = path.ray;
    ray.max_distance = sky_reach;
    Vector light = path.throughput * sky_along(args.sky, ray.direction, path.pdf, no_lanes(), mask);
    shadows[AMBIENT].push({ray, clamp_radiance(light, path.bounces > 0), path.pixel, path.flags},
                          mask & (sum(light) > 0));
    path.throughput = path.throughput * one_if(!mask);
  }
};
