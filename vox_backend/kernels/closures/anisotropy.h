// Stretches microfacets along a tangent. Their slopes are those of an isotropic distribution under
// a linear map, so directions go through that map and the distribution serves as it is (Heitz
// 2014).
#pragma once
#include "lanes/math.h"

struct Anisotropy {
  Float x, y;    // The tangent in the frame of the normal, of unit length.
  Float aspect;  // The roughness is divided by it along the tangent, and multiplied across.

  // The anisotropy along a tangent whose length is the aspect, or zero for an isotropic surface.
  DEVICE static Anisotropy along(Vector tangent) {
    Float reach = square_root(squared(tangent.x) + squared(tangent.y));
    return choose_item(reach > 1e-6f,
                       Anisotropy{tangent.x / reach, tangent.y / reach, length(tangent)},
                       {1, 0, 1});
  }

  DEVICE bool is_present() const { return any((aspect != 1) & (aspect != 0)); }

  // From a direction to its isotropic twin, and from an isotropic facet's normal to the real one.
  DEVICE Vector stretched(Vector v) const { return scaled(v, 1 / aspect); }
  DEVICE Vector unstretched(Vector v) const { return scaled(v, aspect); }

  DEVICE Vector scaled(Vector v, Float factor) const {
    Float along = (v.x * x + v.y * y) * factor, across = (v.y * x - v.x * y) / factor;
    return {along * x - across * y, along * y + across * x, v.z};
  }
};
