// Weighted sums of closures: all that the path tracer knows of how a surface or a volume scatters.
#pragma once
#include "closures/glass.h"
#include "closures/glossy.h"
#include "closures/lobes.h"
#include "closures/phase.h"
#include "integrator/features.h"

constexpr i32 MAX_BSDFS = 4;               // Three for a material, and one for its coat.
constexpr float CACHED_ROUGHNESS = 0.45f;  // The irradiance cache serves gloss this rough.

// A weighted Principled BSDF. voxels/voxels.h explains the parameters.
struct Principled {
  Float weight;
  Vector color;
  Float roughness, metallic, transmission, ior, specular, edge_whiten, facet_loss;
  // Only a hit program gives the rest.
  Float is_from_program;
  Float distribution;
  Float only_refracts;  // 1 for glass without reflections.
  Float subsurface;     // The share of the diffuse light that leaves elsewhere.
  Vector specular_hue;  // On `specular`.
  Vector edge_dimming;  // 1 less a metal's edge tint.
  Vector gloss_tint;    // Of the coat that lies over it.
  Vector anisotropy;    // For `Anisotropy::along`. The integrator turns it into the normal's frame.

  // Whether its gloss shows lights and other things, and is no mere sheen over a matte surface.
  DEVICE Mask is_shiny() const { return (roughness < CACHED_ROUGHNESS) | (metallic >= 0.1f); }
  DEVICE Float glass_weight() const { return weight * (1 - metallic) * transmission; }
};

// The factor that restores light lost between facets, tinted at each bounce (Turquin 2019).
DEVICE Float regain(Float tint, Float lost) { return 1 + lost * tint / (1 - tint * lost); }

struct BsdfValue {
  Vector value;
  Float pdf;
  Float diffuse_pdf;    // The part of `pdf` that ambient lighting does not follow with a bounce.
  Vector cached_value;  // Of the closures that the cache serves, which `value` leaves out.
};

struct BsdfSample {
  Vector direction;
  Vector weight;  // The value over the pdf.
  Float pdf;      // FAR for a singular closure.
  Int ray_type;
};

// The closures of a surface. Each is sampled in proportion to its share, which is about its albedo.
// Without hit programs, this is the one BSDF of a material record, and nothing else is compiled.
template <i32 F>
struct SurfaceBsdf {
  static constexpr bool HAS_PROGRAMS = F & WITH_PROGRAMS, IS_RECORD = false;
  typedef typename FacetsOf<HAS_PROGRAMS>::Type Facets;
  static constexpr i32 MOST_BSDFS = HAS_PROGRAMS ? MAX_BSDFS : 1;
  Diffuse diffuse = {};
  Glossy<Facets> glossy[MOST_BSDFS];
  Glass<Facets> glass;
  const Lobes *lobes = nullptr;
  Vector view, glossy_color = {};
  Vector pivot;  // Half a turn round it takes the normal to that of the gloss, and back.
  Mask is_tilted;
  Float diffuse_share, glossy_shares[MOST_BSDFS], glass_share = 0, per_share;
  Mask is_rough[MOST_BSDFS], uses_cache = no_lanes();
  i32 bsdf_count;
  bool is_glossy[MOST_BSDFS] = {}, has_glass = false;

  // `gloss_normal` is z or, for shiny closures to follow, another direction in the normal's frame.
  // A ray that `exits` glass meets only the glass of a material record, and all BSDFs of a hit
  // program.
  DEVICE SurfaceBsdf(const u64 *albedos, const Principled *bsdfs, i32 length, const Lobes &others,
                     Vector to_viewer, Vector gloss_normal, Mask exits, Mask mask)
      : view(to_viewer),
        pivot(normalized(gloss_normal + Vector{0, 0, 1})),
        is_tilted(gloss_normal.z != 1),
        bsdf_count(length) {
    Mask is_whole = exits;
    for (i32 i = 0; HAS_PROGRAMS && i < count(); i++) is_whole &= bsdfs[i].is_from_program == 0;
    Float glass_weight = 0, total = 0;
    for (i32 i = 0; i < count(); i++) {
      add_opaque(i, albedos, bsdfs[i], is_whole ? (Float)0 : bsdfs[i].weight, mask);
      glass_weight += bsdfs[i].glass_weight();
      total += glossy_shares[i];
    }
    has_glass = any(mask & (glass_weight > 0));
    if (has_glass)
      add_glass(albedos, bsdfs, glass_weight, is_whole ? (Float)1 : glass_weight, exits, mask);
    if (HAS_PROGRAMS && any(mask & (sum(others.color()) > 0))) {
      lobes = &others;
      total += sum(others.color());
    }
    diffuse_share = sum(diffuse.color);
    per_share = safe_divide(1, total + diffuse_share + glass_share);
  }

