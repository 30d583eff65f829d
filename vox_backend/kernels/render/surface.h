// What a ray found: the voxel's attribute, its normal, and safe points to go on from.
#pragma once
#include "trace/trace.h"

struct Surface {
  Vector position;
  Vector before, beyond;  // Just off the face: on the ray's side, and on the other.
  Vector normal;          // On the ray's side.
  Vector lift;            // From `before`, along the normal, to above the staircase of voxels.
  Vector color;
  Int material;
  Int axis;
  Int medium;  // That a ray is in when it has crossed the face.
  Mask exits, is_clear, is_mesh;
  Mask skims;  // The ray leaves a step of the staircase, but not the smooth surface.
  Frame to_grid;
  Vector centre;  // Of the voxel, from the ray's origin, in grid space.
  Float object_index;
  Int light;
};

DEVICE void paint_surface(Surface &surface, const Models &models, const float *srgb,
                          Attribute attribute, Mask mask) {
  if (Uint rgb = attribute.low; models.palette)
    attribute.low =
        gather_word(models.palette,
                    (Int)((rgb >> 2 & 63) | (rgb >> 4 & 63 << 6) | (rgb >> 6 & 63 << 12)), mask);
  auto channel = [&](u32 shift) { return gather(srgb, (Int)(attribute.low >> shift & 255), mask); };
  surface.color = {channel(0), channel(8), channel(16)};
  surface.material = (Int)(attribute.high >> (MATERIAL_SHIFT - 32));
  surface.is_clear = (attribute.high & CLEAR_BIT) != 0;
}

DEVICE Surface surface_at(const Geometry &geometry, const float *srgb, const Ray &ray,
                          const Hit &hit, bool smooth, Mask mask) {
  Surface surface;
  Rows<Placement> placement(geometry.models.placements, hit.placement, mask);
  Frame to_grid = surface.to_grid = placement[&Placement::to_grid],
        to_world = placement[&Placement::to_world];
  Vector corner = placement[&Placement::corner], cell = to_vector(hit.cell);
  Vector origin = to_grid.to_local(ray.origin - corner),
         direction = to_grid.to_local(ray.direction);
  surface.object_index = placement[&Placement::object_index],
  surface.light = placement[&Placement::light];
  surface.centre = cell + 0.5f - origin;
  surface.axis = hit.face & FACE_AXIS;
  surface.exits = (hit.face & FACE_EXIT) != 0, surface.is_mesh = no_lanes();
  surface.medium = surface.exits ? (Int)-1 : hit.placement;

  // The point is kept off the face's edges by more than the rounding of a trip through world space.
  Float margin =
      lesser(0x1p-9f + 0x1p-22f * (sum(cell) + sum(magnitudes(to_grid.to_local(corner)))), 0.25f);
  Vector within = origin - cell + direction * hit.distance;
  within = {clamp(within.x, margin, 1 - margin), clamp(within.y, margin, 1 - margin),
            clamp(within.z, margin, 1 - margin)};
  Float outward = sign_if((hit.face & FACE_BACKWARD) != 0);
  Vector face = along_axis(surface.axis, outward);
  within = within + along_axis(surface.axis, greater(outward, 0) - component(within, surface.axis));
  surface.position = corner + to_world.to_local(cell + within);
  Vector clearance = to_world.to_local(face * margin);
  surface.before = surface.position + clearance, surface.beyond = surface.position - clearance;

  // On leaving clear voxels, the hit's cell is the empty one beyond them.
  Vector back = face * one_if(surface.exits);
  Cell filled = hit.cell + Cell{floor_to_int(back.x), floor_to_int(back.y), floor_to_int(back.z)};
  Attribute attribute =
      attribute_at(geometry.models, hit.placement, hit.voxel, filled, size_shift_of(hit), mask);
  paint_surface(surface, geometry.models, srgb, attribute, mask);

  Vector normal = face;
  surface.lift = {0, 0, 0};
  surface.skims = no_lanes();
  if (smooth) {
    Vector stored = stored_normal(attribute);
    // One voxel may stand for both sides of a thin wall. The face tells which side this is; where
    // the face is edge on to the wall, the ray does.
    Float facing = dot(stored, face), heading = dot(stored, normalized(direction));
    Mask differs = has_normal(attribute) & (magnitude(facing) < 0.99999f);
    surface.skims = surface.exits & differs & (facing < -0.1f) & (heading < 0);
    normal = choose(differs, stored * sign_if(facing > (surface.exits ? (Float)0 : 0.5f * heading)),
                    face);
    // A normal map can tilt the normal behind the face, but the lift must not enter the voxel.
    Vector away = normal - face * lesser(dot(normal, face), 0);
    surface.lift = to_world.to_local(away * (differs ? sum(magnitudes(normal)) : (Float)0));
  }
  surface.normal = normalized(to_grid.to_world(normal));
  return surface;
}
