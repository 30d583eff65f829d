// A seeded landscape. Noise is evaluated at the corners of bricks only, and blended between them,
// so eight numbers tell whether a brick is air, rock or surface.
//
// Users' edits lie on this ground, so any change to what it gives needs a new version of it.
#pragma once
#include "structures/brick_cells.h"
#include "shading/noise.h"
#include "render/sampler.h"

// Lengths are in cells, and the centre of the base is at zero.
SHARED struct Terrain {
  u32 seed;
  i32 half_width;  // A multiple of 8, as is the height.
  i32 height;
  float scale;  // From one mountain to the next.
  float water;  // Height of the lakes.
  float overhangs;
  float caves;
  float trees;
};

SHARED struct TerrainSample {
  float depth;  // Below the nearest surface, roughly, up to DEEP either way.
  float ground;
  float slope;
  float tint;
  float top;     // Nothing above it is solid in this column.
  float forest;  // The chance of a tree.
};

constexpr float DEEP = 24, ROUGHNESS = 1.2f;  // The most that single columns add to the depth.
constexpr i32 TALLEST_TREE = 17;

DEVICE Vector seeded(const Terrain &terrain, u32 use) {
  auto along = [&](u32 axis) { return (hash(hash(terrain.seed) + 3 * use + axis) >> 16) / 256.0f; };
  return {along(0), along(1), along(2)};
}

// The height of the ground. `ranges` goes from 0 on plains to 1 in the mountains.
SUBROUTINE Float ground_height(const Terrain &terrain, Float x, Float y, Float ranges) {
  Vector point = {x / terrain.scale, y / terrain.scale, 0};
  Float hills = 0, ridges = 0, weight = 1;
  float amplitude = 1;
  for (u32 octave = 0; octave < 6; octave++, amplitude *= 0.47f) {
    Float noise = perlin(point + seeded(terrain, octave)), ridge = squared(1 - abs(noise));
    hills += amplitude * noise;
    ridges += amplitude * weight * ridge;
    weight = min(1.3f * ridge * weight, 1);
    point = {1.6f * point.x - 1.2f * point.y, 1.2f * point.x + 1.6f * point.y, 0};
  }
  return (float)terrain.height * (0.19f + 0.15f * hills + 0.43f * ranges * ridges);
}

// The depth below the nearest cave's surface. Tunnels run where two noises are both near zero. They
// keep away from lakes and the base.
SUBROUTINE Float depth_in_cave_wall(const Terrain &terrain, Vector point, Float dry) {
  Vector far = point * Vector{1, 1, 1.5f} / 210;
  Float off = square_root(squared(perlin(far + seeded(terrain, 8))) +
                          squared(perlin(far + seeded(terrain, 9))));
  return 130 * off - (40 * terrain.caves * dry * clamp(point.z / 32, 0, 1) - 6);
}

