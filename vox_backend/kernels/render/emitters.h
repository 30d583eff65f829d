// Emissive voxels, blocks and triangles: how each is sampled, and its pdf.
#pragma once
#include "render/light_records.h"

// How likely each of a voxel's faces is sampled from a point at `offset` from its centre.
DEVICE Vector face_chances(Vector offset, Int hidden_faces = 0) {
  auto seen = [&](Float along, i32 axis) {
    Mask is_open = (hidden_faces >> 2 * axis & (along < 0 ? (Int)2 : (Int)1)) == 0;
    return abs(along) * one_if(is_open & (abs(along) > 0.5f));
  };
  Vector size = {seen(offset.x, 0), seen(offset.y, 1), seen(offset.z, 2)};
  return size * safe_divide(1, sum(size));
}

DEVICE Float determinant(const Matrix3 &rows) { return dot(rows.x, cross(rows.y, rows.z)); }

DEVICE Attribute emitter_attribute(const Rows<Emitter> &emitter) {
  return {(Uint)emitter[&Emitter::attribute_low], (Uint)emitter[&Emitter::attribute_high]};
}

// What a ray along `direction` would find on a face of an emitter, whose normal is in grid space.
DEVICE Vector shaded_radiance(const Shaders &shaders, const Rows<Light> &light,
                              const Rows<Emitter> &emitter, const Matrix3 &to_grid, Vector face,
                              Vector direction, Vector position, bool smooth, Mask mask) {
  Attribute attribute = emitter_attribute(emitter);
  Vector stored = stored_normal(attribute), normal = face;
  Float heading = dot(stored, normalized(to_grid.times(direction)));
  if (smooth) normal = choose(has_normal(attribute), facing_normal(stored, face, heading), face);
  HitValues values = {attribute_colors(shaders.srgb, attribute.low, mask),
                      normalized(to_grid.transposed_times(normal)), -direction, 0};
  Shading shading;
  shade_point<WITH_PROGRAMS>(
      shaders,
      {values, (Int)(attribute.high >> (MATERIAL_SHIFT - 32)), light[&Light::object], mask},
      {position, 0, 0, 1}, shading, mask);
  return shading.emission * shading.alpha;
}

DEVICE Rows<Emitter> choose_emitter(const LocalLights &local, const Rows<Light> &light,
                                    Float choice, Mask mask) {
  Int index = sample_cdf(&local.emitters->cdf, &local.emitters->guide, sizeof(Emitter) / 4,
                         light[&Light::first_emitter], light[&Light::emitter_count], choice, mask);
  return {local.emitters, index, mask};
}

// The world area that a unit of the mesh's object-space area covers, seen along `direction`.
DEVICE Float seen_mesh_area(const SurfaceInteraction &surface, Vector direction) {
  return abs(dot(surface.centre, surface.to_grid.times(direction)) / determinant(surface.to_grid));
}

OUT_OF_LINE LightSample sample_mesh(const LocalLights &local, const Shaders &shaders, Int index,
                                    Vector point, Float time, Pair random, Float choice,
                                    Mask mask) {
  Rows<Light> light(local.lights, index, mask);
  Rows<Emitter> emitter = choose_emitter(local, light, choice, mask);
  Float root = square_root(random.u);
  MeshPoint where = {emitter[&Emitter::attribute_low], 0, {root * (1 - random.v), root * random.v}};
  Int instance = light[&Light::instance];
  Ray ray = {point, {}, FAR, -1, RAY_SHADOW, time};
  Vector way = point_on_mesh(shaders.meshes, instance, where, ray, false, mask).position - point;
  Vector direction = ray.direction = normalized(way);
  SurfaceInteraction surface = point_on_mesh(shaders.meshes, instance, where, ray, false, mask);
  Shading shading;
  shade_with_meshes(shaders, surface, {surface.position, 0, 0, 1}, shading, mask);
  Float distance = length(way), area = seen_mesh_area(surface, direction);
  Float pdf = safe_divide(emitter[&Emitter::radiance].x * squared(distance),
                          light[&Light::brightness] * area);
  Vector clearance = surface.before - surface.position;
  Float short_by = 2 * safe_divide(dot(clearance, clearance), -dot(clearance, direction));
  return {direction, max(0.9999f * distance - short_by, 0),
          shading.emission * (shading.alpha * safe_divide(1, pdf)), pdf};
}

