// Microfacet reflection with a fitted Fresnel term: metal, and the coat over a diffuse base.
#pragma once
#include "closures/anisotropy.h"
#include "closures/facets.h"

DEVICE Float schlick_weight(Float cosine) { return squared(squared(1 - cosine)) * (1 - cosine); }

// The Fresnel blend from F0 to F90. For a dielectric it is within 0.01 of the Fresnel equations for
// an index of 1.5. At 60 degrees, Schlick's curve would give a fifth too little light.
DEVICE Float edge_weight(Float cosine, Float dielectric) {
  Float cube = squared(1 - cosine) * (1 - cosine), schlick = schlick_weight(cosine);
  return mix(schlick, cube * (0.4f + 0.6f * schlick), dielectric);
}

template <class Facets>
struct Glossy {
  Vector view, f0, f90;
  Facets facets;
  Float dielectric;  // The share of the dielectric curve in `edge_weight`.
  Vector dip;  // What a metal loses at 82 degrees (Kutz et al. 2021), if the facets can differ.
  Anisotropy anisotropy;  // Used only if the facets can differ.

  DEVICE bool is_stretched() const { return Facets::CAN_DIFFER && anisotropy.is_present(); }

  DEVICE Vector evaluate(Vector light) const {
    Vector normal = normalized(view + light);
    Float cosine = clamp(dot(view, normal), 0, 1);
    Vector fresnel = f0 + (f90 - f0) * edge_weight(cosine, dielectric);
    if (Facets::CAN_DIFFER) {
      fresnel = fresnel - dip * (17.651f * cosine * (1 - cosine) * schlick_weight(cosine));
      fresnel = {max(fresnel.x, 0), max(fresnel.y, 0), max(fresnel.z, 0)};
    }
    Vector eye = view;
    Float light_z = max(light.z, 0);
    if (is_stretched()) {
      eye = normalized(anisotropy.stretched(view));
      normal = normalized(anisotropy.unstretched(normal));
      light_z = safe_divide(light_z, length(anisotropy.stretched(light)));
    }
    return fresnel * (pdf(light) * facets.weight(eye, normal, light_z));
  }
  DEVICE Float pdf(Vector light) const {
    Vector eye = view, normal = normalized(view + light);
    Float jacobian = 1;
    if (is_stretched()) {
      eye = anisotropy.stretched(view);
      normal = anisotropy.unstretched(normal);
      jacobian = safe_divide(1, length(eye) * squared(dot(normal, normal)));
      eye = normalized(eye);
      normal = normalized(normal);
    }
    return light.z > 0 ? facets.reflection_pdf(eye, normal) * jacobian : (Float)0;
  }
  DEVICE Vector sample(Pair random) const {
    Vector eye = is_stretched() ? normalized(anisotropy.stretched(view)) : view;
    Vector normal = facets.sample_normal(eye, random);
    return reflect(view, is_stretched() ? normalized(anisotropy.stretched(normal)) : normal);
  }
};

// The closure's albedo is f0 * of_f0 + f90 * of_f90. A table holds both factors: for metal and then
// for dielectrics, by roughness, and by the root of the view's cosine.
constexpr i32 ALBEDO_STEPS = 64;

struct GlossyAlbedo {
  Float of_f0, of_f90;
};

DEVICE GlossyAlbedo glossy_albedo(const u64 *table, Float roughness, Float view_z, Float dielectric,
                                  Mask mask) {
  auto step = [](Float value) {
    return floor_to_int(clamp(value, 0, 1) * (ALBEDO_STEPS - 1) + 0.5f);
  };
  Uint first, second;
  Int row = step(roughness) + (dielectric > 0.5f ? (Int)ALBEDO_STEPS : (Int)0);
  gather_pair(table, row * ALBEDO_STEPS + step(square_root(view_z)), mask, first, second);
  return {bits_float(first), bits_float(second)};
}

SHARED struct TabulateAlbedo {
  float *table;
};
BATCH_KERNEL(tabulate_albedo, TabulateAlbedo) {
  constexpr i32 SAMPLES = 256;
  FOR_GROUPS (at, valid, count) {
    Int entry = lane_index() + at + first;
    Ggx ggx = Ggx::of_roughness(to_float(entry / ALBEDO_STEPS % ALBEDO_STEPS) / (ALBEDO_STEPS - 1));
    Float z = max(squared(to_float(entry % ALBEDO_STEPS) / (ALBEDO_STEPS - 1)), 1e-3f);
    Vector view = {safe_root(1 - z * z), 0, z};
    GlossyAlbedo total = {0, 0};
    for (i32 i = 0; i < SAMPLES; i++) {
      Vector normal =
          ggx.sample_normal(view, {(i + 0.5f) / SAMPLES, (i * 99 % SAMPLES + 0.5f) / SAMPLES});
      Float weight = ggx.weight(view, normal, max(reflect(view, normal).z, 0)) / SAMPLES;
      Float edge = edge_weight(dot(view, normal), one_if(entry >= squared(ALBEDO_STEPS)));
      total.of_f0 += weight * (1 - edge);
      total.of_f90 += weight * edge;
    }
    scatter(args.table, 2 * entry, total.of_f0, valid);
    scatter(args.table, 2 * entry + 1, total.of_f90, valid);
  }
}
