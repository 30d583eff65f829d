// The volume stages: sample where each path collides on the way to its hit, and scatter it there.
#pragma once
#include "integrator/scatter.h"

// Samples free paths in the fog. A collision becomes the hit, though a volume may come before it.
template <i32 F>
DEVICE void cross_fog(Batch<F> &batch) {
  const RenderPaths &args = batch.args;
  Vector extinction = broadcast(args.fog.extinction);
  FOR_GROUPS (at, valid, batch.paths.count) {
    Path path = batch.paths.load(at);
    Hit hit = batch.hits.load(at);
    batch.sampler.pixel_seed = path.seed;
    Pair random = batch.sampler.pair(FOG_PATH);
    Float chosen = component(extinction, floor_to_int(3 * random.v));
    Float free = chosen > 0 ? max(-logarithm(1 - random.u), 0) / chosen : (Float)FAR;
    Mask collides = free < hit.distance;
    hit = choose_item(collides, Hit{HIT_FOG, free}, hit);
    Vector light = broadcast(args.fog.emission) * min(hit.distance, 1e6f) * path.throughput;
    add_light(batch, path, clamp_radiance(args, light, path.bounces > 1), 0,
              valid & (sum(light) > 0));
    add(batch, args.film.emission, path.pixel, light, 0,
        valid & (sum(light) > 0) & (path.bounces == 0));
    Vector tint = tint_after(extinction * min(hit.distance, 1e12f)) *
                  choose(collides, extinction, all_three(1));
    path.throughput = path.throughput * tint * safe_divide(3, sum(tint));
    batch.paths.store(at, path);
    batch.hits.store(at, hit);
  }
}

template <i32 F>
DEVICE void collide_with_fog(Batch<F> &batch) {
  FOR_GROUPS (at, valid, batch.paths.count) {
    Path path = batch.paths.load(at);
    Hit hit = batch.hits.load(at);
    path.ray.origin = path.ray.origin + path.ray.direction * hit.distance;
    batch.collisions.push({path, broadcast(batch.args.fog.albedo), batch.args.fog.anisotropy},
                          valid & (hit.kind == HIT_FOG));
  }
}

// Cuts short the paths that collide in a volume, and adds the light that is emitted up to there.
template <i32 F>
DEVICE void cross_volumes(Batch<F> &batch) {
  const RenderPaths &args = batch.args;
  const Volumes &volumes = args.volumes;
  Queue<Path> &paths = batch.paths;
  Queue<Passage> passages;
  FOR_GROUPS (at, valid, paths.count) {
    batch.sampler.pixel_seed = paths.load(at).seed;
    passages.store(at, passage_of(batch.hits.load(at).distance, batch.sampler.pair(FREE_PATH)));
  }
  bool needs_depth = !volumes.has_emission && (volumes.has_absorption || volumes.has_tints);
  // One call serves both goals, as CUDA would inline each.
#pragma unroll 1
  for (i32 pass = !volumes.has_collisions; pass <= (i32)needs_depth; pass++)
    march<VolumeWalk>(volumes, paths, passages, pass ? EMISSION : COLLISION);
  if (volumes.has_emission) march<EmissionWalk>(volumes, paths, passages, EMISSION);

  FOR_GROUPS (at, valid, paths.count) {
    Path path = paths.load(at);
    Passage passage = passages.load(at);
    Mask collides = valid & (passage.volume >= 0), emits = valid & (sum(passage.emission) > 0);
    add_light(batch, path,
              clamp_radiance(args, passage.emission * path.throughput, path.bounces > 1), 0, emits);
    add(batch, args.film.emission, path.pixel, passage.emission * path.throughput, 0,
        emits & (path.bounces == 0));
    Rows<Volume> volume(volumes.records, passage.volume, collides);
    if (volumes.has_tints) {
      Vector tint =
          tint_after(passage.depth) * choose(collides, volume[&Volume::extinction], all_three(1));
      path.throughput = path.throughput * tint * safe_divide(3, sum(tint));
    }
    if (Mask is_dimmed = valid & (sum(passage.absorbed) > 0); any(is_dimmed))
      path.throughput =
          choose(is_dimmed, path.throughput * falloff_after(passage.absorbed), path.throughput);
    paths.store(at, path);
    if (!any(collides)) continue;
    Hit hit = batch.hits.load(at);
    batch.hits.store(at, choose_item(collides, Hit{HIT_VOLUME, passage.distance}, hit));
    path.ray.origin = path.ray.origin + path.ray.direction * passage.distance;
    batch.collisions.push({path, albedo_at(volumes, volume, passage, path.ray.origin, collides),
                           volume[&Volume::anisotropy]},
                          collides);
  }
}

template <i32 F>
STAGE void sample_free_paths(Batch<F> &batch) {
  if (batch.has_fog()) cross_fog(batch);
  if (batch.has_volumes()) cross_volumes(batch);
  if (batch.has_fog()) collide_with_fog(batch);
}

template <i32 F>
STAGE void shade_volume(Batch<F> &batch) {
  const RenderPaths &args = batch.args;
  FOR_GROUPS (at, valid, batch.collisions.count) {
    auto [path, albedo, anisotropy] = batch.collisions.load(at);
    Mask is_seen = valid & (path.bounces == 0);
    add(batch, args.film.combined, path.pixel, albedo * (float)args.unlit, 1, is_seen);
    add(batch, args.film.albedo, path.pixel, albedo, 0, is_seen);
    path.throughput = path.throughput * albedo;
    Mask scatters = valid & may_scatter(args, path) & (sum(path.throughput) > 0);
    if (!any(scatters)) continue;
    batch.sampler.pixel_seed = path.seed;
    Departure inside = {path.ray.origin, path.ray.medium};
    Int unlit_by = F & WITH_COMPOSITING && args.only_catchers ? CATCHER_BIT : 0;
    Vertex vertex = {
        frame_around(path.ray.direction), inside, inside, path.flags, unlit_by, path.ray.time};
    scatters = scatter_path(batch, path, vertex, SingleClosure<Phase, RAY_VOLUME>{{anisotropy}},
                            batch.sampler.pair(LOBE), FAR, scatters);
    if (args.volume_bounces < MOST_VOLUME_BOUNCES) path.flags += PATH_VOLUME_STEP;
    batch.paths.push(path, scatters);
  }
  batch.collisions.count = 0;
}
