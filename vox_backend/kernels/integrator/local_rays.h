// Rays that shading itself sends: above a staircase, for the Ambient Occlusion node, and beneath a
// surface.
#pragma once
#include "integrator/intersect.h"

constexpr i32 NODE_OCCLUSION_RAYS = 8;

// In a crease or at an outline, the point above the staircase can lie in other voxels or behind
// them, where it would be black. The face is then lit as that of a cube.
template <i32 F>
DEVICE void check_lift(const RenderPaths &args, SurfaceInteraction &surface, Int pixel, Mask mask) {
  Float height = length(surface.lift);
  if (!any(mask &= (height > 0) & !surface.point.is_clear)) return;
  Ray ray = {surface.before, surface.lift / height, height, -1, RAY_SHADOW, surface.time};
  mask &= !is_miss(trace_alone<F>(args, ray, pixel, mask));
  Vector &normal = surface.point.values.normal;
  normal = choose(mask, normalized(surface.to_grid.transposed_times(surface.face)), normal);
  surface.lift = choose(mask, Vector{}, surface.lift);
}

template <i32 F>
DEVICE Float occluded_share(const RenderPaths &args, const SurfaceInteraction &surface,
                            Float distance, Sampler sampler, Int pixel, Mask mask) {
  Frame frame = frame_around(surface.point.values.normal);
  Float count = 0;
  sampler.sample *= NODE_OCCLUSION_RAYS;
#pragma unroll 1
  for (i32 i = 0; i < NODE_OCCLUSION_RAYS; i++, sampler.sample++) {
    Vector direction = frame.to_world(cosine_direction(sampler.pair(NODE_OCCLUSION)));
    Ray ray = {surface.before + surface.lift, direction, distance, -1, RAY_SHADOW, surface.time};
    count += one_if(!is_miss(trace_alone<F>(args, ray, pixel, mask)));
  }
  return count / NODE_OCCLUSION_RAYS;
}

// Samples a distance along the surface, by the profile of Christensen and Burley 2015 for one
// channel's radius. `weight` corrects all three for that choice.
DEVICE Float subsurface_distance(Vector radii, Float choice, Float u, Vector &weight) {
  radii = {max(radii.x, 1e-8f), max(radii.y, 1e-8f), max(radii.z, 1e-8f)};
  Float radius = component(radii, floor_to_int(3 * choice));
  radius *= decide(u, 0.25f) ? (Float)1 : (Float)3;
  Float distance = radius * max(-logarithm(1 - u), 0);
  auto pdf = [&](Float of_channel) {
    Float fall = exponential(-distance / (3 * of_channel));
    return (fall + fall * fall * fall) / of_channel;
  };
  weight = {pdf(radii.x), pdf(radii.y), pdf(radii.z)};
  weight = weight * safe_divide(3, sum(weight));
  return distance;
}

// Moves `surface` to where light that has entered there leaves again. Voxels are a hollow shell, so
// no walk can go through them. A ray goes round outside instead: up and away, straight down, and
// back to the start. That finds the next wall, the same one, and the far side of an edge.
// Returns the lanes that have gone round an edge.
template <i32 F>
DEVICE Mask move_to_exit(const RenderPaths &args, SurfaceInteraction &surface, Float distance,
                         Float turns, Int pixel, Mask mask) {
  const Vector start = surface.before + surface.lift, up = surface.point.values.normal;
  Float x, y;
  circle_point(turns, x, y);
  Vector aside = start + frame_around(up).to_world({x * distance, y * distance, 0});
  Float voxel = surface.is_on_mesh ? (Float)0 : 1 / length(surface.to_grid.x);
  Vector corners[4] = {start, aside + up * (distance / 2), aside - up * (distance + 3 * voxel),
                       surface.position};
  Int label = object_at(args.shaders, surface.point, mask)[&Object::first_label];
  mask &= (distance > voxel / 2) & !surface.is_proxy;
  i32 type = args.shaders.meshes.has_proxies ? RAY_ANY & ~RAY_CAMERA : RAY_ANY;
  Mask is_round_edge = no_lanes();
#pragma unroll 1
  for (i32 leg = 0; leg < 3 && any(mask); leg++) {
    Vector way = corners[leg + 1] - corners[leg];
    Ray ray = {corners[leg], normalized(way), length(way), -1, type, surface.time};
    Hit hit = trace_alone<F>(args, ray, pixel, mask);
    Mask is_hit = mask & !is_miss(hit);
    mask &= !is_hit;
    if (!any(is_hit &= (hit.face & FACE_AXIS) != NO_FACE)) continue;
    SurfaceInteraction exit =
        surface_at<F>(args.geometry, args.shaders, ray, hit, args.smooth, is_hit);
    is_hit &= object_at(args.shaders, exit.point, is_hit)[&Object::first_label] == label;
    surface = choose_item(is_hit, exit, surface);
    if (leg == 2) is_round_edge = is_hit;
  }
  return is_round_edge;
}

// By chance, takes a path beneath the surface. Where it comes out, the surface is matte.
template <i32 F>
DEVICE void go_beneath(const Batch<F> &batch, Path &path, SurfaceInteraction &surface,
                       Shading &shading, Mask mask) {
  Vector color = shading.rare.subsurface_color, radii = shading.rare.subsurface_radius, weight;
  if (!any(mask &= (sum(color) > 0) & !surface.exits)) return;
  Float rest = sum(shading.rare.lobes.color()) + shading.total([](const Principled &bsdf) {
    Float beneath = (1 - bsdf.metallic) * (1 - bsdf.transmission) * bsdf.subsurface;
    return bsdf.weight * (sum(bsdf.color) * (1 - beneath) + min(bsdf.specular * 10, 1));
  });
  Pair choices = batch.sampler.pair(SUBSURFACE_CHOICE),
       random = batch.sampler.pair(SUBSURFACE_POINT);
  Float chance = mask ? sum(color) / (sum(color) + rest) : (Float)0;
  mask &= choices.u < chance;
  Float distance = subsurface_distance(radii, choices.v, random.u, weight);
  path.throughput =
      path.throughput * choose(mask, all_three(1 / chance), all_three(1 / (1 - chance)));
  Vector entry = surface.position;
  Mask is_thin = move_to_exit<F>(batch.args, surface, distance, random.v, path.pixel, mask);
  // Light that has left a thin part early has scattered less, and so taken less of its colour.
  Float way = length(surface.position - entry);
  auto paler = [&](Float albedo, Float radius) {
    return is_thin ? power(albedo, max(1 - exponential(-way / (2 * radius)), 0.3f)) : albedo;
  };
  color = {paler(color.x, radii.x), paler(color.y, radii.y), paler(color.z, radii.z)};
  path.ray.direction = choose(mask, -surface.point.values.normal, path.ray.direction);
  for (i32 i = 0; i < shading.bsdf_count; i++)
    shading.bsdfs[i] =
        choose_item(mask, Principled{(float)(i == 0), color * weight}, shading.bsdfs[i]);
  shading.rare.lobes = choose_item(mask, Lobes{}, shading.rare.lobes);
}
