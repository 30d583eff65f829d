// The noise of Add Smoke, after Stromberg.
#pragma once
#include "render/sampler.h"

// Perlin's simplex noise, from about -1 to 1.
DEVICE Float simplex(Vector point, u32 seed) {
  Vector skewed = point + sum(point) * (1.0f / 3);
  Cell cell = {floor_to_int(skewed.x), floor_to_int(skewed.y), floor_to_int(skewed.z)};
  Vector first = point - to_vector(cell) + to_float(sum(cell)) * (1.0f / 6);
  // The corners of the simplex step along the axes in the order of their size.
  auto count = [](Mask mask) { return mask ? (Int)1 : (Int)0; };
  Int xy = count(first.x >= first.y), yz = count(first.y >= first.z),
      xz = count(first.x >= first.z);
  Cell rank = {xy + xz, 1 - xy + yz, 2 - xz - yz};
  Float total = 0;
#pragma unroll
  for (i32 corner = 0; corner < 4; corner++) {
    Cell step = {count(rank.x + corner > 2), count(rank.y + corner > 2),
                 count(rank.z + corner > 2)};
    Vector away = first - to_vector(step) + corner / 6.0f;
    Cell at = cell + step;
    Uint bits =
        hash((Uint)at.x * 0x8da6b343u + (Uint)at.y * 0xd8163841u + (Uint)at.z * 0xcb1ab31fu + seed);
    auto slope = [&](u32 shift) { return to_float((Int)(bits >> shift & 1023)) - 511.5f; };
    total += squared(squared(max(0.5f - dot(away, away), 0))) *
             dot(away, Vector{slope(0), slope(10), slope(20)});
  }
  return total * (84.0f / 512);
}

// Octaves of simplex noise in a box from -0.5 to 0.5, less a threshold. Each item is a row of
// samples along z.
SHARED struct SmokeNoise {
  i32 low[3];
  i32 shape[3];
  i32 resolution[3];
  float frequency[3];
  float offset[3];
  i32 octaves;
  float persistence;
  float threshold;
  float falloff;  // How much the threshold rises toward the walls.
  u32 seed;
  float *samples;
};
KERNEL(smoke_noise, SmokeNoise) {
  auto along = [&](i32 axis, Int sample) {
    return (to_float(sample + args.low[axis]) + 0.5f) / (float)args.resolution[axis] - 0.5f;
  };
  FOR_GROUPS (at, valid, args.shape[2]) {
    Int z = lane_index() + at;
    Vector place = {along(0, index / args.shape[1]), along(1, index % args.shape[1]), along(2, z)};
    Vector point = place * broadcast(args.frequency) + broadcast(args.offset);
    Float total = 0;
    float amplitude = 1, amplitudes = 0;
    for (i32 octave = 0; octave < args.octaves; octave++, amplitude *= args.persistence) {
      total += amplitude * simplex(point, hash(args.seed) + octave);
      amplitudes += amplitude;
      point = point * 2;
    }
    Float value = total / amplitudes - args.threshold - args.falloff * (8 * dot(place, place) - 1);
    scatter(args.samples + (i64)index * args.shape[2], z, clamp(4 * value, 0, 1), valid);
  }
}
