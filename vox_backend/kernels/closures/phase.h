// Henyey and Greenstein's phase function, as a closure. The ray runs along z.
#pragma once
#include "render/sampler.h"

struct Phase {
  Float anisotropy;

  DEVICE Vector evaluate(Vector light) const { return all_three(pdf(light)); }

  DEVICE Float pdf(Vector light) const {
    Float base = 1 + squared(anisotropy) - 2 * anisotropy * light.z;
    return (1 - squared(anisotropy)) / (4 * PI * base * square_root(base));
  }

  DEVICE Vector sample(Pair random) const {
    Float g = anisotropy, even = 2 * random.u - 1, x, y;
    Float z = (1 + g * g - squared((1 - g * g) / (1 + g * even))) / (2 * g);
    z = clamp(abs(g) < 1e-3f ? even : z, -1, 1);
    circle_point(random.v, x, y);
    return {x * safe_root(1 - z * z), y * safe_root(1 - z * z), z};
  }
};
