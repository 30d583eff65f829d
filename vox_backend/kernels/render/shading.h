// What a material is at one hit: its material record, or what its program makes of the hit.
#pragma once
#include "closures/bsdf.h"
#include "trace/meshes.h"

// The shading data of a body on a world grid, or of any other instance.
SHARED struct Object {
  float pass_index;
  i32 light;  // The first of the lights that sample its emissive voxels; -1 for none.
  i32 first_property;
  i32 first_gain;   // Its table among the properties; 0 for none.
  i32 first_frame;  // Among the properties: 3 rows and an origin, from world grid to its cells.
  i32 first_label;  // Each of its material slots has a number, by which the host names it.
  i32 flags;
  i32 light_set;  // Its bit as a light, if light linking keeps it from some objects.
  i32 unlit_by;   // The bits of the lights that are kept from it.
};
constexpr i32 OBJECT_HOLDOUT = 1, OBJECT_CATCHER = 2;

SHARED struct Shaders {
  const Material *materials;
  const Object *objects;
  const float *properties;  // What programs read of objects: colours, random numbers and so on.
  const u32 *programs;      // With the inputs that material records keep for them.
  const u32 *words;         // With the models of blocks.
  const float *srgb;
  const u32 *palette;  // The colour to show, by the top 6 bits of each channel; null for none.
  const u32 *dither;   // Likewise, a second colour, below the share of 255 voxels that get it.
  Meshes meshes;
  float camera[24];  // Two matrices of 3 x 4, from world space: to the camera, and to the window.
};

// A hit program's input word is one of these << 16, plus an index.
enum HitSource { FROM_HIT, FROM_MATERIAL, FROM_OBJECT, FROM_RAY, FROM_CAMERA };

// The floats of FROM_HIT, in this order. Both directions point to the ray's side.
struct HitValues {
  Vector color, normal, incoming;
  Float backfacing;  // The ray is in glass, or in a see-through body.
  Float is_behind;   // It meets the back of the mesh, which is less sure in a thin wall.
};

// The floats of FROM_RAY. A point that is sampled as a light has a ray without traits.
struct RayValues {
  Vector position;
  Float traits;  // Its type's bits, and those below.
  Float length, depth, diffuse_depth, glossy_depth, transmission_depth, transparent_depth;
  Float occlusion;  // The share of the Ambient Occlusion node's rays that hit.
  Float random;     // For choosing one of two BSDFs.
};
constexpr i32 TRAIT_SINGULAR = 64, TRAIT_REFLECTION = 128;

// Loads an input that needs no voxel. Returns false for any other input.
DEVICE bool load_ray_input(const Shaders &shaders, const HitValues &hit, const RayValues &ray,
                           u32 word, Float &target) {
  i32 source = word >> 16, index = word & 0xffff;
  if (source == FROM_HIT) target = ((const Float *)&hit)[index];
  if (source == FROM_RAY) target = ((const Float *)&ray)[index];
  if (source == FROM_CAMERA) target = shaders.camera[index];
  return source != FROM_MATERIAL && source != FROM_OBJECT;
}

struct ShadingPoint {
  HitValues values;
  Int material, instance_object;
  Mask is_clear;
};

DEVICE Rows<Object> object_at(const Shaders &shaders, const ShadingPoint &point, Mask mask) {
  Int material_object = Rows<Material>(shaders.materials, point.material, mask)[&Material::object];
  return {shaders.objects, point.instance_object < 0 ? material_object : point.instance_object,
          mask};
}

// Emissive voxels are larger than their mesh, and dimmed to make up for it. A table has GAIN_SIDE
// squared entries, by the octahedral map of a direction in grid space: the light's, or for the last
// kind the normal of the face that it leaves.
constexpr i32 GAIN_SIDE = 9;
enum GainKind { GAIN_OF_LIGHT, GAIN_OF_LOOK, GAIN_OF_FACE };

OUT_OF_LINE Float look_up_gain(const float *tables, Int first, Vector direction, Mask mask) {
  direction = direction / sum(abs(direction));
  auto place = [&](Float along, Float other) {
    Float folded = direction.z < 0 ? (1 - abs(other)) * sign_if(along >= 0) : along;
    return clamp((folded + 1) * (0.5f * (GAIN_SIDE - 1)), 0, GAIN_SIDE - 1.001f);
  };
  Float u = place(direction.x, direction.y), v = place(direction.y, direction.x);
  Int at = first + floor_to_int(v) * GAIN_SIDE + floor_to_int(u);
  auto along_row = [&](const float *row) {
    return mix(gather(row, at, mask), gather(row + 1, at, mask), u - round_down(u));
  };
  return mix(along_row(tables), along_row(tables + GAIN_SIDE), v - round_down(v));
}

DEVICE Float emission_gain(const Shaders &shaders, const Rows<Object> &object, Int kind,
                           Vector direction, Vector face, Mask mask) {
  Int first = object[&Object::first_gain];
  if (!any(mask &= first != 0)) return 1;
  constexpr i32 ENTRIES = GAIN_SIDE * GAIN_SIDE;
  Float gain = look_up_gain(shaders.properties, first + kind * ENTRIES, direction, mask) *
               look_up_gain(shaders.properties, first + GAIN_OF_FACE * ENTRIES, face, mask);
  return mask ? gain : (Float)1;
}

