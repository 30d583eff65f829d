// Which cells a triangle fills. The unit of work is a band of leaves across the triangle, so a huge
// triangle spreads over threads, and only leaves near its plane are ever tested.
#pragma once
#include "voxelizer/overlap.h"

// Some items of a batch, within a box.
SHARED struct Region {
  GridMesh mesh;
  LeafBox clip;
  const i32 *listed;  // Null for all items.
};

// The triangle of an entry of a region, with the box that both the region and its part allow.
struct ClippedTriangle {
  i32 part, item;  // The item counts within the part.
  Triangle triangle;
  LeafBox clip;

  DEVICE ClippedTriangle(const Region &region, i32 entry)
      : ClippedTriangle(region.mesh, region.listed ? region.listed[entry] : entry) {
    for (i32 axis = 0; axis < 3; axis++) {
      clip.low[axis] = max(clip.low[axis], region.clip.low[axis]);
      clip.high[axis] = min(clip.high[axis], region.clip.high[axis]);
    }
  }

  DEVICE ClippedTriangle(const GridMesh &mesh, i32 index)
      : part(part_of(mesh, index)),
        item(index - mesh.item_starts[part]),
        triangle(mesh, mesh.parts[part], item),
        clip(mesh.parts[part].clip) {}
};

// A band is up to BAND_ROWS rows of leaves. Where those would hold far more than BAND_LEAVES,
// several bands share the rows, and take the columns by turns.
constexpr i32 BAND_ROWS = 8, BAND_LEAVES = 2048;

struct Band {
  i32 number, count;  // Among the bands of its triangle.
};

struct Span {
  i32 first, last;
};

// Leaves along an axis that the triangle can touch.
DEVICE Span leaf_span(const Triangle &triangle, const LeafBox &clip, i32 axis) {
  return {max((triangle.low[axis] - triangle.reach()) >> LEAF_BITS, clip.low[axis]),
          min((triangle.high[axis] - 1 + triangle.reach()) >> LEAF_BITS, clip.high[axis])};
}

DEVICE i32 row_groups(Span rows) { return max(rows.last - rows.first + BAND_ROWS, 0) / BAND_ROWS; }

// The leaves of `span` in an estimated range of subcells, with room for its rounding.
DEVICE Span narrowed(Span span, double low, double high) {
  return {max((i32)(low - 1) >> LEAF_BITS, span.first),
          min((i32)(high + 1) >> LEAF_BITS, span.last)};
}

// Whether a triangle is under half a leaf wide, and so has one band of at most eight leaves.
DEVICE bool is_tiny(const i32 *a, const i32 *b, const i32 *c) {
  bool fits = true;
  for (i32 axis = 0; axis < 3; axis++)
    fits &= max(max(a[axis], b[axis]), c[axis]) - min(min(a[axis], b[axis]), c[axis]) < LEAF / 2;
  return fits;
}

// Calls visit(leaf) for every leaf of the triangle's box.
template <class Visit>
DEVICE void visit_box(const Triangle &triangle, const LeafBox &clip, Visit visit) {
  Span x = leaf_span(triangle, clip, 0), y = leaf_span(triangle, clip, 1);
  Span z = leaf_span(triangle, clip, 2);
  i32 leaf[3];
  for (leaf[2] = z.first; leaf[2] <= z.last; leaf[2]++)
    for (leaf[1] = y.first; leaf[1] <= y.last; leaf[1]++)
      for (leaf[0] = x.first; leaf[0] <= x.last; leaf[0]++) visit(leaf);
}

