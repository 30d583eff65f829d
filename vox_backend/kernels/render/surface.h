// The surface interaction at a hit: its material, its normals, and safe points to go on from.
#pragma once
#include "render/shading.h"
#include "trace/trace.h"

struct MeshPoint {
  Int triangle, slot;
  Coordinates weights;
};

struct SurfaceInteraction {
  ShadingPoint point;
  Vector position;
  Float time;
  Vector before, beyond;  // Just off the face: on the ray's side, and on the other.
  Vector lift;            // From `before`, along the normal, to above the staircase of voxels.
  Int axis;
  Int medium;         // The medium of a ray that has crossed the face.
  Mask exits;         // The ray leaves clear voxels.
  Mask leaves_solid;  // The ray exits to the outside of the mesh, not to its hollow.
  Mask skims;         // The ray leaves a step of the staircase, but not the smooth surface.
  Matrix3 to_grid;
  Vector centre;  // Of the voxel, from the ray's origin, in grid space.
  Int instance;
  Cell cell;
  Vector within;  // The position in `cell`.
  Vector face;    // The true normal on the ray's side: in grid space, or on a mesh in the world's.
  Vector stored;  // The mesh's normal that the voxel holds, in grid space; or zero.
  Mask is_flat;   // All of the cell's face is there, and has that normal.
  Mask is_draft;  // It stands in for bricks that are not loaded.
  // It is a shape, a quad or a triangle. Each face then counts, and glass has no medium to walk
  // through.
  Mask is_exact;
  Mask is_on_mesh, is_proxy;
  MeshPoint on_mesh;
  Int block;  // The index of a `BlockModel` whose finishes it has, or 0.
};

DEVICE Vector attribute_colors(const float *srgb, Uint bytes, Mask mask) {
  auto channel = [&](u32 shift) { return gather(srgb, (Int)(bytes >> shift & 255), mask); };
  return {channel(0), channel(8), channel(16)};
}

// Turns a stored normal to the visible side, as one voxel may stand for both sides of a thin wall.
// The face tells which side this is; where the face is edge on to the wall, the ray does.
DEVICE Vector facing_normal(Vector stored, Vector face, Float heading) {
  return stored * sign_if(dot(stored, face) > 0.5f * heading);
}

DEVICE Int palette_index(Uint rgb) {
  return (Int)((rgb >> 2 & 63) | (rgb >> 4 & 63 << 6) | (rgb >> 6 & 63 << 12));
}

// The linear colour for sRGB bytes, through the scene's palette if it has one.
DEVICE Vector shown_color(const float *srgb, const u32 *palette, Uint rgb, Mask mask) {
  if (palette) rgb = gather_word(palette, palette_index(rgb), mask);
  return attribute_colors(srgb, rgb, mask);
}

// Gives some cells the palette's second nearest colour. At most, they make a chequerboard. The
// pattern repeats with the leaves, so it stays where it is when a tree gets a new root.
DEVICE Uint dithered(const Shaders &shaders, Uint rgb, Cell cell, Mask mask) {
  Uint other = gather_word(shaders.dither, palette_index(rgb), mask);
  Int rank = 2 * ((cell.x + cell.y + cell.z) & 1) + ((cell.x + 3 * cell.y + 5 * cell.z) >> 1 & 1);
  return (Int)(other >> 24) > 64 * rank + 32 ? other : rgb;
}

DEVICE Uint encode_color(const float *srgb, Vector color, Mask mask) {
  auto code = [&](Float linear) {
    Int entry = floor_to_int(square_root(clamp(linear, 0, 1)) * 4095 + 0.5f);
    return (Uint)floor_to_int(gather(srgb + 256, entry, mask));
  };
  return code(color.x) | code(color.y) << 8 | code(color.z) << 16;
}

// The grid-space offset from `before` to above the staircase of voxels. A normal map can tilt the
// normal behind the face, but the lift must not enter the voxel.
DEVICE Vector lift_along(Vector normal, Vector face) {
  return (normal - face * min(dot(normal, face), 0)) * sum(abs(normal));
}

// What differs where a ray has hit a shape. `origin` counts from the cell's centre.
struct ShapePoint {
  Vector point, normal;  // The normal is on the ray's side.
  Int axis;              // Of the face by which its line enters the cell.
  Mask is_behind;
};

