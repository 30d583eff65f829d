// Estimates each pixel's noise, and how much of it a denoiser would leave.
#pragma once
#include "voxels/voxels.h"

SHARED struct NoiseMap {
  float *variances;  // Of one sample, in display values.
  i32 width;
  i32 height;
};

// Calls `visit` with the pixels of a square round one, and returns their number.
template <class Visit>
DEVICE i32 visit_square(const NoiseMap &map, i32 pixel, i32 radius, Visit visit) {
  i32 row = pixel / map.width, column = pixel - row * map.width;
  i32 left = max(column - radius, 0), right = min(column + radius + 1, map.width);
  i32 bottom = max(row - radius, 0), top = min(row + radius + 1, map.height);
  for (i32 y = bottom; y < top; y++)
    for (i32 x = left; x < right; x++) visit(y * map.width + x);
  return (right - left) * (top - bottom);
}

// A display shows about the root of the light, and little of what is far above white.
DEVICE float displayed(float light) {
  light = clamp(light, 0, 1e6f);
  return square_root(light / (1 + light / 4) + 0.002f);
}

// Estimates a pixel's variance from how its latest samples differ from the earlier ones. A single
// sample is compared with its neighbours, which also finds the edges.
SHARED struct MeasureNoise {
  NoiseMap map;
  const i32 *pixels;
  const float *sums;
  float *earlier_sums;
  i32 count;
  i32 earlier_count;
  float exposure;
};
KERNEL(measure_noise, MeasureNoise) {
  i32 pixel = args.pixels[index];
  const Four *sums = (const Four *)args.sums;
  Four &kept = ((Four *)args.earlier_sums)[pixel];
  float later_count = args.count - args.earlier_count, earlier_count = args.earlier_count;
  Four earlier = kept, later = sums[pixel] + kept * -1;
  kept = sums[pixel];
  if (args.count == 1) {
    auto add_other = [&](i32 at) { earlier = at == pixel ? earlier : earlier + sums[at]; };
    earlier_count = visit_square(args.map, pixel, 1, add_other) - 1;
  }
  if (!earlier_count) return;
  earlier = earlier * (1 / earlier_count);
  later = later * (1 / later_count);
  float change = 0;
  for (i32 i = 0; i < 3; i++)
    change += squared(displayed(later[i] * args.exposure) - displayed(earlier[i] * args.exposure));
  change = max(change / 3, min(squared(later[3] - earlier[3]), 1) / 4);
  change *= earlier_count * later_count / (earlier_count + later_count);
  float &variance = args.map.variances[pixel];
  variance = variance > 0 ? mix(change, variance, 0.75f * args.earlier_count / args.count) : change;
}

// A denoiser averages over what its guides show to be one surface. So it takes nearly all noise
// from a wide face, and little from an edge or a staircase of voxels.
constexpr float LEFT_ON_FACES = 0.1f, EDGE_CONTRAST = 0.03f;

SHARED struct WeighPixels {
  NoiseMap map;
  const float *sums;
  const float *albedos;
  const float *normals;
  i32 count;
  float exposure;
  float *weights;
  float *shown;  // How far each is from black on a display.
};

// From 0 to 1: how far the light's gradient stands out from its noise. No guide shows the edge of a
// shadow or of a reflection.
DEVICE float edge_of_light(const WeighPixels &args, i32 pixel) {
  i32 width = args.map.width, row = pixel / width, column = pixel - row * width;
  if (!row || !column || row == args.map.height - 1 || column == width - 1) return 0;
  auto shown = [&](i32 step, i32 beside) {
    const Four *sums = (const Four *)args.sums + pixel + step;
    Four light = sums[-beside] + sums[0] + sums[beside];
    return displayed((light[0] + light[1] + light[2]) * args.exposure / (9 * args.count));
  };
  float slope =
      squared(shown(1, width) - shown(-1, width)) + squared(shown(width, 1) - shown(-width, 1));
  float noise = 0;
  visit_square(args.map, pixel, 1, [&](i32 at) { noise += args.map.variances[at]; });
  noise /= 9 * args.count;
  float signal = max(slope / 4 - noise, 0);
  return signal / (signal + 2 * noise + 1e-12f);
}

KERNEL(weigh_pixels, WeighPixels) {
  const Four *albedos = (const Four *)args.albedos, *normals = (const Four *)args.normals;
  Four turns = {}, tints = {}, albedo = albedos[index], normal = normals[index];
  i32 others = visit_square(args.map, index, 1, [&](i32 at) {
    Four turn = normals[at] + normal * -1, tint = albedos[at] + albedo * -1;
    turns = turns + turn * turn;
    tints = tints + tint * tint;
  });
  float contrast = 0, per_sample = 1.0f / args.count;
  for (i32 i = 0; i < 3; i++)
    contrast += turns[i] + tints[i] / (4 * max(albedo[i] * per_sample, 0) + 0.2f);
  contrast *= squared(per_sample) / others;
  const float *light = args.sums + 4 * (i64)index;
  args.shown[index] =
      displayed((light[0] + light[1] + light[2]) * args.exposure * per_sample / 3) - displayed(0);
  float of_guides = contrast / (contrast + EDGE_CONTRAST);
  args.weights[index] = LEFT_ON_FACES + max(of_guides, edge_of_light(args, index));
}

// The mean of a map round each pixel, as a few samples say little of their own.
SHARED struct PoolNoise {
  NoiseMap map;
  const i32 *pixels;
  i32 radius;
  float *pooled;
};
KERNEL(pool_noise, PoolNoise) {
  float total = 0;
  i32 count = visit_square(args.map, args.pixels[index], args.radius,
                           [&](i32 at) { total += args.map.variances[at]; });
  args.pooled[index] = total / count;
}
