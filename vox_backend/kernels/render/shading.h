// What a material is at one hit: its row of the table, or what its program makes of the hit.
#pragma once
#include "closures/bsdf.h"
#include "shading/interpreter.h"

// One for each body on a world grid, and one for each other instance.
SHARED struct Object {
  float pass_index;
  i32 light;  // That samples its glowing voxels.
  i32 first_property;
  i32 first_gain;  // Its table among the properties; 0 for none.
};

SHARED struct Shaders {
  const Material *materials;
  const Object *objects;
  const float *properties;  // What programs read of objects: colours, random numbers and so on.
  const u32 *programs;      // And the values that rows keep for them.
  const float *srgb;
};

// A hit program's input word is one of these << 16, plus an index.
enum HitSource { FROM_HIT, FROM_ROW, FROM_OBJECT };

// The floats of FROM_HIT, in this order. Both directions point to the ray's side.
struct HitValues {
  Vector color, normal, incoming;
  Float backfacing;
};

struct ShadingPoint {
  HitValues values;
  Int material, instance_object;
  Mask is_clear;
};

DEVICE Rows<Object> object_at(const Shaders &shaders, const ShadingPoint &point, Mask mask) {
  Int own = Rows<Material>(shaders.materials, point.material, mask)[&Material::object];
  return {shaders.objects, point.instance_object < 0 ? own : point.instance_object, mask};
}

// Glowing voxels are larger than their mesh, and dimmed to make up for it. A table has GAIN_SIDE
// squared entries, by the octahedral map of the light's direction in grid space.
constexpr i32 GAIN_SIDE = 9;
enum GainKind { GAIN_OF_LIGHT, GAIN_OF_LOOK };

OUT_OF_LINE Float look_up_gain(const float *tables, Int first, Vector direction, Mask mask) {
  direction = direction / sum(abs(direction));
  auto place = [&](Float own, Float other) {
    Float folded = direction.z < 0 ? (1 - abs(other)) * sign_if(own >= 0) : own;
    return clamp((folded + 1) * (0.5f * (GAIN_SIDE - 1)), 0, GAIN_SIDE - 1.001f);
  };
  Float u = place(direction.x, direction.y), v = place(direction.y, direction.x);
  Int at = first + floor_to_int(v) * GAIN_SIDE + floor_to_int(u);
  auto along_row = [&](const float *row) {
    return mix(gather(row, at, mask), gather(row + 1, at, mask), u - round_down(u));
  };
  return mix(along_row(tables), along_row(tables + GAIN_SIDE), v - round_down(v));
}

DEVICE Float glow_gain(const Shaders &shaders, const Rows<Object> &object, Int kind,
                       Vector direction, Mask mask) {
  Int first = object[&Object::first_gain];
  if (!any(mask &= first != 0)) return 1;
  first += kind * (GAIN_SIDE * GAIN_SIDE);
  return mask ? look_up_gain(shaders.properties, first, direction, mask) : (Float)1;
}

// The surface is alpha * (emission + the BSDFs) + (1 - alpha) * tint * what lies behind it.
// A hit program puts out these floats in order, and ends after its last BSDF.
struct Shading {
  Vector emission;
  Float alpha;
  Vector tint;
  Principled bsdfs[MAX_BSDFS];
  i32 bsdf_count;  // The most of any lane. Those that a lane lacks have no weight.

  DEVICE Vector transparency() const { return tint * (1 - alpha); }

  template <class Value>
  DEVICE auto total(Value value_of) const {
    auto result = value_of(bsdfs[0]);
    for (i32 i = 1; i < bsdf_count; i++) result = result + value_of(bsdfs[i]);
    return result;
  }
  DEVICE Mask has_glass() const {
    return total([](const Principled &bsdf) { return bsdf.glass_weight(); }) > 0;
  }
  DEVICE Vector albedo() const {
    return total([](const Principled &bsdf) { return bsdf.color * bsdf.weight; });
  }
};

OUT_OF_LINE void run_hit_programs(const Shaders &shaders, const ShadingPoint &point, Int programs,
                                  Shading &shading, Mask mask) {
  constexpr i32 FIRST_BSDF = 7, BSDF_FLOATS = sizeof(Principled) / sizeof(Float);
  Rows<Material> row(shaders.materials, point.material, mask);
  Int first_input = row[&Material::first_input];
  Int first_property =
      row[&Material::first_property] + object_at(shaders, point, mask)[&Object::first_property];
  Registers registers;
  for_each_distinct(programs, mask, [&](i32 address, Mask lanes) {
    Program program = {shaders.programs + address};
    for (i32 i = 0; i < program.input_count(); i++) {
      i32 source = program.input(i) >> 16, index = program.input(i) & 0xffff;
      if (source == FROM_HIT)
        registers.values[i] = ((const Float *)&point.values)[index];
      else if (source == FROM_ROW)
        registers.values[i] = gather((const float *)shaders.programs + index, first_input, lanes);
      else
        registers.values[i] = gather(shaders.properties + index, first_property, lanes);
    }
    run_program(program, registers, lanes);
    while (FIRST_BSDF + shading.bsdf_count * BSDF_FLOATS < program.output_count())
      shading.bsdfs[shading.bsdf_count++] = {};
    Float *floats = (Float *)&shading;
    for (i32 i = 0; i < program.output_count(); i++)
      floats[i] = lanes ? program.output(registers, i) : floats[i];
  });
}

// A caller that knows the scene to have no hit programs is compiled without them.
template <bool HAS_PROGRAMS = true>
DEVICE void shade_point(const Shaders &shaders, const ShadingPoint &point, Shading &shading,
                        Mask mask) {
  Rows<Material> row(shaders.materials, point.material, mask);
  shading.emission = row[&Material::emission];
  shading.alpha = 1;
  shading.tint = all_three(1);
  shading.bsdfs[0] = {
      1, point.values.color,       row[&Material::roughness],   row[&Material::metallic],  0,
      1, row[&Material::specular], row[&Material::edge_whiten], row[&Material::facet_loss]};
  shading.bsdf_count = 1;
  if (any(mask & point.is_clear)) {
    shading.alpha = row[&Material::alpha];
    shading.bsdfs[0].transmission = row[&Material::transmission];
    shading.bsdfs[0].ior = row[&Material::ior];
  }
  if (!HAS_PROGRAMS) return;
  Int programs = row[&Material::program];
  mask &= !(point.is_clear & (row[&Material::core].x > 0));
  if (any(mask &= programs != 0)) run_hit_programs(shaders, point, programs, shading, mask);
}
