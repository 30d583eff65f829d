// A GGX dielectric, which reflects or refracts by the Fresnel equations (Walter et al. 2007).
//
// A steep facet can send a ray to the wrong side of the surface. It is mirrored back, and nothing
// is masked, so no energy is lost and the closure's value is its tint times its pdf.
#pragma once
#include "closures/ggx.h"

struct Glass {
  Vector view, reflectance, transmittance;
  Ggx ggx;
  Float eta;  // The far side's index over the near side's.

  // Its peaks are too narrow for floats to find again. `evaluate` and `pdf` are then zero.
  DEVICE Mask is_singular() const { return (ggx.alpha < 1e-3f) | (abs(eta - 1) < 1e-2f); }

  DEVICE Vector tint(Vector light) const { return choose(light.z > 0, reflectance, transmittance); }
  DEVICE Vector evaluate(Vector light) const { return tint(light) * pdf(light); }

  DEVICE Float pdf(Vector light) const {
    Float total =
        facet_pdf(light, light.z > 0) + facet_pdf({light.x, light.y, -light.z}, light.z > 0);
    return is_singular() ? (Float)0 : total;
  }

  // `choice` decides between reflection and refraction.
  DEVICE Vector sample(Pair random, Float choice) const {
    Vector normal = ggx.sample_normal(view, random);
    Float near = dot(view, normal);
    Mask refracts = choice >= fresnel(near);
    Vector light = choose(refracts, normal * (near / eta - far_cosine(near)) - view / eta,
                          reflect(view, normal));
    light.z = max(abs(light.z), 1e-9f) * sign_if(!refracts);
    return normalized(light);
  }

  DEVICE Float far_cosine(Float near) const {
    return safe_root(1 - (1 - near * near) / (eta * eta));
  }

  DEVICE Float fresnel(Float near) const {
    Float far = far_cosine(near);
    return (squared((near - eta * far) / (near + eta * far)) +
            squared((eta * near - far) / (eta * near + far))) /
           2;
  }

  // Of the direction in which a facet reflects, or else refracts, before any mirroring.
  DEVICE Float facet_pdf(Vector light, Mask reflects) const {
    Vector normal = normalized(view + light * (reflects ? (Float)1 : eta));
    normal = normal * sign_if(normal.z > 0);
    Float near = dot(view, normal), far = dot(light, normal), reflected = fresnel(near);
    Float refracted =
        (1 - reflected) * safe_divide(-4 * near * far * eta * eta, squared(near + eta * far));
    Float share = reflects ? reflected : max(refracted, 0);
    return near > 0 ? ggx.reflection_pdf(view, normal) * share : (Float)0;
  }
};