// The part of a cell that is sampled: the box round a block's glowing texels, or else all of it.
struct GlowBox {
  Vector centre = {0, 0, 0}, sides = {1, 1, 1};
};

DEVICE GlowBox glow_box(const Rows<BlockModel> &model, Mask mask) {
  return choose_item(mask, GlowBox{model[&BlockModel::glow_centre], model[&BlockModel::glow_sides]},
                     {});
}

struct BlockGlow {
  Vector radiance;
  Float distance;
};

// What a line finds on a block. `radiance` is that of its voxel's material record.
OUT_OF_LINE BlockGlow block_glow(const u32 *words, const float *srgb, const u32 *palette, Int index,
                                 Attribute attribute, Vector radiance, Vector origin,
                                 Vector direction, Mask mask) {
  Rows<BlockModel> model = block_models(words, index, mask);
  QuadHit hit = meet_quads(words, index, origin, direction, FIRST_CLEAR_FINISH, mask);
  Uint rgb = texel_color(model, attribute, (Uint)hit.texel, mask);
  Float gain = model[&BlockModel::gain] * one_if(hit.texel >> 24 == GLOWING_FINISH);
  return {choose(has_own_finishes(model, attribute), shown_color(srgb, palette, rgb, mask) * gain,
                 radiance * one_if(hit.distance < FAR)),
          hit.distance};
}

