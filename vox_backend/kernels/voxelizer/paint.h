// Ties each voxel to a point of the mesh, and gives it the normal there and its slot's attribute.
#pragma once
#include "voxelizer/triangle.h"

// A triangle in cells from its first corner. Its points are a * weights.a + b * weights.b.
struct Patch {
  const i32 *origin;
  float3s a, b, normal, dual_a, dual_b;

  DEVICE float3s offset_to(const i32 *point) const {
    return float3s{(float)(point[0] - origin[0]), (float)(point[1] - origin[1]),
                   (float)(point[2] - origin[2])} *
           (1.0f / CELL);
  }

  Patch() = default;
  DEVICE Patch(const Item &item) : origin(item.corner[0]) {
    a = offset_to(item.corner[1]);
    b = offset_to(item.corner[2]);
    normal = cross(a, b);
    float area = dot(normal, normal), scale = area > 0 ? 1 / area : 0;
    dual_a = cross(b, normal) * scale;
    dual_b = cross(normal, a) * scale;
  }
};

// Each voxel belongs to the triangle with the least `cost`, the first of equals.
SHARED struct PaintLeaves {
  GridMesh mesh;
  Runs fragments;             // In order.
  const i32 *fragment_items;  // Within their parts.
  const i32 *leaf_starts;     // For each part.
  const u64 *keys;
  const u64 *masks;
  const i32 *starts;
  const float *normal_matrices;  // (copies, 3, 3)
  const u64 *slot_attributes;
  const float *vertex_colors;  // Linear; null to keep the colour of the slot.
  u64 *tail_claims;
  u64 *attributes;
  i32 *items;  // Null, with `weights`, if no program will run.
  float *weights;
};

DEVICE float3s face_normal(const MeshPart &part, i64 triangle) {
  auto vertex = [&](i32 corner) { return mesh_vertex(part, triangle, corner); };
  Triple<double> n = cross(vertex(1) - vertex(0), vertex(2) - vertex(0));
  n = n * (1 / sum(abs(n)));
  return {(float)n.x, (float)n.y, (float)n.z};
}

// An upper bound on how far the normal turns across one cell, in radians.
DEVICE float turn_per_cell(const Patch &patch, const float3s normals[3]) {
  auto size = [](float3s vector) { return sum(abs(vector)); };
  return (size(normals[1] - normals[0]) * size(patch.dual_a) +
          size(normals[2] - normals[0]) * size(patch.dual_b)) /
         largest(abs(normals[0]));
}

struct Barycentrics {
  Float a, b;
};

// A value at a triangle's first corner, and its change toward the others.
struct Gradient {
  float3s first, along_a, along_b;

  DEVICE void set(const float3s corners[3]) {
    first = corners[0];
    along_a = corners[1] - first;
    along_b = corners[2] - first;
  }
  DEVICE Vector at(Barycentrics weights) const {
    return in_lanes(first) + in_lanes(along_a) * weights.a + in_lanes(along_b) * weights.b;
  }
};

// All that painting needs of one triangle.
struct TriangleSetup : Patch {
  i32 item = -1;
  float3s per_edge;  // 1 / the squared lengths of a, b and the far edge.
  float3s outward;   // Of unit length; zero if the nearest triangle is to win.
  Gradient normals, colors;
  u64 base;
  bool is_even;  // A leaf needs only one attribute.

  // Sets up only what `cost` needs.
  DEVICE void place(const GridMesh &mesh, const MeshPart &part, const Item &source) {
    (Patch &)*this = Patch(source);
    i32 rule = part.rules ? part.rules[source.triangle] : (i32)CONSERVATIVE;
    float size = length(normal) * mesh.facings[source.copy] * (rule == INVERTED ? -1 : 1);
    outward = normal * (rule != CONSERVATIVE && size != 0 ? 1 / size : 0);
    auto per = [](float3s edge) { return 1 / max(dot(edge, edge), 1e-20f); };
    per_edge = {per(a), per(b), per(b - a)};
  }

