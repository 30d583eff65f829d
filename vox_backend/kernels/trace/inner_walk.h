// A walk that starts in clear voxels and ends at the first cell that is empty or stops it. A
// different glass also stops it, as wine does in a cup.
#pragma once
#include "trace/cores.h"

struct InnerWalk : Walk {
  Int last_voxel;
  Int last_glass;  // Names the object and the slot of that voxel, if it is glass; or else -1.
};
template <>
constexpr bool SEEKS_SURFACE<InnerWalk> = false;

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