  // Turns a direction from the normal's frame to that of a glossy closure, or back.
  DEVICE Vector turned(i32 index, Vector direction) const {
    if (!any(is_tilted)) return direction;
    return choose(is_tilted & !is_rough[index], reflect(direction, pivot), direction);
  }

  DEVICE i32 count() const { return HAS_PROGRAMS ? bsdf_count : 1; }

  DEVICE static Float loss_of(const Principled &bsdf) {
    return HAS_PROGRAMS ? max(bsdf.facet_loss, min(bsdf.distribution, 1)) : bsdf.facet_loss;
  }

  DEVICE void add_opaque(i32 index, const u64 *albedos, const Principled &bsdf, Float weight,
                         Mask mask) {
    Float base = weight * (1 - bsdf.metallic) * (1 - bsdf.transmission);
    glossy_shares[index] = 0;
    is_rough[index] = !bsdf.is_shiny();
    is_glossy[index] = any(mask & (weight * bsdf.metallic + base * bsdf.specular > 0));
    if (is_glossy[index]) {
      Vector eye = turned(index, view);
      GlossyAlbedo albedo = glossy_albedo(albedos, bsdf.roughness, eye.z, 1 - bsdf.metallic, mask);
      Float lost = (1 - max(albedo.of_f0 + albedo.of_f90, 0.1f)) * (1 - loss_of(bsdf));
      Vector color = bsdf.color;
      Vector metal = Vector{regain(color.x, lost), regain(color.y, lost), regain(color.z, lost)} *
                     (weight * bsdf.metallic);
      Float coat = base * regain(bsdf.specular, lost), coat_f0 = coat * bsdf.specular;
      Float coat_f90 = coat * mix(bsdf.specular, min(bsdf.specular * 50, 1), bsdf.edge_whiten);
      Vector f0 = color * metal + coat_f0;
      Vector f90 = (color * (1 - bsdf.edge_whiten) + bsdf.edge_whiten) * metal + coat_f90;
      if (HAS_PROGRAMS) {
        f0 = color * metal + bsdf.specular_hue * bsdf.gloss_tint * coat_f0;
        f90 = f90 * bsdf.gloss_tint;
        coat_f0 *= largest(bsdf.specular_hue);
      }
      glossy[index] = {eye, f0, f90, Facets::of_roughness(bsdf.roughness, bsdf.distribution),
                       1 - bsdf.metallic};
      if (HAS_PROGRAMS)
        glossy[index].dip =
            (color + (all_three(1) - color) * schlick_weight(1 / 7.0f)) * metal * bsdf.edge_dimming;
      if (HAS_PROGRAMS)
        glossy[index].anisotropy = Anisotropy::along(turned(index, bsdf.anisotropy));
      Vector reflected = f0 * albedo.of_f0 + f90 * albedo.of_f90;
      glossy_shares[index] = sum(reflected);
      if (F & WITH_PASSES) glossy_color = glossy_color + reflected;
      base = max(base - coat_f0 * albedo.of_f0 - coat_f90 * albedo.of_f90, 0);
    }
    if (HAS_PROGRAMS) base *= 1 - bsdf.subsurface;
    diffuse.color = diffuse.color + bsdf.color * base;
  }

