// Estimates each pixel's noise, and finds those that need more samples.
#pragma once
#include "voxels/voxels.h"

SHARED struct NoiseMap {
  float *variances;  // Of each pixel's mean, in display values.
  i32 width;
  i32 height;
};

DEVICE i32 pixel_beside(const NoiseMap &map, i32 pixel, i32 right, i32 up) {
  i32 row = pixel / map.width, column = pixel - row * map.width;
  return min(max(row + up, 0), map.height - 1) * map.width +
         min(max(column + right, 0), map.width - 1);
}

// Estimates a pixel's variance from how far its mean has moved since the last time. A single sample
// is compared with its neighbours, which also finds the edges.
SHARED struct MeasureNoise {
  NoiseMap map;
  const i32 *pixels;
  const float *sums;
  float *earlier_means;
  i32 count;
  i32 earlier_count;
  float exposure;
};
KERNEL(measure_noise, MeasureNoise) {
  i32 pixel = args.pixels[index];
  auto at = [&](i32 right, i32 up) {
    return args.sums + 4 * (i64)pixel_beside(args.map, pixel, right, up);
  };
  const float *pixel_sum = args.sums + 4 * (i64)pixel;
  float *earlier = args.earlier_means + 4 * (i64)pixel, changes[4], level = 0;
  if (args.count == 1) {
    const float *left = at(-1, 0), *right = at(1, 0), *below = at(0, -1), *above = at(0, 1);
    for (i32 i = 0; i < 4; i++) earlier[i] = (left[i] + right[i] + below[i] + above[i]) / 4;
  }
  for (i32 i = 0; i < 4; i++) {
    float mean = pixel_sum[i] / args.count;
    changes[i] = squared(mean - earlier[i]);
    if (i < 3) level += max(mean, earlier[i]) * args.exposure / 3;
    earlier[i] = mean;
  }
  // A display shows about the root of what is below white, and the logarithm of what is above.
  float slope = squared(args.exposure) / (4 * max(max(level, level * level), 0.002f));
  float change = max(slope * (changes[0] + changes[1] + changes[2]) / 3, changes[3] / 4);
  float &variance = args.map.variances[pixel];
  float kept = (float)args.earlier_count / args.count;
  if (args.count == 1)
    variance = change;
  else if (args.earlier_count)
    variance = mix(change * kept / (1 - kept), variance * kept, variance > 0 ? kept / 2 : 0);
}

SHARED struct FindNoisy {
  NoiseMap map;
  const i32 *pixels;
  float threshold;
  i32 *is_noisy;
};
KERNEL(find_noisy, FindNoisy) {
  float total = 0;
  for (i32 up = -1; up <= 1; up++)
    for (i32 right = -1; right <= 1; right++)
      total += args.map.variances[pixel_beside(args.map, args.pixels[index], right, up)];
  args.is_noisy[index] = total > 9 * squared(args.threshold);
}
