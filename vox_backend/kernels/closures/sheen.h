// Fuzz: the light that fibres reflect at grazing angles.
#pragma once
#include "closures/diffuse.h"

// A linearly transformed cosine (Zeltner, Burley and Chiang 2022). `color` includes its albedo.
struct Sheen {
  Vector view, color;
  Float width, shear;

  DEVICE Frame toward_view() const {
    Float level = square_root(squared(view.x) + squared(view.y));
    Vector x = {level > 1e-6f ? view.x / level : (Float)1, safe_divide(view.y, level), 0};
    return {x, {-x.y, x.x, 0}, {0, 0, 1}};
  }

  DEVICE Vector evaluate(Vector light) const { return color * pdf(light); }

  DEVICE Float pdf(Vector light) const {
    light = toward_view().to_local(light);
    Vector plain = {width * light.x + shear * light.z, width * light.y, light.z};
    return max(light.z, 0) * (1 / PI) * squared(safe_divide(width, dot(plain, plain)));
  }

  DEVICE Vector sample(Pair random) const {
    Vector plain = cosine_direction(random);
    return toward_view().to_world(
        normalized(Vector{plain.x - plain.z * shear, plain.y, plain.z * width}));
  }
};

// Facets that stand on end (Ashikhmin, Premoze and Shirley 2000).
struct Velvet {
  Vector view, color;
  Float sigma;

  DEVICE Vector evaluate(Vector light) const {
    Vector normal = normalized(view + light);
    Float sine2 = max(1 - squared(normal.z), 1e-6f), spread = squared(max(sigma, 0.01f));
    Float density =
        exponential(-squared(normal.z) / (sine2 * spread)) / (PI * spread * squared(sine2));
    Float seen = min(safe_divide(2 * normal.z * min(view.z, light.z), dot(view, normal)), 1);
    return color * (light.z > 0 ? safe_divide(density * seen, 4 * view.z) : (Float)0);
  }

  DEVICE Float pdf(Vector light) const { return one_if(light.z > 0) * (0.5f / PI); }
  DEVICE Vector sample(Pair random) const { return cone_direction(1, random); }
};