  // Merges all glass into one closure, since a ray is in one medium. Principled glass has its
  // colour after two faces and clear reflections, and the Glass BSDF tints all alike.
  DEVICE void add_glass(const u64 *albedos, const Principled *bsdfs, Float total_weight,
                        Float weight, Mask exits, Mask mask) {
    Vector reflectance = {}, transmittance = {};
    Float roughness = 0, ior = 0, distribution = 0, loss = 0, only_refracts = 0;
    for (i32 i = 0; i < count(); i++) {
      const Principled &bsdf = bsdfs[i];
      Float share = safe_divide(bsdf.glass_weight(), total_weight), whiten = bsdf.edge_whiten;
      Vector tinted = bsdf.color * (1 - whiten);
      Vector root = {safe_root(bsdf.color.x), safe_root(bsdf.color.y), safe_root(bsdf.color.z)};
      reflectance = reflectance + (tinted + whiten) * share;
      transmittance = transmittance + (tinted + root * whiten) * share;
      roughness += bsdf.roughness * share;
      ior += bsdf.ior * share;
      distribution += bsdf.distribution * share;
      loss += loss_of(bsdf) * share;
      only_refracts += bsdf.only_refracts * share;
    }
    if (HAS_PROGRAMS) reflectance = reflectance * one_if(only_refracts < 0.5f);
    ior = abs(ior - 1) < 1e-5f ? (Float)1.00001f : max(ior, 0.01f);
    glass = {view,
             reflectance * weight,
             transmittance * weight,
             Facets::of_roughness(roughness, distribution),
             exits ? 1 / ior : ior,
             only_refracts > 0.5f};
    if (HAS_PROGRAMS && any(mask &= (loss < 0.5f) & !glass.is_singular())) {
      Float lost = mask ? 1 - glass_albedo(albedos, roughness, view.z, glass.eta, mask) : (Float)0;
      Vector regained = {regain(transmittance.x, lost), regain(transmittance.y, lost),
                         regain(transmittance.z, lost)};
      glass.reflectance = glass.reflectance * regained;
      glass.transmittance = glass.transmittance * regained;
    }
    glass_share = 3 * weight;
  }

  // The albedo of the closures for which light from all sides is much alike.
  DEVICE Vector cached_albedo() const {
    Float gloss = 0;
    for (i32 i = 0; i < count(); i++) gloss += is_rough[i] ? glossy_shares[i] : (Float)0;
    return diffuse.color + gloss / 3;
  }

  // Leaves the closures of `cached_albedo` to the cache, so that they are no longer sampled.
  DEVICE void leave_to_cache(Mask mask) {
    Float total = glass_share + (lobes ? sum(lobes->color()) : (Float)0);
    for (i32 i = 0; i < count(); i++) {
      glossy_shares[i] = mask & is_rough[i] ? (Float)0 : glossy_shares[i];
      total += glossy_shares[i];
    }
    diffuse_share = mask ? (Float)0 : diffuse_share;
    per_share = mask ? safe_divide(1, total) : per_share;
    uses_cache = mask;
  }

  DEVICE Mask scatters() const { return per_share > 0; }
  DEVICE bool refracts() const { return has_glass || any(is_tilted) || (HAS_PROGRAMS && lobes); }

  // The lanes that take no light from below the normal's plane.
  DEVICE Mask is_one_sided() const {
    Float through = glass_share + (HAS_PROGRAMS && lobes ? sum(lobes->color()) : (Float)0);
    return (through == 0) & !is_tilted;
  }

  // The lanes whose BSDF has only peaks that no light sample can meet.
  DEVICE Mask is_singular() const {
    return has_glass
               ? (Mask)(glass.is_singular() & (glass_share * per_share > 0.99999f) & !uses_cache)
               : no_lanes();
  }

  // Returns the value and the pdf. Only closures whose ray type is in `visibility` add value.
  DEVICE BsdfValue evaluate(Vector light, Int visibility) const {
    auto shown = [&](Int ray_type) { return one_if((visibility & ray_type) != 0); };
    Float diffuse_pdf = diffuse.pdf(light) * diffuse_share, pdf = diffuse_pdf;
    Vector value = diffuse.evaluate(light) * shown(RAY_DIFFUSE);
    Vector cached = {};
    bool has_cached = F & WITH_CACHE && any(uses_cache);
    if (has_cached) {
      cached = value * one_if(uses_cache);
      value = value - cached;
    }
    for (i32 i = 0; i < count(); i++) {
      if (!is_glossy[i]) continue;
      Vector toward = turned(i, light), gloss = glossy[i].evaluate(toward) * shown(RAY_GLOSSY);
      Mask is_cached = has_cached ? (Mask)(uses_cache & is_rough[i]) : no_lanes();
      cached = choose(is_cached, cached + gloss, cached);
      value = choose(is_cached, value, value + gloss);
      pdf += glossy[i].pdf(toward) * glossy_shares[i];
    }
    if (HAS_PROGRAMS && lobes) {
      Float lobes_pdf = 0;
      evaluate_lobes(*lobes, view, light, visibility, value, lobes_pdf);
      pdf += lobes_pdf;
      diffuse_pdf += lobes_pdf;
    }
    if (has_glass && any(!glass.is_singular())) {
      value = value + glass.evaluate(light) * shown(glass_ray_type(light));
      pdf += glass.pdf(light) * glass_share;
    }
    return {value, pdf * per_share, diffuse_pdf * per_share, cached};
  }

