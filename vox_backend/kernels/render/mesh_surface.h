// The surface interaction on a triangle. What a voxel would have stored is computed at the hit.
#pragma once
#include "render/surface.h"

// The interaction at a point of a triangle. With `is_hit`, the ray gives `where.weights`. The
// interaction's `centre` is the triangle's normal in object space.
OUT_OF_LINE SurfaceInteraction point_on_mesh(const Meshes &meshes, Int number, MeshPoint where,
                                             const Ray &ray, bool is_hit, Mask mask) {
  SurfaceInteraction surface = {};
  InstanceRows instance(meshes.instances, number, mask);
  auto [to_world, place, to_object] = placement_of(instance, meshes.motion, ray.time);
  surface.to_grid = to_object;
  surface.time = ray.time;
  Corners corners = {}, normals = {};
  for_each_distinct(instance[&Prototype::root], mask, [&](i32 index, Mask lanes) {
    const MeshShape &shape = meshes.shapes[index];
    corners = choose_item(lanes, corners_of(shape.corners, where.triangle, lanes), corners);
    Int slot = shape.slots ? gather(shape.slots, where.triangle, lanes) : (Int)0;
    where.slot = lanes ? slot + shape.first_slot : where.slot;
    if (shape.cell_edges) surface.is_proxy |= lanes;
    if (shape.corner_normals)
      normals =
          choose_item(lanes, corners_of(shape.corner_normals, where.triangle, lanes), normals);
  });
  if (is_hit) {
    Vector shares = edge_functions(corners, surface.to_grid.times(ray.origin - place),
                                   surface.to_grid.times(ray.direction));
    where.weights = {safe_divide(abs(shares.y), sum(abs(shares))),
                     safe_divide(abs(shares.z), sum(abs(shares)))};
  }
  Edges edges = corners.edges();
  Vector offset = to_world.times(corners.point_at(where.weights));
  surface.position = place + offset;
  surface.centre = normalized(cross(edges.a, edges.b));
  Vector face = normalized(surface.to_grid.transposed_times(surface.centre));
  Mask is_behind = dot(face, ray.direction) > 0;
  face = face * sign_if(!is_behind);
  Vector extent = abs(surface.position) + abs(offset) + abs(to_world.times(edges.a)) +
                  abs(to_world.times(edges.b));
  Vector clearance = face * (0x1p-20f * largest(extent));
  surface.before = surface.position + clearance;
  surface.beyond = surface.position - clearance;
  surface.is_exact = surface.is_on_mesh = mask;
  surface.instance = number;
  surface.on_mesh = where;
  surface.face = face;

  Vector smooth = normalized(surface.to_grid.transposed_times(normals.point_at(where.weights)));
  Float agreement = dot(smooth, face);
  Rows<MeshSlot> slot(meshes.slots, where.slot, mask);
  surface.point = {
      {slot[&MeshSlot::color], choose(abs(agreement) > 0, smooth * sign_if(agreement > 0), face),
       -ray.direction, one_if(is_behind), one_if(is_behind)},
      slot[&MeshSlot::material],
      instance.object(),
      slot[&MeshSlot::is_clear] != 0};
  return surface;
}

DEVICE SurfaceInteraction mesh_surface(const Meshes &meshes, const Ray &ray, const Hit &hit,
                                       Mask mask) {
  SurfaceInteraction surface =
      point_on_mesh(meshes, hit.instance, {hit.primitive}, ray, true, mask);
  Int deeper = surface.point.values.is_behind != 0 ? min(ray.medium + 1, -1) : ray.medium - 1;
  surface.medium = (ray.medium < 0) & !surface.is_proxy ? deeper : ray.medium;
  return surface;
}

// A material record for each lane, and what its hit program reads beside that.
struct HitMaterials {
  Material records[LANES];
  float inputs[LANES * REGISTER_COUNT];
};

