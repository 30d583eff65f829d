// Microfacet normals by GGX, by Beckmann, or by Ashikhmin and Shirley. Each lane can differ.
#pragma once
#include "closures/ggx.h"

enum Distribution { FACETS_GGX, FACETS_BECKMANN, FACETS_ASHIKHMIN };

// Any of the three distributions, with the methods of `Ggx`. Beckmann and Ashikhmin facets are
// sampled by area, whether visible or not.
struct AnyFacets {
  static constexpr bool CAN_DIFFER = true;
  Float alpha;
  Mask is_other, is_beckmann;

  DEVICE static AnyFacets of_roughness(Float roughness, Float distribution = 0) {
    return {Ggx::of_roughness(roughness).alpha, distribution > 0.5f,
            abs(distribution - (float)FACETS_BECKMANN) < 0.5f};
  }

  DEVICE Float exponent() const { return 2 / squared(alpha) - 2; }

  // Smith's lambda for Beckmann, by the rational fit of Walter et al. 2007.
  DEVICE Float hidden(Float z) const {
    Float a = z / max(alpha * safe_root(1 - z * z), 1e-9f);
    return a < 1.6f ? (1 + a * (0.396f * a - 1.259f)) / max(a * (3.535f + 2.181f * a), 1e-9f)
                    : (Float)0;
  }

  DEVICE Float weight(Vector view, Vector normal, Float light_z) const {
    Float ggx = Ggx{alpha}.weight(view, normal, light_z);
    if (!any(is_other)) return ggx;
    Float beckmann =
        safe_divide(dot(view, normal), view.z * normal.z * (1 + hidden(view.z) + hidden(light_z)));
    return is_beckmann ? max(beckmann, 0) : is_other ? light_z / max(view.z, light_z) : ggx;
  }

  DEVICE Float reflection_pdf(Vector view, Vector normal) const {
    Float ggx = Ggx{alpha}.reflection_pdf(view, normal);
    if (!any(is_other)) return ggx;
    Float z = max(normal.z, 1e-3f), slope = (squared(normal.x) + squared(normal.y)) / squared(z);
    // For a narrow peak, the logarithm of a cosine is lost in rounding, and the slope is not.
    Float log_z = slope < 1e-2f ? slope * (0.25f * slope - 0.5f) : logarithm(z);
    Float density = is_beckmann ? exponential(-slope / squared(alpha)) / (squared(alpha * z) * z)
                                : exponential(exponent() * log_z) * (exponent() + 1) / 2;
    return is_other ? safe_divide(density, 4 * PI * dot(view, normal)) : ggx;
  }

  DEVICE Vector sample_normal(Vector view, Pair random) const {
    Vector ggx = Ggx{alpha}.sample_normal(view, random);
    if (!any(is_other)) return ggx;
    Float fall = max(-logarithm(1 - random.u), 0), growth = 2 * fall / (exponent() + 1), x, y;
    growth = growth < 1e-2f ? growth * (1 + growth / 2) : exponential(growth) - 1;
    Float slope = square_root(is_beckmann ? fall * squared(alpha) : growth);
    circle_point(random.v, x, y);
    return choose(is_other, normalized(Vector{x * slope, y * slope, 1}), ggx);
  }
};

template <bool CAN_DIFFER>
struct FacetsOf {
  typedef AnyFacets Type;
};
template <>
struct FacetsOf<false> {
  typedef Ggx Type;
};
