// Fractal Perlin noise that gives the values of Blender's Noise Texture in three dimensions.
#pragma once
#include "shading/hashes.h"

// Perlin noise, from about -1 to 1.
SUBROUTINE Float perlin(Vector point) {
  Cell cell = {floor_to_int(point.x), floor_to_int(point.y), floor_to_int(point.z)};
  Vector within = point - to_vector(cell),
         fade = within * within * within * (within * (within * 6 - 15) + 10);
  Float total = 0;
#pragma unroll
  for (i32 corner = 0; corner < 8; corner++) {
    i32 dx = corner & 1, dy = corner >> 1 & 1, dz = corner >> 2;
    Int bits = (Int)lookup3((Uint)(cell.x + dx), (Uint)(cell.y + dy), (Uint)(cell.z + dz), 3) & 15;
    Vector away = within - Vector{(float)dx, (float)dy, (float)dz};
    Float first = bits < 8 ? away.x : away.y, second = bits < 4           ? away.y
                                                       : (bits | 2) == 14 ? away.x
                                                                          : away.z;
    Float slope = ((bits & 1) != 0 ? -first : first) + ((bits & 2) != 0 ? -second : second);
    total += slope * (dx ? fade.x : 1 - fade.x) * (dy ? fade.y : 1 - fade.y) *
             (dz ? fade.z : 1 - fade.z);
  }
  return 0.982f * total;
}

// Moves a point to an unrelated part of the noise.
DEVICE Vector noise_offset(float seed) {
  auto along = [&](float axis) {
    return 100 +
           to_float((Int)(lookup3(float_bits(seed), float_bits(axis), 0, 2) >> 1)) * 0x1p-31f * 100;
  };
  return {along(0), along(1), along(2)};
}

// Sums octaves of Perlin noise. Each `channel` is another noise of the same kind.
DEVICE Float fractal_noise(Vector point, Float detail, Float roughness, Float lacunarity,
                           Float distortion, i32 channel, bool normalize, Mask mask) {
  detail = clamp(detail, 0, 15);
  if (any(mask & (distortion != 0))) {
    Vector shift = {perlin(point + noise_offset(0)), perlin(point + noise_offset(1)),
                    perlin(point + noise_offset(2))};
    point = point + shift * distortion;
  }
  if (channel) point = point + noise_offset(2.0f + channel);

  // A fractional detail fades the last octave in.
  Float result = 0, total = 0, amplitude = 1, amplitudes = 0;
  for (float octave = 0; any(mask & (octave < detail + 1)); octave++) {
    total += amplitude * perlin(point);
    amplitudes += amplitude;
    Float share = clamp(detail + 1 - octave, 0, 1);
    Float deeper = mix(result, normalize ? 0.5f * total / amplitudes + 0.5f : total, share);
    result = share > 0 ? deeper : result;
    amplitude *= max(roughness, 0);
    point = point * lacunarity;
  }
  return result;
}
