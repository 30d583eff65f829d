// Dark lines along the edges of voxels, and a random tint for each voxel.
#pragma once
#include "render/surface.h"

// The strengths of the lines and of the tints, from 0 to 1.
SHARED struct Decoration {
  float edges;
  float color_variation;
};

constexpr float LINE_WIDTH = 0.07f, LINE_SOFTNESS = 0.02f;    // As shares of a shape's side.
constexpr float BRIGHTNESS_SPREAD = 0.7f, HUE_SPREAD = 0.2f;  // In the logarithm, to either side.

// A hash of a voxel's place. Voxels of a world grid are made anew when their object moves, so their
// place in the object is used.
DEVICE Uint voxel_hash(const Shaders &shaders, const InstanceRows &instance,
                       const SurfaceInteraction &surface, Cell cell, Mask mask) {
  Cell place = cell + instance[&Prototype::root_cell];
  Int first = object_at(shaders, surface.point, mask)[&Object::first_frame];
  if (any(mask &= first != 0)) {
    auto row = [&](i32 i) { return gather_vector(shaders.properties + 3 * i, first, mask); };
    Vector centre =
        instance[&Instance::corner] - row(3) + instance.to_world().times(to_vector(cell) + 0.5f);
    // The odd offset keeps round positions away from a step.
    Vector in_object = Matrix3{row(0), row(1), row(2)}.times(centre) + 0.237f;
    place = choose(
        mask, {floor_to_int(in_object.x), floor_to_int(in_object.y), floor_to_int(in_object.z)},
        place);
  }
  Int number = (place.x & 1023) | (place.y & 1023) << 10 | (place.z & 1023) << 20;
  return hash((Uint)(instance[&Instance::color] != 0 ? instance[&Instance::id] : number));
}

// The factor for the colours at a point of a voxel.
OUT_OF_LINE Vector decoration_at(const Decoration &decoration, const Instance *instances,
                                 const Shaders &shaders, const SurfaceInteraction &surface,
                                 const Hit &hit, Mask mask) {
  InstanceRows instance(instances, hit.instance, mask);
  Vector away = abs(surface.within - 0.5f) / (2 * instance[&Prototype::half_side]);
  Float from_edge = 0.5f - (sum(away) - largest(away) - smallest(away));
  Float line = clamp((LINE_WIDTH - from_edge) / LINE_SOFTNESS, 0, 1);
  Vector tint = all_three(1 - decoration.edges * line);
  if (decoration.color_variation > 0) {
    Uint random = voxel_hash(shaders, instance, surface, hit.cell, mask);
    auto part = [&](u32 shift) { return to_float((Int)(random >> shift & 255)) / 127.5f - 1; };
    auto channel = [&](u32 shift) {
      return exponential(decoration.color_variation *
                         (BRIGHTNESS_SPREAD * part(24) + HUE_SPREAD * part(shift)));
    };
    tint = tint * Vector{channel(0), channel(8), channel(16)};
  }
  return choose(mask, tint, all_three(1));
}

// Tints a surface. Light sampling ignores the tint, so emission changes only for the camera.
DEVICE void decorate(Shading &shading, Vector tint, Mask is_seen) {
  auto tinted = [&](Vector &color) {
    Vector product = color * tint;
    color = product / max(largest(product) / max(largest(color), 1), 1);
  };
  for (i32 i = 0; i < shading.bsdf_count; i++) tinted(shading.bsdfs[i].color);
  for (Lobe &lobe : shading.rare.lobes.lobes) tinted(lobe.color);
  tinted(shading.rare.subsurface_color);
  shading.emission = choose(is_seen, shading.emission * tint, shading.emission);
}