// Calls visit(leaf) for every leaf of one band that the triangle may overlap.
template <class Visit>
DEVICE void visit_band(const Triangle &triangle, const LeafBox &clip, Band band, Visit visit) {
  i32 w = triangle.depth_axis, u = next_axis(w), v = next_axis(u);
  Span rows = leaf_span(triangle, clip, v), all_columns = leaf_span(triangle, clip, u),
       all_depths = leaf_span(triangle, clip, w);
  double at_u[3], at_v[3], slope[3];
  for (i32 i = 0; i < 3; i++) {
    at_u[i] = triangle.corner[i][u];
    at_v[i] = triangle.corner[i][v];
  }
  for (i32 a = 0; a < 3; a++) {
    i32 b = next_axis(a);
    slope[a] = at_v[a] == at_v[b] ? 0 : (at_u[b] - at_u[a]) / (at_v[b] - at_v[a]);
  }
  double scale = -1.0 / triangle.normal[w], per_u = triangle.normal[u] * scale,
         per_v = triangle.normal[v] * scale;
  double at_origin = triangle.corner[0][w] - per_u * at_u[0] - per_v * at_v[0];

  i32 group = band.number, turn = 0, turns = 1;
  if (i32 groups = row_groups(rows); band.count > groups) {
    turns = band.count / groups;
    turn = band.number / groups;
    group -= turn * groups;
  }
  i32 first_row = rows.first + group * BAND_ROWS, reach = triangle.reach();
  for (i32 row = first_row; row <= min(first_row + BAND_ROWS - 1, rows.last); row++) {
    double v0 = max(row * LEAF - reach, triangle.low[v]);
    double v1 = min(row * LEAF + LEAF + reach, triangle.high[v]);
    double u_low = 2e9, u_high = 0;
#pragma unroll
    for (i32 a = 0; a < 3; a++) {
      i32 b = next_axis(a);
      bool crosses_row = (max(at_v[a], at_v[b]) >= v0) & (min(at_v[a], at_v[b]) <= v1);
      double from = at_u[a] + (clamp(at_v[a], v0, v1) - at_v[a]) * slope[a];
      double to = at_u[b] + (clamp(at_v[b], v0, v1) - at_v[b]) * slope[a];
      u_low = min(u_low, crosses_row ? min(from, to) : 2e9);
      u_high = max(u_high, crosses_row ? max(from, to) : 0);
    }
    Span columns = narrowed(all_columns, u_low - reach, u_high + reach);
    double row_depth = at_origin + per_v * (v0 + v1) / 2,
           row_reach = abs(per_v * (v1 - v0)) / 2 + reach;
    for (i32 column = columns.first + turn; column <= columns.last; column += turns) {
      double at_start = per_u * max((double)column * LEAF - reach, u_low);
      double at_end = per_u * min((double)column * LEAF + LEAF + reach, u_high);
      Span depths = narrowed(all_depths, row_depth - row_reach + min(at_start, at_end),
                             row_depth + row_reach + max(at_start, at_end));
      for (i32 depth = depths.first; depth <= depths.last; depth++) {
        const i32 leaf[3] = {w == 0   ? depth
                             : w == 1 ? row
                                      : column,
                             w == 0   ? column
                             : w == 1 ? depth
                                      : row,
                             w == 0   ? row
                             : w == 1 ? column
                                      : depth};
        visit(leaf);
      }
    }
  }
}

// About how many cells of the box each item fills; 0 only if it fills none.
SHARED struct WeighItems {
  Region region;
  float *weights;
};
KERNEL(weigh_items, WeighItems) {
  const ClippedTriangle clipped(args.region, index);
  const Triangle &triangle = clipped.triangle;
  double sides[3], height = 0, reach = 0, area = 0;
  args.weights[index] = 0;
  for (i32 axis = 0; axis < 3; axis++) {
    Span span = leaf_span(triangle, clipped.clip, axis);
    if (span.first > span.last) return;
    double low = max(span.first * LEAF, triangle.low[axis]),
           high = min((span.last + 1) * LEAF, triangle.high[axis]);
    height += triangle.normal[axis] * ((low + high) / 2 - triangle.corner[0][axis]);
    reach += abs(triangle.normal[axis]) * (abs(high - low) / 2 + 2 * CELL);
    sides[axis] = max(high - low, 0) / CELL;
  }
  if (abs(height) > reach) return;
  for (i32 axis = 0; axis < 3; axis++)
    area += min(abs(triangle.normal[axis]) * (0.5 / CELL / CELL),
                sides[next_axis(axis)] * sides[next_axis(next_axis(axis))]);
  args.weights[index] = area + 4 * (sides[0] + sides[1] + sides[2]) + 16;
}