// Runs the voxel programs at points on triangles, in place of voxels.
OUT_OF_LINE void run_mesh_programs(const Shaders &shaders, SurfaceInteraction &surface,
                                   HitMaterials &materials, Mask mask) {
  constexpr i32 WORDS = sizeof(Material) / 4;
  const Meshes &meshes = shaders.meshes;
  const MeshPoint &where = surface.on_mesh;
  InstanceRows instance(meshes.instances, surface.instance, mask);
  HitValues &values = surface.point.values;
  Registers registers;
  for_each_distinct(where.slot, mask, [&](i32 number, Mask lanes) {
    const MeshSlot &slot = meshes.slots[number];
    if (!slot.shader.program) return;
    const MeshShape &shape = meshes.shapes[first_active(instance[&Prototype::root], lanes)];
    Int triangle = shape.numbers ? gather(shape.numbers, where.triangle, lanes) : where.triangle;
    SurfacePoints points = {surface.instance - shape.first_instance, triangle, {where.weights}};
    auto edges = [&]() {
      Edges local = corners_of(shape.corners, where.triangle, lanes).edges();
      Matrix3 to_world = instance.to_world();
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
    scatter(&materials.records->first_input, lane_index() * WORDS, ~first_input, lanes);
    for (i32 i = 0; i < program.output_count() - FIRST_RECORD_OUTPUT; i++) {
      Float value = program.output(registers, FIRST_RECORD_OUTPUT + i);
      if (i < slot.field_count)
        scatter((float *)materials.records + slot.fields[i], lane_index() * WORDS, value, lanes);
      else
        scatter(materials.inputs + (i - slot.field_count), first_input, value, lanes);
    }
  });
}

// `shade_interaction` for lanes of which some are on meshes.
OUT_OF_LINE void shade_with_meshes(const Shaders &shaders, SurfaceInteraction &surface,
                                   const RayValues &ray, Shading &shading, Mask mask) {
  HitMaterials materials;
  Shaders with_records = shaders;
  Int indices = surface.point.material;
  if (shaders.meshes.views) {
    Spilled spilled(mask ? indices : (Int)0);
    for (i32 lane = 0; lane < LANES; lane++)
      materials.records[lane] = shaders.materials[spilled.lane[lane]];
    run_mesh_programs(shaders, surface, materials, mask & surface.is_on_mesh);
    with_records.materials = materials.records;
    indices = lane_index();
  }
  Vector &color = surface.point.values.color;
  if (Mask is_proxy = mask & surface.is_proxy; shaders.palette && any(is_proxy))
    color = choose(is_proxy,
                   shown_color(shaders.srgb, shaders.palette,
                               encode_color(shaders.srgb, color, is_proxy), is_proxy),
                   color);
  ShadingPoint point = surface.point;
  point.material = indices;
  shade_point<WITH_PROGRAMS>(with_records, point, ray, shading, mask, materials.inputs);
}

// Evaluates the material. On a mesh, that also completes the interaction's colour and normal.
template <i32 F>
DEVICE void shade_interaction(const Shaders &shaders, SurfaceInteraction &surface,
                              const RayValues &ray, Shading &shading, Mask mask) {
  if (F & WITH_MESHES && any(mask & surface.is_on_mesh))
    shade_with_meshes(shaders, surface, ray, shading, mask);
  else
    shade_point<F>(shaders, surface.point, ray, shading, mask);
  if (!(F & WITH_SHAPES) || !any(mask &= surface.block != 0)) return;
  // Most light that is seen through water or glass has crossed it twice.
  Vector color = surface.point.values.color, hue = color * safe_divide(1, largest(color));
  shading.tint =
      choose(mask, {square_root(hue.x), square_root(hue.y), square_root(hue.z)}, shading.tint);
  shading.emission = choose(mask, shading.emission * color, shading.emission);
}

// The interaction at a hit on a voxel or on a triangle.
template <i32 F>
DEVICE SurfaceInteraction surface_at(const Geometry &geometry, const Shaders &shaders,
                                     const Ray &ray, const Hit &hit, bool smooth, Mask mask) {
  Mask on_mesh = F & WITH_MESHES ? (Mask)(mask & (hit.kind == HIT_TRIANGLE)) : no_lanes();
  SurfaceInteraction surface = {};
  if (!(F & WITH_MESHES) || any(mask & !on_mesh))
    surface = voxel_surface<F>(geometry, shaders, ray, hit, smooth, mask & !on_mesh);
  if (!any(on_mesh)) return surface;
  return choose_item(on_mesh, mesh_surface(shaders.meshes, ray, hit, on_mesh), surface);
}
