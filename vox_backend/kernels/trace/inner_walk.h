// A walk that starts in clear voxels and ends at the first cell that is empty or stops it. A
// different glass also stops it, as wine does in a cup.
#pragma once
#include "trace/walk.h"

struct InnerWalk : Walk {
  Int last_voxel;
  Int last_glass;  // Names the object and the slot of that voxel, if it is glass; or else -1.
};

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

DEVICE void advance(const AccelBuffers &accel, InnerWalk &walk, const Child &child) {
  Mask running = is_running(walk), clear = child.exists & (walk.shift == 0);
  if (any(clear)) {
    Cell cell = unmirrored_cell(walk);
    Attribute attribute =
        attribute_at(accel, instance_of(walk.ticket), child.index, cell, 0, clear);
    clear &= (attribute.high & CLEAR_BIT) != 0;
    if (accel.has_sparse_voxels)
      clear &= !meets_core(accel, walk, attribute, clear & (walk.axis != NO_FACE));
    if (accel.has_several_glasses) {
      Rows<Material> material(accel.materials, (Int)(attribute.high >> (MATERIAL_SHIFT - 32)),
                              clear);
      Int glass = material[&Material::object] << 8 | (material[&Material::slot] & 255);
      glass = material[&Material::transmission] > 0 ? glass : (Int)-1;
      clear &= (glass == walk.last_glass) | (glass < 0) | (walk.last_glass < 0);
      walk.last_glass = clear ? glass : walk.last_glass;
    }
  }
  walk.last_voxel = clear ? child.index : walk.last_voxel;
  descend(walk, child, child.exists & !clear);
  step_forward(child.structure, walk, 0, clear);
  walk.shift = running & !child.exists ? (Int)MISSED : walk.shift;
}

DEVICE void collect(const AccelBuffers &, Queue<Arrival> &arrivals, InnerWalk &walk) {
  Arrival arrival = arrival_of(walk);
  Mask exits = !is_running(walk) & (walk.shift > FOUND) & (walk.last_voxel != NO_NODE);
  arrival.voxel = exits ? walk.last_voxel : arrival.voxel;
  // A little late, so that an instance touching the clear voxels is met first, and not from inside.
  arrival.distance += exits ? 0.01f * component(walk.inverse, walk.axis) : (Float)0;
  arrival.face |= exits ? (Int)FACE_EXIT : (Int)0;
  arrivals.push(arrival, exits | (walk.shift <= FOUND));
}

DEVICE void idle(InnerWalk &walk, Mask mask) {
  idle((Walk &)walk, mask);
  walk.last_voxel = mask ? (Int)NO_NODE : walk.last_voxel;
}
