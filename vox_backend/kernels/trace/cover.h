// Rays skip the space between a few boxes that hold all voxels of the world grid.
#pragma once
#include "trace/walk.h"

SHARED struct Cover {
  float corners[24];  // The low and the high one of each box, in grid space.
  i32 count;          // Below 2, the model's bounds serve.
};

// The first box that the ray meets, but with its exit from the last. That is 0 if it meets none.
DEVICE Chord chord_through(const Walk &walk, const Cover &cover) {
  Chord first = {{}, {}, FAR, 0};
  Float last_exit = 0;
  for (i32 box = 0; box < cover.count; box++) {
    const float *corners = cover.corners + 6 * box;
    Chord chord = chord_through(walk, broadcast(corners), broadcast(corners + 3));
    Mask meets = greater(chord.entry, 1e-37f) <= chord.exit;
    first = choose_item(meets & (chord.entry < first.entry), chord, first);
    last_exit = meets ? greater(last_exit, chord.exit) : last_exit;
  }
  return {first.low, first.high, first.entry, last_exit};
}

// As begin_walk. No voxel is nearer than `start`.
DEVICE Mask begin_world_walk(Walk &walk, const Models &models, const Cover &cover, const Ray &ray,
                             Float &start) {
  Rows<Placement> world(models.placements, 0, !no_lanes());
  Mask usable = aim_walk(walk, world, ray);
  Chord chord = cover.count > 1
                    ? chord_through(walk, cover)
                    : chord_through(walk, world[&Placement::low], world[&Placement::high]);
  start = greater(chord.entry, 0);
  return usable & enter_box(walk, chord, ray.max_distance);
}
