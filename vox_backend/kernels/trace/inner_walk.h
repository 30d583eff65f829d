// A walk that starts in clear voxels and ends at the first cell that is empty or opaque.
#pragma once
#include "trace/walk.h"

struct InnerWalk : Walk {
  Int last_voxel;
};

DEVICE void advance(const AccelBuffers &accel, InnerWalk &walk, const Child &child) {
  Mask running = is_running(walk), clear = child.exists & (walk.shift == 0);
  if (any(clear)) {
    Attribute attribute =
        attribute_at(accel, instance_of(walk.ticket), child.index, unmirrored_cell(walk), 0, clear);
    clear &= (attribute.high & CLEAR_BIT) != 0;
  }
  walk.last_voxel = clear ? child.index : walk.last_voxel;
  descend(walk, child, child.exists & !clear);
  step_forward(child.structure, walk, 0, clear);
  walk.shift = running & !child.exists ? (Int)MISSED : walk.shift;
}

DEVICE void collect(const AccelBuffers &, Queue<Arrival> &arrivals, InnerWalk &walk) {
  Arrival arrival = arrival_of(walk);
  Mask exits = !is_running(walk) & (walk.shift > FOUND) & (walk.last_voxel >= 0);
  arrival.voxel = exits ? walk.last_voxel : arrival.voxel;
  // A little late, so that an instance touching the clear voxels is met first, and not from inside.
  arrival.distance += exits ? 0.01f * component(walk.inverse, walk.axis) : (Float)0;
  arrival.face |= exits ? (Int)FACE_EXIT : (Int)0;
  arrivals.push(arrival, exits | (walk.shift <= FOUND));
}

DEVICE void idle(InnerWalk &walk, Mask mask) {
  idle((Walk &)walk, mask);
  walk.last_voxel = mask ? (Int)-1 : walk.last_voxel;
}
