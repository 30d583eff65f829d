// The GGX distribution of microfacet normals, with Smith's height-correlated masking.
#pragma once
#include "render/sampler.h"

DEVICE Vector reflect(Vector view, Vector normal) {
  return normal * (2 * dot(view, normal)) - view;
}

struct Ggx {
  static constexpr bool CAN_DIFFER = false;
  Float alpha;

  DEVICE static Ggx of_roughness(Float roughness, Float = 0) {
    return {max(squared(roughness), 2e-4f)};
  }

  // Smith's masking is 2 z / (z + shadow(z)).
  DEVICE Float shadow(Float z) const { return square_root(mix(z * z, 1, squared(alpha))); }

  // A facet's value over its pdf: the share of those seen from `view` that the light also sees.
  DEVICE Float weight(Vector view, Vector, Float light_z) const {
    return light_z * (view.z + shadow(view.z)) /
           (light_z * shadow(view.z) + view.z * shadow(light_z));
  }

  // The pdf of `sample_normal`, divided by 4 dot(view, normal): that of the reflected direction.
  DEVICE Float reflection_pdf(Vector view, Vector normal) const {
    Float spread = squared(normal.z * alpha) + squared(normal.x) + squared(normal.y);
    return squared(alpha / spread) / (2 * PI * (view.z + shadow(view.z)));
  }

  // A normal in proportion to its visible area (Dupuy and Benyoub 2023).
  DEVICE Vector sample_normal(Vector view, Pair random) const {
    Vector stretched = normalized(Vector{view.x * alpha, view.y * alpha, view.z});
    Float z = (1 - random.u) * (1 + stretched.z) - stretched.z, radius = safe_root(1 - z * z);
    Float x, y;
    circle_point(random.v, x, y);
    return normalized(Vector{(x * radius + stretched.x) * alpha, (y * radius + stretched.y) * alpha,
                             z + stretched.z});
  }
};
