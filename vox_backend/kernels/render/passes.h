// Puts what paths find into the film's buffers.
#pragma once
#include "render/paths.h"

struct PassStage : PathBatch {
  using PathBatch::PathBatch;

  // Light that arrives along a path or a shadow ray, after `bounces` of them. `split` is the kind
  // of that shadow ray, and AMBIENT for a path.
  template <bool IS_FULL>
  DEVICE void add_light(Int pixel, Int flags, Int bounces, Vector light, Float alpha, Mask mask,
                        i32 split = AMBIENT) {
    const Film &film = args.film;
    if (IS_FULL && film.caught) {
      Mask is_caught = mask & ((flags & PATH_CAUGHT) != 0);
      Int plane = args.only_catchers ? UNDISTURBED : CAUGHT;
      add(film.caught, pixel * (i32)CATCHER_PLANES + plane, light, alpha, is_caught);
      mask &= !is_caught;
    }
    add(film.combined, pixel, light, alpha, mask);
    if (!IS_FULL || !film.lights || !any(mask &= bounces > 0)) return;
    LightSplit found = full->splits[split].fetch(slot_of(flags), mask);
    Int first = pixel * LIGHT_PLANES + min(bounces - 1, 1);
    for (i32 kind = 0; kind < 3; kind++)
      add(film.lights, first + 3 * kind, light * found.shares[kind], 0, mask);
  }

  template <bool IS_FULL>
  DEVICE void add_light(const Path &path, Vector light, Float alpha, Mask mask) {
    add_light<IS_FULL>(path.pixel, path.flags, path.bounces, light, alpha, mask);
  }

  // At the first vertex it comes from the BSDF. Later light is split as its path was.
  template <class Bsdf>
  DEVICE void note_split(i32 split, const Path &path, const Bsdf &bsdf, Vector direction,
                         Int visibility, Int singular_type, Mask mask) {
    LightSplit found = full->splits[AMBIENT].fetch(slot_of(path.flags), mask);
    if (Mask is_first = mask & (path.bounces == 0); any(is_first)) {
      LightSplit own;
      Vector total = {};
#pragma unroll 1
      for (i32 kind = 0; kind < 3; kind++) {
        i32 type = RAY_DIFFUSE << kind;
        own.shares[kind] = choose(singular_type != 0, all_three(one_if(singular_type == type)),
                                  bsdf.evaluate(direction, visibility & type).value);
        total = total + own.shares[kind];
      }
      total = {safe_divide(1, total.x), safe_divide(1, total.y), safe_divide(1, total.z)};
      for (Vector &share : own.shares) share = share * total;
      found = choose_item(is_first, own, found);
    }
    full->splits[split].put(slot_of(path.flags), found, mask);
  }

  template <bool IS_FULL>
  DEVICE void write_passes(const Path &path, const Surface &surface, const Shading &shading,
                           Mask mask) {
    const Film &film = args.film;
    Vector albedo = shading.albedo<IS_FULL>();
    add_light<IS_FULL>(path, path.throughput * (args.unlit ? albedo : Vector{}),
                       IS_FULL ? 1 - shading.rare.holdout : (Float)1, mask);
    add(film.albedo, path.pixel, albedo, 0, mask);
    add(film.normal, path.pixel, surface.point.values.normal, 0, mask);
    auto diffuse_color = [](const Principled &bsdf) {
      return bsdf.color * (bsdf.weight * (1 - bsdf.metallic) * (1 - bsdf.transmission));
    };
    if (film.diffuse) add(film.diffuse, path.pixel, shading.total(diffuse_color), 0, mask);
    if (IS_FULL && film.environment) write_mist(path, surface.position, mask);
    if (IS_FULL && film.labels) scatter(film.labels, path.pixel, label_at(surface, mask) + 1, mask);
    if (sampler.sample > 0) return;
    add(film.position, path.pixel, surface.position,
        camera_depth(args.view.camera, surface.position), mask);
    if (!film.identity) return;
    Rows<Object> object = object_at(args.shaders, surface.point, mask);
    Vector identity = {object[&Object::pass_index], to_float(label_at(surface, mask)), 0};
    add(film.identity, path.pixel, identity, 1, mask);
  }

  DEVICE Int label_at(const Surface &surface, Mask mask) const {
    Rows<Material> row(args.shaders.materials, surface.point.material, mask);
    return object_at(args.shaders, surface.point, mask)[&Object::first_label] +
           row[&Material::slot];
  }

  DEVICE void write_mist(const Path &path, Vector position, Mask mask) {
    const Camera &camera = args.view.camera;
    const float *mist = args.film.mist;
    Float distance = camera.projection == ORTHOGRAPHIC
                         ? camera_depth(camera, position)
                         : length(position - broadcast(camera.position));
    Float share = clamp(safe_divide(distance - mist[0], mist[1]), 0, 1);
    add(args.film.environment, path.pixel, {}, 1 - power(share, mist[2]), mask);
  }

  template <class Bsdf>
  DEVICE void write_colors(const Path &path, const Bsdf &bsdf, Mask mask) {
    for (i32 kind = 0; kind < 3; kind++)
      add(args.film.lights, path.pixel * LIGHT_PLANES + 3 * kind + 2,
          path.throughput * bsdf.color(kind), 0, mask);
  }
};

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
