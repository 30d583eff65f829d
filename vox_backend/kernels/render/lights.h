// Samples one of all local lights.
#pragma once
#include "render/emitters.h"
#include "render/lamps.h"

template <i32 F>
DEVICE LightSample sample_local_light(const LocalLights &local, const Bvh &tree,
                                      const Shaders &shaders, Vector point, Vector normal,
                                      Float time, Pair random, Float third, bool smooth,
                                      Mask mask) {
  // The same pair picks the light and the part of it, so that both are stratified together.
  auto [index, chance, weighing_chance] = choose_light(tree, point, normal, random.u, mask);
  Rows<Light> light(local.lights, index, mask);
  Int flags = light[&Light::flags];
  Mask is_voxels = mask & ((flags & LIGHT_VOXELS) != 0);
  LightSample sample = {};
  if (any(mask & !is_voxels)) sample = sample_lamp(light, point, random);
  if (any(is_voxels))
    sample = choose_item(is_voxels,
                         sample_voxels<F>(local, shaders, light, point, time, {random.u, third},
                                          random.v, smooth, is_voxels),
                         sample);
  if (Mask is_mesh = mask & ((flags & LIGHT_MESH) != 0); F & WITH_MESHES && any(is_mesh))
    sample = choose_item(
        is_mesh,
        sample_mesh(local, shaders, index, point, time, {random.u, third}, random.v, is_mesh),
        sample);
  Mask unshadowed = (flags & LIGHT_NO_SHADOW) != 0;
  return {sample.direction, unshadowed ? (Float)0 : sample.distance,
          sample.value * safe_divide(1, chance),
          unshadowed ? (Float)FAR : sample.pdf * weighing_chance, light[&Light::visibility]};
}
