// How a surface scatters, after Blender's Principled BSDF: a diffuse base under a GGX coat, metal,
// and glass. Directions are in the frame of the normal and point away from the surface.
#pragma once
#include "render/sampler.h"

constexpr i32 ALBEDO_STEPS = 64;

DEVICE Float ggx_alpha(Float roughness) { return max(squared(roughness), 2e-4f); }

// Smith's masking is 2 z / (z + ggx_shadow(z)).
DEVICE Float ggx_shadow(Float width, Float z) { return square_root(mix(z * z, 1, squared(width))); }

// A microfacet normal in proportion to its visible area (Dupuy and Benyoub 2023).
DEVICE Vector ggx_sample_normal(Float width, Vector view, Pair random) {
  Vector stretched = normalized(Vector{view.x * width, view.y * width, view.z});
  Float x, y, z = (1 - random.u) * (1 + stretched.z) - stretched.z, radius = safe_root(1 - z * z);
  circle_point(random.v, x, y);
  return normalized(Vector{(x * radius + stretched.x) * width, (y * radius + stretched.y) * width,
                           z + stretched.z});
}

// The share of facets seen from `view` that `light` also sees.
DEVICE Float ggx_unshadowed(Float width, Float view_z, Float light_z) {
  Float view_shadow = ggx_shadow(width, view_z);
  return light_z * (view_z + view_shadow) /
         (light_z * view_shadow + view_z * ggx_shadow(width, light_z));
}

DEVICE Vector reflect(Vector view, Vector normal) {
  return normal * (2 * dot(view, normal)) - view;
}
DEVICE Float grazing(Float cosine) { return squared(squared(1 - cosine)) * (1 - cosine); }

// Fills the table of a GGX lobe's albedo by roughness and by the root of the view's cosine. An
// entry is two floats: the factors of Schlick's head-on and grazing reflectance.
SHARED struct TabulateAlbedo {
  float *table;
};
BATCH_KERNEL(tabulate_albedo, TabulateAlbedo) {
  constexpr i32 SAMPLES = 256;
  FOR_GROUPS (at, valid, count) {
    Int entry = lane_index() + at + first;
    Float width = ggx_alpha(to_float(entry / ALBEDO_STEPS) / (ALBEDO_STEPS - 1));
    Float z = max(squared(to_float(entry % ALBEDO_STEPS) / (ALBEDO_STEPS - 1)), 1e-3f),
          head_on = 0, edge = 0;
    Vector view = {safe_root(1 - z * z), 0, z};
    for (i32 i = 0; i < SAMPLES; i++) {
      Vector normal = ggx_sample_normal(
          width, view, {(i + 0.5f) / SAMPLES, (i * 99 % SAMPLES + 0.5f) / SAMPLES});
      Float weight = ggx_unshadowed(width, z, max(reflect(view, normal).z, 0)) / SAMPLES;
      head_on += weight * (1 - grazing(dot(view, normal))),
          edge += weight * grazing(dot(view, normal));
    }
    scatter(args.table, 2 * entry, head_on, valid), scatter(args.table, 2 * entry + 1, edge, valid);
  }
}

struct Scattering {
  Vector value;  // Times the cosine.
  Float pdf;
  Float gloss_pdf;  // The part of it that the glossy lobe gives.
};

DEVICE Vector cosine_direction(Pair random) {
  Pair disk = point_in_disk(random);
  return {disk.u, disk.v, safe_root(1 - random.u)};
}

struct OpaqueBsdf {
  Vector view, diffuse, head_on, edge;
  Float width, gloss_chance;
  bool has_gloss;

  DEVICE OpaqueBsdf(const u64 *albedos, Vector to_view, Vector color, Float roughness,
                    Float metallic, Float specular, Float edge_whiten, Mask mask)
      : view(to_view), diffuse(color), width(ggx_alpha(roughness)), gloss_chance(0) {
    has_gloss = any(mask & ((metallic > 0) | (specular > 0)));
    if (!has_gloss) return;
    auto step = [](Float value) {
      return floor_to_int(clamp(value, 0, 1) * (ALBEDO_STEPS - 1) + 0.5f);
    };
    Uint first, second;
    gather_pair(albedos, step(roughness) * ALBEDO_STEPS + step(square_root(view.z)), mask, first,
                second);
    Float of_head_on = bits_float(first), of_edge = bits_float(second),
          kept = max(of_head_on + of_edge, 0.1f);

    // Light lost between facets bounces on, tinted each time: this puts it back (Turquin 2019).
    auto regained = [&](Float tint) { return 1 + (1 - kept) * tint / (1 - tint * (1 - kept)); };
    Vector metal = Vector{regained(color.x), regained(color.y), regained(color.z)} * metallic;
    Float coat = (1 - metallic) * regained(specular),
          coat_edge = mix(specular, min(specular * 50, 1), edge_whiten);
    head_on = color * metal + coat * specular;
    edge = (color * (1 - edge_whiten) + edge_whiten) * metal + coat * coat_edge;
    diffuse =
        color * max(1 - metallic - coat * (specular * of_head_on + coat_edge * of_edge), 0);
    Float gloss = sum(head_on * of_head_on + edge * of_edge);
    gloss_chance = safe_divide(gloss, gloss + sum(diffuse));
  }

  DEVICE Scattering evaluate(Vector light) const {
    Float z = max(light.z, 0);
    Scattering result = {diffuse * (z / PI), (1 - gloss_chance) * (z / PI)};
    if (!has_gloss) return result;
    Vector normal = normalized(view + light);
    Float facets =
        squared(width / (squared(normal.z * width) + squared(normal.x) + squared(normal.y))) / PI;
    Float pdf = z > 0 ? facets / (2 * (view.z + ggx_shadow(width, view.z))) : (Float)0;
    Vector reflectance = head_on + (edge - head_on) * grazing(clamp(dot(view, normal), 0, 1));
    result.value = result.value + reflectance * (pdf * ggx_unshadowed(width, view.z, z));
    result.pdf += result.gloss_pdf = gloss_chance * pdf;
    return result;
  }

  DEVICE Vector sample(Pair random, Float lobe) const {
    Vector light = cosine_direction(random);
    if (!has_gloss) return light;
    return choose(lobe < gloss_chance, reflect(view, ggx_sample_normal(width, view, random)),
                  light);
  }
};

// Reflects or refracts by the Fresnel equations. `eta` is the far side's index over the near
// side's.
DEVICE Vector sample_glass(Vector view, Float roughness, Float eta, Pair random, Float lobe,
                           Mask &refracts) {
  Vector normal = ggx_sample_normal(ggx_alpha(roughness), view, random);
  Float near = dot(view, normal), far = safe_root(1 - (1 - near * near) / (eta * eta));
  Float reflected = (squared((near - eta * far) / (near + eta * far)) +
                     squared((eta * near - far) / (eta * near + far))) /
                    2;
  refracts = lobe >= reflected;
  Vector light = choose(refracts, normal * (near / eta - far) - view / eta, reflect(view, normal));
  // A steep facet can send the ray to the wrong side; mirroring it back loses no energy.
  light.z = abs(light.z) * sign_if(!refracts);
  return normalized(light);
}