// Samples a column above each point. Its samples are a brick apart, and stored in turn.
SHARED struct SampleTerrain {
  Terrain terrain;
  const i32 *points;
  i32 layers;
  TerrainSample *samples;
};
BATCH_KERNEL(sample_terrain, SampleTerrain) {
  const Terrain &terrain = args.terrain;
  constexpr i32 WORDS = sizeof(TerrainSample) / 4;
  TerrainSample *samples = args.samples + (i64)first * args.layers;
  FOR_GROUPS (at, valid, count) {
    Int index = lane_index() + at, row = index * args.layers * WORDS;
    auto along = [&](i32 axis) {
      return to_float(gather(args.points + 3 * (i64)first + axis, 3 * index, valid));
    };
    Vector point = {along(0), along(1), along(2)}, level = {point.x, point.y, 0};
    Float ranges =
        clamp(0.45f + 1.7f * perlin(level / (1.9f * terrain.scale) + seeded(terrain, 6)), 0, 1);
    ranges = ranges * ranges * (3 - 2 * ranges);
    Float ground = ground_height(terrain, point.x, point.y, ranges);
    Float surface = max(ground, terrain.water), dry = clamp((ground - terrain.water) / 16, 0, 1);
    Float sway = terrain.overhangs * 0.2f * terrain.height * dry * ranges;
    Float east = ground_height(terrain, point.x + 4, point.y, ranges) - ground,
          north = ground_height(terrain, point.x, point.y + 4, ranges) - ground;
    Float slope = square_root(east * east + north * north) / 4;
    Float tint = perlin(level / 70 + seeded(terrain, 10));
    sway *= clamp(1.5f * slope - 0.4f, 0, 1);
    Float forest = 0, top = surface + sway + ROUGHNESS;
    Float above = (ground - terrain.water) / (float)terrain.height;
    // Trees stand where nothing has moved the ground or dug it away.
    Mask is_fertile = valid & (ground > terrain.water + 3) & (above < 0.3f) & (slope < 0.9f) &
                      (sway < 6) & (ground + TALLEST_TREE < (float)terrain.height);
    if (terrain.trees > 0 && any(is_fertile)) {
      if (terrain.caves > 0)
        is_fertile &= depth_in_cave_wall(terrain, {point.x, point.y, ground}, dry) > 3;
      Float patches = 2.5f * perlin(level / 110 + seeded(terrain, 11)) + 2 * terrain.trees - 0.8f;
      forest = is_fertile ? clamp(patches, 0.06f * terrain.trees, 0.9f) : (Float)0;
      top = is_fertile ? max(top, ground + (TALLEST_TREE + 8)) : top;
    }

    for (i32 layer = 0; layer < args.layers; layer++, point.z += 8, row += WORDS) {
      Float depth = surface - point.z;
      if (any(valid & (sway > 0) & (abs(depth) < DEEP + sway))) {
        Vector ledges = point * Vector{1, 1, 2.2f} / (0.3f * terrain.height);
        depth += sway * clamp(1.4f * perlin(ledges + seeded(terrain, 7)), -1, 1);
      }
      if (terrain.caves > 0) depth = min(depth, depth_in_cave_wall(terrain, point, dry));
      scatter(&samples->depth, row, clamp(depth, -DEEP, DEEP), valid);
      scatter(&samples->ground, row, ground, valid);
      scatter(&samples->slope, row, slope, valid);
      scatter(&samples->tint, row, tint, valid);
      scatter(&samples->top, row, top, valid);
      scatter(&samples->forest, row, forest, valid);
    }
  }
}

// Layers of rock, level so that they compress well.
DEVICE u32 rock_color(i32 z) {
  const u32 strata[] = {0x5d6a78, 0x667382, 0x56616e, 0x6a7b8d};
  return strata[hash((u32)z >> 2) & 3];
}

// The colour of the ground. `grain`, from -1 to 1, breaks up the borders and varies the tone.
DEVICE u32 surface_color(const Terrain &terrain, const TerrainSample &at, i32 z, float grain) {
  auto blend = [](float3s a, float3s b, float share) { return a + (b - a) * clamp(share, 0, 1); };
  float above = (z - terrain.water) / terrain.height + 0.05f * at.tint + 0.012f * grain;
  float slope = at.slope + 0.12f * grain, tone = 1 + 0.045f * (i32)(1.5f * grain);
  float3s color = blend({104, 148, 58}, {50, 102, 50}, (i32)(8 * (at.tint + 3 * above)) / 8.0f);
  if (at.ground < terrain.water && z >= terrain.water - 4) {
    color = blend({84, 168, 190}, {34, 86, 148}, (i32)(terrain.water - at.ground) / 10.0f);
    tone = 1;
  } else if (above > 0.52f && slope < 1.25f && z > at.ground - 12) {
    color = {236, 240, 246};
    tone = 1;
  } else if (slope > 1.0f || above > 0.36f || z < at.ground - 0.08f * terrain.height)
    return rock_color(z + (i32)(6 * at.tint + 64));
  else if (slope > 0.85f || above > 0.31f)
    color = {122, 112, 76};
  else if (at.ground < terrain.water + 2.5f + grain)
    color = {212, 194, 140};
  color = color * tone;
  return (u32)color.x | (u32)color.y << 8 | (u32)color.z << 16;
}

DEVICE TerrainSample blend_samples(const TerrainSample &a, const TerrainSample &b, float share) {
  return {mix(a.depth, b.depth, share), mix(a.ground, b.ground, share),
          mix(a.slope, b.slope, share), mix(a.tint, b.tint, share), 0};
}

// A random number from -1 to 1 for each column.
DEVICE float column_noise(const Terrain &terrain, i32 x, i32 y) {
  return (hash(hash((u32)x + terrain.seed) + (u32)y) >> 8) * 0x1p-23f - 1;
}

// A tree. A column of bricks has at most one, which stays within that column.
struct Tree {
  i32 x, y;  // Of its trunk, within the column.
  i32 base, height;
  u32 color;
  bool is_fir;