// The surface is alpha * (emission + the BSDFs) + (1 - alpha) * tint * what lies behind it.
// A hit program says at which of these floats it begins, puts them out in order, and ends after its
// last BSDF.
struct Shading {
  struct Rare {
    Lobes lobes;
    Vector subsurface_color, subsurface_radius;
    Float holdout, occlusion_distance;
    Float is_sheet;  // Its glass has one face, as the surface of a sea has, and no inside.
  } rare;
  Vector emission;
  Float alpha;
  Vector tint;
  Principled bsdfs[MAX_BSDFS];
  i32 bsdf_count;  // The most of any lane. Those that a lane lacks have no weight.

  DEVICE Vector transparency() const { return tint * (1 - alpha); }

  template <class Value>
  DEVICE auto total(Value value_of) const {
    auto result = value_of(bsdfs[0]);
    // With fixed indices, a kernel without hit programs keeps all this in registers.
#pragma unroll
    for (i32 i = 1; i < MAX_BSDFS; i++)
      if (i < bsdf_count) result = result + value_of(bsdfs[i]);
    return result;
  }
  // Glass that only refracts has no weight where another BSDF does its total reflection.
  DEVICE Mask has_glass() const {
    return total([](const Principled &bsdf) { return bsdf.glass_weight() + bsdf.only_refracts; }) >
           0;
  }
  DEVICE Mask is_translucent() const { return sum(rare.lobes.lobes[TRANSLUCENT].color) > 0; }
  template <i32 F>
  DEVICE Vector albedo() const {
    Vector base = total([](const Principled &bsdf) { return bsdf.color * bsdf.weight; });
    return F & WITH_PROGRAMS ? base + rare.lobes.color() : base;
  }
  // The share of the light that the surface scatters or holds out.
  template <i32 F>
  DEVICE Float coverage() const {
    Float base = total([](const Principled &bsdf) { return bsdf.weight; });
    return alpha * (F & WITH_PROGRAMS ? base + largest(rare.lobes.color()) + rare.holdout : base);
  }
};

OUT_OF_LINE void run_hit_programs(const Shaders &shaders, const ShadingPoint &point,
                                  const RayValues &ray, Int programs, const float *mesh_inputs,
                                  Shading &shading, Mask mask) {
  constexpr i32 FIRST_BSDF = sizeof(Shading::Rare) / sizeof(Float) + 7;
  constexpr i32 BSDF_FLOATS = sizeof(Principled) / sizeof(Float);
  Rows<Material> record(shaders.materials, point.material, mask);
  Int first_input = record[&Material::first_input];
  Int first_property =
      record[&Material::first_property] + object_at(shaders, point, mask)[&Object::first_property];
  Registers registers;
  for_each_distinct(programs, mask, [&](i32 address, Mask lanes) {
    Program program = {shaders.programs + address};
    for (i32 i = 0; i < program.input_count(); i++) {
      i32 source = program.input(i) >> 16, index = program.input(i) & 0xffff;
      if (load_ray_input(shaders, point.values, ray, program.input(i), registers.values[i]))
        continue;
      Float &value = registers.values[i];
      if (source == FROM_OBJECT) {
        value = gather(shaders.properties + index, first_property, lanes);
        continue;
      }
      Mask is_of_mesh = lanes & (first_input < 0);
      value = gather((const float *)shaders.programs + index, first_input, lanes & !is_of_mesh);
      if (mesh_inputs)
        value = is_of_mesh ? gather(mesh_inputs + index, ~first_input, is_of_mesh) : value;
    }
    run_program(program, registers, lanes);
    i32 first = float_of(program.words[program.input_count()]), count = program.output_count() - 1;
    while (FIRST_BSDF + shading.bsdf_count * BSDF_FLOATS < first + count)
      shading.bsdfs[shading.bsdf_count++] = {};
    Float *floats = (Float *)&shading + first;
    for (i32 i = 0; i < count; i++)
      floats[i] = lanes ? program.output(registers, i + 1) : floats[i];
  });
}

// Evaluates the material at a point. A negative `first_input` of a material record is the
// complement of a place in `mesh_inputs`.
template <i32 F>
DEVICE void shade_point(const Shaders &shaders, const ShadingPoint &point, const RayValues &ray,
                        Shading &shading, Mask mask, const float *mesh_inputs = nullptr) {
  Rows<Material> record(shaders.materials, point.material, mask);
  shading.emission = record[&Material::emission];
  shading.alpha = 1;
  shading.tint = all_three(1);
  shading.bsdfs[0] = {1,
                      point.values.color,
                      record[&Material::roughness],
                      record[&Material::metallic],
                      0,
                      1,
                      record[&Material::specular],
                      record[&Material::edge_whiten],
                      record[&Material::facet_loss]};
  shading.bsdf_count = 1;
  if (any(mask & point.is_clear)) {
    shading.alpha = record[&Material::alpha];
    shading.bsdfs[0].transmission = record[&Material::transmission];
    shading.bsdfs[0].ior = record[&Material::ior];
  }
  shading.rare = {};
  if (!(F & WITH_PROGRAMS)) return;
  shading.bsdfs[0].specular_hue = shading.bsdfs[0].gloss_tint = all_three(1);
  Int programs = record[&Material::program];
  mask &= !(point.is_clear & (record[&Material::core].x > 0));
  if (any(mask &= programs != 0))
    run_hit_programs(shaders, point, ray, programs, mesh_inputs, shading, mask);
}
