// A point on a mesh that is not voxelized. What a voxel would have stored is computed at the hit.
#pragma once
#include "render/surface.h"

struct Corners {
  Vector first;
  Edges edges;
};

DEVICE Corners corners_of(const float *table, Int triangle, Mask mask) {
  auto corner = [&](i32 i) { return gather_vector(table + 3 * i, 9 * triangle, mask); };
  Vector first = corner(0);
  return {first, {corner(1) - first, corner(2) - first}};
}

DEVICE Vector point_among(const Corners &corners, Coordinates weights) {
  return corners.first + corners.edges.a * weights.u + corners.edges.b * weights.v;
}

// As a ray along `direction` finds it. Its `centre` is the triangle's normal in object space.
OUT_OF_LINE Surface surface_on_mesh(const RealMeshes &meshes, MeshPoint where, Vector direction,
                                    Mask mask) {
  Surface surface = {};
  Rows<MeshInstance> instance(meshes.instances, where.instance, mask);
  Corners corners = {};
  Vector smooth = {};
  for_each_distinct(instance[&MeshInstance::shape], mask, [&](i32 number, Mask lanes) {
    const MeshShape &shape = meshes.shapes[number];
    corners = choose_item(lanes, corners_of(shape.corners, where.triangle, lanes), corners);
    Int slot = shape.slots ? gather(shape.slots, where.triangle, lanes) : (Int)0;
    where.slot = lanes ? slot + shape.first_slot : where.slot;
    if (!shape.corner_normals) return;
    Corners normals = corners_of(shape.corner_normals, where.triangle, lanes);
    smooth = choose(lanes, point_among(normals, where.weights), smooth);
  });
  Matrix3 to_world = instance[&MeshInstance::to_world];
  surface.to_grid = instance[&MeshInstance::to_object];
  Vector offset = to_world.times(point_among(corners, where.weights));
  surface.position = instance[&MeshInstance::position] + offset;
  surface.centre = normalized(cross(corners.edges.a, corners.edges.b));
  Vector face = normalized(surface.to_grid.transposed_times(surface.centre));
  Mask is_behind = dot(face, direction) > 0;
  face = face * sign_if(!is_behind);
  Vector extent = abs(surface.position) + abs(offset) + abs(to_world.times(corners.edges.a)) +
                  abs(to_world.times(corners.edges.b));
  Vector clearance = face * (0x1p-20f * largest(extent));
  surface.before = surface.position + clearance;
  surface.beyond = surface.position - clearance;
  surface.is_exact = surface.is_on_real_mesh = mask;
  surface.on_mesh = where;
  surface.face = face;

  smooth = normalized(surface.to_grid.transposed_times(smooth));
  Float agreement = dot(smooth, face);
  Rows<MeshSlot> slot(meshes.slots, where.slot, mask);
  surface.point = {
      {slot[&MeshSlot::color], choose(abs(agreement) > 0, smooth * sign_if(agreement > 0), face),
       -direction, one_if(is_behind), one_if(is_behind)},
      slot[&MeshSlot::material],
      instance[&MeshInstance::object],
      slot[&MeshSlot::is_clear] != 0};
  return surface;
}

// A row of the material table for each lane, and what its hit program reads beside that.
struct HitMaterials {
  Material rows[LANES];
  float inputs[LANES * REGISTER_COUNT];
};

