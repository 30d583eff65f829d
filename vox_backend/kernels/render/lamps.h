// Lamps: how each is sampled, and the light that a ray finds on them.
#pragma once
#include "render/light_records.h"

// A lamp as the flat shape that it is from one point.
struct LampView {
  Vector position, intensity;
  Matrix3 shape, axes;
  Float area, cone, cone_scale;
  Mask is_disk, faces_point;
  Mask surrounds;  // It is a sphere with the point inside, and no flat shape stands for it.
  Float sphere_radius;

  DEVICE LampView(const Rows<Light> &light, Vector point) {
    Int flags = light[&Light::flags];
    is_disk = (flags & LIGHT_DISK) != 0;
    faces_point = (flags & LIGHT_FACES_POINT) != 0;
    position = light[&Light::position];
    axes = light[&Light::axes];
    cone = light[&Light::cone];
    cone_scale = light[&Light::cone_scale];
    Vector away = point - position;
    Float radius = light[&Light::radius];
    sphere_radius = radius * one_if((flags & LIGHT_SPHERE) != 0);
    surrounds = dot(away, away) < squared(sphere_radius);
    Float growth = ((flags & LIGHT_SPHERE) != 0) & !surrounds
                       ? 1 / max(1 - squared(radius) / dot(away, away), 1e-3f)
                       : (Float)1;
    Frame facing = frame_around(normalized(away));
    radius *= square_root(growth);
    shape = {choose(faces_point, facing.x * radius, axes.x),
             choose(faces_point, facing.y * radius, axes.y), choose(faces_point, facing.z, axes.z)};
    area = length(cross(shape.x, shape.y)) * (is_disk ? (Float)PI : (Float)4);
    intensity = light[&Light::intensity] * growth;
  }

  // The flat shape covers a sphere's directions, but light leaves the sphere itself.
  DEVICE Float distance_along(Vector point, Vector direction, Float to_flat_shape) const {
    Vector away = point - position;
    Float along = dot(away, direction);
    Float half_chord = safe_root(squared(sphere_radius) - dot(away, away) + squared(along));
    return sphere_radius > 0 ? half_chord * sign_if(surrounds) - along : to_flat_shape;
  }

  // The spot's cone or the area lamp's spread, for light that travels along `outward`.
  DEVICE Float falloff(Vector outward) const {
    Float cosine = normalized(axes.times(outward)).z,
          edge = clamp((cosine - cone) * cone_scale, 0, 1);
    Float z = dot(outward, shape.z),
          spread = max(cone - safe_divide(safe_root(1 - z * z), z), 0) * cone_scale;
    return surrounds        ? (Float)1
           : faces_point    ? edge * edge * (3 - 2 * edge)
           : cone_scale > 0 ? spread
                            : (Float)1;
  }

  DEVICE Float pdf(Float distance, Float cosine) const {
    return min(squared(distance) / (area * cosine), FAR);
  }
};

DEVICE LightSample sample_lamp(const Rows<Light> &light, Vector point, Pair random) {
  LampView lamp(light, point);
  Pair disk = point_in_disk(random);
  Vector offset = lamp.position - point +
                  lamp.shape.x * (lamp.is_disk ? disk.u : 2 * random.u - 1) +
                  lamp.shape.y * (lamp.is_disk ? disk.v : 2 * random.v - 1);
  Float distance = max(length(offset), 1e-12f);
  Vector direction = offset * (1 / distance);
  Float cosine = max(-dot(direction, lamp.shape.z), 0);
  LightSample sample = {direction, lamp.distance_along(point, direction, distance),
                        lamp.intensity * (cosine * lamp.falloff(-direction) / squared(distance)),
                        lamp.pdf(distance, cosine)};
  if (!any(lamp.surrounds)) return sample;
  direction = cone_direction(2, random);
  Vector value = lamp.intensity * (4 * PI / lamp.area);
  return choose_item(lamp.surrounds,
                     {direction, lamp.distance_along(point, direction, 0), value, 1 / (4 * PI)},
                     sample);
}

// Whether a ray sees a light that it hits. A light with shadow linking is only ever sampled, as
// other rays stop at the wrong things.
DEVICE Mask is_light_met(Int visibility, Int ray_type, Int unlit_by) {
  return ((visibility & ray_type & RAY_ANY) != 0) & ((visibility & (unlit_by | SHADOW_SETS)) == 0);
}

// The light of the lamps that a ray passes through, weighted against sampling them directly.
template <i32 F>
DEVICE Vector lamps_along(const LocalLights &local, const Ray &ray, Float max_distance,
                          Float travelled, Float pdf, Int unlit_by, Mask mask) {
  Vector total = {0, 0, 0}, point = ray.origin - ray.direction * travelled;
  BvhSearch search = {1};
  for (Int index; any((index = next_item(local.lamps_with_area, search, ray.origin, ray.direction,
                                         max_distance, mask)) >= 0);) {
    Mask is_hit = index >= 0;
    Rows<Light> light(local.lights, index, is_hit);
    LampView lamp(light, point);
    Float cosine = -dot(ray.direction, lamp.shape.z),
          distance = safe_divide(dot(point - lamp.position, lamp.shape.z), cosine);
    Vector offset = point + ray.direction * distance - lamp.position;
    Float a = squared(dot(offset, lamp.shape.x) / dot(lamp.shape.x, lamp.shape.x));
    Float b = squared(dot(offset, lamp.shape.y) / dot(lamp.shape.y, lamp.shape.y));
    Float reach = lamp.distance_along(point, ray.direction, distance);
    is_hit &= (reach > travelled) & (reach < travelled + max_distance) &
              (lamp.surrounds | ((lamp.is_disk ? a + b : max(a, b)) <= 1));
    if (F & WITH_COMPOSITING) is_hit &= is_light_met(light[&Light::visibility], ray.type, unlit_by);
    if (!any(is_hit)) continue;
    Float direct = (lamp.surrounds ? (Float)(1 / (4 * PI)) : lamp.pdf(distance, cosine)) *
                   chance_of_light(local.tree, light[&Light::leaf], point, is_hit);
    Float weight = lamp.falloff(-ray.direction) * mis_weight(pdf, direct) / lamp.area;
    total = choose(is_hit, total + lamp.intensity * weight, total);
  }
  return total;
}
