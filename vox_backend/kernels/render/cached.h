// Paths and the light cache: those that start at its records, and those that end in it.
#pragma once
#include "render/local_rays.h"
#include "render/media.h"

constexpr float SHARP_PDF = 3000;  // A ray that is more certain shows things as a mirror does.
// A patch's light has taken all bounces but one. Later in a path, it adds some that were not asked
// for, which matters little once there are so many.
constexpr i32 AMPLE_BOUNCES = 4;

struct CacheStage : MediaStage {
  using MediaStage::MediaStage;

  // Any wall across a patch hides one of its corners from the spot.
  DEVICE void probe_coarse_record(const Rows<RecordStart> &start, Int item, Mask mask) {
    Vector from = start[&RecordStart::lifted];
#pragma unroll 1
    for (i32 i = 0; i < 4 && any(mask); i++) {
      Vector way = start[&RecordStart::corner] + start[&RecordStart::side_a] * (float)(i & 1) +
                   start[&RecordStart::side_b] * (float)(i >> 1) - from;
      Ray ray = {from, normalized(way), length(way), -1, RAY_DIFFUSE};
      Mask is_hidden = mask & !is_miss(trace_alone(args, ray, item, mask));
      add(args.film.combined, item, {}, 1, is_hidden);
      mask &= !is_hidden;
    }
  }

  // Each path begins as if it had come to a white, matte surface.
  DEVICE void start_at_records(i32 count) {
    FOR_GROUPS (at, valid, count) {
      Int slot = lane_index() + at;
      Int item =
          args.view.pixels ? gather(args.view.pixels + first_item, slot, valid) : slot + first_item;
      Rows<RecordStart> start(args.cache.starts, item, valid);
      Int form = start[&RecordStart::form];
      follow_record_sequence(item, valid);
      Mask is_flat = (form & FORM_FLAT) != 0, is_coarse = valid & ((form & FORM_COARSE) != 0);
      Vector origin = any(valid & !is_flat) ? start[&RecordStart::spot] : Vector{};
      if (any(valid & is_flat)) {
        Pair random = sampler.pair(PIXEL);
        origin = choose(is_flat,
                        start[&RecordStart::corner] + start[&RecordStart::side_a] * random.u +
                            start[&RecordStart::side_b] * random.v,
                        origin);
      }
      if (!sampler.sample)
        probe_coarse_record(start, item, is_coarse & (form >> FORM_LEVEL_SHIFT > -LOWEST_LEVEL));
      Int flags = slot << PATH_SLOT_SHIFT | (is_coarse ? (Int)PATH_OF_COARSE_RECORD : (Int)0) |
                  (sampler.sample ? PATH_NOTED | PATH_NOTED_TWICE : 0);
      Path path = {{origin, start[&RecordStart::normal], FAR, -1, RAY_DIFFUSE},
                   all_three(1),
                   item,
                   hash(sampler.pixel_seed + sampler.skipped + 1),
                   is_coarse ? (Int)1 : (Int)0,
                   FAR,
                   0,
                   flags};
      full->histories.store(at, {});
      collisions.push({path, all_three(1), 0}, valid);
    }
  }

  // Adds the soft light, and sets the closures that it serves aside. Returns the lanes that go on.
  template <class Bsdf>
  DEVICE Mask take_cached_light(Path &path, Vertex &vertex, const Surface &surface, Bsdf &bsdf,
                                Float ray_length, Mask mask) {
    const IrradianceCache &cache = args.cache;
    Mask is_coarse = (path.pdf < SHARP_PDF) | ((path.flags & PATH_SPREAD) != 0);
    vertex.flags |= is_coarse ? (Int)PATH_SPREAD : (Int)0;
    Mask asks = mask & (path.ray.medium == -1) & ((path.flags & PATH_OF_COARSE_RECORD) == 0) &
                (sum(bsdf.cached_albedo()) > 0) & !surface.is_draft;
    if (args.max_bounces < AMPLE_BOUNCES) asks &= path.bounces == (is_coarse ? (Int)1 : (Int)0);
    if (!any(asks)) return mask;
    Mask notes = cache.notes ? (Mask)(asks & ((path.flags & PATH_NOTED_TWICE) == 0)) : no_lanes();
    Mask is_first = (path.flags & PATH_NOTED) == 0;
    CachedIrradiance soft = look_up_irradiance(cache, args.geometry.accel.instances, surface,
                                               ray_length, is_coarse, notes, asks);
    notes &= soft.slot >= 0;
    Mask must_wait = notes & is_first & !is_coarse & !soft.is_known;
    scatter(cache.notes, 2 * path.pixel + (is_first ? (Int)0 : (Int)1),
            must_wait ? -1 - soft.slot : 1 + soft.slot, notes);
    vertex.flags |= !notes ? (Int)0 : is_first ? (Int)PATH_NOTED : (Int)PATH_NOTED_TWICE;
    Vector light = path.throughput * bsdf.cached_albedo() * soft.light;
    add_light<true>(path, clamp_radiance(light, path.bounces > 0), 0, soft.is_known);
    bsdf.leave_to_cache(cache.use == ONLY_NOTE ? asks : soft.is_known);
    return cache.use == SKIP_MISSING ? (Mask)(mask & !must_wait) : mask;
  }
};
