// A rough dielectric, which reflects or refracts by the Fresnel equations (Walter et al. 2007).
//
// A steep facet can send a ray to the wrong side of the surface, and it is mirrored back. In the
// glass of a material record nothing is masked either, so no energy is lost and the value is the
// tint times the pdf. The glass of a hit program scatters once, as Cycles' does, and a table says
// what it loses.
#pragma once
#include "closures/glossy.h"

template <class Facets>
struct Glass {
  Vector view, reflectance, transmittance;
  Facets facets;
  Float eta;           // The far side's index over the near side's.
  Mask only_refracts;  // Used only if Facets::CAN_DIFFER.

  // Whether the peaks are too narrow for floats to find. `evaluate` and `pdf` are then zero.
  DEVICE Mask is_singular() const { return (facets.alpha < 1e-3f) | (abs(eta - 1) < 1e-2f); }

  DEVICE Vector tint(Vector light) const { return choose(light.z > 0, reflectance, transmittance); }
  DEVICE Vector evaluate(Vector light) const {
    if (!Facets::CAN_DIFFER || !any(!is_singular())) return tint(light) * pdf(light);
    Float kept = facet_pdf(light, light.z > 0) *
                 facets.weight(view, facet_normal(light, light.z > 0), abs(light.z));
    return tint(light) * (is_singular() ? (Float)0 : kept);
  }

  DEVICE Float pdf(Vector light) const {
    Float total =
        facet_pdf(light, light.z > 0) + facet_pdf({light.x, light.y, -light.z}, light.z > 0);
    return is_singular() ? (Float)0 : total;
  }

  // Samples a direction. `choice` decides between reflection and refraction.
  DEVICE Vector sample(Pair random, Float choice) const {
    Vector normal = facets.sample_normal(view, random);
    Float near = dot(view, normal);
    Mask refracts = choice >= fresnel(near);
    Vector light = choose(refracts, normal * (near / eta - far_cosine(near)) - view / eta,
                          reflect(view, normal));
    light.z = max(abs(light.z), 1e-9f) * sign_if(!refracts);
    // A facet that faces away gives no direction.
    return Facets::CAN_DIFFER ? normalized(light) * one_if(near > 0) : normalized(light);
  }

  DEVICE Float far_cosine(Float near) const {
    return safe_root(1 - (1 - near * near) / (eta * eta));
  }

  DEVICE Float fresnel(Float near) const {
    Float far = far_cosine(near);
    Float both = squared((near - eta * far) / (near + eta * far)) +
                 squared((eta * near - far) / (eta * near + far));
    if (!Facets::CAN_DIFFER) return both / 2;
    return only_refracts ? one_if(far == 0) : both / 2;
  }

  DEVICE Vector facet_normal(Vector light, Mask reflects) const {
    Vector normal = normalized(view + light * (reflects ? (Float)1 : eta));
    return normal * sign_if(normal.z > 0);
  }

  // The pdf of the direction in which a facet reflects, or else refracts, before any mirroring.
  DEVICE Float facet_pdf(Vector light, Mask reflects) const {
    Vector normal = facet_normal(light, reflects);
    Float near = dot(view, normal), far = dot(light, normal), reflected = fresnel(near);
    Float refracted =
        (1 - reflected) * safe_divide(-4 * near * far * eta * eta, squared(near + eta * far));
    Float share = reflects ? reflected : max(refracted, 0);
    return near > 0 ? facets.reflection_pdf(view, normal) * share : (Float)0;
  }
};

// The albedo of white GGX glass follows that of gloss in its table: by the index of refraction, by
// roughness, and by the root of the view's cosine.
constexpr i32 GLASS_STEPS = 24;
constexpr float GLASS_CONTRAST = 0.8f;  // The most of sqrt(|eta - 1| / (eta + 1)) that it holds.

DEVICE Float glass_albedo(const u64 *table, Float roughness, Float view_z, Float eta, Mask mask) {
  auto step = [](Float value) { return floor_to_int(clamp(value, 0, 0.999f) * GLASS_STEPS); };
  Int index = step(square_root(abs(eta - 1) / (eta + 1)) / GLASS_CONTRAST);
  index += eta < 1 ? (Int)GLASS_STEPS : (Int)0;
  index = (index * GLASS_STEPS + step(roughness)) * GLASS_STEPS + step(square_root(view_z));
  return max(gather((const float *)(table + 2 * squared(ALBEDO_STEPS)), index, mask), 0.1f);
}

BATCH_KERNEL(tabulate_glass_albedo, TabulateAlbedo) {
  constexpr i32 SAMPLES = 89;
  FOR_GROUPS (at, valid, count) {
    Int entry = lane_index() + at + first, index = entry / squared(GLASS_STEPS);
    auto middle = [](Int step) { return (to_float(step % GLASS_STEPS) + 0.5f) / GLASS_STEPS; };
    Float contrast = squared(middle(index) * GLASS_CONTRAST) * sign_if(index < GLASS_STEPS);
    Float z = squared(middle(entry)), total = 0;
    Glass<Ggx> glass = {{safe_root(1 - z * z), 0, z},
                        {},
                        {},
                        Ggx::of_roughness(middle(entry / GLASS_STEPS)),
                        (1 + contrast) / (1 - contrast)};
    for (i32 i = 0; i < SAMPLES; i++) {
      Pair random = {(i + 0.5f) / SAMPLES, (i * 55 % SAMPLES + 0.5f) / SAMPLES};
      Vector normal = glass.facets.sample_normal(glass.view, random);
      Float near = dot(glass.view, normal);
      Float through = (z - normal.z * near) / glass.eta + normal.z * glass.far_cosine(near);
      auto kept = [&](Float light_z) {
        return glass.facets.weight(glass.view, normal, max(light_z, 0));
      };
      total += mix(kept(through), kept(reflect(glass.view, normal).z), glass.fresnel(near));
    }
    scatter(args.table, entry, total / SAMPLES, valid);
  }
}
