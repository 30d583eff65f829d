// Image textures, averaged over a voxel's footprint with the help of a mip pyramid.
#pragma once
#include "voxels/voxels.h"

enum Wrap { REPEAT, EXTEND, CLIP, MIRROR };

// One of the two is null.
SHARED struct Pixels {
  u8 *bytes;
  float *floats;
};

// The first level stands apart, so that the CPU can read it where it already is.
SHARED struct Texels {
  Pixels first_level;
  Pixels other_levels;  // One after the other, each half the size of the last.
  const float *srgb;    // Null if the bytes are linear.
  i32 width;
  i32 height;
  i32 level_count;
};

struct Texel {
  float channel[4];
};

struct MipLevel {
  Pixels pixels;
  const float *srgb;
  i64 first = 0;
  i32 width, height;

  DEVICE MipLevel(const Texels &image, i32 level)
      : pixels(level ? image.other_levels : image.first_level),
        srgb(image.srgb),
        width(image.width),
        height(image.height) {
    for (i32 above = 0; above < level; above++)
      first += above ? (i64)width * height : 0, width = (width + 1) / 2, height = (height + 1) / 2;
  }

  DEVICE void add_texel(Texel &total, i32 x, i32 y, float weight) const {
    i64 at = 4 * (first + (i64)y * width + x);
#pragma unroll
    for (i32 c = 0; c < 4; c++) {
      float value = pixels.floats   ? pixels.floats[at + c]
                    : srgb && c < 3 ? srgb[pixels.bytes[at + c]]
                                    : pixels.bytes[at + c] / 255.0f;
      total.channel[c] += weight * value;
    }
  }
};

DEVICE i32 round_down(float value) {
  float bounded = clamp(value, -1e9f, 1e9f);
  return (i32)bounded - (bounded < (i32)bounded);
}

// -1 for outside a clipped image.
DEVICE i32 wrapped(i32 index, i32 size, i32 wrap) {
  if ((u32)index < (u32)size) return index;
  if (wrap == CLIP) return -1;
  if (wrap == EXTEND) return clamp(index, 0, size - 1);
  i32 period = wrap == MIRROR ? 2 * size : size, within = index % period;
  within += within < 0 ? period : 0;
  return within < size ? within : period - 1 - within;
}

DEVICE void add_lookup(Texel &total, const MipLevel &level, float u, float v, i32 wrap, bool blend,
                       float weight) {
  float shift = blend ? 0.5f : 0, x = u * level.width - shift, y = v * level.height - shift;
  i32 left = round_down(x), bottom = round_down(y);
  float right = blend ? clamp(x - left, 0, 1) : 0, top = blend ? clamp(y - bottom, 0, 1) : 0;
  i32 columns[2] = {wrapped(left, level.width, wrap), wrapped(left + 1, level.width, wrap)};
  i32 rows[2] = {wrapped(bottom, level.height, wrap), wrapped(bottom + 1, level.height, wrap)};
#pragma unroll
  for (i32 corner = 0; corner < 4; corner++) {
    float share = (corner & 1 ? right : 1 - right) * (corner & 2 ? top : 1 - top);
    if (share > 0 && (columns[corner & 1] | rows[corner / 2]) >= 0)
      level.add_texel(total, columns[corner & 1], rows[corner / 2], share * weight);
  }
}

SHARED struct HalveTexture {
  Texels texels;
  i32 level;
};
KERNEL(halve_texture, HalveTexture) {
  MipLevel source(args.texels, args.level - 1), target(args.texels, args.level);
  Texel total = {};
  float u = (index % target.width + 0.5f) / target.width,
        v = (index / target.width + 0.5f) / target.height;
  add_lookup(total, source, u, v, EXTEND, true, 1);
  for (i32 c = 0; c < 4; c++) {
    i64 at = 4 * (target.first + index) + c;
    if (target.pixels.floats)
      target.pixels.floats[at] = total.channel[c];
    else if (args.texels.srgb && c < 3)
      target.pixels.bytes[at] = encode_srgb(args.texels.srgb, total.channel[c]);
    else
      target.pixels.bytes[at] = (u8)(total.channel[c] * 255 + 0.5f);
  }
}

// Coordinates are (2, count) and results (4, count). The footprint is spanned by the coordinates of
// two neighbouring voxels; without them, one point is looked up.
SHARED struct SampleTexture {
  Texels texels;
  const float *at;
  const float *across;
  const float *along;
  i32 count;
  i32 wrap;
  i32 blend;
  float *results;
};
KERNEL(sample_texture, SampleTexture) {
  i64 second = (i64)args.count + index;
  float u = args.at[index], v = args.at[second], sides[2][2] = {}, texels_wide = 0;
  for (i32 side = 0; side < 2 && args.across; side++) {
    const float *neighbour = side ? args.along : args.across;
    sides[side][0] = neighbour[index] - u, sides[side][1] = neighbour[second] - v;
    texels_wide = max(texels_wide, max(abs(sides[side][0]) * args.texels.width,
                                               abs(sides[side][1]) * args.texels.height));
  }
  // Four taps, each on a level whose texels are a quarter to a half of the footprint.
  i32 level = 0, taps = texels_wide > 1.01f ? 2 : 1;
  for (; texels_wide > 4 && level + 1 < args.texels.level_count; level++) texels_wide /= 2;
  // Between magnified texels, Cycles blends sRGB codes, not light.
  Texels texels = args.texels;
  bool blends_codes = taps == 1 && texels.srgb;
  texels.srgb = blends_codes ? nullptr : texels.srgb;
  MipLevel mip(texels, level);
  Texel total = {};
  for (i32 tap = 0; tap < taps * taps; tap++) {
    float a = (tap % 2 + 0.5f) / taps - 0.5f, b = (tap / 2 + 0.5f) / taps - 0.5f;
    add_lookup(total, mip, u + a * sides[0][0] + b * sides[1][0],
               v + a * sides[0][1] + b * sides[1][1], args.wrap, args.blend || texels_wide > 2.01f,
               1.0f / (taps * taps));
  }
  for (i32 c = 0; c < 3 && blends_codes; c++) {
    i32 code = min((i32)(total.channel[c] * 255), 254);
    total.channel[c] =
        mix(args.texels.srgb[code], args.texels.srgb[code + 1], total.channel[c] * 255 - code);
  }
  for (i32 c = 0; c < 4; c++) args.results[(i64)c * args.count + index] = total.channel[c];
}