SHARED struct CountBands {
  Region region;
  i32 *counts;
};
KERNEL(count_bands, CountBands) {
  const GridMesh &mesh = args.region.mesh;
  i32 listed = args.region.listed ? args.region.listed[index] : index, part = part_of(mesh, listed);
  Item item(mesh, mesh.parts[part], listed - mesh.item_starts[part]);
  args.counts[index] = 1;
  if (is_tiny(item.corner[0], item.corner[1], item.corner[2])) return;
  const ClippedTriangle clipped(args.region, index);
  const Triangle &triangle = clipped.triangle;
  i32 u = next_axis(triangle.depth_axis);
  Span columns = leaf_span(triangle, clipped.clip, u);
  i32 groups = args.counts[index] = row_groups(leaf_span(triangle, clipped.clip, next_axis(u)));
  i64 width = columns.last - columns.first + 1;
  if (!groups || width * BAND_ROWS <= BAND_LEAVES) return;
  // The normal's length is twice the area, as the widest rows are twice the mean.
  i64 leaves = (abs(triangle.normal[triangle.depth_axis]) / (LEAF * LEAF) + width) / groups;
  args.counts[index] *= 1 + min(leaves, width * BAND_ROWS) / BAND_LEAVES;
}

// Appends fragments in no fixed order. `total` counts them all, also those past `capacity`.
// All keys of the batch are alike from bit `key_bits` up, and their part's number goes there.
SHARED struct EmitFragments {
  Region region;
  const i32 *band_starts;
  i32 item_count;
  i32 bands_per_thread;
  i32 thin;
  i32 key_bits;
  i32 capacity;
  u64 *total;
  u64 *keys;
  u64 *masks;
  i32 *items;
};

// The cells of a leaf that lie in any of some boxes.
DEVICE u64 cells_within(const CellBox *boxes, i32 count, const i32 leaf[3]) {
  u64 cells = 0;
  for (const CellBox *box = boxes; box < boxes + count && ~cells; box++) {
    u64 mask = ~0ull;
    for (i32 axis = 0; axis < 3 && mask; axis++) {
      i32 first = box->low[axis] - 4 * leaf[axis], end = box->high[axis] - 4 * leaf[axis];
      for (i32 position = 0; position < 4 && (first > 0 || end < 4); position++)
        if (position < first || position >= end) mask &= ~layer_mask(axis, position);
    }
    cells |= mask;
  }
  return cells;
}

DEVICE u64 cells_in_zone(const MeshPart &part, const i32 leaf[3]) {
  if (!part.zone) return ~0ull;
  return cells_within(part.zone, part.kept_count, leaf) &
         ~cells_within(part.zone + part.kept_count, part.hole_count, leaf);
}

// A thread's buffer of fragments, so that it touches the shared counter only when this is full.
struct HeldFragments {
  static constexpr i32 ROOM = LANES > 1 ? 256 : 32;
  u64 keys[ROOM], masks[ROOM];
  i32 items[ROOM], count = 0;

  DEVICE void add(const EmitFragments &args, const ClippedTriangle &clipped, const i32 leaf[3],
                  u64 mask) {
    keys[count] = (leaf_key(leaf) & ((1ull << args.key_bits) - 1)) | (u64)clipped.part
                                                                         << args.key_bits;
    masks[count] = mask &= cells_in_zone(args.region.mesh.parts[clipped.part], leaf);
    items[count] = clipped.item;
    count += mask ? 1 : 0;
    if (count == ROOM) flush(args);
  }

