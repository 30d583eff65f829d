// Paths and the irradiance cache: those that start at its records, and those that end in it.
#pragma once
#include "integrator/scatter.h"

constexpr float SHARP_PDF = 3000;  // A ray with a higher pdf shows things as a mirror does.
// A coarse record's light has taken all bounces but one. Later in a path, it adds some that were
// not asked for, which matters little once there are so many.
constexpr i32 AMPLE_BOUNCES = 4;

// A white Lambertian surface, which reflects its irradiance over pi.
struct RecordBsdf : SingleClosure<Diffuse, RAY_DIFFUSE> {
  static constexpr bool IS_RECORD = true;
};

// Whether a wall stands on a coarse record. Any such wall hides one of its corners from its spot.
template <i32 F>
DEVICE Mask is_split_by_wall(const RenderPaths &args, const Rows<RecordStart> &start, Int item,
                             Mask mask) {
  Vector from = start[&RecordStart::lifted];
  Mask is_split = no_lanes();
#pragma unroll 1
  for (i32 i = 0; i < 4 && any(mask &= !is_split); i++) {
    Vector way = start[&RecordStart::corner] + start[&RecordStart::side_a] * (float)(i & 1) +
                 start[&RecordStart::side_b] * (float)(i >> 1) - from;
    Ray ray = {from, normalized(way), length(way), -1, RAY_DIFFUSE};
    is_split |= mask & !is_miss(trace_alone<F>(args, ray, item, mask));
  }
  return is_split;
}

// The first stage of gathering irradiance: each path scatters once at a point on its record.
template <i32 F>
STAGE void start_at_records(Batch<F> &batch, i32 count) {
  const RenderPaths &args = batch.args;
  Sampler &sampler = batch.sampler;
  FOR_GROUPS (at, valid, count) {
    Int slot = lane_index() + at, item = slot + batch.first_item;
    if (args.view.pixels) item = gather(args.view.pixels, item, valid);
    Rows<RecordStart> start(args.cache.starts, item, valid);
    sampler.pixel_seed = (Uint)start[&RecordStart::seed];
    sampler.skipped = (Uint)start[&RecordStart::skipped];
    Int form = start[&RecordStart::form];
    Mask is_flat = (form & FORM_FLAT) != 0, is_coarse = valid & ((form & FORM_COARSE) != 0);
    Vector origin = any(valid & !is_flat) ? start[&RecordStart::spot] : Vector{};
    if (any(valid & is_flat)) {
      Pair random = sampler.pair(PIXEL);
      origin = choose(is_flat,
                      start[&RecordStart::corner] + start[&RecordStart::side_a] * random.u +
                          start[&RecordStart::side_b] * random.v,
                      origin);
    }
    if (Mask is_wide = is_coarse & (form >> FORM_LEVEL_SHIFT > -LOWEST_LEVEL); !sampler.sample)
      add(batch, args.film.combined, item, {}, 1, is_split_by_wall<F>(args, start, item, is_wide));
    Int flags = slot << PATH_SLOT_SHIFT | (is_coarse ? (Int)PATH_OF_COARSE_RECORD : (Int)0) |
                (sampler.sample ? PATH_NOTED | PATH_NOTED_TWICE : 0);
    Uint seed = hash(sampler.pixel_seed + sampler.skipped + 1);
    Path path = {{}, all_three(1), item, seed, is_coarse ? (Int)1 : (Int)0, FAR, 0, flags};
    if (F & WITH_HISTORY) batch.extra->histories.store(at, {});
    if (!any(valid &= may_scatter(args, path))) continue;
    Vertex vertex = {
        frame_around(start[&RecordStart::normal]), {origin, -1}, {origin, -1}, flags, 0};
    valid = scatter_path(batch, path, vertex, RecordBsdf{}, sampler.pair(LOBE), FAR, valid);
    batch.paths.push(path, valid);
  }
  sampler.skipped = 0;
}

// Adds the cached irradiance at a surface, and leaves the closures that it serves out of the path.
// Returns the lanes that go on.
template <i32 F, class Bsdf>
DEVICE Mask take_cached_light(Batch<F> &batch, const Path &path, Vertex &vertex,
                              const SurfaceInteraction &surface, Bsdf &bsdf, Float ray_length,
                              Mask mask) {
  const RenderPaths &args = batch.args;
  const IrradianceCache &cache = args.cache;
  Mask is_coarse = (path.pdf < SHARP_PDF) | ((path.flags & PATH_SPREAD) != 0);
  vertex.flags |= is_coarse ? (Int)PATH_SPREAD : (Int)0;
  Mask asks = mask & (path.ray.medium == -1) & ((path.flags & PATH_OF_COARSE_RECORD) == 0) &
              (sum(bsdf.cached_albedo()) > 0) & !surface.is_draft;
  if (args.max_bounces < AMPLE_BOUNCES) asks &= path.bounces == (is_coarse ? (Int)1 : (Int)0);
  if (!any(asks)) return mask;
  Mask notes = cache.notes ? (Mask)(asks & ((path.flags & PATH_NOTED_TWICE) == 0)) : no_lanes();
  Mask is_first = (path.flags & PATH_NOTED) == 0;
  CachedIrradiance cached = look_up_irradiance(cache, args.geometry.accel.instances, surface,
                                               ray_length, is_coarse, notes, asks);
  notes &= cached.slot >= 0;
  Mask must_wait = notes & is_first & !is_coarse & !cached.is_known;
  scatter(cache.notes, 2 * path.pixel + (is_first ? (Int)0 : (Int)1),
          must_wait ? -1 - cached.slot : 1 + cached.slot, notes);
  vertex.flags |= !notes ? (Int)0 : is_first ? (Int)PATH_NOTED : (Int)PATH_NOTED_TWICE;
  Vector light = path.throughput * bsdf.cached_albedo() * cached.light;
  add_light(batch, path, clamp_radiance(args, light, path.bounces > 0), 0, cached.is_known);
  bsdf.leave_to_cache(cache.use == ONLY_NOTE ? asks : cached.is_known);
  return cache.use == SKIP_MISSING ? (Mask)(mask & !must_wait) : mask;
}
