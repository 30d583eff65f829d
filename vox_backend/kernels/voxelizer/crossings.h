// The true surface of a solid: the cells whose centres it holds, and whose neighbour's it does not.
//
// Two neighbouring centres span a lattice edge. Where the surface crosses an edge more often one
// way than the other, its inner end is filled. Where it crosses as often both ways, as a thin wall
// does, or only as a sheet, the end nearer to the crossings is. So each crossed edge has a filled
// end, and no ray gets through. Only an edge that grazes a curve is left, as it would add a pimple.
// All is decided within one leaf, so a body can be voxelized in pieces.
#pragma once
#include "voxelizer/triangle.h"

// One of the 3 x 16 x 5 lattice edges that have an end in a leaf, and a triangle's crossing of it.
struct LatticeCrossing {
  i32 axis, line, edge;  // The edge lies between the centres at `edge - 1` and `edge`.
  i32 offset;            // From the edge's middle, in subcells.

  DEVICE i32 index() const { return (axis * 16 + line) * 5 + edge; }
  DEVICE u64 cell(i32 position) const {
    i32 u = next_axis(axis);
    if (position < 0 || position > 3) return 0;
    return layer_mask(u, line & 3) & layer_mask(next_axis(u), line >> 2) &
           layer_mask(axis, position);
  }
};

// Whether some lattice line can meet the triangle. Most of a fine mesh lies between them.
DEVICE bool may_be_crossed(const Triangle &triangle) {
  i32 axes = 0;
  for (i32 axis = 0; axis < 3; axis++)
    axes += (triangle.low[axis] + CELL / 2 - 1) >> SUBCELL_BITS !=
            (triangle.high[axis] + CELL / 2) >> SUBCELL_BITS;
  return axes >= 2;
}

// Calls visit(crossing) for each lattice edge of a leaf that the triangle crosses. All centres are
// moved by an infinitesimal, most along x and least along z, so a line crosses a shared edge once,
// and all three axes agree on what is inside.
template <class Visit>
DEVICE void visit_crossings(const Triangle &triangle, const i32 leaf[3], Visit visit) {
  const i64 *n = triangle.normal;
  i32 first[3], last[3], base[3];
  for (i32 axis = 0; axis < 3; axis++) {
    base[axis] = leaf[axis] * LEAF + CELL / 2;
    first[axis] = max((triangle.low[axis] - base[axis] + CELL - 1) >> SUBCELL_BITS, 0);
    last[axis] = min((triangle.high[axis] - base[axis]) >> SUBCELL_BITS, 3);
  }
  i64 at_base = triangle.height(base), on_plane = n[0] ? n[0] : n[1] ? n[1] : n[2];
#pragma unroll
  for (i32 w = 0; w < 3; w++) {
    i32 u = next_axis(w), v = next_axis(u);
    if (!triangle.turn[w] || !n[w] || first[u] > last[u] || first[v] > last[v]) continue;
    Edge edges[3] = {{triangle, w, 0, base}, {triangle, w, 1, base}, {triangle, w, 2, base}};
    for (Edge &edge : edges)
      edge.value -= ((u < v && edge.along_u) || !edge.along_v ? edge.along_u : edge.along_v) < 0;
    double per_height = -1.0 / n[w];
    for (i32 j = first[v]; j <= last[v]; j++)
      for (i32 i = first[u]; i <= last[u]; i++) {
        i64 signs = 0;
        for (const Edge &edge : edges)
          signs |= edge.value + (edge.along_u * i + edge.along_v * j) * CELL;
        if (signs < 0) continue;
        i64 height = at_base + (n[u] * i + n[v] * j) * CELL;
        double depth = height * per_height;
        if (!(depth > -2 * CELL && depth < 5 * CELL)) continue;
        // The estimate finds the nearest centre, and an exact test the side of it.
        i32 nearest = ((i32)(depth + 2.5 * CELL) >> SUBCELL_BITS) - 2;
        height += n[w] * nearest * CELL;
        i32 edge = nearest + (((height ? height : on_plane) > 0) != (n[w] > 0));
        if (edge < 0 || edge > 4) continue;
        // Two leaves share an edge and must round alike, so this counts from the edge's own end.
        double from_end = (height + n[w] * (edge - nearest) * CELL) * per_height;
        visit(LatticeCrossing{w, 4 * j + i, edge, (i32)(from_end + 2 * CELL + 0.5) - 3 * CELL / 2});
      }
  }
}

