// Runs a queue of walks to their ends.
#pragma once
#include "trace/cores.h"
#include "trace/shape_walk.h"

// Advances all walks, and packs the unfinished ones together every few steps, so that nearly all
// lanes do useful work. A lone walk just runs on. A Kind of walk has its own `advance`, `collect`
// and `idle`.
template <bool HAS_SHAPES, class Kind, class WalkPolicy>
DEVICE void run_walks(i32 structure, const AccelBuffers &shared, Queue<Kind> &walks,
                      Queue<Arrival> &arrivals, WalkPolicy &policy) {
  constexpr i32 STEPS = 7;
  const AccelBuffers accel = shared;
  while (i32 count = walks.count) {
    walks.count = 0;
    for (i32 first = 0; first < count; first += INTERLEAVE * LANES) {
      Kind group[INTERLEAVE];
      FOR_EACH_GROUP {
        group[i] = walks.load(first + i * LANES);
        idle(group[i], lane_index() + (first + i * LANES) >= count);
      }
#pragma unroll 1
      for (i32 step = 0; LANES > 1 ? step < STEPS : any(is_running(group[0])); step++) {
        ChildSearch search[INTERLEAVE];
        FOR_EACH_GROUP search[i].aim(structure, group[i], is_running(group[i]));
        FOR_EACH_GROUP search[i].read_mask(structure, accel, group[i], is_running(group[i]));
        FOR_EACH_GROUP search[i].read_address(structure, accel, group[i]);
        FOR_EACH_GROUP advance(shared, group[i], search[i].child);
      }
      FOR_EACH_GROUP {
        if constexpr (SEEKS_SURFACE<Kind>) {
          if (Mask is_there = is_at_voxel(group[i]); accel.has_sparse_voxels && any(is_there)) {
            const Walk walk = group[i];  // A copy, so that the group can stay in registers.
            if (Mask passes = passes_core(shared, walk, walk.node, is_there); any(passes))
              pass_voxel(structure, group[i], passes);
          }
        }
        if constexpr (HAS_SHAPES) {
          if (accel.has_shapes) {
            Kind walk = group[i];
            end_at_shapes(structure, shared, walk, arrivals);
            group[i] = walk;
          }
        }
        collect(shared, arrivals, group[i]);
        policy.note_progress(group[i], lane_index() + (first + i * LANES) < count);
        walks.push(group[i], is_running(group[i]));
      }
    }
  }
}

// Runs every walk to its end, and keeps the hits that are nearer than those known.
template <bool IN_BRICKS, bool HAS_SHAPES, class Kind, class WalkPolicy>
SUBROUTINE void finish_walks(const AccelBuffers &accel, Queue<Kind> &walks, Queue<Hit> &hits,
                             WalkPolicy &policy) {
  Queue<Arrival> arrivals;
  // Each structure has a loop of its own, which is then free of the others' code.
  if constexpr (IN_BRICKS)
    run_walks<HAS_SHAPES>(BRICKMAP, accel, walks, arrivals, policy);
  else if (accel.structure == OCTREE)
    run_walks<HAS_SHAPES>(OCTREE, accel, walks, arrivals, policy);
  else
    run_walks<HAS_SHAPES>(DAG, accel, walks, arrivals, policy);

  FOR_GROUPS (at, valid, arrivals.count) {
    Arrival arrival = arrivals.load(at);
    Int slot = arrival.ticket & (BATCH - 1);
    Mask nearer = valid & (arrival.distance < hits.fetch(slot, valid).distance);
    hits.put(slot,
             {HIT_VOXEL, arrival.distance, arrival.voxel, arrival.face, instance_of(arrival.ticket),
              arrival.cell},
             nearer);
  }
}
