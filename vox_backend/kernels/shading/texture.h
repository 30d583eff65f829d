// Image textures, averaged over a footprint with the help of a mip pyramid.
#pragma once
#include "voxels/voxels.h"

enum Wrap { WRAP_REPEAT, WRAP_EXTEND, WRAP_CLIP, WRAP_MIRROR };
enum TexelFormat { TEXEL_BYTES, TEXEL_SRGB, TEXEL_FLOATS };

// An image's mip levels. The first is stored apart, so that the CPU can read it in place.
SHARED struct MipPyramid {
  const u32 *first_level;
  u32 *other_levels;     // One after the other, each half the size of the last.
  i32 level_starts[16];  // In texels, within the array that holds the level.
  i32 width;
  i32 height;
  i32 level_count;
  i32 format;
};

struct Rgba {
  Vector color;
  Float alpha;
};

struct Coordinates {
  Float u, v;
};

// Decodes sRGB from 0 to 1. The polynomial is within a fifth of a code, and quicker than a table.
DEVICE Vector decode_srgb(Vector codes) {
  auto decode = [](Float x) {
    Float curve =
        (((-0.1022509f * x + 0.5004463f) * x + 0.5749553f) * x + 0.0256738f) * x + 0.0011755f;
    return x <= 0.04045f ? x * (1 / 12.92f) : curve;
  };
  return {decode(codes.x), decode(codes.y), decode(codes.z)};
}

// The two texels that a coordinate lies between on one axis, and their weights.
struct TexelPair {
  Int index[2];
  Float weight[2];

  DEVICE TexelPair(Float at, Int size, i32 wrap, Mask blends) {
    if (wrap == WRAP_REPEAT) at -= round_down(at);
    if (wrap == WRAP_MIRROR) at = 1 - abs(at - 2 * round_down(at / 2) - 1);
    Float scaled = clamp(at, -1, 2) * to_float(size) - (blends ? (Float)0.5f : (Float)0);
    Int first = floor_to_int(scaled);
    weight[1] = blends ? scaled - to_float(first) : (Float)0;
    weight[0] = 1 - weight[1];
#pragma unroll
    for (i32 side = 0; side < 2; side++) {
      Int unclamped = first + side;
      if (wrap == WRAP_REPEAT)
        unclamped += unclamped < 0 ? size : unclamped >= size ? -size : (Int)0;
      index[side] = clamp(unclamped, 0, size - 1);
      if (wrap == WRAP_CLIP) weight[side] = index[side] == unclamped ? weight[side] : (Float)0;
    }
  }
};

struct MipLevel {
  const MipPyramid &image;
  Int start, width, height;
  Mask in_first, in_others;

  DEVICE MipLevel(const MipPyramid &pyramid, Int level, Mask mask) : image(pyramid) {
    start = gather(image.level_starts, level, mask);
    width = ((Int)(image.width - 1) >> level) + 1;
    height = ((Int)(image.height - 1) >> level) + 1;
    in_first = mask & (level == 0);
    in_others = mask & (level > 0);
  }

  DEVICE Uint word(Int index) const {
    Int bits = 0;
    if (any(in_first)) bits = gather((const i32 *)image.first_level, index, in_first);
    if (any(in_others)) bits |= gather((const i32 *)image.other_levels, index, in_others);
    return (Uint)bits;
  }

  DEVICE Rgba texel(Int index) const {
    if (image.format == TEXEL_FLOATS) {
      auto channel = [&](i32 at) { return bits_float(word(4 * index + at)); };
      return {{channel(0), channel(1), channel(2)}, channel(3)};
    }
    Uint bytes = word(index);
    auto channel = [&](u32 shift) { return to_float((Int)(bytes >> shift & 255)) * (1 / 255.0f); };
    return {{channel(0), channel(8), channel(16)}, channel(24)};
  }

  // Samples this level. The lanes in `decodes` blend linear light, and the others stored values.
  DEVICE Rgba lookup(Coordinates at, i32 wrap, Mask blends, Mask decodes) const {
    TexelPair columns(at.u, width, wrap, blends), rows(at.v, height, wrap, blends);
    Rgba total = {};
#pragma unroll
    for (i32 corner = 0; corner < 4; corner++) {
      Rgba value = texel(start + rows.index[corner / 2] * width + columns.index[corner & 1]);
      if (any(decodes)) value.color = choose(decodes, decode_srgb(value.color), value.color);
      Float weight = rows.weight[corner / 2] * columns.weight[corner & 1];
      if (image.format == TEXEL_FLOATS) value = choose_item(weight > 0, value, Rgba{});
      total = {total.color + value.color * weight, total.alpha + value.alpha * weight};
    }
    return total;
  }
};

constexpr float FLAT_COLOR_TOLERANCE = 0.02f;  // As a share of the colour: about two sRGB codes.

