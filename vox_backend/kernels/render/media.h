// Paths and shadow rays in volumes and in fog.
#pragma once
#include "render/scatter.h"

struct MediaStage : ScatterStage {
  using ScatterStage::ScatterStage;

  DEVICE bool has_volumes() const { return args.volumes.tree.first_leaf; }

  // A path that collides with the fog gets that as its hit. A volume may still come before it.
  DEVICE void cross_fog() {
    Vector extinction = broadcast(args.fog.extinction);
    FOR_GROUPS (at, valid, paths.count) {
      Path path = paths.load(at);
      Hit hit = hits.load(at);
      sampler.pixel_seed = path.seed;
      Pair random = sampler.pair(FOG_PATH);
      Float chosen = component(extinction, floor_to_int(3 * random.v));
      Float free = chosen > 0 ? max(-logarithm(1 - random.u), 0) / chosen : (Float)FAR;
      Mask collides = free < hit.distance;
      hit = choose_item(collides, Hit{HIT_FOG, free}, hit);
      Vector glow = broadcast(args.fog.emission) * min(hit.distance, 1e6f) * path.throughput;
      add_light<true>(path, clamp_radiance(glow, path.bounces > 1), 0, valid & (sum(glow) > 0));
      Vector tint = tint_after(extinction * min(hit.distance, 1e12f)) *
                    choose(collides, extinction, all_three(1));
      path.throughput = path.throughput * tint * safe_divide(3, sum(tint));
      paths.store(at, path);
      hits.store(at, hit);
    }
  }

  DEVICE void collide_with_fog() {
    FOR_GROUPS (at, valid, paths.count) {
      Path path = paths.load(at);
      Hit hit = hits.load(at);
      path.ray.origin = path.ray.origin + path.ray.direction * hit.distance;
      collisions.push({path, broadcast(args.fog.albedo), args.fog.anisotropy},
                      valid & (hit.kind == HIT_FOG));
    }
  }

  DEVICE void dim_by_fog(Queue<Shadow> &queue) {
    i32 count = queue.count;
    queue.count = 0;
    FOR_GROUPS (at, valid, count) {
      Shadow shadow = queue.load(at);
      Float distance = min(shadow.ray.max_distance, 1e12f);
      shadow.light = shadow.light * transmittance(broadcast(args.fog.extinction) * distance);
      queue.push(shadow, valid & (sum(shadow.light) > 0));
    }
  }

  // Cuts short the paths that collide on the way to their hit, and adds the glow up to there.
  template <bool IS_FULL>
  DEVICE void cross_volumes() {
    const Volumes &volumes = args.volumes;
    Queue<Passage> passages;
    FOR_GROUPS (at, valid, paths.count) {
      sampler.pixel_seed = paths.load(at).seed;
      passages.store(at, passage_of(hits.load(at).distance, sampler.pair(FREE_PATH)));
    }
    if (volumes.has_collisions) march<VolumeWalk>(volumes, paths, passages, COLLISION);
    if (volumes.has_emission || volumes.has_tints)
      march<EmissionWalk>(volumes, paths, passages, EMISSION);

    FOR_GROUPS (at, valid, paths.count) {
      Path path = paths.load(at);
      Passage passage = passages.load(at);
      Mask collides = valid & (passage.volume >= 0), glows = valid & (sum(passage.glow) > 0);
      add_light<IS_FULL>(path, clamp_radiance(passage.glow * path.throughput, path.bounces > 1), 0,
                         glows);
      add(args.film.emission, path.pixel, passage.glow, 0, glows & (path.bounces == 0));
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
      Hit hit = hits.load(at);
      hits.store(at, choose_item(collides, Hit{HIT_VOLUME, passage.distance}, hit));
      path.ray.origin = path.ray.origin + path.ray.direction * passage.distance;
      collisions.push({path, albedo_at(volumes, volume, passage, path.ray.origin, collides),
                       volume[&Volume::anisotropy]},
                      collides);
    }
  }

  template <bool IS_FULL>
  DEVICE void scatter_in_volumes() {
    FOR_GROUPS (at, valid, collisions.count) {
      Collision collision = collisions.load(at);
      Path &path = collision.path;
      bool is_matte = is_at_records<IS_FULL>();
      Mask is_seen = is_matte ? no_lanes() : (Mask)(valid & (path.bounces == 0));
      add(args.film.combined, path.pixel, collision.albedo * (float)args.unlit, 1, is_seen);
      add(args.film.albedo, path.pixel, collision.albedo, 0, is_seen);
      path.throughput = path.throughput * collision.albedo;
      Mask scatters = valid & may_scatter(path) & (sum(path.throughput) > 0);
      if (!any(scatters)) continue;
      sampler.pixel_seed = path.seed;
      if (is_matte) follow_record_sequence(path.pixel, scatters);
      Departure inside = {path.ray.origin, path.ray.medium};
      Int unlit_by = IS_FULL && args.only_catchers ? CATCHER_BIT : 0;
      scatters = scatter_path<IS_FULL>(
          path, {frame_around(path.ray.direction), inside, inside, path.flags, unlit_by},
          PointBsdf{{collision.anisotropy}, is_matte}, sampler.pair(LOBE), FAR, scatters);
      if (args.volume_bounces < MOST_VOLUME_BOUNCES && !is_matte) path.flags += PATH_VOLUME_STEP;
      paths.push(path, scatters);
    }
    sampler.skipped = 0;
    collisions.count = 0;
  }

  DEVICE void dim_by_volumes(Queue<Shadow> &queue) {
    Queue<Passage> passages;
    FOR_GROUPS (at, valid, queue.count)
      passages.store(at, passage_of(queue.load(at).ray.max_distance));
    march<VolumeWalk>(args.volumes, queue, passages, SHADOW);
    i32 count = queue.count;
    queue.count = 0;
    FOR_GROUPS (at, valid, count) {
      Shadow shadow = queue.load(at);
      shadow.light = shadow.light * transmittance(passages.load(at).depth);
      queue.push(shadow, valid & (sum(shadow.light) > 0));
    }
  }
};
