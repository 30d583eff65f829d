// Low-discrepancy pairs: the first two Sobol dimensions, shuffled and Owen-scrambled by hashing
// anew for each pixel and each use (Burley 2020). A value depends on nothing but seed, pixel and
// sample.
#pragma once
#include "lanes/math.h"

// Flips each bit by a hash of the bits below it.
DEVICE Uint scramble(Uint x, Uint seed) {
  x ^= x * 0x3d20adeau;
  x = (x + seed) * (seed >> 16 | 1);
  x ^= x * 0x05526c56u;
  return x ^ x * 0x53a22864u;
}

struct Pair {
  Float u, v;
};

enum Use { PIXEL, LENS, DIRECTION, LOBE, DISTANT_POINT, LOCAL_POINT, LIGHT_CHOICE, SKY_CELL, USES };
// Uses that are numbered apart from `Use`, so that a new one changes no image that lacks it.
enum ExtraUse {
  OCCLUSION_DIRECTION = 1 << 24,
  OCCLUSION_REACH = 2 << 24,
  FREE_PATH = 3 << 24,
  FOG_PATH = 4 << 24,
  SUBSURFACE_POINT = 5 << 24,
  SUBSURFACE_CHOICE = 6 << 24,
  NODE_OCCLUSION = 7 << 24,
  BSDF_CHOICE = 8 << 24,
  SHUTTER = 9 << 24
};

struct Sampler {
  Uint pixel_seed;
  u32 sample;
  u32 vertex;
  Uint skipped = 0;  // Samples that each lane has had before.

  DEVICE Pair pair(u32 use) const {
    Uint seed = hash(pixel_seed + hash(vertex * USES + use + 1));
    Uint first = reverse_bits(scramble(reverse_bits(skipped + sample), seed));
    Uint second = first;
    // The second dimension's matrix is Pascal's triangle mod 2, which factors into five steps.
    second ^= second >> 1 & 0x55555555;
    second ^= second >> 2 & 0x33333333;
    second ^= second >> 4 & 0x0f0f0f0f;
    second ^= second >> 8 & 0x00ff00ff;
    second ^= second >> 16;
    auto scrambled_float = [](Uint bits, Uint key) {
      return to_float((Int)(reverse_bits(scramble(bits, key)) >> 8)) * 0x1p-24f;
    };
    return {scrambled_float(first, seed * 0x9e3779b9u + 1),
            scrambled_float(second, (seed ^ seed >> 13) * 0x85ebca6bu)};
  }
};

// Takes a branch with probability `chance`, and stretches `u` so that it can be used again.
DEVICE Mask decide(Float &u, Float chance) {
  Mask taken = u < chance;
  u = min((taken ? u : u - chance) / (taken ? chance : 1 - chance), 0.99999994f);
  return taken;
}

DEVICE Pair point_in_disk(Pair random) {
  Float x, y, radius = square_root(random.u);
  circle_point(random.v, x, y);
  return {x * radius, y * radius};
}

// The first of `count` entries, `stride` floats apart from `first` on, that is above `u`.
DEVICE Int search_cdf(const float *cdf, i32 stride, Int first, Int count, Float u, Mask mask) {
  for (Mask open; any(open = mask & (count > 1));) {
    Int half = count >> 1;
    Mask after = open & (gather(cdf, (first + half - 1) * stride, open) <= u);
    first = after ? first + half : first;
    count = after ? count - half : open ? half : count;
  }
  return first;
}

// The power heuristic. A pdf of FAR or more stands for a direction that only one side can find.
DEVICE Float mis_weight(Float pdf, Float other) {
  return 1 / (1 + squared(min(other / pdf, 1e15f)));
}