  // The samples at the corners of the column lie `east` and `north` apart.
  DEVICE Tree(const Terrain &terrain, const i32 corner[3], const TerrainSample *at, i32 east,
              i32 north) {
    const TerrainSample &a = at[0], &b = at[east], &c = at[north], &d = at[east + north];
    const u32 greens[] = {0x3a6a24, 0x2f5a1e, 0x44782c, 0x2c8a4e, 0x36a070, 0x2f9a58, 0x2a96d8};
    u32 random = hash(hash(corner[0] + 977 * terrain.seed) + corner[1]);
    float ground = (a.ground + b.ground + c.ground + d.ground) / 4;
    bool exists = (random >> 24) / 256.0f < min(min(a.forest, b.forest), min(c.forest, d.forest));
    is_fir = (random >> 16 & 255) / 255.0f < 0.25f + 7 * (ground - terrain.water) / terrain.height;
    x = 3 + (random & 1);
    y = 3 + (random >> 1 & 1);
    base = (i32)ground;
    height = !exists ? 0 : is_fir ? TALLEST_TREE - (random >> 2 & 7) : 8 + (random >> 2 & 3);
    color = greens[(random >> 5 & 255) % (is_fir ? 3 : 4) + (is_fir ? 0 : 3)];
  }

  // Whether the tree meets a range of heights. Its trunk goes on down, as the ground may be lower.
  DEVICE bool reaches(i32 low, i32 size) const {
    return height && low < base + height && low + size > base - 6;
  }

  // The tree's colour at a cell, or 0 for air.
  DEVICE u32 color_at(i32 cell_x, i32 cell_y, i32 z) const {
    if (!reaches(z, 1)) return 0;
    i32 from_top = base + height - 1 - z, away = squared(cell_x - x) + squared(cell_y - y);
    float spread = is_fir ? squared(3.4f * (from_top + 1 - from_top % 3 % 2) / (height - 3))
                          : 11.5f - squared(from_top - 3.0f);
    if (z >= base + 3 && away <= spread) return color;
    return away ? 0 : 0x2a4060;
  }
};

// Whether a cube overlaps the terrain's bounds. A `margin` of 8 leaves out the outermost bricks.
DEVICE bool is_inside(const Terrain &terrain, const i32 corner[3], i32 size, i32 margin = 0) {
  i32 reach = terrain.half_width - margin;
  return corner[0] + size > -reach && corner[0] < reach && corner[1] + size > -reach &&
         corner[1] < reach && corner[2] + size > margin && corner[2] < terrain.height - margin;
}

// Each item has the samples of a small lattice: z runs fastest, then x.
SHARED struct ShapeTerrain {
  Terrain terrain;
  const i32 *corners;
  const TerrainSample *samples;
  const u8 *needs_colors;  // Null if all do.
  u64 *values;
};

DEVICE void shape_ground(const ShapeTerrain &args, i32 index) {
  const Terrain &terrain = args.terrain;
  const TerrainSample *at = args.samples + 8 * (i64)index;
  const i32 *corner = args.corners + 3 * (i64)index;
  u64 *cells = args.values + (i64)BRICK_CELLS * index, rock[8];
  float least = DEEP, most = -DEEP;
  for (i32 i = 0; i < 8; i++) {
    least = min(least, at[i].depth);
    most = max(most, at[i].depth);
  }
  for (i32 z = 0; z < 8; z++) rock[z] = rock_color(corner[2] + z) | NO_NORMAL << NORMAL_SHIFT;
  bool is_air = most + ROUGHNESS <= 0 || !is_inside(terrain, corner, 8);
  if (is_air || least > 4 + ROUGHNESS) {
    for (i32 z = 0; z < 8; z++)
      for (i32 i = 0; i < 64; i++) cells[64 * z + i] = is_air ? EMPTY : rock[z];
    return;
  }
  float bumps[3][3];
  for (i32 i = 0; i < 9; i++)
    bumps[i / 3][i % 3] = column_noise(terrain, corner[0] + 4 * (i % 3), corner[1] + 4 * (i / 3));
  for (i32 y = 0; y < 8; y++) {
    TerrainSample ends[4];
    for (i32 i = 0; i < 4; i++) ends[i] = blend_samples(at[i], at[i + 4], (y + 0.5f) / 8);
    for (i32 x = 0; x < 8; x++) {
      TerrainSample low = blend_samples(ends[0], ends[2], (x + 0.5f) / 8),
                    high = blend_samples(ends[1], ends[3], (x + 0.5f) / 8);
      auto bump = [&](i32 row) {
        return mix(bumps[row][x / 4], bumps[row][x / 4 + 1], x % 4 / 4.0f);
      };
      float rough = ROUGHNESS * clamp(1.5f * low.slope - 0.6f, 0, 1) *
                    (low.ground > terrain.water) * mix(bump(y / 4), bump(y / 4 + 1), y % 4 / 4.0f);
      float depths[8];
      for (i32 z = 0; z < 8; z++) {
        depths[z] = mix(low.depth, high.depth, (z + 0.5f) / 8) + rough;
        cells[64 * z + 8 * y + x] = depths[z] > 0 ? rock[z] : EMPTY;
      }
      if (args.needs_colors && !args.needs_colors[index]) continue;
      float grain = column_noise(terrain, corner[0] + x + 7919, corner[1] + y);
      for (i32 z = 0; z < 8; z++)
        if (depths[z] > 0 && depths[z] <= 4)
          cells[64 * z + 8 * y + x] =
              surface_color(terrain, low, corner[2] + z, grain) | NO_NORMAL << NORMAL_SHIFT;
    }
  }
}