  DEVICE void load(const PaintLeaves &args, const MeshPart &part, const Item &source) {
    place(args.mesh, part, source);
    i64 triangle = source.triangle;
    base = args.slot_attributes[part.first_slot + (part.slots ? part.slots[triangle] : 0)];
    float3s corners[3];
    const float3s *rows = (const float3s *)args.normal_matrices + 3 * (i64)source.copy;
    auto turned = [&](float3s n) {
      return float3s{dot(rows[0], n), dot(rows[1], n), dot(rows[2], n)};
    };
    is_even = !args.items && !args.vertex_colors;
    if (const float3s *corner_normals = (const float3s *)part.corner_normals) {
      for (i32 i = 0; i < 3; i++) corners[i] = turned(corner_normals[3 * triangle + i]);
      normals.set(corners);
      is_even = is_even && turn_per_cell(*this, corners) < 5e-4f;
    } else {
      base |= encode_normal(turned(face_normal(part, triangle))) << NORMAL_SHIFT;
    }
    if (!args.vertex_colors) return;
    for (i32 i = 0; i < 3; i++)
      corners[i] = ((const float3s *)args.vertex_colors)[part.triangles[3 * triangle + i]];
    colors.set(corners);
  }

  // The triangle's nearest point. Past an obtuse corner it is only a near point of an edge.
  DEVICE Barycentrics nearest(Vector point) const {
    Barycentrics weights = {dot(point, in_lanes(dual_a)), dot(point, in_lanes(dual_b))};
    Float on_a = dot(point, in_lanes(a)), on_b = dot(point, in_lanes(b));
    Float share = clamp((on_b - on_a - dot(a, b - a)) * per_edge.z, 0, 1);
    Mask past_far_edge = weights.a + weights.b > 1, past_a = weights.b <= 0;
    weights = choose_item(weights.a < 0, Barycentrics{0, clamp(on_b * per_edge.y, 0, 1)}, weights);
    weights = choose_item(past_a, Barycentrics{clamp(on_a * per_edge.x, 0, 1), 0}, weights);
    return choose_item(past_far_edge, Barycentrics{1 - share, share}, weights);
  }

  // The cost of a claim to a cell. A cell shows what is seen from outside, so on the true surface
  // the outermost layer wins, and of its triangles the one that lies over the centre. Otherwise
  // this is the squared distance.
  DEVICE Float cost(Vector point, Barycentrics weights) const {
    Vector away = point - in_lanes(a) * weights.a - in_lanes(b) * weights.b;
    if (dot(outward, outward) == 0) return dot(away, away);
    Float height = dot(away, in_lanes(outward));
    return max(2 + height + 0.25f * safe_root(dot(away, away) - squared(height)), 0);
  }
};

// A triangle's claim to a cell is its cost, above its item. The least claim wins.
DEVICE u64 claim_of(u32 cost_bits, i32 item) { return (u64)cost_bits << 32 | item; }

// Calls visit(bits, count, centres) for a few cells at a time, until it returns false.
template <class Visit>
DEVICE void visit_cells(const Patch &patch, u64 key, u64 cells, Visit visit) {
  i32 first_centre[3];
  for (i32 axis = 0; axis < 3; axis++)
    first_centre[axis] = leaf_coordinate(key, axis) * LEAF + CELL / 2;
  Vector first = in_lanes(patch.offset_to(first_centre));
  while (cells) {
    i32 count = min(count_bits(cells), LANES);
    Int bit = take_bits(cells);
    if (!visit(Spilled(bit), count, first + to_vector(child_position(bit)))) return;
  }
}

KERNEL(claim_for_tails, PaintLeaves) {
  Piece piece = tail_piece(args.fragments, index);
  i32 which = run_containing(args.leaf_starts, args.mesh.part_count, piece.leaf);
  u64 *claims = args.tail_claims + tail_entry(args.fragments, piece.leaf, 0);
  FOR_EACH_FRAGMENT (fragment, args.fragments, piece) {
    i32 item_in_part = args.fragment_items[fragment],
        item = args.mesh.item_starts[which] + item_in_part;
    TriangleSetup setup;
    setup.place(args.mesh, args.mesh.parts[which],
                Item(args.mesh, args.mesh.parts[which], item_in_part));
    visit_cells(setup, args.keys[piece.leaf], args.fragments.masks[fragment],
                [&](Spilled bits, i32 count, Vector centre) {
                  Spilled away((Int)float_bits(setup.cost(centre, setup.nearest(centre))));
                  for (i32 lane = 0; lane < count; lane++)
                    atomic_min(claims + bits.lane[lane], claim_of(away.lane[lane], item));
                  return true;
                });
  }
}