// Averages an image over the footprint that `across` and `along` span, or looks up one point where
// they are zero. With `keeps_flat_colors`, a colour that fills a quarter of the footprint and its
// middle is not mixed with its neighbours. Patterns that are finer than that are still averaged.
DEVICE Rgba sample_image(const MipPyramid &image, Coordinates at, Coordinates across,
                         Coordinates along, i32 wrap, bool blend, bool keeps_flat_colors,
                         Mask mask) {
  Float texels_wide = max(max(abs(across.u), abs(along.u)) * (float)image.width,
                          max(abs(across.v), abs(along.v)) * (float)image.height);
  texels_wide = clamp(texels_wide, 0, 1e9f);
  Mask is_minified = mask & (texels_wide > 1.01f), is_srgb = (Int)image.format == (i32)TEXEL_SRGB;

  // Four taps, each on a level whose texels are a quarter to a half of the footprint.
  Int level = (Int)((float_bits(max(texels_wide, 4)) - 1) >> 23) - 128;
  MipLevel mip(image, min(level, image.level_count - 1), mask);
  Mask blends = (texels_wide > 2.01f) | ((Int)blend != 0);
  Float spread = is_minified ? (Float)0.25f : (Float)0;
  Rgba total = {};
  Mask may_be_flat = is_minified & is_srgb & ((Int)keeps_flat_colors != 0), is_flat = no_lanes();
  auto texel_at = [&](Coordinates place, Mask lanes) {
    return MipLevel(image, 0, lanes).lookup(place, wrap, no_lanes(), lanes).color;
  };
  auto is_same = [](Vector a, Vector b) {
    return sum(abs(a - b)) <= FLAT_COLOR_TOLERANCE * sum(b);
  };
  Vector middle = any(may_be_flat) ? texel_at(at, may_be_flat) : Vector{};
  struct Tap {
    Coordinates place;
    Vector color;
  } darkest = {at, all_three(FAR)}, brightest = {at, all_three(-1)};
#pragma unroll 1
  for (i32 tap = 0; tap < (any(is_minified) ? 4 : 1); tap++) {
    Float a = tap & 1 ? spread : -spread, b = tap & 2 ? spread : -spread;
    Coordinates place = {at.u + a * across.u + b * along.u, at.v + a * across.v + b * along.v};
    Rgba value = mip.lookup(place, wrap, blends, is_minified & is_srgb);
    Rgba summed = {total.color + value.color * 0.25f, total.alpha + value.alpha * 0.25f};
    total = choose_item(is_minified, summed, value);
    is_flat |= is_same(value.color, middle);
    darkest = choose_item(sum(value.color) < sum(darkest.color), Tap{place, value.color}, darkest);
    brightest =
        choose_item(sum(value.color) > sum(brightest.color), Tap{place, value.color}, brightest);
  }
  // The middle may lie on the soft edge between two flat colours, and then takes the nearer one.
  if (Mask is_between = may_be_flat & !is_flat; any(is_between)) {
    Mask is_dark = 2 * sum(middle) < sum(darkest.color + brightest.color);
    auto [place, color] = choose_item(is_dark, darkest, brightest);
    Coordinates further = {1.5f * place.u - 0.5f * at.u, 1.5f * place.v - 0.5f * at.v};
    middle = choose(is_between, texel_at(place, is_between), middle);
    is_flat |= is_between & is_same(texel_at(further, is_between), middle) &
               (sum(abs(color - middle)) < sum(abs(brightest.color - darkest.color)));
  }
  total.color = choose(may_be_flat & is_flat, middle, total.color);
  // Between magnified texels, Cycles blends sRGB codes, not light.
  total.color = choose(is_srgb & !is_minified, decode_srgb(total.color), total.color);
  return total;
}

// Makes one level of many images. Each image's items start at a multiple of 16, so that a group of
// lanes lies in one image.
SHARED struct HalveImages {
  const MipPyramid *images;
  const i32 *item_starts;
  i32 image_count;
  i32 level;
};
BATCH_KERNEL(halve_images, HalveImages) {
  FOR_GROUPS (at, valid, count) {
    i32 which = run_containing(args.item_starts, args.image_count, first + at);
    const MipPyramid &image = args.images[which];
    MipLevel target(image, args.level, valid);
    Int index = lane_index() + (first + at - args.item_starts[which]);
    Int row = quotient(index, target.width);
    valid &= row < target.height;
    Coordinates centre = {(to_float(index - row * target.width) + 0.5f) / to_float(target.width),
                          (to_float(row) + 0.5f) / to_float(target.height)};
    Rgba mean = MipLevel(image, args.level - 1, valid)
                    .lookup(centre, WRAP_EXTEND, valid, (Int)image.format == (i32)TEXEL_SRGB);
    index += target.start;
    if (image.format == TEXEL_FLOATS) {
      scatter_vector((float *)image.other_levels, 4 * index, mean.color, valid);
      scatter((float *)image.other_levels + 3, 4 * index, mean.alpha, valid);
      continue;
    }
    auto byte = [](Float value) { return (Uint)floor_to_int(value * 255 + 0.5f); };
    Uint rgb = image.format == TEXEL_SRGB
                   ? (Uint)color_codes(mean.color)
                   : byte(mean.color.x) | byte(mean.color.y) << 8 | byte(mean.color.z) << 16;
    scatter(image.other_levels, index, rgb | byte(mean.alpha) << 24, valid);
  }
}
