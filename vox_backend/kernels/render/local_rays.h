// Rays that shading itself sends: for the Ambient Occlusion node, and beneath a surface.
#pragma once
#include "render/paths.h"

constexpr i32 NODE_OCCLUSION_RAYS = 8;

OUT_OF_LINE Hit trace_alone(const RenderPaths &args, const Ray &ray, Int pixel, Mask mask) {
  Queue<Query> queries;
  Queue<Hit> hits;
  Ray own = ray;
  own.type = mask ? ray.type : (Int)0;
  queries.store(0, {own});
  queries.count = LANES;
  trace_scene<true>(args, queries, hits, false);
  Hit hit = hits.load(0);
  if (args.view.requests) request_missing(args.view.requests, pixel, hit, mask);
  return hit;
}

DEVICE Float occluded_share(const RenderPaths &args, const Surface &surface, Float distance,
                            Sampler sampler, Int pixel, Mask mask) {
  Frame frame = frame_around(surface.point.values.normal);
  Float count = 0;
  sampler.sample *= NODE_OCCLUSION_RAYS;
#pragma unroll 1
  for (i32 i = 0; i < NODE_OCCLUSION_RAYS; i++, sampler.sample++) {
    Vector direction = frame.to_world(cosine_direction(sampler.pair(NODE_OCCLUSION)));
    Ray ray = {surface.before + surface.lift, direction, distance, -1, RAY_SHADOW};
    count += one_if(!is_miss(trace_alone(args, ray, pixel, mask)));
  }
  return count / NODE_OCCLUSION_RAYS;
}

// A distance along the surface, by the profile of Christensen and Burley 2015 for one channel's
// radius. `weight` corrects all three for that choice.
DEVICE Float subsurface_distance(Vector radii, Float choice, Float u, Vector &weight) {
  radii = {max(radii.x, 1e-8f), max(radii.y, 1e-8f), max(radii.z, 1e-8f)};
  Float radius = component(radii, floor_to_int(3 * choice));
  radius *= decide(u, 0.25f) ? (Float)1 : (Float)3;
  Float distance = radius * max(-logarithm(1 - u), 0);
  auto pdf = [&](Float own) {
    Float fall = exponential(-distance / (3 * own));
    return (fall + fall * fall * fall) / own;
  };
  weight = {pdf(radii.x), pdf(radii.y), pdf(radii.z)};
  weight = weight * safe_divide(3, sum(weight));
  return distance;
}

// Moves `surface` to where light that has entered there leaves again. Voxels are a hollow shell, so
// no walk can go through them. A ray goes round outside instead: up and away, straight down, and
// back to the start. That finds the next wall, the same one, and the far side of an edge.
// Returns the lanes that have gone round an edge.
DEVICE Mask move_to_exit(const RenderPaths &args, Surface &surface, Float distance, Float turns,
                         Int pixel, Mask mask) {
  const Vector start = surface.before + surface.lift, up = surface.point.values.normal;
  Float x, y;
  circle_point(turns, x, y);
  Vector aside = start + frame_around(up).to_world({x * distance, y * distance, 0});
  Float voxel = surface.is_on_real_mesh ? (Float)0 : 1 / length(surface.to_grid.x);
  Vector corners[4] = {start, aside + up * (distance / 2), aside - up * (distance + 3 * voxel),
                       surface.position};
  Int label = object_at(args.shaders, surface.point, mask)[&Object::first_label];
  mask &= (distance > voxel / 2) & !surface.is_mesh;
  Mask is_round_edge = no_lanes();
#pragma unroll 1
  for (i32 leg = 0; leg < 3 && any(mask); leg++) {
    Vector way = corners[leg + 1] - corners[leg];
    Ray ray = {corners[leg], normalized(way), length(way), -1, RAY_ANY};
    Hit hit = trace_alone(args, ray, pixel, mask);
    Mask found = mask & !is_miss(hit);
    mask &= !found;
    if (!any(found &= (hit.face & FACE_AXIS) != NO_FACE)) continue;
    Surface exit = surface_at<true>(args.geometry, args.shaders, ray, hit, args.smooth, found);
    found &= object_at(args.shaders, exit.point, found)[&Object::first_label] == label;
    surface = choose_item(found, exit, surface);
    if (leg == 2) is_round_edge = found;
  }
  return is_round_edge;
}
