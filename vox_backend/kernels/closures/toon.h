// Even light within a cone, which fades out toward its rim.
#pragma once
#include "closures/diffuse.h"

struct Toon {
  Vector axis, color;
  Float size, smoothness;  // In turns.

  DEVICE Float reach() const { return clamp(size + smoothness, 1e-3f, 0.25f); }

  DEVICE Float cap() const {
    Float cosine, sine;
    circle_point(reach() / 2, cosine, sine);
    return 2 * squared(sine);
  }

  DEVICE Float angle(Vector light) const {
    return turns_of(length(cross(axis, light)), dot(axis, light));
  }

  DEVICE Vector evaluate(Vector light) const {
    Float fading = safe_divide(max(angle(light) - size, 0), smoothness);
    return color * (pdf(light) * max(1 - fading, 0));
  }

  DEVICE Float pdf(Vector light) const {
    return one_if((light.z > 0) & (angle(light) <= reach())) / (2 * PI * cap());
  }

  DEVICE Vector sample(Pair random) const {
    return frame_around(axis).to_world(cone_direction(cap(), random));
  }
};
