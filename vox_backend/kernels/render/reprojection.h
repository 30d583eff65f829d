// Temporal reprojection: makes a full-size picture of a moving view from a few new samples and the
// last picture. Old pixels move to where they now appear, clamped to the samples round them.
#pragma once
#include "voxels/voxels.h"

SHARED struct Raster {
  const float *pixels;  // Four floats each.
  i32 width;
  i32 height;
};

DEVICE i32 nearest_index(const Raster &raster, i32 column, i32 row) {
  return min(max(row, 0), raster.height - 1) * raster.width + min(max(column, 0), raster.width - 1);
}
DEVICE Four pixel_of(const Raster &raster, i32 column, i32 row) {
  return ((const Four *)raster.pixels)[nearest_index(raster, column, row)];
}
DEVICE float sum_of_colors(Four pixel) { return pixel[0] + pixel[1] + pixel[2]; }

// Interpolates a raster. Here and in `catmull_rom`, pixel centres lie at whole numbers.
DEVICE Four bilinear(const Raster &raster, float x, float y) {
  i32 left = floor_to_int(x), bottom = floor_to_int(y);
  Four total = {};
#pragma unroll
  for (i32 i = 0; i < 4; i++)
    total = total + pixel_of(raster, left + (i & 1), bottom + (i >> 1)) *
                        ((1 - abs(x - left - (i & 1))) * (1 - abs(y - bottom - (i >> 1))));
  return total;
}

// Interpolates a raster, with far less blur than `bilinear` when it is repeated.
DEVICE Four catmull_rom(const Raster &raster, float x, float y) {
  i32 left = floor_to_int(x), bottom = floor_to_int(y);
  auto weights_at = [](float t) {
    return ((Four{-0.5f, 1.5f, -1.5f, 0.5f} * t + Four{1, -2.5f, 2, -0.5f}) * t +
            Four{-0.5f, 0, 0.5f, 0}) *
               t +
           Four{0, 1, 0, 0};
  };
  Four across = weights_at(x - left), up = weights_at(y - bottom), total = {};
  i32 columns[4];
#pragma unroll
  for (i32 i = 0; i < 4; i++) columns[i] = clamp(left + i - 1, 0, raster.width - 1);
#pragma unroll
  for (i32 row = 0; row < 4; row++) {
    const Four *line = (const Four *)raster.pixels + nearest_index(raster, 0, bottom + row - 1);
    Four lower = line[columns[0]] * across[0] + line[columns[1]] * across[1];
    Four upper = line[columns[2]] * across[2] + line[columns[3]] * across[3];
    total = total + (lower + upper) * up[row];
  }
  return total;
}

// What a sample says of the pixels round it.
SHARED struct SampleNote {
  float least[4];
  float most[4];
  float steps[4];   // In brightness, to the next sample along both axes and both diagonals.
  float motion[2];  // To where it was in the last picture, in pixels.
  float unused[2];
};

// Where the samples lie in the picture.
SHARED struct SampleGrid {
  float first[2];
  float spacing[2];
};

// Fills in each sample's note. The matrices give a pixel's column and row, and their divisor.
SHARED struct NoteSamples {
  Raster samples;
  SampleGrid grid;
  const float *positions;  // With the depth, which is 0 for the sky.
  float eye[3];
  float to_pixel[12];  // From a point less `eye`,
  float to_last_pixel[12];
  float sky_to_last_pixel[9];  // and from a pixel.
  SampleNote *notes;
};
KERNEL(note_samples, NoteSamples) {
  i32 row = index / args.samples.width, column = index - row * args.samples.width;
  Four least = pixel_of(args.samples, column, row), most = least;
#pragma unroll
  for (i32 i = 0; i < 9; i++) {
    Four other = pixel_of(args.samples, column + i % 3 - 1, row + i / 3 - 1);
    least = least_of(least, other);
    most = most_of(most, other);
  }
  auto times = [](const float *matrix, i32 stride, float3s point) {
    auto line = [&](i32 i) {
      return dot(*(const float3s *)(matrix + i * stride), point) +
             (stride == 4 ? matrix[i * stride + 3] : 0);
    };
    return float3s{line(0), line(1), line(2)};
  };
  const float *position = args.positions + 4 * (i64)index;
  float3s now = {args.grid.first[0] + column * args.grid.spacing[0],
                 args.grid.first[1] + row * args.grid.spacing[1], 1};
  float3s last = times(args.sky_to_last_pixel, 3, now);
  if (position[3] != 0) {
    float3s point = *(const float3s *)position - *(const float3s *)args.eye;
    now = times(args.to_pixel, 4, point);
    last = times(args.to_last_pixel, 4, point);
  }
  SampleNote &note = args.notes[index];
  *(Four *)note.least = least;
  *(Four *)note.most = most;
  note.motion[0] = last.z > 0 ? last.x / last.z - now.x / now.z : FAR;
  note.motion[1] = last.y / last.z - now.y / now.z;
  float color_sum = sum_of_colors(pixel_of(args.samples, column, row));
#pragma unroll
  for (i32 i = 0; i < 4; i++) {
    Four next = pixel_of(args.samples, column + (i < 3 ? i - 1 : 1), row + (i < 3));
    note.steps[i] = abs(sum_of_colors(next) - color_sum);
  }
}

