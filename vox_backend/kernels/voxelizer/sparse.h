// How much of each cell the narrow triangles in it fill. A triangle's area is shared evenly among
// its cells, so the sum stays the same however it lies on the grid.
#pragma once
#include "voxelizer/paint.h"

SHARED struct MeasureFill {
  GridMesh mesh;
  Runs fragments;              // In order.
  const i32 *fragment_items;   // Within their parts.
  const i32 *leaf_starts;      // For each part,
  const i32 *fragment_starts;  // as these are.
  const u64 *masks;
  const i32 *starts;
  const double *to_grid;  // (copies, 3, 4)
  u64 *cell_counts;       // For each item.
  u64 *tail_sums;         // Four for each entry.
  float *fills;           // For each voxel; untouched in parts without densities.
  u8 *axes;               // Along which most of that runs, or 3.
};

// Adds each fragment's cells to the count of its item.
KERNEL(count_item_cells, MeasureFill) {
  i32 part = run_containing(args.fragment_starts, args.mesh.part_count, index);
  if (!args.mesh.parts[part].densities) return;
  atomic_add(args.cell_counts + args.mesh.item_starts[part] + args.fragment_items[index],
             count_bits(args.fragments.masks[index]));
}

// A triangle's area in cells, before any inset.
DEVICE float true_area(const MeshPart &part, i64 triangle, const double *to_grid) {
  auto edge = [&](i32 corner) {
    Triple<double> way = mesh_vertex(part, triangle, corner) - mesh_vertex(part, triangle, 0);
    auto row = [&](i32 i) { return (float)dot(*(const Triple<double> *)(to_grid + 4 * i), way); };
    return float3s{row(0), row(1), row(2)};
  };
  return length(cross(edge(1), edge(2))) / 2;
}

constexpr float FILL_UNIT = 1 << 24;  // Whole numbers add up alike in any order of the fragments.

// Adds to each cell's sums: the fill, and how much of it runs along each axis.
DEVICE void add_fills(const MeasureFill &args, i32 which, Piece piece, u64 sums[64][4]) {
  const MeshPart &part = args.mesh.parts[which];
  FOR_EACH_FRAGMENT (fragment, args.fragments, piece) {
    i32 item_in_part = args.fragment_items[fragment];
    Item item(args.mesh, part, item_in_part);
    Patch patch(item);
    // A zone or a piece may have cut the triangle, which has at least as many cells as it is long.
    float cells = max((float)args.cell_counts[args.mesh.item_starts[which] + item_in_part],
                      max(largest(abs(patch.a)), largest(abs(patch.b))));
    float fill = true_area(part, item.triangle, args.to_grid + 12 * (i64)item.copy) *
                 part.densities[item_in_part % part.selection_count] / cells;
    float3s edge = dot(patch.a, patch.a) > dot(patch.b, patch.b) ? patch.a : patch.b;
    edge = edge * edge * (1 / max(dot(edge, edge), 1e-12f));
    const float shares[4] = {1, edge.x, edge.y, edge.z};
    FOR_EACH_BIT (bit, args.fragments.masks[fragment])
      for (i32 i = 0; i < 4; i++) sums[bit][i] += (u64)(min(fill, 1) * shares[i] * FILL_UNIT);
  }
}

KERNEL(measure_tail_fill, MeasureFill) {
  Piece piece = tail_piece(args.fragments, index);
  i32 which = run_containing(args.leaf_starts, args.mesh.part_count, piece.leaf);
  if (piece.first == piece.end || !args.mesh.parts[which].densities) return;
  u64 sums[64][4] = {};
  add_fills(args, which, piece, sums);
  FOR_EACH_BIT (bit, args.masks[piece.leaf])
    for (i32 i = 0; i < 4; i++)
      atomic_add(args.tail_sums + 4 * tail_entry(args.fragments, piece.leaf, bit) + i,
                 sums[bit][i]);
}

KERNEL(measure_fill, MeasureFill) {
  i32 which = run_containing(args.leaf_starts, args.mesh.part_count, index);
  if (!args.mesh.parts[which].densities) return;
  u64 sums[64][4] = {};
  Piece head = head_of(args.fragments, index);
  add_fills(args, which, head, sums);
  FOR_EACH_BIT (bit, has_tail(args.fragments, head) ? args.masks[index] : 0)
    for (i32 i = 0; i < 4; i++)
      sums[bit][i] += args.tail_sums[4 * tail_entry(args.fragments, index, bit) + i];
  i64 voxel = args.starts[index];
  FOR_EACH_BIT (bit, args.masks[index]) {
    i32 axis = 0;
    while (axis < 3 && 5 * sums[bit][1 + axis] <= 3 * sums[bit][0]) axis++;
    args.axes[voxel] = axis;
    args.fills[voxel++] = sums[bit][0] / FILL_UNIT;
  }
}
