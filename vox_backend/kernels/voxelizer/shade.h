// Runs materials at points of a batch of meshes. Voxels that shade alike share a material record.
#pragma once
#include "shading/mesh_inputs.h"
#include "voxelizer/triangle.h"

// A hash set of the distinct material records. For each, it remembers one point that has it.
SHARED struct MaterialSet {
  u64 *hashes;
  i32 *ordinals;  // For each entry of `hashes`.
  i32 size;       // A power of two, and at least twice `limit`.
  i32 limit;
  u64 *total;
  i32 *examples;  // By ordinal.
  i32 *entries;   // For each point; it stays as it is where the record does not vary.
};

SHARED struct ShadePoints {
  GridMesh mesh;
  const i32 *items;  // Negative for no point.
  const float *weights;
  float footprint;  // In cells.
  const SlotShader *shaders;
  const AttributeView *views;
  const u32 *programs;
  u64 *attributes;
  MaterialSet rows;
  const i32 *listed;  // If given, nothing is stored but the next two, for these points.
  i32 *listed_shaders;
  float *listed_outputs;
  i32 output_stride;
};

DEVICE Edges edges_at(const ShadePoints &args, const MeshPart &part, const SurfacePoints &points,
                      Mask mask) {
  const i32 *snapped = args.mesh.corners + 3 * (i64)part.first_vertex;
  auto corner = [&](i32 i) {
    Int vertex = gather(part.triangles + i, 3 * points.triangle, mask);
    Int at = 3 * (points.copy * part.vertex_count + vertex);
    return Cell{gather(snapped, at, mask), gather(snapped + 1, at, mask),
                gather(snapped + 2, at, mask)};
  };
  Cell first = corner(0);
  float scale = 1 / (CELL * max(args.footprint, 1e-4f));
  return {to_vector(corner(1) - first) * scale, to_vector(corner(2) - first) * scale};
}

DEVICE i32 intern_material(const MaterialSet &set, u64 record_hash, i32 point) {
  for (i32 entry = record_hash >> 33 & (set.size - 1);; entry = (entry + 1) & (set.size - 1)) {
    u64 held = claim(set.hashes + entry, record_hash);
    if (held == record_hash) return entry;
    if (held && *(volatile u64 *)set.total > (u64)set.limit) return -1;
    if (held) continue;
    u64 ordinal = atomic_add(set.total, 1);
    if (ordinal < (u64)set.limit) set.examples[ordinal] = point;
    set.ordinals[entry] = ordinal;
    return entry;
  }
}

DEVICE void store_outputs(const ShadePoints &args, i32 slot, Program program,
                          const Registers &registers, Int point, Mask mask) {
  Attribute attribute;
  gather_pair(args.attributes, point, mask, attribute.low, attribute.high);
  if (args.shaders[slot].has_normal) {
    Uint normal = (Uint)normal_code(output_triple(program, registers, 3));
    attribute = {normal << NORMAL_SHIFT, (attribute.high & ~255u) | normal >> 8};
  }
  Spilled points(point), high((Int)attribute.high);
  Spilled low((Int)(attribute.low & 0xff000000) |
              color_codes(output_triple(program, registers, 0)));
  Uint upper = hash((u32)slot), lower = ~slot;
  for (i32 i = FIRST_RECORD_OUTPUT; i < program.output_count(); i++) {
    Uint bits = float_bits(program.output(registers, i));
    upper = hash(upper ^ bits);
    lower = hash(lower * 0x9e3779b9u + bits);
  }
  Spilled uppers((Int)upper), lowers((Int)(lower | 1));
  FOR_EACH_BIT (lane, mask_bits(mask)) {
    i32 point_index = points.lane[lane];
    args.attributes[point_index] = (u64)high.lane[lane] << 32 | low.lane[lane];
    if (program.output_count() > FIRST_RECORD_OUTPUT)
      args.rows.entries[point_index] =
          intern_material(args.rows, (u64)uppers.lane[lane] << 32 | lowers.lane[lane], point_index);
  }
}

// The lanes of `mask` hold items of this part.
DEVICE void shade_part(const ShadePoints &args, const MeshPart &part, Int index, Int point,
                       Int item, Registers &registers, Mask mask) {
  SurfacePoints points = {quotient(item, part.selection_count)};
  points.triangle = item - points.copy * part.selection_count;
  if (part.selection) points.triangle = gather(part.selection, points.triangle, mask);
  Uint u, v;
  gather_pair((const u64 *)args.weights, point, mask, u, v);
  points.barycentrics[0] = {bits_float(u), bits_float(v)};
  Int slots = part.slots ? gather(part.slots, points.triangle, mask) : (Int)0;
  for_each_distinct(slots + part.first_slot, mask, [&](i32 slot, Mask lanes) {
    const SlotShader &shader = args.shaders[slot];
    if (!shader.program) return;
    Program program = {args.programs + shader.program, part.rules != nullptr};
    auto edges = [&]() { return edges_at(args, part, points, lanes); };
    points.load_inputs(args.views + shader.first_view, program, registers, edges, lanes);
    run_program(program, registers, lanes);
    if (!args.listed) return store_outputs(args, slot, program, registers, point, lanes);
    scatter(args.listed_shaders, index, (Int)slot, lanes);
    for (i32 i = FIRST_RECORD_OUTPUT; i < program.output_count(); i++)
      scatter(args.listed_outputs + (i - FIRST_RECORD_OUTPUT), index * args.output_stride,
              program.output(registers, i), lanes);
  });
}

BATCH_KERNEL(shade_points, ShadePoints) {
  Registers registers;
  FOR_GROUPS (at, valid, count) {
    Int index = lane_index() + at + first;
    Int point = args.listed ? gather(args.listed, index, valid) : index;
    Int item = gather(args.items, point, valid);
    for (Mask left = valid & (item >= 0); any(left);) {
      const i32 *starts = args.mesh.item_starts;
      i32 part = run_containing(starts, args.mesh.part_count, first_active(item, left));
      Mask in_part = left & (item >= starts[part]) & (item < starts[part + 1]);
      shade_part(args, args.mesh.parts[part], index, point, item - starts[part], registers,
                 in_part);
      left &= !in_part;
    }
  }
}

// Points each voxel of a varying material to its material record.
SHARED struct BindMaterials {
  MaterialSet rows;
  const u64 *references;  // By ordinal: the high bits of an attribute.
  const u8 *is_shown;
  u64 *attributes;
  u8 *keep;  // Null if all material records are shown.
};
KERNEL(bind_materials, BindMaterials) {
  i32 entry = args.rows.entries[index], ordinal = entry < 0 ? -1 : args.rows.ordinals[entry];
  if (args.keep) args.keep[index] = ordinal < 0 || args.is_shown[ordinal];
  if (ordinal < 0) return;
  u64 &attribute = args.attributes[index];
  attribute = (attribute & ((1ull << CLEAR_SHIFT) - 1)) | args.references[ordinal];
}
