// What Python hands to the kernels of wavefront.h.
#pragma once
#include "integrator/state.h"

constexpr i32 LIST_COUNT_BITS = 21;

SHARED struct PathPool {
  u32 *states;    // The rows of sectors, and then the `FeatureQueues` of each slot.
  i32 *statuses;  // With the number of paths that each has started. All zero at first.
  // Three entries a slot. The slots that are to start a path lie below the first third's end, and
  // those with a path above it, so that both make one run. The last third has those with shadows.
  i32 *lists;
  u64 *counts;  // The lengths of those three lists, LIST_COUNT_BITS each.
  i32 size;
  i32 item_count;
};

SHARED struct ListPaths {
  PathPool pool;
};

SHARED struct RunStage {
  RenderPaths paths;
  PathPool pool;
};