// The cells of a brick, from 2 x 2 x 2 samples.
KERNEL(terrain_bricks, ShapeTerrain) {
  shape_ground(args, index);
  const i32 *corner = args.corners + 3 * (i64)index;
  Tree tree(args.terrain, corner, args.samples + 8 * (i64)index, 2, 4);
  if (!tree.reaches(corner[2], 8) || !is_inside(args.terrain, corner, 8)) return;
  u64 *cells = args.values + (i64)BRICK_CELLS * index;
  for (i32 at = 0; at < BRICK_CELLS; at++) {
    u32 color = cells[at] == EMPTY ? tree.color_at(at & 7, at >> 3 & 7, corner[2] + (at >> 6)) : 0;
    if (color) cells[at] = color | NO_NORMAL << NORMAL_SHIFT;
  }
}

// The bricks of a node, from 5 x 5 x 5 samples.
KERNEL(terrain_coarse_attributes, ShapeTerrain) {
  const Terrain &terrain = args.terrain;
  for (i32 child = 0; child < 64; child++) {
    const TerrainSample *first = args.samples + 125 * (i64)index;
    i32 corner[3];
    for (i32 axis = 0; axis < 3; axis++) {
      corner[axis] = args.corners[3 * (i64)index + axis] + 8 * bit_coordinate(child, axis);
      first += (axis == 0 ? 5 : axis == 1 ? 25 : 1) * bit_coordinate(child, axis);
    }
    float least = DEEP, most = -DEEP;
    for (i32 i = 0; i < 8; i++) {
      float depth = first[(i & 1) + 5 * (i >> 1 & 1) + 25 * (i >> 2)].depth;
      least = min(least, depth);
      most = max(most, depth);
    }
    TerrainSample middle = blend_samples(first[0], first[30], 0.5f);
    i32 top = corner[2] + (i32)clamp(middle.depth, 0, 7);
    u64 coarse_attribute =
        least > 4 ? rock_color(corner[2]) : surface_color(terrain, middle, top, 0);
    // The cells next to the brick are a sixteenth of the way to the next samples.
    if (least > ROUGHNESS + 2 * DEEP / 16 && is_inside(terrain, corner, 8, 8))
      coarse_attribute |= BURIED;
    Tree tree(terrain, corner, first, 5, 25);
    bool has_tree = tree.reaches(corner[2], 8);
    if (has_tree && corner[2] + 8 > tree.base + 3) coarse_attribute = tree.color;
    bool is_air = (most + ROUGHNESS <= 0 && !has_tree) || !is_inside(terrain, corner, 8);
    args.values[64 * (i64)index + child] = is_air ? EMPTY : coarse_attribute;
  }
}

// The nodes of a chunk, from 17 x 17 samples at any height.
KERNEL(terrain_chunks, ShapeTerrain) {
  const TerrainSample *tops = args.samples + 289 * (i64)index;
  for (i32 child = 0; child < 64; child++) {
    i32 corner[3], x = bit_coordinate(child, 0), y = bit_coordinate(child, 1);
    for (i32 axis = 0; axis < 3; axis++)
      corner[axis] = args.corners[3 * (i64)index + axis] + 32 * bit_coordinate(child, axis);
    float top = 0;
    for (i32 i = 0; i < 25; i++) top = max(top, tops[17 * (4 * y + i / 5) + 4 * x + i % 5].top);
    const TerrainSample &middle = tops[17 * (4 * y + 2) + 4 * x + 2];
    i32 z = (i32)min(max(middle.ground, args.terrain.water), corner[2] + 31.0f);
    bool is_air = corner[2] >= top || !is_inside(args.terrain, corner, 32);
    args.values[64 * (i64)index + child] =
        is_air ? EMPTY : surface_color(args.terrain, middle, z, 0);
  }
}
