// Stromberg's reference: fixed steps through a dense grid whose cells are 1 wide, from the origin.
#pragma once
#include "lanes/math.h"

SHARED struct MarchDense {
  const float *samples;  // z runs fastest.
  i32 shape[3];
  const float *origins;
  const float *directions;
  float step;
  float opaque_depth;
  float *depths;
};
BATCH_KERNEL(march_dense, MarchDense) {
  Vector size = {(float)args.shape[0], (float)args.shape[1], (float)args.shape[2]};
  FOR_GROUPS (at, valid, count) {
    Int ray = lane_index() + at;
    Vector origin = gather_vector(args.origins + 3 * (i64)first, 3 * ray, valid);
    Vector direction = gather_vector(args.directions + 3 * (i64)first, 3 * ray, valid);
    Vector a = -origin / direction, b = (size - origin) / direction;
    Float entry = max(largest(Vector{min(a.x, b.x), min(a.y, b.y), min(a.z, b.z)}), 0);
    Float exit = smallest(Vector{max(a.x, b.x), max(a.y, b.y), max(a.z, b.z)}),
          depth = 0;
    for (float steps = 0.5f;; steps++) {
      Float distance = entry + steps * args.step;
      Mask open = valid & (distance < exit) & (depth < args.opaque_depth);
      if (!any(open)) break;
      Vector point = origin + direction * distance;
      auto cell = [&](Float value, i32 axis) {
        return clamp(floor_to_int(value), 0, args.shape[axis] - 1);
      };
      Int sample =
          (cell(point.x, 0) * args.shape[1] + cell(point.y, 1)) * args.shape[2] + cell(point.z, 2);
      depth += gather(args.samples, sample, open) * args.step;
    }
    scatter(args.depths + first, ray, depth, valid);
  }
}