// Roughness is a share of the brightness. Samples are blurred by degrees between these two.
constexpr float SLIGHT_ROUGHNESS = 0.15f, GREAT_ROUGHNESS = 0.5f;
constexpr float SLANT = 0.2f;  // What a line between two of the directions shows along itself.

// The spatial filter. It blurs samples that differ in every direction, as they do with gloss, fog
// and the choice among lamps. Edges and lines do not differ so, and stay sharp.
SHARED struct FilterSamples {
  Raster samples;
  SampleNote *notes;
  float *filtered;
};
KERNEL(filter_samples, FilterSamples) {
  i32 row = index / args.samples.width, column = index - row * args.samples.width;
  const Four *samples = (const Four *)args.samples.pixels;
  Four blurred = {}, steps = {};
#pragma unroll
  for (i32 i = 0; i < 25; i++) {
    i32 right = i % 5 - 2, up = i / 5 - 2;
    i32 other = nearest_index(args.samples, column + right, row + up);
    float weight = (3 - max(right, -right)) * (3 - max(up, -up)) / 81.0f;
    blurred = blurred + samples[other] * weight;
    steps = steps + *(const Four *)args.notes[other].steps * weight;
  }
  float least_step = min(min(steps[0], steps[1]), min(steps[2], steps[3]));
  float most_step = max(max(steps[0], steps[1]), max(steps[2], steps[3]));
  float roughness = (least_step - SLANT * most_step) / max(sum_of_colors(blurred), 1e-6f);
  float share = clamp((roughness - SLIGHT_ROUGHNESS) / (GREAT_ROUGHNESS - SLIGHT_ROUGHNESS), 0, 1);
  ((Four *)args.filtered)[index] = samples[index] * (1 - share) + blurred * share;
  // Nine dark samples among such noise do not show that the last picture is wrong.
  Four &most = *(Four *)args.notes[index].most;
  most = most_of(most, blurred * share);
}

// A pixel's weight is that of the samples in it. A lower limit follows changes sooner.
constexpr float MOST_WEIGHT_AT_REST = 8, MOST_WEIGHT_IN_MOTION = 3, LEAST_WEIGHT = 0.2f;

SHARED struct ReprojectPixels {
  Raster samples;
  SampleGrid grid;
  const SampleNote *notes;
  Raster last;                // Null pixels for none.
  const float *last_weights;  // Null if it is a finished picture.
  i32 width;
  float *pixels;
  float *weights;
};
KERNEL(reproject_pixels, ReprojectPixels) {
  const SampleGrid &grid = args.grid;
  i32 row = index / args.width, column = index - row * args.width;
  float x = (column - grid.first[0]) / grid.spacing[0], y = (row - grid.first[1]) / grid.spacing[1];
  i32 left = floor_to_int(x + 0.5f), bottom = floor_to_int(y + 0.5f);
  i32 nearest = nearest_index(args.samples, left, bottom);
  // The film's own filter, a tent.
  float weight =
      max(1 - abs(x - left) * grid.spacing[0], 0) * max(1 - abs(y - bottom) * grid.spacing[1], 0);
  Four total = ((const Four *)args.samples.pixels)[nearest] * weight;

  const SampleNote &note = args.notes[nearest];
  float last_x = column + note.motion[0], last_y = row + note.motion[1];
  if (args.last.pixels && last_x > -0.5f && last_x < args.last.width - 0.5f && last_y > -0.5f &&
      last_y < args.last.height - 0.5f) {
    bool is_still = abs(note.motion[0]) + abs(note.motion[1]) < 0.01f;
    i32 from = nearest_index(args.last, floor_to_int(last_x + 0.5f), floor_to_int(last_y + 0.5f));
    Four old =
        is_still ? ((const Four *)args.last.pixels)[from] : catmull_rom(args.last, last_x, last_y);
    const Four &least = *(const Four *)note.least, &most = *(const Four *)note.most;
    Four held = least_of(most_of(old, least), most);
    float excess = 0, range = 1e-6f;
    for (i32 i = 0; i < 3; i++) {
      excess += abs(held[i] - old[i]);
      range += most[i] - least[i];
    }
    float history_weight = min(args.last_weights ? args.last_weights[from] : FAR,
                               is_still ? MOST_WEIGHT_AT_REST : MOST_WEIGHT_IN_MOTION);
    history_weight *= squared(range / (range + 2 * excess));
    total = total + held * history_weight;
    weight += history_weight;
  }
  if (weight < LEAST_WEIGHT) {
    total = total + bilinear(args.samples, x, y) * (LEAST_WEIGHT - weight);
    weight = LEAST_WEIGHT;
  }
  ((Four *)args.pixels)[index] = total * (1 / weight);
  args.weights[index] = weight;
}
