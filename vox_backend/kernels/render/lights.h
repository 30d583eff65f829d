// Lamps, emissive meshes, and clusters of emissive voxels: how each is sampled, and its pdf.
#pragma once
#include "render/light_tree.h"
#include "render/mesh_surface.h"

constexpr i32 LIGHT_DISK = 1;         // Otherwise a rectangle.
constexpr i32 LIGHT_FACES_POINT = 2;  // A point or spot: a disk that turns to what it lights.
constexpr i32 LIGHT_SPHERE = 4;       // That disk covers the same directions as a sphere.
constexpr i32 LIGHT_VOXELS = 8;
constexpr i32 LIGHT_NO_SHADOW = 16;
constexpr i32 LIGHT_SHADED = 32;  // Voxels whose radiance is an estimate of what a program gives.
constexpr i32 LIGHT_MESH = 64;

SHARED struct Light {
  float position[3];  // Voxels: of cell (0, 0, 0).
  float axes[9];      // Area: half sides and normal. Spot: rows to local space. Voxels: cell edges.
  float intensity[3];  // Head on; radiance times area.
  float radius;
  float cone;  // Spot: cosine of the half angle, -2 for a point. Area: tangent of half the spread.
  float cone_scale;  // 0 for an area lamp that spreads freely.
  float brightness;  // Voxels: the sum of their radiances. A mesh: that of its areas times theirs.
  i32 flags;
  i32 leaf;
  i32 first_emitter;
  i32 emitter_count;
  i32 object;
  i32 visibility;  // The types of ray that see it, and the bits of its sets.
  i32 instance;    // Of voxels or a mesh.
  i32 shape;       // Of voxels, as `half_side` is.
  float half_side;
  // An object's emissive voxels are a light for each run of blocks, in Morton order.
  i32 cluster_count;
  i32 block_origin[3];
  i32 last_cell[3];  // Of a vast world, only the voxels from the origin to here are sampled.
  i32 block_shift;
  i32 last_block;
};
constexpr i32 BLOCK_BITS = 10;  // Along each axis.

// A voxel, or a triangle, whose number is then `attribute_low`.
SHARED struct Emitter {
  float cell[3];
  float radiance[3];
  float cdf;
  i32 guide;
  i32 hidden_faces;  // Those that other emitters cover: two bits an axis, the lower side first.
  i32 attribute_low;
  i32 attribute_high;
};

SHARED struct LocalLights {
  const Light *lights;
  const Emitter *emitters;
  Bvh tree;
  Bvh emissive_tree;  // The same, unless an irradiance cache has lamps and surfaces sampled apart.
  Bvh lamps_with_area;
  i32 camera_sees_lamps;
};

struct LightSample {
  Vector direction;
  Float distance;
  Vector value;  // Radiance over pdf.
  Float pdf;
  Int visibility;  // Only closures that would send these types of ray get the light.
  Int is_sky;
};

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
    Rows<Instance> instance(shaders.meshes.instances, light[&Light::instance], mask);
    auto [rows, corner, to_grid] = placement_of(instance, shaders.meshes.motion, time);
    Mask moves = instance[&Instance::first_pose] != 0;
    Matrix3 columns = {rows.times({1, 0, 0}), rows.times({0, 1, 0}), rows.times({0, 0, 1})};
    edges = choose_item(moves, columns, edges);
    position =
        choose(moves, corner - rows.times(to_vector(instance[&Instance::root_cell])), position);
  }
  Vector to_centre = position - point + edges.transposed_times(emitter[&Emitter::cell] + 0.5f);
  Shape shape = {light[&Light::shape], light[&Light::half_side]};
  Int block = 0, covered = emitter[&Emitter::hidden_faces];
  Int hidden = shape.kind == SHAPE_CELL ? covered : (Int)0;
  GlowBox box;
  if (Mask is_block = mask & (shape.kind == SHAPE_BLOCK); F & WITH_SHAPES && any(is_block)) {
    Rows<Instance> instance(shaders.meshes.instances, light[&Light::instance], is_block);
    Attribute attribute = emitter_attribute(emitter);
    block = model_index(shaders.words, instance[&Instance::root_paint], attribute, is_block);
    Rows<BlockModel> model = block_models(shaders.words, block, is_block);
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
        block_glow(shaders.words, shaders.srgb, shaders.palette, block, emitter_attribute(emitter),
                   radiance, on_face + box.centre + 0.5f - heading * lead, heading, is_block);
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
  Rows<Instance> instance(shaders.meshes.instances, surface.instance, mask & !surface.is_on_mesh);
  Cell cell = surface.cell + instance[&Instance::root_cell];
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
  BvhSearch search = {1, 0};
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
