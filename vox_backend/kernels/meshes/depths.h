// A small depth buffer of the real triangles, from which a shot's subject is found.
#pragma once
#include "voxelizer/triangle.h"

// An item is one block of one copy's triangles. Samples lie at the centres of a square grid.
SHARED struct RasterizeDepths {
  const MeshPart *parts;
  const i32 *item_starts;
  i32 part_count;
  const MeshMeasures *blocks;  // Those of one part after the other.
  const i32 *block_starts;
  i32 block_size;
  const double *to_view;  // (copies, 4, 4). The rows give x and y in samples times w, w, and depth.
  const u8 *slot_layers;  // Which of the buffers each slot is drawn into.
  double clip[2];
  i32 side;
  u64 *nearest;  // (layers, side, side): a depth's bits above the copy.
};

struct ViewPoint {
  Triple<double> place;
  double depth;

  ViewPoint() = default;
  DEVICE ViewPoint(const double *rows, Triple<double> point) {
    auto row = [&](i32 i) {
      return dot(*(const Triple<double> *)(rows + 4 * i), point) + rows[4 * i + 3];
    };
    place = {row(0), row(1), row(2)};
    depth = row(3);
  }
};

// The samples that a convex shape can cover, from `first` to before `end`.
struct SampleRange {
  i32 first[2], end[2];

  DEVICE SampleRange(const RasterizeDepths &args, const ViewPoint *points, i32 count) {
    double low[2] = {1e300, 1e300}, high[2] = {-1e300, -1e300};
    auto include = [&](Triple<double> place) {
      double at[2] = {place.x / place.z, place.y / place.z};
      for (i32 axis = 0; axis < 2; axis++) {
        low[axis] = min(low[axis], at[axis]);
        high[axis] = max(high[axis], at[axis]);
      }
    };
    for (i32 i = 0; i < count; i++) {
      double ahead = points[i].depth - args.clip[0];
      if (ahead >= 0) include(points[i].place);
      for (i32 j = 0; j < count && ahead < 0; j++) {
        if (points[j].depth < args.clip[0]) continue;
        double share = ahead / (points[i].depth - points[j].depth);
        include(points[i].place + (points[j].place - points[i].place) * share);
      }
    }
    for (i32 axis = 0; axis < 2; axis++) {
      first[axis] = (i32)clamp(low[axis] + 0.499, 0, args.side);
      end[axis] = (i32)clamp(high[axis] + 0.501, 0, args.side);
    }
  }

  DEVICE bool is_empty() const { return first[0] >= end[0] || first[1] >= end[1]; }
  DEVICE i32 count() const { return (end[0] - first[0]) * (end[1] - first[1]); }
};

constexpr i32 SPECK_TRIANGLES = 16;  // For each sample that it covers.

DEVICE u64 claim_at(double depth, i32 copy) { return (u64)bits_of((float)depth) << 32 | copy; }

// Draws a triangle's depths. In homogeneous coordinates, one that passes the camera needs no
// clipping (Olano and Greer 1997).
DEVICE void draw_triangle(const RasterizeDepths &args, const ViewPoint corners[3], i32 copy,
                          u64 *nearest) {
  SampleRange range(args, corners, 3);
  if (range.is_empty()) return;
  Triple<double> edges[3], depths = {corners[0].depth, corners[1].depth, corners[2].depth};
  for (i32 i = 0; i < 3; i++)
    edges[i] = cross(corners[next_axis(i)].place, corners[next_axis(next_axis(i))].place);
  for (i32 row = range.first[1]; row < range.end[1]; row++)
    for (i32 column = range.first[0]; column < range.end[0]; column++) {
      Triple<double> sample = {column + 0.5, row + 0.5, 1};
      Triple<double> shares = {dot(edges[0], sample), dot(edges[1], sample), dot(edges[2], sample)};
      shares = shares * (1 / sum(shares));
      double depth = dot(shares, depths);
      if (smallest(shares) >= 0 && depth >= args.clip[0] && depth <= args.clip[1])
        atomic_min(nearest + row * args.side + column, claim_at(depth, copy));
    }
}

KERNEL(rasterize_depths, RasterizeDepths) {
  i32 which = run_containing(args.item_starts, args.part_count, index);
  const MeshPart &part = args.parts[which];
  i32 item_in_part = index - args.item_starts[which];
  i32 block_count = args.block_starts[which + 1] - args.block_starts[which];
  i32 copy = part.first_copy + item_in_part / block_count, block = item_in_part % block_count;
  const MeshMeasures &box = args.blocks[args.block_starts[which] + block];
  if (!box.count) return;
  const double *rows = args.to_view + 16 * (i64)copy;
  ViewPoint points[8];
  for (i32 i = 0; i < 8; i++)
    points[i] = ViewPoint(rows, {i & 1 ? box.high[0] : box.low[0], i & 2 ? box.high[1] : box.low[1],
                                 i & 4 ? box.high[2] : box.low[2]});
  SampleRange range(args, points, 8);
  if (range.is_empty()) return;

  i64 first = (i64)block * args.block_size;
  auto layer_of = [&](i64 triangle) {
    i32 slot = part.first_slot + (part.slots ? part.slots[triangle] : 0);
    return args.nearest + args.slot_layers[slot] * args.side * args.side;
  };
  // Instances can have far more triangles than the file. A speck of many is drawn as its box.
  bool has_copies = args.item_starts[which + 1] - args.item_starts[which] > block_count;
  double depth = (points[0].depth + points[7].depth) / 2;
  if (has_copies && range.count() * SPECK_TRIANGLES <= box.count && depth >= args.clip[0]) {
    for (i32 row = range.first[1]; row < range.end[1] && depth <= args.clip[1]; row++)
      for (i32 column = range.first[0]; column < range.end[0]; column++)
        atomic_min(layer_of(first) + row * args.side + column, claim_at(depth, copy));
    return;
  }
  for (i64 at = first; at < min(first + args.block_size, part.selection_count); at++) {
    for (i32 i = 0; i < 3; i++) points[i] = ViewPoint(rows, mesh_vertex(part, at, i));
    draw_triangle(args, points, copy, layer_of(at));
  }
}
