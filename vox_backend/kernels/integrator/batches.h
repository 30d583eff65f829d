// The path tracer on the CPU: a batch of paths goes through each stage together.
#pragma once
#include "integrator/integrator.h"
#include "lanes/scratch.h"

template <i32 F>
DEVICE void trace_all_shadows(Batch<F> &batch) {
  for (i32 kind = 0; kind < SHADOW_KINDS; kind++) trace_shadows(batch, batch.shadows[kind], kind);
}

template <i32 F>
SUBROUTINE void trace_batch(const RenderPaths &args, i32 first, i32 count) {
  // With the queues of all features, a batch would be too large for a thread's stack.
  Scratch<ShadowQueues, F == WITH_ALL> shadows;
  Scratch<FeatureQueues, F == WITH_ALL> extra;
  for (Queue<Shadow> &queue : shadows.get()->of_kind) queue.count = 0;
  Batch<F> batch(args, shadows.get()->of_kind, F == WITH_ALL ? extra.get() : nullptr, first);
  for (i32 sample = 0; sample < args.sample_count; sample++) {
    batch.sampler.sample = args.first_sample + sample;
    batch.sampler.vertex = batch.paths.count = 0;
    if (F & WITH_CACHE && args.cache.starts) {
      start_at_records(batch, count);
      trace_all_shadows(batch);
      if (!next_vertex(batch)) continue;
    } else {
      start_at_camera(batch, count);
    }
    do {
      intersect(batch);
      shade(batch);
      trace_all_shadows(batch);
    } while (next_vertex(batch));
  }
}

// There are only two variants, since each lengthens the build and the libraries.
#define CPU_VARIANT(name, function, features) \
  BATCH_KERNEL(name, RenderPaths) { function<(features)>(args, first, count); }

CPU_VARIANT(render_paths, trace_batch, WITH_LEAN | WITH_SMOOTH)
CPU_VARIANT(render_paths_full, trace_batch, WITH_ALL)
