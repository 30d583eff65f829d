// Weighted sums of closures: all that the path tracer knows of how a surface or a volume scatters.
#pragma once
#include "closures/diffuse.h"
#include "closures/glass.h"
#include "closures/glossy.h"
#include "closures/phase.h"
#include "trace/ray.h"

constexpr i32 MAX_BSDFS = 3;  // Of one material.

// A weighted Principled BSDF. voxels/voxels.h explains the parameters.
struct Principled {
  Float weight;
  Vector color;
  Float roughness, metallic, transmission, ior, specular, edge_whiten, facet_loss;

  DEVICE Float glass_weight() const { return weight * (1 - metallic) * transmission; }
};

struct BsdfValue {
  Vector value;
  Float pdf;
  Float diffuse_pdf;  // The part of it that ambient lighting does not follow with a bounce.
};

struct BsdfSample {
  Vector direction;
  Vector weight;  // The value over the pdf.
  Float pdf;      // FAR for a singular closure.
  Int ray_type;
};

// A closure is sampled in proportion to its share, which is about its albedo.
template <i32 MOST_BSDFS>
struct SurfaceBsdf {
  Diffuse diffuse = {};
  Glossy glossy[MOST_BSDFS];
  Glass glass;
  Float diffuse_share, glossy_shares[MOST_BSDFS], glass_share = 0, per_share;
  i32 count;
  bool is_glossy[MOST_BSDFS] = {}, has_glass = false;

  // A ray that `exits` glass meets only the glass.
  DEVICE SurfaceBsdf(const u64 *albedos, const Principled *bsdfs, i32 bsdf_count, Vector view,
                     Mask exits, Mask mask)
      : count(MOST_BSDFS > 1 ? bsdf_count : 1) {
    Float glass_weight = 0, total = 0;
    for (i32 i = 0; i < count; i++) {
      add_opaque(i, albedos, bsdfs[i], view, exits ? (Float)0 : bsdfs[i].weight, mask);
      glass_weight += bsdfs[i].glass_weight();
      total += glossy_shares[i];
    }
    has_glass = any(mask & (glass_weight > 0));
    if (has_glass) add_glass(bsdfs, view, glass_weight, exits);
    diffuse_share = sum(diffuse.color);
    per_share = safe_divide(1, total + diffuse_share + glass_share);
  }

  DEVICE void add_opaque(i32 index, const u64 *albedos, const Principled &bsdf, Vector view,
                         Float weight, Mask mask) {
    Float base = weight * (1 - bsdf.metallic) * (1 - bsdf.transmission);
    glossy_shares[index] = 0;
    is_glossy[index] = any(mask & (weight * bsdf.metallic + base * bsdf.specular > 0));
    if (is_glossy[index]) {
      GlossyAlbedo albedo = glossy_albedo(albedos, bsdf.roughness, view.z, mask);
      // Light lost between facets bounces on, tinted each time: this puts it back (Turquin 2019).
      Float lost = (1 - max(albedo.of_f0 + albedo.of_f90, 0.1f)) * (1 - bsdf.facet_loss);
      auto regained = [&](Float tint) { return 1 + lost * tint / (1 - tint * lost); };
      Vector color = bsdf.color;
      Vector metal = Vector{regained(color.x), regained(color.y), regained(color.z)} *
                     (weight * bsdf.metallic);
      Float coat = base * regained(bsdf.specular), coat_f0 = coat * bsdf.specular;
      Float coat_f90 = coat * mix(bsdf.specular, min(bsdf.specular * 50, 1), bsdf.edge_whiten);
      Vector f0 = color * metal + coat_f0;
      Vector f90 = (color * (1 - bsdf.edge_whiten) + bsdf.edge_whiten) * metal + coat_f90;
      glossy[index] = {view, f0, f90, Ggx::of_roughness(bsdf.roughness)};
      glossy_shares[index] = sum(f0 * albedo.of_f0 + f90 * albedo.of_f90);
      base = max(base - coat_f0 * albedo.of_f0 - coat_f90 * albedo.of_f90, 0);
    }
    diffuse.color = diffuse.color + bsdf.color * base;
  }

