// Sparse voxels: a walk ends at one only if it meets the solid box in it, which is its core.
#pragma once
#include "trace/walk.h"

// Where a line passes the near sides of the solid box in a sparse voxel.
struct CoreChord {
  Vector entries;
  Mask is_met;
};

// Intersects a line with a sparse voxel's core. `origin` counts from the cell's corner. A bar runs
// on into the next cell along it. Across, each row has its own place, or one would see down the
// lanes between the bars of a lawn.
DEVICE CoreChord core_chord(const AccelBuffers &accel, Attribute attribute, Cell cell,
                            Vector origin, Vector direction, Mask mask) {
  Rows<Material> material(accel.materials, (Int)(attribute.high >> (MATERIAL_SHIFT - 32)), mask);
  Vector sides = material[&Material::core];
  // Cells count from the root's corner, which moves, but only by whole leaves.
  auto across = [](Float side, Int place) { return (Uint)(side < 1 ? (place & 3) + 1 : (Int)0); };
  Uint random =
      hash(across(sides.x, cell.x) | across(sides.y, cell.y) << 3 | across(sides.z, cell.z) << 6);
  Vector shares =
      to_vector({(Int)(random & 255), (Int)(random >> 8 & 255), (Int)(random >> 16 & 255)});
  Vector low = (all_three(1) - sides) * (shares * (0.5f / 255) + 0.25f), high = low + sides;
  Vector to_low = (low - origin) / direction, to_high = (high - origin) / direction;
  Vector entries = {min(to_low.x, to_high.x), min(to_low.y, to_high.y), min(to_low.z, to_high.z)};
  Float exit =
      min(min(max(to_low.x, to_high.x), max(to_low.y, to_high.y)), max(to_low.z, to_high.z));
  return {entries, (Mask)(mask & (sides.x > 0) & (largest(entries) < exit))};
}

DEVICE Mask meets_core(const AccelBuffers &accel, const Walk &walk, Attribute attribute,
                       Mask mask) {
  Vector signs = {sign_if((walk.mirror & 1) == 0), sign_if((walk.mirror & 2) == 0),
                  sign_if((walk.mirror & 4) == 0)};
  Cell cell = unmirrored_cell(walk);
  return core_chord(accel, attribute, cell, walk.origin * signs - to_vector(cell),
                    walk.direction * signs, mask)
      .is_met;
}

// The walks that have ended at a sparse voxel, but miss its core or began in its cell. Shading
// would find the same, and then have to trace the ray twice more.
SUBROUTINE Mask passes_core(const AccelBuffers &accel, const Walk &walk, Int voxel, Mask mask) {
  Attribute attribute =
      attribute_at(accel, instance_of(walk.ticket), voxel, unmirrored_cell(walk), 0, mask);
  if (!any(mask &= (attribute.high & CLEAR_BIT) != 0)) return mask;
  Rows<Material> material(accel.materials, (Int)(attribute.high >> (MATERIAL_SHIFT - 32)), mask);
  if (!any(mask &= material[&Material::core].x > 0)) return mask;
  return mask & !meets_core(accel, walk, attribute, mask & (walk.axis != NO_FACE));
}