  DEVICE BsdfSample sample(Pair random, Float choice) const {
    // Diffuse directions stay evenly spread only if their own pair decides that they are taken.
    Float diffuse_chance = min(diffuse_share * per_share, 1);
    Mask is_diffuse = decide(random.u, diffuse_chance);
    choice = is_diffuse ? (Float)2 : choice * (1 - diffuse_chance);
    BsdfSample chosen = {diffuse.sample(random), {}, 0, RAY_DIFFUSE};
    Float left = choice - glass_share * per_share;
    // What a glossy facet sends below the surface is lost, and must not pass for refraction.
    Mask is_glass = left < 0, is_lost = no_lanes();
    for (i32 i = 0; i < count(); i++) {
      Mask is_chosen = (left >= 0) & (left < glossy_shares[i] * per_share);
      left -= glossy_shares[i] * per_share;
      if (!is_glossy[i] || !any(is_chosen)) continue;
      Vector light = glossy[i].sample(random);
      is_lost |= is_chosen & (light.z <= 0);
      chosen.direction = choose(is_chosen, turned(i, light), chosen.direction);
      chosen.ray_type = is_chosen ? (Int)RAY_GLOSSY : chosen.ray_type;
    }
    Mask is_kept = !is_lost;
    if (HAS_PROGRAMS && lobes) {
      sample_lobes(*lobes, view, random, safe_divide(left, per_share), chosen.direction,
                   chosen.ray_type);
      Mask is_through = !is_glass & (chosen.ray_type == RAY_DIFFUSE) & (chosen.direction.z < 0);
      chosen.ray_type =
          is_through ? (Int)(RAY_TRANSMISSION | RAY_THROUGH_DIFFUSER) : chosen.ray_type;
      is_kept &= is_glass | is_through | is_tilted | (chosen.direction.z > 0);
    }
    if (has_glass) {
      Vector light = glass.sample(random, safe_divide(choice, glass_share * per_share));
      chosen.direction = choose(is_glass, light, chosen.direction);
      chosen.ray_type = is_glass ? glass_ray_type(light) : chosen.ray_type;
      is_kept &= chosen.direction.z != 0;
    }
    BsdfValue response = evaluate(chosen.direction, RAY_ANY);
    chosen.weight = response.value * (is_kept ? safe_divide(1, response.pdf) : (Float)0);
    chosen.pdf = response.pdf;
    if (!has_glass) return chosen;
    Vector weight = glass.tint(chosen.direction) * safe_divide(1, glass_share * per_share);
    return choose_item(is_glass & glass.is_singular(),
                       BsdfSample{chosen.direction, weight, FAR, chosen.ray_type}, chosen);
  }

  // The albedo toward the viewer, for the colour passes: diffuse, glossy or transmission.
  DEVICE Vector color(i32 kind) const {
    Vector toon = lobes ? lobes->lobes[GLOSSY_TOON].color : Vector{};
    if (kind == 0) return diffuse.color + (lobes ? lobes->color() - toon : Vector{});
    if (!has_glass) return kind == 1 ? glossy_color + toon : Vector{};
    Float reflected = glass.fresnel(view.z);
    return kind == 1 ? glossy_color + toon + glass.reflectance * reflected
                     : glass.transmittance * (1 - reflected);
  }

  DEVICE static Int glass_ray_type(Vector light) {
    return light.z > 0 ? (Int)RAY_GLOSSY : (Int)RAY_TRANSMISSION;
  }
};

// One closure whose value equals its pdf, with the methods of `SurfaceBsdf` that a path needs.
template <class Closure, i32 RAY_TYPE>
struct SingleClosure {
  static constexpr bool IS_RECORD = false;
  Closure closure;

  DEVICE bool refracts() const { return false; }
  DEVICE Mask is_one_sided() const { return RAY_TYPE == RAY_VOLUME ? no_lanes() : !no_lanes(); }
  DEVICE Mask is_singular() const { return no_lanes(); }
  DEVICE Mask scatters() const { return !no_lanes(); }
  DEVICE BsdfValue evaluate(Vector light, Int visibility) const {
    Float pdf = closure.pdf(light);
    return {all_three(pdf * one_if((visibility & RAY_TYPE) != 0)), pdf, pdf};
  }
  DEVICE BsdfSample sample(Pair random, Float) const {
    Vector direction = closure.sample(random);
    return {direction, all_three(1), closure.pdf(direction), RAY_TYPE};
  }
};