template <i32 F>
DEVICE LightSample sample_voxels(const LocalLights &local, const Shaders &shaders,
                                 const Rows<Light> &light, Vector point, Float time, Pair random,
                                 Float choice, bool smooth, Mask mask) {
  Rows<Emitter> emitter = choose_emitter(local, light, choice, mask);
  Matrix3 edges = light[&Light::axes];
  Vector position = light[&Light::position];
  if (F & WITH_MOTION && shaders.meshes.motion.poses) {
    InstanceRows instance(shaders.meshes.instances, light[&Light::instance], mask);
    auto [rows, corner, to_grid] = placement_of(instance, shaders.meshes.motion, time);
    Mask moves = instance[&Instance::first_pose] != 0;
    Matrix3 columns = {rows.times({1, 0, 0}), rows.times({0, 1, 0}), rows.times({0, 0, 1})};
    edges = choose_item(moves, columns, edges);
    position =
        choose(moves, corner - rows.times(to_vector(instance[&Prototype::root_cell])), position);
  }
  Vector to_centre = position - point + edges.transposed_times(emitter[&Emitter::cell] + 0.5f);
  Shape shape = {light[&Light::shape], light[&Light::half_side]};
  Int block = 0, covered = emitter[&Emitter::hidden_faces];
  Int hidden = shape.kind == SHAPE_CELL ? covered : (Int)0;
  GlowBox box;
  Attribute attribute = {};
  if (Mask is_block = mask & (shape.kind == SHAPE_BLOCK); F & WITH_SHAPES && any(is_block)) {
    InstanceRows instance(shaders.meshes.instances, light[&Light::instance], is_block);
    attribute = emitter_attribute(emitter);
    block = model_index(shaders.words, instance[&Prototype::root_paint], attribute, is_block);
    Rows<BlockModel> model = block_models(shaders.words, block, is_block);
    // An emitter counts its material among its world's, and a model among the scene's.
    attribute.high += (Uint)model[&BlockModel::first_row] << (MATERIAL_SHIFT - 32);
    box = glow_box(model, has_own_finishes(model, attribute));
    to_centre = to_centre + edges.transposed_times(box.centre);
    edges = {edges.x * box.sides.x, edges.y * box.sides.y, edges.z * box.sides.z};
    hidden |= is_block & ((block == 0) | (model[&BlockModel::is_cube] != 0)) ? covered : (Int)0;
    hidden |= has_own_finishes(model, attribute) ? model[&BlockModel::dark_sides] : (Int)0;
    shape.kind = is_block ? (Int)SHAPE_CELL : shape.kind;
  }
  Matrix3 faces = {cross(edges.y, edges.z), cross(edges.z, edges.x), cross(edges.x, edges.y)};
  Vector offset = faces.times(to_centre) / determinant(edges);
  Vector chances = face_chances(offset, hidden);

  Mask by_x = decide(random.u, chances.x);
  Mask by_y = decide(random.u, by_x ? (Float)0 : safe_divide(chances.y, chances.y + chances.z));
  Int axis = by_x ? (Int)0 : by_y ? (Int)1 : (Int)2;
  Float side = 0.5f * sign_if(component(offset, axis) < 0), a = random.u - 0.5f,
        b = random.v - 0.5f;
  Vector to_point = to_centre + edges.transposed_times({by_x ? side : a,
                                                        by_x   ? a
                                                        : by_y ? side
                                                               : b,
                                                        axis == 2 ? side : b});
  Float distance = max(length(to_point), 1e-12f);
  Vector direction = to_point * (1 / distance), radiance = emitter[&Emitter::radiance];
  Float seen_area = abs(component(faces.times(direction), axis));
  Float density =
      safe_divide(sum(radiance) * squared(distance), light[&Light::brightness] * seen_area);
  // The shadow ray stops a hundredth of a cell above the face. A grazing one must get nearer, or it
  // would stop before a wall that is in its way.
  Float short_by =
      min(0.01f * safe_divide(abs(determinant(edges)), seen_area), 0.1f * length(edges.x));
  Vector face = along_axis(axis, 2 * side);
  Float gain = emission_gain(shaders, {shaders.objects, light[&Light::object], mask}, GAIN_OF_LIGHT,
                             faces.times(direction) / -determinant(edges), face, mask);
  if (Mask has_shape = mask & (shape.kind != SHAPE_CELL); F & WITH_SHAPES && any(has_shape)) {
    // Each direction toward the shape passes one face of its cell, so the pdf holds.
    Vector heading = faces.times(direction) / determinant(edges);
    Vector on_face = faces.times(to_point - to_centre) / determinant(edges);
    Float further = shape.body(no_lanes()).entry(on_face, normalized(heading), has_shape);
    gain = has_shape & (further == FAR) ? (Float)0 : gain;
    short_by -= has_shape & (further < FAR) ? (further - 0.01f) / length(heading) : (Float)0;
  }
  if (Mask is_block = block != 0; F & WITH_SHAPES && any(is_block)) {
    Vector heading = faces.times(direction) / determinant(edges) * box.sides;
    Vector on_face = faces.times(to_point - to_centre) / determinant(edges) * box.sides;
    // The line starts a little before the box, since a quad may lie in the box's face.
    Float lead = 0.02f / length(heading);
    BlockGlow glow =
        block_glow(shaders.words, shaders.srgb, shaders.palette, block, attribute, radiance,
                   on_face + box.centre + 0.5f - heading * lead, heading, is_block);
    radiance = choose(is_block, glow.radiance, radiance);
    short_by = is_block ? 3 * lead - min(glow.distance, distance) : short_by;
  }
  if (F & WITH_PROGRAMS && any(mask &= (light[&Light::flags] & LIGHT_SHADED) != 0)) {
    Float scale = 1 / determinant(edges);
    Matrix3 to_grid = {faces.x * scale, faces.y * scale, faces.z * scale};
    Vector shaded = shaded_radiance(shaders, light, emitter, to_grid, face, direction,
                                    point + to_point, smooth, mask);
    radiance = choose(mask, shaded, radiance);
  }
  // A ray that hits a voxel does not know its hidden faces, so the pdf for weighing ignores them.
  return {direction, distance - short_by,
          radiance * safe_divide(gain, density * component(chances, axis)),
          density * component(face_chances(offset), axis)};
}