  DEVICE void flush(const EmitFragments &args) {
    u64 first = atomic_add(args.total, count);
    if (first + count > (u64)args.capacity) count = 0;
    for (i32 i = 0; i < count; i++) args.keys[first + i] = keys[i];
    for (i32 i = 0; i < count; i++) args.masks[first + i] = masks[i];
    for (i32 i = 0; i < count; i++) args.items[first + i] = items[i];
    count = 0;
  }
};

// The cells of a triangle that lies within one row of cells of one leaf, or else 0. It passes
// through all of them, and needs no test. Most of a fine mesh is like that.
DEVICE u64 cells_of_row(const Triangle &triangle) {
  u64 mask = ~0ull;
  i32 long_axes = 0;
#pragma unroll
  for (i32 axis = 0; axis < 3; axis++) {
    i32 first = triangle.low[axis] >> SUBCELL_BITS,
        last = (triangle.high[axis] - 1) >> SUBCELL_BITS;
    long_axes += first == last ? 0 : last == first + 1 && (last & 3) ? 1 : 2;
    mask &= layer_mask(axis, first & 3) | layer_mask(axis, last & 3);
  }
  return long_axes > 1 ? 0 : mask;
}

template <class Word>
DEVICE void emit_band(const EmitFragments &args, const ClippedTriangle &clipped, Band band,
                      bool thin, HeldFragments &held) {
  const Triangle &triangle = clipped.triangle;
  PlaneTest<Word> plane(triangle, thin);
  OutlineTest<Word, 0> along_x(triangle, thin);
  OutlineTest<Word, 1> along_y(triangle, thin);
  OutlineTest<Word, 2> along_z(triangle, thin);
  auto emit = [&](const i32 *leaf) {
    u64 rejected = plane.rejected(leaf) | along_x.rejected(leaf) | along_y.rejected(leaf) |
                   along_z.rejected(leaf);
    held.add(args, clipped, leaf, ~rejected);
  };
  if (sizeof(Word) == 4 && is_tiny(triangle.corner[0], triangle.corner[1], triangle.corner[2]))
    visit_box(triangle, clipped.clip, emit);
  else
    visit_band(triangle, clipped.clip, band, emit);
}

KERNEL(emit_fragments, EmitFragments) {
  HeldFragments held;
  i32 band = index * args.bands_per_thread,
      entry = run_containing(args.band_starts, args.item_count, band);
  for (i32 end = min(band + args.bands_per_thread, args.band_starts[args.item_count]); band < end;
       band++) {
    while (args.band_starts[entry + 1] <= band) entry++;
    const ClippedTriangle clipped(args.region, entry);
    const Triangle &triangle = clipped.triangle;
    Band share = {band - args.band_starts[entry],
                  args.band_starts[entry + 1] - args.band_starts[entry]};
    if (triangle.rule >= SHEET) {
      auto emit = [&](const i32 *leaf) {
        held.add(args, clipped, leaf, crossed_ends(triangle, leaf));
      };
      if (!is_tiny(triangle.corner[0], triangle.corner[1], triangle.corner[2]))
        visit_band(triangle, clipped.clip, share, emit);
      else if (may_be_crossed(triangle))
        visit_box(triangle, clipped.clip, emit);
      continue;
    }
    bool thin = triangle.rule < 0 ? args.thin : triangle.rule == THIN;
    if (u64 mask = thin ? 0 : cells_of_row(triangle)) {
      visit_box(triangle, clipped.clip,
                [&](const i32 *leaf) { held.add(args, clipped, leaf, mask); });
      continue;
    }
    i32 extent = 0;
    for (i32 axis = 0; axis < 3; axis++)
      extent = max(extent, triangle.high[axis] - triangle.low[axis]);
    // With a normal of length 1, as for a point, the narrow test's depth could be negative.
    if (extent <= SMALL_TRIANGLE && abs(triangle.normal[triangle.depth_axis]) > 1)
      emit_band<u32>(args, clipped, share, thin, held);
    else
      emit_band<u64>(args, clipped, share, thin, held);
  }
  if (held.count) held.flush(args);
}