  // A ray is in one medium, so all glass becomes one closure. Principled glass has its colour after
  // two faces and clear reflections, and the Glass BSDF tints all alike.
  DEVICE void add_glass(const Principled *bsdfs, Vector view, Float total_weight, Mask exits) {
    Vector reflectance = {}, transmittance = {};
    Float roughness = 0, ior = 0, weight = exits ? (Float)1 : total_weight;
    for (i32 i = 0; i < count; i++) {
      const Principled &bsdf = bsdfs[i];
      Float share = safe_divide(bsdf.glass_weight(), total_weight), whiten = bsdf.edge_whiten;
      Vector own = bsdf.color * (1 - whiten);
      Vector root = {safe_root(bsdf.color.x), safe_root(bsdf.color.y), safe_root(bsdf.color.z)};
      reflectance = reflectance + (own + whiten) * share;
      transmittance = transmittance + (own + root * whiten) * share;
      roughness += bsdf.roughness * share;
      ior += bsdf.ior * share;
    }
    ior = abs(ior - 1) < 1e-5f ? (Float)1.00001f : max(ior, 0.01f);
    glass = {view, reflectance * weight, transmittance * weight, Ggx::of_roughness(roughness),
             exits ? 1 / ior : ior};
    glass_share = 3 * weight;
  }

  DEVICE bool refracts() const { return has_glass; }

  // No sample of a light can meet these lanes' peaks.
  DEVICE Mask is_singular() const {
    return has_glass ? (Mask)(glass.is_singular() & (glass_share * per_share > 0.99999f))
                     : no_lanes();
  }

  // Only closures whose type of ray is in `visibility` add to the value.
  DEVICE BsdfValue evaluate(Vector light, Int visibility) const {
    auto shown = [&](Int ray_type) { return one_if((visibility & ray_type) != 0); };
    Float diffuse_pdf = diffuse.pdf(light) * diffuse_share, pdf = diffuse_pdf;
    Vector value = diffuse.evaluate(light) * shown(RAY_DIFFUSE);
    for (i32 i = 0; i < count; i++) {
      if (!is_glossy[i]) continue;
      value = value + glossy[i].evaluate(light) * shown(RAY_GLOSSY);
      pdf += glossy[i].pdf(light) * glossy_shares[i];
    }
    if (has_glass && any(!glass.is_singular())) {
      value = value + glass.evaluate(light) * shown(glass_ray_type(light));
      pdf += glass.pdf(light) * glass_share;
    }
    return {value, pdf * per_share, diffuse_pdf * per_share};
  }

  DEVICE BsdfSample sample(Pair random, Float choice) const {
    BsdfSample chosen = {diffuse.sample(random), {}, 0, RAY_DIFFUSE};
    Float left = choice - glass_share * per_share;
    Mask is_glass = left < 0;
    for (i32 i = 0; i < count; i++) {
      Mask is_chosen = (left >= 0) & (left < glossy_shares[i] * per_share);
      left -= glossy_shares[i] * per_share;
      if (!is_glossy[i] || !any(is_chosen)) continue;
      chosen.direction = choose(is_chosen, glossy[i].sample(random), chosen.direction);
      chosen.ray_type = is_chosen ? (Int)RAY_GLOSSY : chosen.ray_type;
    }
    // What a glossy facet sends below the surface is lost, and must not pass for refraction.
    Mask is_kept = is_glass | (chosen.direction.z > 0);
    if (has_glass) {
      Vector light = glass.sample(random, safe_divide(choice, glass_share * per_share));
      chosen.direction = choose(is_glass, light, chosen.direction);
      chosen.ray_type = is_glass ? glass_ray_type(light) : chosen.ray_type;
    }
    BsdfValue found = evaluate(chosen.direction, RAY_ANY);
    chosen.weight = found.value * (is_kept ? safe_divide(1, found.pdf) : (Float)0);
    chosen.pdf = found.pdf;
    if (!has_glass) return chosen;
    Vector weight = glass.tint(chosen.direction) * safe_divide(1, glass_share * per_share);
    return choose_item(is_glass & glass.is_singular(),
                       BsdfSample{chosen.direction, weight, FAR, chosen.ray_type}, chosen);
  }

  DEVICE static Int glass_ray_type(Vector light) {
    return light.z > 0 ? (Int)RAY_GLOSSY : (Int)RAY_TRANSMISSION;
  }
};

struct VolumeBsdf {
  Phase phase;

  DEVICE bool refracts() const { return false; }
  DEVICE Mask is_singular() const { return no_lanes(); }
  DEVICE BsdfValue evaluate(Vector light, Int visibility) const {
    Float shown = one_if((visibility & RAY_VOLUME) != 0);
    return {phase.evaluate(light) * shown, phase.pdf(light), phase.pdf(light)};
  }
  DEVICE BsdfSample sample(Pair random, Float) const {
    Vector direction = phase.sample(random);
    return {direction, all_three(1), phase.pdf(direction), RAY_VOLUME};
  }
};