// Both ends of each edge that the triangle crosses. `choose_inner_ends` then drops one.
DEVICE u64 crossed_ends(const Triangle &triangle, const i32 leaf[3]) {
  u64 mask = 0;
  visit_crossings(triangle, leaf, [&](LatticeCrossing crossing) {
    mask |= crossing.cell(crossing.edge - 1) | crossing.cell(crossing.edge);
  });
  return mask;
}

// A leaf with more fragments keeps both ends, as one thread would take too long over it.
constexpr i32 MOST_CHOSEN_FRAGMENTS = 1 << 14;
// A wall that is centred between two cells must not go to either by rounding.
constexpr i32 WALL_BIAS = 2;

// The sum of the unit normals at an edge's crossings, in a byte each, below their count.
struct NormalSum {
  static constexpr i32 UNIT = 63;
  u32 bits;

  DEVICE static u32 of(const Triangle &triangle) {
    float3s normal = {(float)triangle.normal[0], (float)triangle.normal[1],
                      (float)triangle.normal[2]};
    normal = normalized(normal * (1 / largest(abs(normal)))) * (float)UNIT + (UNIT + 0.5f);
    return (u32)normal.x | (u32)normal.y << 8 | (u32)normal.z << 16 | 1u << 24;
  }
  DEVICE void add(u32 normal) { bits += bits < 3u << 24 ? normal : 0; }

  // Whether there are two, within 60 degrees. The sides of a wall face away from each other.
  DEVICE bool is_graze() const {
    auto part = [&](u32 shift) { return squared((float)(bits >> shift & 255) - 2 * UNIT); };
    return bits >> 24 == 2 && part(0) + part(8) + part(16) > 3 * UNIT * UNIT;
  }
};

SHARED struct ChooseInnerEnds {
  GridMesh mesh;
  Runs fragments;
  const u64 *keys;  // Of the leaves, as `emit_fragments` makes them.
  const i32 *items;
  i32 key_bits;
  u64 high_bits;  // What the keys have lost to the number of their part.
  u64 *masks;     // The fragments', which are changed in place.
};
KERNEL(choose_inner_ends, ChooseInnerEnds) {
  const MeshPart &part = args.mesh.parts[args.keys[index] >> args.key_bits];
  Piece all = {index, args.fragments.runs[index], args.fragments.runs[index + 1]};
  if (!part.rules || all.end - all.first > MOST_CHOSEN_FRAGMENTS) return;
  u64 key = (args.keys[index] & ((1ull << args.key_bits) - 1)) | args.high_bits;
  const i32 leaf[3] = {leaf_coordinate(key, 0), leaf_coordinate(key, 1), leaf_coordinate(key, 2)};
  auto is_undecided = [&](i64 fragment) {
    return part.rules[Item(args.mesh, part, args.items[fragment]).triangle] >= SHEET;
  };
  // For each edge, a sum that is positive if its upper end is to be filled. A crossing's way
  // outweighs all offsets.
  constexpr i64 WAY = 1ll << 32;
  i64 leanings[240];
  NormalSum normals[240];
  u32 crossed[8] = {};
  FOR_EACH_FRAGMENT (fragment, args.fragments, all) {
    if (!is_undecided(fragment)) continue;
    Triangle triangle(args.mesh, part, args.items[fragment]);
    u32 normal = 0;
    visit_crossings(triangle, leaf, [&](LatticeCrossing crossing) {
      i32 at = crossing.index();
      bool enters = (triangle.normal[crossing.axis] < 0) == (triangle.rule == SOLID);
      if (!(crossed[at >> 5] >> (at & 31) & 1)) leanings[at] = normals[at].bits = 0;
      leanings[at] +=
          crossing.offset + (triangle.rule == SHEET ? 0 : (enters ? WAY : -WAY) - WALL_BIAS);
      if (!normal) normal = triangle.rule == SHEET ? 3u << 24 : NormalSum::of(triangle);
      normals[at].add(normal);
      crossed[at >> 5] |= 1u << (at & 31);
    });
  }
  u64 filled = 0;
  for (i32 word = 0; word < 8; word++)
    FOR_EACH_BIT (bit, crossed[word]) {
      i32 at = 32 * word + bit;
      if (leanings[at] > -WAY && leanings[at] < WAY && normals[at].is_graze()) continue;
      filled |= LatticeCrossing{at / 80, at / 5 % 16}.cell(at % 5 - (leanings[at] <= 0));
    }
  FOR_EACH_FRAGMENT (fragment, args.fragments, all)
    if (args.masks[fragment] & ~filled && is_undecided(fragment)) args.masks[fragment] &= filled;
}
