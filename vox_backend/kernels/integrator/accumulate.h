// Adds what paths find to the film's buffers.
#pragma once
#include "integrator/state.h"
#include "render/tones.h"

template <i32 F>
DEVICE void add(const Batch<F> &batch, float *pass, Int pixel, Vector value, Float fourth,
                Mask mask) {
  if (LANES == 1) pixel = pixel * batch.args.threads_per_item + batch.film_offset;
  if (pass && any(mask)) accumulate(pass, pixel, value.x, value.y, value.z, fourth, mask);
}

// Limits indirect light to the setting, and drops light that is not finite.
DEVICE Vector clamp_radiance(const RenderPaths &args, Vector light, Mask is_indirect) {
  Float total = sum(light), limit = is_indirect ? (Float)(3 * args.clamp_indirect) : (Float)FAR;
  return choose(total < FAR, light * (total > limit ? limit / total : (Float)1), all_three(0));
}

// Adds light that arrives along a path or a shadow ray, after `bounces` of them. `split` is the
// kind of that shadow ray, and AMBIENT for a path.
template <i32 F>
DEVICE void add_light(const Batch<F> &batch, Int pixel, Int flags, Int bounces, Vector light,
                      Float alpha, Mask mask, i32 split = AMBIENT) {
  const Film &film = batch.args.film;
  if (F & WITH_COMPOSITING && film.caught) {
    Mask is_caught = mask & ((flags & PATH_CAUGHT) != 0);
    Int plane = batch.args.only_catchers ? UNDISTURBED : CAUGHT;
    add(batch, film.caught, pixel * (i32)CATCHER_PLANES + plane, light, alpha, is_caught);
    mask &= !is_caught;
  }
  add(batch, film.combined, pixel, light, alpha, mask);
  if (!(F & WITH_PASSES) || !film.lights || !any(mask &= bounces > 0)) return;
  LightSplit parts = batch.extra->splits[split].fetch(slot_of(flags), mask);
  Int first = pixel * LIGHT_PLANES + min(bounces - 1, 1);
  for (i32 kind = 0; kind < 3; kind++)
    add(batch, film.lights, first + 3 * kind, light * parts.shares[kind], 0, mask);
}

template <i32 F>
DEVICE void add_light(const Batch<F> &batch, const Path &path, Vector light, Float alpha,
                      Mask mask) {
  add_light(batch, path.pixel, path.flags, path.bounces, light, alpha, mask);
}

// Notes how the light along `direction` splits among the light passes. At the first vertex the
// BSDF decides that, and later light is split as its path was.
template <i32 F, class Bsdf>
DEVICE void note_split(Batch<F> &batch, i32 split, const Path &path, const Bsdf &bsdf,
                       Vector direction, Int visibility, Int singular_type, Mask mask) {
  LightSplit parts = batch.extra->splits[AMBIENT].fetch(slot_of(path.flags), mask);
  if (Mask is_first = mask & (path.bounces == 0); any(is_first)) {
    LightSplit of_bsdf;
    Vector total = {};
#pragma unroll 1
    for (i32 kind = 0; kind < 3; kind++) {
      i32 type = RAY_DIFFUSE << kind;
      of_bsdf.shares[kind] = choose(singular_type != 0, all_three(one_if(singular_type == type)),
                                    bsdf.evaluate(direction, visibility & type).value);
      total = total + of_bsdf.shares[kind];
    }
    total = {safe_divide(1, total.x), safe_divide(1, total.y), safe_divide(1, total.z)};
    for (Vector &share : of_bsdf.shares) share = share * total;
    parts = choose_item(is_first, of_bsdf, parts);
  }
  batch.extra->splits[split].put(slot_of(path.flags), parts, mask);
}

DEVICE Int label_at(const Shaders &shaders, const SurfaceInteraction &surface, Mask mask) {
  Rows<Material> material(shaders.materials, surface.point.material, mask);
  return object_at(shaders, surface.point, mask)[&Object::first_label] + material[&Material::slot];
}

// The share of the light from `position` that the Mist pass leaves.
DEVICE Float mist_at(const Camera &camera, const float *mist, Vector position) {
  Float distance = camera.projection == ORTHOGRAPHIC
                       ? camera_depth(camera, position)
                       : length(position - broadcast(camera.position));
  return 1 - power(clamp(safe_divide(distance - mist[0], mist[1]), 0, 1), mist[2]);
}

// Writes the data passes and the alpha of a surface that the camera sees.
template <i32 F>
DEVICE void write_passes(const Batch<F> &batch, const Path &path, const SurfaceInteraction &surface,
                         const Shading &shading, Mask mask) {
  const RenderPaths &args = batch.args;
  const Film &film = args.film;
  Vector albedo = shading.albedo<F>();
  Vector shown = args.unlit ? albedo : Vector{};
  if (F & WITH_DECORATION && args.has_tones)
    shown = graphic_color(args.view.camera, surface, albedo, shading.emission);
  add_light(batch, path, path.throughput * shown, 1 - shading.rare.holdout, mask);
  add(batch, film.albedo, path.pixel, albedo, 0, mask);
  add(batch, film.normal, path.pixel, surface.point.values.normal, 0, mask);
  auto diffuse_color = [](const Principled &bsdf) {
    return bsdf.color * (bsdf.weight * (1 - bsdf.metallic) * (1 - bsdf.transmission));
  };
  if (film.diffuse) add(batch, film.diffuse, path.pixel, shading.total(diffuse_color), 0, mask);
  if (F & WITH_PASSES && film.environment)
    add(batch, film.environment, path.pixel, {},
        mist_at(args.view.camera, film.mist, surface.position), mask);
  if (F & WITH_PASSES && film.labels)
    scatter(film.labels, path.pixel, label_at(args.shaders, surface, mask) + 1, mask);
  if (batch.sampler.sample > 0) return;
  add(batch, film.position, path.pixel, surface.position,
      camera_depth(args.view.camera, surface.position), mask);
  if (!film.identity) return;
  Float pass_index = object_at(args.shaders, surface.point, mask)[&Object::pass_index];
  Vector identity = {pass_index, to_float(label_at(args.shaders, surface, mask)), 0};
  add(batch, film.identity, path.pixel, identity, 1, mask);
}

template <i32 F, class Bsdf>
DEVICE void write_colors(const Batch<F> &batch, const Path &path, const Bsdf &bsdf, Mask mask) {
  for (i32 kind = 0; kind < 3; kind++)
    add(batch, batch.args.film.lights, path.pixel * LIGHT_PLANES + 3 * kind + 2,
        path.throughput * bsdf.color(kind), 0, mask);
}

// Cryptomatte: each pixel counts the samples of the first MATTE_ENTRIES labels that it has seen.
constexpr i32 MATTE_ENTRIES = 8;

SHARED struct TallyLabels {
  i32 *labels;
  i32 *tallies;  // A label plus 1, and its count, for each entry.
};
KERNEL(tally_labels, TallyLabels) {
  i32 label = args.labels[index], *entries = args.tallies + 2 * MATTE_ENTRIES * (i64)index;
  args.labels[index] = 0;
  for (i32 i = 0; label && i < 2 * MATTE_ENTRIES; i += 2) {
    if (entries[i] && entries[i] != label) continue;
    entries[i] = label;
    entries[i + 1] += 1;
    return;
  }
}
