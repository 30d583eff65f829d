// Which cells a triangle fills. The unit of work is a row of leaves across the triangle, so a huge
// triangle spreads over threads, and only leaves near its plane are ever tested.
#pragma once
#include "triangle.h"

// Cells that the triangle's outline, seen along AXIS, overlaps. `centre` is that of the first cell.
template <i32 AXIS> DEVICE u64 outline_mask(const Triangle &triangle, const i32 centre[3], bool thin) {
  constexpr i32 U = (AXIS + 1) % 3, V = (AXIS + 2) % 3;
  u64 outside = 0;
  for (i32 from = 0; from < 3; from++) {
    Edge edge(triangle, AXIS, from, centre);
    i64 size_u = magnitude(edge.along_u), size_v = magnitude(edge.along_v);
    if (!(size_u | size_v)) continue;
    // Conservative coverage tests the open square, thin the closed diamond inside it.
    i64 reach = thin ? greater(size_u, size_v) * (CELL / 2) : (size_u + size_v) * (CELL / 2) - 1;
    i64 first = (edge.value + reach) >> SUBCELL_BITS;
    if (first + 3 * (lesser(edge.along_u, 0) + lesser(edge.along_v, 0)) >= 0) continue;
#pragma unroll
    for (i32 cell = 0; cell < 16; cell++) {
      i64 value = first + (cell & 3) * edge.along_u + (cell >> 2) * edge.along_v;
      outside |= (u64)(value >> 63) & layer_mask(U, cell & 3) & layer_mask(V, cell >> 2);
    }
  }
  return ~outside;
}

DEVICE u64 plane_mask(const Triangle &triangle, const i32 centre[3], bool thin) {
  const i64 *n = triangle.normal;
  i64 size = thin ? magnitude(n[triangle.depth_axis]) : magnitude(n[0]) + magnitude(n[1]) + magnitude(n[2]);
  // A thin surface exactly between two centres takes the cell behind it.
  i64 reach = size * (CELL / 2), lowest = thin ? -reach : 1 - reach;
  u64 first = triangle.height(centre) - lowest, range = reach - lowest, mask = 0;
  u64 within_group[8];
  for (i32 bit = 0; bit < 8; bit++)
    within_group[bit] = ((bit & 1 ? n[0] : 0) + (bit & 2 ? n[1] : 0) + (bit & 4 ? n[2] : 0)) * CELL;
  for (i32 group = 0; group < 8; group++)
    for (i32 bit = 0; bit < 8; bit++)
      mask |= (u64)(first + 2 * within_group[group] + within_group[bit] < range) << (8 * group + bit);
  return mask;
}

// The separating axis test (Schwarz and Seidel 2010) for all 64 cells of a leaf.
DEVICE u64 overlap_mask(const Triangle &triangle, const i32 leaf[3], bool thin) {
  i32 centre[3];
  u64 mask = ~0ull;
#pragma unroll
  for (i32 axis = 0; axis < 3; axis++) {
    centre[axis] = leaf[axis] * LEAF + CELL / 2;
#pragma unroll
    for (i32 position = 0; position < 4; position++) {
      i32 start = leaf[axis] * LEAF + position * CELL;
      if (start >= triangle.high[axis] || start + CELL <= triangle.low[axis]) mask &= ~layer_mask(axis, position);
    }
  }
  if (mask) mask &= plane_mask(triangle, centre, thin);
  if (mask) mask &= outline_mask<0>(triangle, centre, thin);
  if (mask) mask &= outline_mask<1>(triangle, centre, thin);
  if (mask) mask &= outline_mask<2>(triangle, centre, thin);
  return mask;
}

// Only leaves from `low` to `high`, inclusive and biased, are voxelized.
SHARED struct LeafBox {
  i32 low[3];
  i32 high[3];
};

struct Span {
  i32 first, last;
  DEVICE i32 count() const { return greater(last - first + 1, 0); }
};

// Leaves along an axis that an estimated range of the triangle can touch, with room for rounding.
DEVICE Span leaf_span(const Triangle &triangle, const LeafBox &clip, i32 axis, double low, double high) {
  i32 first = (i32)clamp(low - 1, triangle.low[axis], 2e9) >> LEAF_BITS;
  i32 last = (i32)clamp(high + 1, 0, triangle.high[axis] - 1) >> LEAF_BITS;
  return {greater(first, clip.low[axis]), lesser(last, clip.high[axis])};
}