OUT_OF_LINE void run_mesh_programs(const Shaders &shaders, Surface &surface, HitMaterials &own,
                                   Mask mask) {
  constexpr i32 WORDS = sizeof(Material) / 4;
  const RealMeshes &meshes = shaders.meshes;
  const MeshPoint &where = surface.on_mesh;
  Rows<MeshInstance> instance(meshes.instances, where.instance, mask);
  HitValues &values = surface.point.values;
  Registers registers;
  for_each_distinct(where.slot, mask, [&](i32 number, Mask lanes) {
    const MeshSlot &slot = meshes.slots[number];
    if (!slot.shader.program) return;
    const MeshShape &shape = meshes.shapes[first_active(instance[&MeshInstance::shape], lanes)];
    Int triangle = shape.numbers ? gather(shape.numbers, where.triangle, lanes) : where.triangle;
    SurfacePoints points = {instance[&MeshInstance::copy], triangle, {where.weights}};
    auto edges = [&]() {
      Edges local = corners_of(shape.corners, where.triangle, lanes).edges;
      Matrix3 to_world = instance[&MeshInstance::to_world];
      return Edges{to_world.times(local.a) / meshes.footprint,
                   to_world.times(local.b) / meshes.footprint};
    };
    Program program = {shaders.programs + slot.shader.program};
    points.load_inputs(meshes.views + slot.shader.first_view, program, registers, edges, lanes);
    run_program(program, registers, lanes);

    Vector color = output_triple(program, registers, 0);
    color = {clamp(color.x, 0, 1), clamp(color.y, 0, 1), clamp(color.z, 0, 1)};
    values.color = choose(lanes, color, values.color);
    if (slot.shader.has_normal) {
      Vector normal = normalized(output_triple(program, registers, 3));
      Float agreement = dot(normal, values.normal);
      values.normal =
          choose(lanes & (abs(agreement) > 0), normal * sign_if(agreement > 0), values.normal);
    }
    Int first_input = lane_index() * REGISTER_COUNT;
    scatter(&own.rows->first_input, lane_index() * WORDS, ~first_input, lanes);
    for (i32 i = 0; i < program.output_count() - FIRST_RECORD_OUTPUT; i++) {
      Float value = program.output(registers, FIRST_RECORD_OUTPUT + i);
      if (i < slot.column_count)
        scatter((float *)own.rows + slot.columns[i], lane_index() * WORDS, value, lanes);
      else
        scatter(own.inputs + (i - slot.column_count), first_input, value, lanes);
    }
  });
}

OUT_OF_LINE void shade_with_meshes(const Shaders &shaders, Surface &surface, const RayValues &ray,
                                   Shading &shading, Mask mask) {
  HitMaterials own;
  Spilled materials(mask ? surface.point.material : (Int)0);
  for (i32 lane = 0; lane < LANES; lane++) own.rows[lane] = shaders.materials[materials.lane[lane]];
  run_mesh_programs(shaders, surface, own, mask & surface.is_on_real_mesh);
  Shaders with_rows = shaders;
  with_rows.materials = own.rows;
  ShadingPoint point = surface.point;
  point.material = lane_index();
  shade_point(with_rows, point, ray, shading, mask, own.inputs);
}

// On a mesh, it also completes the surface's colour and normal.
template <bool IS_FULL>
DEVICE void shade_surface(const Shaders &shaders, Surface &surface, const RayValues &ray,
                          Shading &shading, Mask mask) {
  if (IS_FULL && any(mask & surface.is_on_real_mesh))
    shade_with_meshes(shaders, surface, ray, shading, mask);
  else
    shade_point<IS_FULL>(shaders, surface.point, ray, shading, mask);
}

// The surface at a hit on a voxel or, in the full kernel, on a real mesh.
template <bool IS_FULL>
DEVICE Surface surface_at(const Geometry &geometry, const Shaders &shaders, const Ray &ray,
                          const Hit &hit, bool smooth, Mask mask) {
  Mask on_mesh = IS_FULL ? (Mask)(mask & (hit.kind == HIT_REAL_MESH)) : no_lanes();
  Surface surface = {};
  if (!IS_FULL || any(mask & !on_mesh))
    surface = voxel_surface<IS_FULL>(geometry, shaders, ray, hit, smooth, mask & !on_mesh);
  if (!IS_FULL || !any(on_mesh)) return surface;
  MeshPoint where = {
      hit.instance, hit.primitive, 0, {bits_float((Uint)hit.cell.x), bits_float((Uint)hit.cell.y)}};
  Surface found = surface_on_mesh(shaders.meshes, where, ray.direction, on_mesh);
  Int deeper = found.point.values.is_behind != 0 ? min(ray.medium + 1, -1) : ray.medium - 1;
  found.medium = ray.medium < 0 ? deeper : ray.medium;
  return choose_item(on_mesh, found, surface);
}
