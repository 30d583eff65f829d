// Light from infinitely far: suns, and the sky as one colour or as an equirectangular image.
#pragma once
#include "render/lights.h"

SHARED struct Sun {
  float direction[3];  // Toward it.
  float irradiance[3];
  float cap;  // 1 - cos(angular radius).
  float chance;
  i32 casts_shadow;
  i32 visibility;
};

SHARED struct Sky {
  float color[3];
  // (height, width, 3), bottom row first. Null for one colour, which is not sampled.
  const float *image;
  i32 width;
  i32 height;
  const float *cdf;  // A leading 0, then one entry for each cell of a coarser image.
  const i32 *guides;
  i32 cdf_width;
  i32 cdf_height;
  float chance;  // Of sampling the image and not a sun.
  const Sun *suns;
  i32 sun_count;
  i32 visibility;
  const u32 *program;  // What the image was made from, if the image misses something of it.
  i32 exact_rays;      // The types of ray that run `program`.
};

DEVICE Pair sky_coordinates(Vector direction) {
  Float level = square_root(squared(direction.x) + squared(direction.y));
  return {0.5f - turns_of(direction.y, direction.x), 0.5f + 2 * turns_of(direction.z, level)};
}

DEVICE Vector sky_texel_blend(const Sky &sky, Pair at, Mask mask) {
  Float x = at.u * (float)sky.width - 0.5f, y = at.v * (float)sky.height - 0.5f;
  Int left = floor_to_int(x), bottom = floor_to_int(y);
  Float right_share = x - to_float(left), top_share = y - to_float(bottom);
  Vector total = {0, 0, 0};
  for (i32 corner = 0; corner < 4; corner++) {
    Int column = left + (corner & 1), row = clamp(bottom + corner / 2, 0, sky.height - 1);
    column = column < 0 ? (Int)(sky.width - 1) : column >= sky.width ? (Int)0 : column;
    Vector texel = gather_vector(sky.image, 3 * (row * sky.width + column), mask);
    total = total + texel * ((corner & 1 ? right_share : 1 - right_share) *
                             (corner & 2 ? top_share : 1 - top_share));
  }
  return total;
}

DEVICE Float sky_cell_pdf(const Sky &sky, Int cell, Vector direction, Mask mask) {
  Float share = gather(sky.cdf + 1, cell, mask) - gather(sky.cdf, cell, mask);
  Float level = square_root(squared(direction.x) + squared(direction.y));
  return safe_divide(share * (sky.chance * sky.cdf_width * sky.cdf_height), 2 * PI * PI * level);
}

OUT_OF_LINE Vector run_sky_program(const Sky &sky, const Shaders &shaders, Vector direction,
                                   const RayValues &ray, Mask mask) {
  Program program = {sky.program + 2};
  HitValues hit = {{}, -direction, -direction, 0};
  Registers registers;
  for (i32 i = 0; i < program.input_count(); i++)
    load_ray_input(shaders, hit, ray, program.input(i), registers.values[i]);
  run_program(program, registers, mask);
  return {program.output(registers, 0), program.output(registers, 1), program.output(registers, 2)};
}

// What a ray that leaves the scene sees, weighted against sampling it directly.
template <i32 F>
DEVICE Vector sky_along(const Sky &sky, const Shaders &shaders, const Ray &ray,
                        const RayValues &values, Float pdf, Mask mask) {
  Vector total = broadcast(sky.color);
  Float weight = 1;
  if (sky.image) {
    Pair at = sky_coordinates(ray.direction);
    Int column = clamp(floor_to_int(at.u * (float)sky.cdf_width), 0, sky.cdf_width - 1);
    Int row = clamp(floor_to_int(at.v * (float)sky.cdf_height), 0, sky.cdf_height - 1);
    weight = mis_weight(pdf, sky_cell_pdf(sky, row * sky.cdf_width + column, ray.direction, mask));
    total = sky_texel_blend(sky, at, mask);
  }
  if (F & WITH_PROGRAMS && any(mask &= (ray.type & sky.exact_rays) != 0))
    total = choose(mask, run_sky_program(sky, shaders, ray.direction, values, mask), total);
  if (!(F & WITH_COMPOSITING)) return total * weight;
  return total * ((ray.type & sky.visibility) != 0 ? weight : (Float)0);
}

template <i32 F>
DEVICE Vector suns_along(const Sky &sky, const Ray &ray, Float pdf, Int unlit_by) {
  Vector total = {0, 0, 0};
  for (i32 i = 0; i < sky.sun_count; i++) {
    const Sun &sun = sky.suns[i];
    if (sun.cap <= 0 || !sun.casts_shadow) continue;
    Vector apart = ray.direction - broadcast(sun.direction);
    Float weight =
        mis_weight(pdf, sun.chance / (2 * PI * sun.cap)) / (PI * sun.cap * (2 - sun.cap));
    Mask is_met = F & WITH_COMPOSITING ? is_light_met(sun.visibility, ray.type, unlit_by)
                                       : (Mask)(ray.type != RAY_CAMERA);
    total = choose(is_met & (dot(apart, apart) < 2 * sun.cap),
                   total + broadcast(sun.irradiance) * weight, total);
  }
  return total;
}

template <i32 F>
DEVICE LightSample sample_distant_light(const Sky &sky, float image_chance, const Sampler &sampler,
                                        Mask mask) {
  Pair random = sampler.shared_pair(DISTANT_POINT), choice = {0, 0};
  if (image_chance > 0 || sky.sun_count > 1) choice = sampler.shared_pair(SKY_CELL);
  LightSample sample = {};
  if (sky.sun_count && image_chance < 1) {
    Int index = 0;
    float passed = image_chance;
    for (i32 i = 1; i < sky.sun_count; i++)
      index = choice.u >= (passed += sky.suns[i - 1].chance) ? (Int)i : index;
    Rows<Sun> sun(sky.suns, index, mask);
    Float cap = sun[&Sun::cap], chance = sun[&Sun::chance];
    Mask casts_shadow = sun[&Sun::casts_shadow] != 0;
    sample = {frame_around(sun[&Sun::direction]).to_world(cone_direction(cap, random)),
              one_if(casts_shadow) * FAR, sun[&Sun::irradiance] * (2 / ((2 - cap) * chance)),
              casts_shadow ? min(chance / (2 * PI * cap), FAR) : (Float)FAR,
              F & WITH_COMPOSITING ? sun[&Sun::visibility] : (Int)RAY_ANY};
  }
  Mask of_image = mask & (choice.u < image_chance);
  if (!any(of_image)) return sample;

  Int cell =
      sample_cdf(sky.cdf + 1, sky.guides, 1, 0, sky.cdf_width * sky.cdf_height, choice.v, of_image);
  Int row = floor_to_int((to_float(cell) + 0.5f) / (float)sky.cdf_width);
  Pair at = {(to_float(cell - row * sky.cdf_width) + random.u) / (float)sky.cdf_width,
             (to_float(row) + random.v) / (float)sky.cdf_height};
  Float x, y, level, z;
  circle_point(0.5f - at.u, x, y);
  circle_point((at.v - 0.5f) / 2, level, z);
  Vector direction = {x * level, y * level, z};
  Float pdf = sky_cell_pdf(sky, cell, direction, of_image);
  Vector value = sky_texel_blend(sky, at, of_image) * safe_divide(1, pdf);
  return choose_item(
      of_image, {direction, FAR, value, pdf, F & WITH_COMPOSITING ? sky.visibility : RAY_ANY, 1},
      sample);
}