// The light that has an emissive voxel, among its object's from `first` on.
SUBROUTINE Int light_of_cell(const LocalLights &local, Int first, Cell cell, Mask mask) {
  Rows<Light> light(local.lights, first, mask);
  Int count = light[&Light::cluster_count], key = 0;
  if (!any(mask &= count > 1)) return first;
  Int shift = light[&Light::block_shift];
  Cell origin = light[&Light::block_origin];
  Cell block = {(cell.x - origin.x) >> shift, (cell.y - origin.y) >> shift,
                (cell.z - origin.z) >> shift};
  for (i32 bit = 0; bit < BLOCK_BITS; bit++)
    key |= ((block.x >> bit & 1) | (block.y >> bit & 1) << 1 | (block.z >> bit & 1) << 2)
           << 3 * bit;
  return first_above(&local.lights->last_block, sizeof(Light) / 4, first, count, key - 1, mask);
}

// The pdf with which sample_local_light would have found an emissive point that a ray has hit.
// The ray last scattered `travelled` before its origin. `radiance` sums a voxel's channels.
template <i32 F>
DEVICE Float emitter_pdf(const LocalLights &local, const Shaders &shaders, Int first_light,
                         const SurfaceInteraction &surface, Float radiance, const Ray &ray,
                         Float distance, Float travelled, Mask mask) {
  InstanceRows instance(shaders.meshes.instances, surface.instance, mask & !surface.is_on_mesh);
  Cell cell = surface.cell + instance[&Prototype::root_cell];
  Rows<Light> first(local.lights, first_light, mask);
  Mask is_listed = (smallest(cell - first[&Light::block_origin]) >= 0) &
                   (smallest(first[&Light::last_cell] - cell) >= 0);
  Rows<Light> light(local.lights, light_of_cell(local, first_light, cell, mask & is_listed), mask);
  Vector direction = surface.to_grid.times(ray.direction);
  Vector offset = surface.centre + direction * travelled;
  CubeEntry entry = {distance + travelled, surface.axis};
  Float volume = 1 / determinant(surface.to_grid);
  if (Mask is_block = mask & (surface.block != 0); F & WITH_SHAPES && any(is_block)) {
    Rows<BlockModel> model = block_models(shaders.words, surface.block, is_block);
    GlowBox box = glow_box(model, is_block);
    offset = (offset + box.centre) / box.sides;
    direction = direction / box.sides;
    volume *= box.sides.x * box.sides.y * box.sides.z;
    entry = choose_item(is_block, enter_cube(-offset, direction), entry);
    radiance = is_block ? model[&BlockModel::weight] : radiance;
  }
  Float face = component(face_chances(offset), entry.axis) * one_if(is_listed);
  Float seen_area = abs(component(direction, entry.axis) * volume);
  if (Mask on_mesh = mask & surface.is_on_mesh; F & WITH_MESHES && any(on_mesh)) {
    Rows<MeshSlot> slot(shaders.meshes.slots, surface.on_mesh.slot, on_mesh);
    radiance = on_mesh ? slot[&MeshSlot::emission] : radiance;
    face = on_mesh ? (Float)1 : face;
    seen_area = on_mesh ? seen_mesh_area(surface, ray.direction) : seen_area;
  }
  Float chance = chance_of_light(local.emissive_tree, light[&Light::leaf],
                                 ray.origin - ray.direction * travelled, mask);
  return safe_divide(chance * radiance * face * squared(entry.distance),
                     light[&Light::brightness] * seen_area);
}