DEVICE Span row_span(const Triangle &triangle, const LeafBox &clip) {
  return leaf_span(triangle, clip, next_axis(next_axis(triangle.depth_axis)), 0, 2e9);
}

// Calls visit(leaf) for every leaf of one row that the triangle may overlap.
template <class Visit>
DEVICE void visit_row(const Triangle &triangle, const LeafBox &clip, i32 row, Visit visit) {
  i32 w = triangle.depth_axis, u = next_axis(w), v = next_axis(u), leaf[3];
  leaf[v] = row_span(triangle, clip).first + row;
  double v0 = greater(leaf[v] * LEAF, triangle.low[v]), v1 = lesser(leaf[v] * LEAF + LEAF, triangle.high[v]);

  double u_low = 2e9, u_high = 0;
  for (i32 from = 0; from < 3; from++) {
    const i32 *a = triangle.corner[from], *b = triangle.corner[next_axis(from)];
    if (greater(a[v], b[v]) < v0 || lesser(a[v], b[v]) > v1) continue;
    double slope = a[v] == b[v] ? 0 : (double)(b[u] - a[u]) / (b[v] - a[v]);
    double at_a = a[u] + (clamp((double)a[v], v0, v1) - a[v]) * slope;
    double at_b = b[u] + (clamp((double)b[v], v0, v1) - b[v]) * slope;
    u_low = lesser(u_low, lesser(at_a, at_b)), u_high = greater(u_high, greater(at_a, at_b));
  }

  const i32 *origin = triangle.corner[0];
  double scale = -1.0 / triangle.normal[w], per_u = triangle.normal[u] * scale, per_v = triangle.normal[v] * scale;
  Span columns = leaf_span(triangle, clip, u, u_low, u_high);
  for (leaf[u] = columns.first; leaf[u] <= columns.last; leaf[u]++) {
    double u0 = greater((double)leaf[u] * LEAF, u_low), u1 = lesser((double)leaf[u] * LEAF + LEAF, u_high);
    double middle = origin[w] + per_u * ((u0 + u1) / 2 - origin[u]) + per_v * ((v0 + v1) / 2 - origin[v]);
    double reach = (magnitude(per_u * (u1 - u0)) + magnitude(per_v * (v1 - v0))) / 2;
    Span depths = leaf_span(triangle, clip, w, middle - reach, middle + reach);
    for (leaf[w] = depths.first; leaf[w] <= depths.last; leaf[w]++) visit(leaf);
  }
}

SHARED struct CountRows {
  GridMesh mesh;
  LeafBox clip;
  i32 *counts;
};
KERNEL(count_rows, CountRows) { args.counts[index] = row_span(Triangle(args.mesh, index), args.clip).count(); }

SHARED struct CountFragments {
  GridMesh mesh;
  LeafBox clip;
  const i32 *row_starts;
  i32 item_count;
  i32 *row_items;
  i32 *counts;
};
KERNEL(count_fragments, CountFragments) {
  i32 item = run_containing(args.row_starts, args.item_count, index), count = 0;
  visit_row(Triangle(args.mesh, item), args.clip, index - args.row_starts[item], [&](const i32 *) { count++; });
  args.row_items[index] = item, args.counts[index] = count;
}

SHARED struct EmitFragments {
  GridMesh mesh;
  LeafBox clip;
  const i32 *row_starts;
  const i32 *row_items;
  const i32 *fragment_starts;
  i32 thin;
  u64 *keys;
  u64 *masks;
  i32 *items;
};
KERNEL(emit_fragments, EmitFragments) {
  i32 item = args.row_items[index], fragment = args.fragment_starts[index];
  Triangle triangle(args.mesh, item);
  visit_row(triangle, args.clip, index - args.row_starts[item], [&](const i32 *leaf) {
    args.keys[fragment] = leaf_key(leaf);
    args.masks[fragment] = overlap_mask(triangle, leaf, args.thin);
    args.items[fragment++] = item;
  });
}
