// At a path's vertex: shadow rays toward the lights, and the next direction.
#pragma once
#include "render/bsdf.h"
#include "render/paths.h"

struct ScatterStage : PathBatch {
  using PathBatch::PathBatch;

  // A surface at distance d hides the sky by exp(-d / occlusion_distance), which is the chance that
  // this length reaches it (Laine and Karras 2010). So a ray need only say whether it hit.
  DEVICE Float occlusion_reach(Float u) const {
    return args.occlusion_distance > 0 ? -args.occlusion_distance * logarithm(1 - u) : (Float)FAR;
  }

  DEVICE static Vector point_to_leave(const Path &path, const Surface &surface) {
    return choose(path.ray.medium < 0, surface.before + surface.lift, surface.before);
  }

  DEVICE void queue_occlusion_pass(const Path &path, const Surface &surface, const Frame &frame,
                                   Mask mask) {
    Vector direction = frame.to_world(cosine_direction(sampler.pair(OCCLUSION_DIRECTION)));
    Float reach = occlusion_reach(sampler.pair(OCCLUSION_REACH).u);
    shadows[FOR_PASS].push({{point_to_leave(path, surface), direction, reach, path.ray.medium},
                            all_three(1),
                            path.pixel},
                           mask);
  }

  template <class Bsdf>
  DEVICE void queue_shadow(Queue<Shadow> &queue, const Path &path, Vector origin, const Bsdf &bsdf,
                           const Frame &frame, LightSample sample, Float sky_reach, Mask mask) {
    Scattering scattering = bsdf.evaluate(frame.to_local(sample.direction));
    Float weight = mis_weight(sample.pdf, scattering.pdf);
    if (args.ambient) {
      // Only glossy bounces go on and find lamps, so the rest of that share is made up here.
      Float found = (1 - weight) * safe_divide(scattering.gloss_pdf, scattering.pdf);
      weight = sample.is_sky != 0 ? weight : 1 - found;
      sample.distance = sample.is_sky != 0 ? sky_reach : sample.distance;
    }
    Vector light =
        clamp_radiance(path.throughput * scattering.value * sample.value * weight, path.bounces > 0);
    queue.push({{origin, sample.direction, sample.distance, path.ray.medium}, light, path.pixel},
               mask & (sum(light) > 0));
  }

  DEVICE void scatter_opaque(Path &path, const Surface &surface, const Rows<Material> &material,
                             const Frame &frame, Float metallic, Pair random, Float lobe,
                             Mask mask) {
    OpaqueBsdf bsdf(args.albedos, frame.to_local(-path.ray.direction), surface.color,
                    material[&Material::roughness], metallic, material[&Material::specular],
                    material[&Material::edge_whiten], mask);
    Float sky_reach = args.ambient ? occlusion_reach(sampler.pair(OCCLUSION_REACH).v) : (Float)FAR;
    scatter_path(path, point_to_leave(path, surface), bsdf, frame, random, lobe, sky_reach, mask);
  }

  // Samples the lights, and the next direction.
  template <class Bsdf>
  DEVICE void scatter_path(Path &path, Vector origin, const Bsdf &bsdf, const Frame &frame,
                           Pair random, Float lobe, Float sky_reach, Mask mask) {
    if (args.sky.image || args.sky.sun_count)
      queue_shadow(shadows[DISTANT], path, origin, bsdf, frame,
                   sample_distant_light(args.sky, sampler, mask), sky_reach, mask);
    if (args.local.tree.first_leaf) {
      Pair choice = args.local.tree.first_leaf > 1 || args.local.emitters
                        ? sampler.pair(LIGHT_CHOICE)
                        : Pair{0, 0};
      LightSample sample =
          sample_local_light(args.local, origin, sampler.pair(LOCAL_POINT), choice, mask);
      queue_shadow(shadows[LOCAL], path, origin, bsdf, frame, sample, sky_reach, mask);
    }
    Vector direction = bsdf.sample(random, lobe);
    Scattering scattering = bsdf.evaluate(direction);
    path.ray.origin = origin, path.ray.direction = frame.to_world(direction);
    path.throughput = path.throughput * scattering.value * safe_divide(1, scattering.pdf);
    path.pdf = scattering.pdf;
    if (!args.ambient) return;

    Mask is_diffuse = mask & !(lobe < bsdf.gloss_chance);
    Vector light = path.throughput *
                   sky_along(args.sky, path.ray.direction, path.pdf, no_lanes(), is_diffuse);
    shadows[AMBIENT].push({{origin, path.ray.direction, sky_reach, path.ray.medium},
                           clamp_radiance(light, path.bounces > 0),
                           path.pixel},
                          is_diffuse & (sum(light) > 0));
    path.throughput = path.throughput * one_if(!is_diffuse);
  }

  DEVICE void scatter_glass(Path &path, const Surface &surface, const Rows<Material> &material,
                            const Frame &frame, Pair random, Float lobe) {
    Float ior = material[&Material::ior];
    Mask refracts, is_principled = material[&Material::edge_whiten] > 0.5f;
    Vector direction =
        sample_glass(frame.to_local(-path.ray.direction), material[&Material::roughness],
                     surface.exits ? 1 / ior : ior, random, lobe, refracts);
    // Principled glass has its colour after two faces, and clear reflections; the Glass BSDF tints
    // all.
    Vector half_tint = {square_root(surface.color.x), square_root(surface.color.y),
                        square_root(surface.color.z)};
    path.throughput =
        path.throughput *
        choose(is_principled, choose(refracts, half_tint, all_three(1)), surface.color);
    Int medium = refracts ? surface.medium : path.ray.medium;
    Vector lift = surface.lift * (one_if(medium < 0) * sign_if(!refracts));
    path.ray = {choose(refracts, surface.beyond, surface.before) + lift, frame.to_world(direction),
                FAR, medium};
    path.pdf = FAR, path.is_passing = 0;
  }

  // Counts a bounce. Returns the lanes that survive it.
  DEVICE static Mask bounce(Path &path, Float roulette) {
    path.bounces += 1, path.travelled = 0, path.ray.max_distance = FAR;
    Float survival =
        path.bounces > SURE_BOUNCES ? min(square_root(largest(path.throughput)), 1) : (Float)1;
    path.throughput = path.throughput / survival;
    return (roulette < survival) & (sum(path.throughput) > 0);
  }
};
