// Which cells of one leaf a triangle overlaps.
#pragma once
#include "voxelizer/crossings.h"

// The tests below are linear in the cell. They may wrap round far from the triangle, but are exact
// near it. Together they are the separating axis test of Schwarz and Seidel (2010): conservative
// coverage tests the open cube of a cell, thin coverage the closed octahedron inside it.
constexpr i32 FIRST_CENTRE = CELL / 2;
// For a triangle up to this wide, a Word of 32 bits is enough, and twice as quick.
constexpr i32 SMALL_TRIANGLE = 32 * CELL;

template <class Word>
DEVICE Octet<Word> ramp(i32 axis, u64 step) {
  return all_eight<Word>(step) & upper_half<Word>(axis);
}

// Rejects the cells of a leaf that lie too far from the triangle's plane.
template <class Word>
struct PlaneTest {
  Octet<Word> first_group;
  Word per_group[3], depth;

  DEVICE PlaneTest(const Triangle &triangle, bool thin) {
    const i32 centre[3] = {FIRST_CENTRE, FIRST_CENTRE, FIRST_CENTRE};
    const i64 *n = triangle.normal;
    i64 size = thin ? abs(n[triangle.depth_axis]) : abs(n[0]) + abs(n[1]) + abs(n[2]);
    // A thin surface exactly between two centres takes the cell behind it.
    i64 behind = size * (CELL / 2) - !thin;
    u64 height = (u64)triangle.height(centre) + behind;
    // Heights differ by whole multiples of CELL, so their low bits can be left out.
    constexpr i32 UNIT = sizeof(Word) == 4 ? CELL : 1;
    depth = (behind + size * (CELL / 2) - 1 - height % UNIT) / UNIT;
    first_group = all_eight<Word>(height / UNIT);
#pragma unroll
    for (i32 axis = 0; axis < 3; axis++) {
      first_group = first_group + ramp<Word>(axis, (u64)n[axis] * (CELL / UNIT));
      per_group[axis] = (u64)n[axis] * (2 * CELL / UNIT);
    }
  }

  DEVICE u64 rejected(const i32 leaf[3]) const {
    Octet<Word> heights[8];
    heights[0] =
        first_group + all_eight<Word>(2 * (per_group[0] * leaf[0] + per_group[1] * leaf[1] +
                                           per_group[2] * leaf[2]));
    u64 mask = 0;
#pragma unroll
    for (i32 group = 0; group < 8; group++) {
      i32 axis = group >= 4 ? 2 : group / 2;
      if (group) heights[group] = heights[group - (1 << axis)] + all_eight<Word>(per_group[axis]);
      mask |= (u64)bits_above<Word>(heights[group], depth) << (8 * group);
    }
    return mask;
  }
};

// Rejects the cells that miss the triangle's outline as seen along AXIS, or its extent along U.
// There are only 16 to tell apart, so an Octet's halves along AXIS stand for two groups along U.
template <class Word, i32 AXIS>
struct OutlineTest {
  static constexpr i32 U = (AXIS + 1) % 3, V = (AXIS + 2) % 3;
  Octet<Word> edges[3], offsets;
  Word along_u[3], along_v[3], extent;

  DEVICE OutlineTest(const Triangle &triangle, bool thin) {
    const i32 centre[3] = {FIRST_CENTRE, FIRST_CENTRE, FIRST_CENTRE};
    auto along_row = [](u64 step) { return ramp<Word>(U, step) + ramp<Word>(AXIS, 2 * step); };
    offsets = all_eight<Word>(CELL - 1 - triangle.low[U]) + along_row(CELL);
    extent = triangle.high[U] - triangle.low[U] + CELL - 2;
#pragma unroll
    for (i32 from = 0; from < 3; from++) {
      Edge edge(triangle, AXIS, from, centre);
      i64 size_u = abs(edge.along_u), size_v = abs(edge.along_v);
      i64 reach =
          thin ? max(size_u, size_v) * (CELL / 2) : max((size_u + size_v) * (CELL / 2) - 1, 0);
      edges[from] = all_eight<Word>(edge.value + reach) + along_row(edge.along_u * CELL) +
                    ramp<Word>(V, edge.along_v * CELL);
      along_u[from] = edge.along_u * LEAF;
      along_v[from] = edge.along_v * (LEAF / 2);
    }
  }

  DEVICE u64 rejected(const i32 leaf[3]) const {
    Octet<Word> lower = all_eight<Word>(0), upper = lower;
#pragma unroll
    for (i32 from = 0; from < 3; from++) {
      Octet<Word> values =
          edges[from] + all_eight<Word>(along_u[from] * leaf[U] + along_v[from] * (2 * leaf[V]));
      lower = lower | values;
      upper = upper | (values + all_eight<Word>(along_v[from]));
    }
    constexpr Word LAST_POSITIVE = (Word)-1 >> 1;
    u64 beside = bits_above<Word>(offsets + all_eight<Word>(leaf[U] * LEAF), extent);
    u64 bits = (bits_above<Word>(lower, LAST_POSITIVE) | beside) |
               (bits_above<Word>(upper, LAST_POSITIVE) | beside) << (8 << V);
    u64 layer = (bits & layer_mask(AXIS, 0)) | (bits >> (1 << AXIS) & layer_mask(AXIS, 0))
                                                   << (8 << U);
    layer |= layer << (1 << AXIS);
    return layer | layer << (8 << AXIS);
  }
};
