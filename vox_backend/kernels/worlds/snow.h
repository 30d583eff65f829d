// How unevenly snow settles.
#pragma once
#include "shading/noise.h"

SHARED struct SnowDrifts {
  const float *x;
  const float *y;
  float *depths;
};
BATCH_KERNEL(snow_drifts, SnowDrifts) {
  FOR_GROUPS (at, valid, count) {
    Int index = lane_index() + at + first;
    Vector point = {gather(args.x, index, valid), gather(args.y, index, valid), 0.5f};
    scatter(args.depths, index, fractal_noise(point, 2, 0.6f, 2.3f, 0, 0, true, valid), valid);
  }
}
