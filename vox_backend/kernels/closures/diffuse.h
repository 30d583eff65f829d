// Lambert's diffuse reflection and transmission.
//
// Every closure has the same three methods, in the frame of the normal. Directions point away from
// the surface, and a closure knows the one to the viewer.
//   evaluate(light)   the BSDF times the cosine of the light
//   pdf(light)        the density, by solid angle, with which `sample` gives that direction
//   sample(random)    a direction; it may be one for which `evaluate` is zero
#pragma once
#include "render/sampler.h"

DEVICE Vector cosine_direction(Pair random) {
  Pair disk = point_in_disk(random);
  return {disk.u, disk.v, safe_root(1 - random.u)};
}

// A uniform direction within a cone round z, whose `cap` is 1 - cos(half its angle).
DEVICE Vector cone_direction(Float cap, Pair random) {
  Float drop = cap * random.u, radius = square_root(drop * (2 - drop)), x, y;
  circle_point(random.v, x, y);
  return {x * radius, y * radius, 1 - drop};
}

struct Diffuse {
  Vector color;

  DEVICE Vector evaluate(Vector light) const { return color * pdf(light); }
  DEVICE Float pdf(Vector light) const { return max(light.z, 0) * (1 / PI); }
  DEVICE Vector sample(Pair random) const { return cosine_direction(random); }
};

struct Translucent {
  Vector color;

  DEVICE Vector evaluate(Vector light) const { return color * pdf(light); }
  DEVICE Float pdf(Vector light) const { return max(-light.z, 0) * (1 / PI); }
  DEVICE Vector sample(Pair random) const { return -cosine_direction(random); }
};