DEVICE ShapePoint point_on_shape(const Shape &shape, const Hit &hit, Vector origin,
                                 Vector direction) {
  Convex solid = choose_item((hit.face & FACE_OF_STUD) != 0, shape.stud(),
                             shape.body((hit.face & FACE_OPEN_TOP) != 0));
  Vector point = origin + direction * hit.distance, offset = solid.from_core(point);
  // Far from the camera, rounding can put the point into the core.
  Vector normal = normalized(choose(dot(offset, offset) > 0, offset, -direction));
  Mask is_behind = dot(normal, direction) > 0;
  return {point - offset + normal * solid.radius, normal * sign_if(!is_behind),
          enter_cube(origin, direction).axis, is_behind};
}

template <i32 F>
DEVICE SurfaceInteraction voxel_surface(const Geometry &geometry, const Shaders &shaders,
                                        const Ray &ray, const Hit &hit, bool smooth, Mask mask) {
  SurfaceInteraction surface;
  InstanceRows instance(geometry.accel.instances, hit.instance, mask);
  auto [to_world, corner, to_grid] =
      placement_of(instance, followed<F>(geometry.accel.motion), ray.time);
  surface.to_grid = to_grid;
  surface.time = ray.time;
  Vector cell = to_vector(hit.cell);
  Vector origin = to_grid.times(ray.origin - corner), direction = to_grid.times(ray.direction);
  surface.centre = cell + 0.5f - origin;
  surface.axis = hit.face & FACE_AXIS;
  surface.exits = (hit.face & FACE_EXIT) != 0;
  surface.is_on_mesh = surface.is_proxy = no_lanes();
  surface.is_exact =
      F & WITH_SHAPES ? (Mask)(mask & ((hit.face & FACE_OF_SHAPE) != 0)) : no_lanes();
  surface.on_mesh = {};
  surface.medium = surface.exits ? (Int)-1 : hit.instance;

  // The point is kept off the face's edges by more than the rounding of a trip through world space.
  Float margin = min(0x1p-9f + 0x1p-22f * (sum(cell) + sum(abs(to_grid.times(corner)))), 0.25f);
  Vector within = origin - cell + direction * hit.distance;
  within = {clamp(within.x, margin, 1 - margin), clamp(within.y, margin, 1 - margin),
            clamp(within.z, margin, 1 - margin)};
  Vector inner = within;
  Float outward = sign_if((hit.face & FACE_BACKWARD) != 0);
  Vector face = along_axis(surface.axis, outward);
  within = within + along_axis(surface.axis, max(outward, 0) - component(within, surface.axis));

  // On leaving clear voxels, the hit's cell is the empty one beyond them.
  Vector back = face * one_if(surface.exits);
  Cell filled = hit.cell + Cell{floor_to_int(back.x), floor_to_int(back.y), floor_to_int(back.z)};
  Attribute attribute =
      attribute_at(geometry.accel, hit.instance, hit.primitive, filled, size_shift_of(hit), mask);
  surface.block = 0;
  Mask is_on_quad = no_lanes();
  if (Mask is_block = mask & (instance[&Prototype::shape] == SHAPE_BLOCK);
      F & WITH_SHAPES && any(is_block)) {
    BlockPoint block = point_on_block(geometry.accel.words, instance[&Prototype::root_paint],
                                      attribute, hit.face, inner, is_block);
    attribute = block.attribute;
    surface.block = block.model;
    is_on_quad = block.is_on_quad;
    within = choose(is_on_quad, block.point, within);
    face = choose(is_on_quad, block.normal, face);
    surface.axis = is_on_quad ? enter_cube(-surface.centre, direction).axis : surface.axis;
  }
  Int own_color = instance[&Instance::color];
  Uint rgb = own_color != 0 ? (Uint)own_color : attribute.low;
  if (F & WITH_DECORATION && shaders.dither) rgb = dithered(shaders, rgb, filled, mask);
  surface.point.values.color = shown_color(shaders.srgb, shaders.palette, rgb, mask);
  surface.point.values.incoming = -ray.direction;
  surface.point.material = (Int)(attribute.high >> (MATERIAL_SHIFT - 32));
  surface.point.instance_object = instance.object();
  surface.point.is_clear = (attribute.high & CLEAR_BIT) != 0;
  if (geometry.accel.has_sparse_voxels) {
    Mask enters = mask & surface.point.is_clear & !surface.exits & (surface.axis != NO_FACE);
    CoreChord core =
        core_chord(geometry.accel, attribute, filled, origin - cell, direction, enters);
    Float entry = largest(core.entries);
    Int axis = entry == core.entries.x ? (Int)0 : entry == core.entries.y ? (Int)1 : (Int)2;
    surface.point.is_clear &= !core.is_met;
    surface.axis = core.is_met ? axis : surface.axis;
    face = choose(core.is_met, along_axis(axis, sign_if(component(direction, axis) < 0)), face);
    within = choose(core.is_met, origin - cell + direction * entry, within);
  }
  Mask is_inside_shape = no_lanes();
  if (F & WITH_SHAPES && any(surface.is_exact)) {
    ShapePoint on_shape = point_on_shape(shape_of(instance), hit, origin - cell - 0.5f, direction);
    within = choose(surface.is_exact, on_shape.point + 0.5f, within);
    face = choose(surface.is_exact, on_shape.normal, face);
    surface.axis = surface.is_exact ? on_shape.axis : surface.axis;
    is_inside_shape = surface.is_exact & on_shape.is_behind;
    attribute.low |= surface.is_exact ? (Uint)(255u << NORMAL_SHIFT) : (Uint)0;
  }
  surface.is_exact |= is_on_quad;
  surface.medium = surface.is_exact ? ray.medium : surface.medium;
  surface.instance = hit.instance;
  surface.cell = hit.cell;
  surface.within = within;
  surface.face = face;
  surface.is_draft = is_not_loaded(hit);
  surface.is_flat = !surface.is_exact & ((attribute.high & CLEAR_BIT) == 0) &
                    (size_shift_of(hit) == 0) & !surface.exits;
  surface.position = corner + to_world.times(cell + within);
  Vector clearance = to_world.times(face * margin);
  surface.before = surface.position + clearance;
  surface.beyond = surface.position - clearance;

  // An opaque voxel may stand for both sides of a thin wall, so only a clear one has a back.
  Mask is_back = surface.exits | is_inside_shape;
  surface.leaves_solid = no_lanes();
  if (Mask is_sided = mask & surface.point.is_clear & has_normal(attribute); any(is_sided)) {
    Vector stored = stored_normal(attribute);
    Float facing = dot(stored, face);
    is_back |= is_sided & (facing < -0.1f);
    // A voxel on the edge of a box has the normal of either side.
    Mask is_outward = (abs(facing) < 0.02f) | ((facing < 0) & (dot(stored, direction) > 0));
    surface.leaves_solid = is_sided & surface.exits & is_outward;
  }
  surface.point.values.backfacing = one_if(is_back);
  Vector outside = stored_normal(attribute);
  surface.stored = outside * one_if(has_normal(attribute));
  Mask faces_away = dot(outside, face) < (surface.point.is_clear ? (Float)0.7f : (Float)-0.1f);
  is_back = has_normal(attribute) ? (Mask)(faces_away & (dot(outside, direction) > 0)) : is_back;
  surface.point.values.is_behind = one_if(is_back | surface.exits);

  Vector normal = face;
  surface.lift = {0, 0, 0};
  surface.skims = no_lanes();
  if (smooth) {
    Vector stored = stored_normal(attribute);
    Float facing = dot(stored, face), heading = dot(stored, normalized(direction));
    Mask differs = has_normal(attribute) & (abs(facing) < 0.99999f);
    surface.skims = surface.exits & differs & (facing < -0.1f) & (heading < 0);
    normal = choose(differs, facing_normal(stored, face, surface.exits ? (Float)0 : heading), face);
    surface.is_flat &= !differs;
    surface.lift = to_world.times(lift_along(normal, face) * one_if(differs));
  } else if (Mask differs = mask & has_normal(attribute) & !surface.point.is_clear &
                            (abs(dot(outside, face)) < 0.99999f);
             any(differs)) {
    // A wall along the grid has no steps to show its bumps, so its cubes are lit by their normals.
    Rows<Material> record(shaders.materials, surface.point.material, differs);
    differs &= record[&Material::relief] == to_float(surface.axis + 1);
    normal = choose(differs, facing_normal(outside, face, 0), face);
    surface.is_flat &= !differs;
  }
  surface.point.values.normal = normalized(to_grid.transposed_times(normal));
  return surface;
}
