// Rays skip the space between a few boxes that hold all voxels of the lead instance.
#pragma once
#include "trace/walk.h"

SHARED struct SkipBoxes {
  float corners[24];  // The low and the high one of each box, in grid space.
  i32 count;          // Below 2, the instance's bounds serve.
};

// The first box that the ray meets, but with the exit from the last box, or 0 if it meets none.
DEVICE Chord chord_through(const Walk &walk, const SkipBoxes &skip_boxes) {
  Chord first = {{}, {}, FAR, 0};
  Float last_exit = 0;
  for (i32 box = 0; box < skip_boxes.count; box++) {
    const float *corners = skip_boxes.corners + 6 * box;
    Chord chord = chord_through(walk, broadcast(corners), broadcast(corners + 3));
    Mask meets = max(chord.entry, 1e-37f) <= chord.exit;
    first = choose_item(meets & (chord.entry < first.entry), chord, first);
    last_exit = meets ? max(last_exit, chord.exit) : last_exit;
  }
  return {first.low, first.high, first.entry, last_exit};
}

// Like `begin_walk`, for the lead instance. No voxel is nearer than `start`.
DEVICE Mask begin_lead_walk(Walk &walk, const AccelBuffers &accel, i32 lead,
                            const SkipBoxes &skip_boxes, const Ray &ray, Float &start) {
  InstanceRows world(accel.instances, lead, !no_lanes());
  Mask usable = aim_walk(walk, world, ray);
  Chord chord = skip_boxes.count > 1
                    ? chord_through(walk, skip_boxes)
                    : chord_through(walk, world[&Prototype::low], world[&Prototype::high]);
  start = max(chord.entry, 0);
  return usable & enter_box(walk, chord, ray.max_distance);
}