constexpr i32 CACHED_SETUPS =
    LANES > 1 ? 64 : 1;  // Neighbouring leaves mostly share their triangles.

DEVICE void paint_leaf(const PaintLeaves &args, i32 part_index, i32 leaf,
                       TriangleSetup setups[CACHED_SETUPS]) {
  const MeshPart &part = args.mesh.parts[part_index];
  u64 key = args.keys[leaf], mask = args.masks[leaf], claims[64];
  i32 first_voxel = args.starts[leaf], first_item = args.mesh.item_starts[part_index];
  for (i32 i = 0; i < 64; i++) claims[i] = EMPTY_ENTRY;
  Piece head = head_of(args.fragments, leaf);
  bool has_rivals = head.end - head.first > 1;

  // After the head's fragments comes the tail's winner for each cell.
  for (i32 at = head.first; at < head.end + (has_tail(args.fragments, head) ? 64 : 0); at++) {
    i32 item;
    u64 cells;
    if (at < head.end) {
      item = first_item + args.fragment_items[at];
      cells = args.fragments.masks[at];
    } else {
      u64 winner = args.tail_claims[tail_entry(args.fragments, leaf, at - head.end)];
      if (winner == EMPTY_ENTRY) continue;
      item = (u32)winner;
      cells = 1ull << (at - head.end);
    }
    TriangleSetup &setup = setups[item & (CACHED_SETUPS - 1)];
    if (setup.item != item) setup.load(args, part, Item(args.mesh, part, item - first_item));
    setup.item = item;

    visit_cells(setup, key, cells, [&](Spilled bits, i32 count, Vector centre) {
      Barycentrics weights = setup.nearest(centre);
      Int normal = part.corner_normals ? normal_code(setup.normals.at(weights)) : (Int)0;
      Int color = args.vertex_colors ? color_codes(setup.colors.at(weights)) : (Int)0;
      Spilled low((Int)((Uint)normal << NORMAL_SHIFT) | color), high(normal >> 8);
      auto attribute = [&](i32 lane) {
        return setup.base | (u64)high.lane[lane] << 32 | low.lane[lane];
      };
      if (setup.is_even && !has_rivals) {
        for (i32 i = first_voxel; i < args.starts[leaf + 1]; i++) args.attributes[i] = attribute(0);
        return false;
      }
      Spilled away((Int)float_bits(setup.cost(centre, weights)));
      Spilled a((Int)float_bits(weights.a)), b((Int)float_bits(weights.b));
      for (i32 lane = 0; lane < count; lane++) {
        i32 bit = bits.lane[lane];
        u64 claim = claim_of(away.lane[lane], item), held = claims[bit];
        claims[bit] = min(claim, held);
        i64 voxel = first_voxel + rank_of(mask, bit);
        // No branch, as the winner is unpredictable. NVRTC drops a store through a chosen pointer.
        u64 wins = claim < held ? ~0ull : 0;
        args.attributes[voxel] = (attribute(lane) & wins) | (args.attributes[voxel] & ~wins);
        if (args.items && wins) {
          args.items[voxel] = item;
          args.weights[2 * voxel] = float_of(a.lane[lane]);
          args.weights[2 * voxel + 1] = float_of(b.lane[lane]);
        }
      }
      return true;
    });
  }
}

BATCH_KERNEL(paint_leaves, PaintLeaves) {
  TriangleSetup setups[CACHED_SETUPS];
  i32 part = run_containing(args.leaf_starts, args.mesh.part_count, first);
  for (i32 leaf = first; leaf < first + count; leaf++) {
    while (args.leaf_starts[part + 1] <= leaf) part++;
    paint_leaf(args, part, leaf, setups);
  }
}
