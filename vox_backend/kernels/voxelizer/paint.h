// Ties each voxel to a point of the mesh, and reads the mesh's values there.
#pragma once
#include "voxelizer/triangle.h"

// A triangle in cells from its first corner. Its points are a * weights.a + b * weights.b.
struct Patch {
  const i32 *origin;
  float3s a, b, normal, dual_a, dual_b;

  struct Weights {
    float a, b;
  };

  DEVICE float3s offset_to(const i32 *point) const {
    return float3s{(float)(point[0] - origin[0]), (float)(point[1] - origin[1]),
                   (float)(point[2] - origin[2])} *
           (1.0f / CELL);
  }

  DEVICE Patch(const GridMesh &mesh, i32 item) : origin(item_corner(mesh, item, 0)) {
    a = offset_to(item_corner(mesh, item, 1)), b = offset_to(item_corner(mesh, item, 2));
    normal = cross(a, b);
    float area = dot(normal, normal), scale = area > 0 ? 1 / area : 0;
    dual_a = cross(b, normal) * scale, dual_b = cross(normal, a) * scale;
  }

  DEVICE float distance_squared(float3s point, Weights weights) const {
    float3s away = point - a * weights.a - b * weights.b;
    return dot(away, away);
  }

  DEVICE static float along(float3s point, float3s edge) {
    return clamp(dot(point, edge) / greater(dot(edge, edge), 1e-20f), 0, 1);
  }

  // Exact but for points past an obtuse corner, which get a near point of an edge.
  DEVICE Weights nearest(float3s point) const {
    Weights weights = {dot(point, dual_a), dot(point, dual_b)};
    if (weights.a + weights.b > 1) {
      float share = along(point - a, b - a);
      return {1 - share, share};
    }
    if (weights.b <= 0) return {along(point, a), 0};
    if (weights.a < 0) return {0, along(point, b)};
    return weights;
  }
};

// Each voxel belongs to the triangle nearest its centre, the first of equals.
SHARED struct PaintLeaves {
  GridMesh mesh;
  Runs fragments;
  const i32 *fragment_items;
  const u64 *keys;
  const u64 *masks;
  const i32 *starts;
  const double *vertices;
  const float *corner_normals;   // Null for flat shading.
  const float *normal_matrices;  // (copies, 3, 3)
  const i32 *slots;              // For each triangle; null if all use the first.
  const u64 *slot_attributes;
  u64 *attributes;
  i32 *items;  // Null, with `weights`, if nothing else will be painted.
  float *weights;
};

DEVICE void corner_normals(const PaintLeaves &args, i32 item, float3s normals[3]) {
  i64 triangle = item_triangle(args.mesh, item);
  if (args.corner_normals) {
    for (i32 i = 0; i < 3; i++)
      normals[i] = ((const float3s *)args.corner_normals)[3 * triangle + i];
  } else {
    auto vertex = [&](i32 corner) {
      return mesh_vertex(args.vertices, args.mesh.triangles, triangle, corner);
    };
    Triple<double> n = cross(vertex(1) - vertex(0), vertex(2) - vertex(0));
    n = n * (1 / sum(magnitudes(n)));
    normals[0] = normals[1] = normals[2] = {(float)n.x, (float)n.y, (float)n.z};
  }
  const float3s *rows = (const float3s *)args.normal_matrices + 3 * (i64)item_copy(args.mesh, item);
  for (i32 i = 0; i < 3; i++)
    normals[i] = {dot(rows[0], normals[i]), dot(rows[1], normals[i]), dot(rows[2], normals[i])};
}

// An upper bound, in radians.
DEVICE float turn_per_cell(const Patch &patch, const float3s normals[3]) {
  auto size = [](float3s vector) { return sum(magnitudes(vector)); };
  return (size(normals[1] - normals[0]) * size(patch.dual_a) +
          size(normals[2] - normals[0]) * size(patch.dual_b)) /
         largest(magnitudes(normals[0]));
}

KERNEL(paint_leaves, PaintLeaves) {
  u64 mask = args.masks[index], painted = 0;
  i32 first_centre[3], owner[64];
  float distance[64];
  for (i32 axis = 0; axis < 3; axis++)
    first_centre[axis] = leaf_coordinate(args.keys[index], axis) * LEAF + CELL / 2;

  FOR_EACH_FRAGMENT (fragment, args.fragments, index) {
    i32 item = args.fragment_items[fragment];
    Patch patch(args.mesh, item);
    float3s first = patch.offset_to(first_centre), normals[3];
    corner_normals(args, item, normals);
    u64 base = args.slot_attributes[args.slots ? args.slots[item_triangle(args.mesh, item)] : 0];

    // Most leaves of a fine grid lie in one triangle, whose normal hardly turns across them.
    bool is_even = !args.items &&
                   args.fragments.runs[index + 1] - args.fragments.runs[index] == 1 &&
                   turn_per_cell(patch, normals) < 5e-4f;

    FOR_EACH_BIT (bit, args.fragments.masks[fragment]) {
      float3s centre = first + float3s{(float)bit_coordinate(bit, 0), (float)bit_coordinate(bit, 1),
                                       (float)bit_coordinate(bit, 2)};
      Patch::Weights weights = patch.nearest(centre);
      float away = patch.distance_squared(centre, weights);
      if (painted >> bit & 1 && (away != distance[bit] ? away > distance[bit] : item > owner[bit]))
        continue;
      distance[bit] = away, owner[bit] = item;

      i64 voxel = args.starts[index] + rank_of(mask, bit);
      float3s normal = normals[0] + (normals[1] - normals[0]) * weights.a +
                       (normals[2] - normals[0]) * weights.b;
      args.attributes[voxel] = base | encode_normal(normal) << NORMAL_SHIFT;
      if (is_even) {
        for (i64 other = voxel + 1; other < args.starts[index + 1]; other++)
          args.attributes[other] = args.attributes[voxel];
        return;
      }
      if (args.items)
        args.items[voxel] = item, args.weights[2 * voxel] = weights.a,
        args.weights[2 * voxel + 1] = weights.b;
    }
    painted |= args.fragments.masks[fragment];
  }
}

// The weights `step` cells away along each of two directions in the surface: a point's footprint.
SHARED struct StepWeights {
  GridMesh mesh;
  const i32 *items;
  const float *weights;
  float step;
  float *across;
  float *along;
};
KERNEL(step_weights, StepWeights) {
  Patch patch(args.mesh, args.items[index]);
  float3s size = magnitudes(patch.normal), axis = {0, 0, 0};
  (size.x == smallest(size) ? axis.x : size.y == smallest(size) ? axis.y : axis.z) = 1;
  float3s across = normalized(cross(patch.normal, axis)) * args.step,
          along = normalized(cross(patch.normal, across)) * args.step;
  float a = args.weights[2 * index], b = args.weights[2 * index + 1];
  args.across[2 * index] = a + dot(across, patch.dual_a),
                  args.across[2 * index + 1] = b + dot(across, patch.dual_b);
  args.along[2 * index] = a + dot(along, patch.dual_a),
                 args.along[2 * index + 1] = b + dot(along, patch.dual_b);
}

// Values come as (rows, channels), and go out as (channels, count).
SHARED struct Interpolate {
  GridMesh mesh;
  const i32 *items;
  const float *weights;
  const float *values;
  const i32 *rows;  // The row of each triangle corner; null if the corners have their own.
  i32 channels;
  i32 count;
  float *results;
};
KERNEL(interpolate, Interpolate) {
  i64 corner = 3 * item_triangle(args.mesh, args.items[index]);
  const float *at[3];
  for (i32 i = 0; i < 3; i++)
    at[i] = args.values + args.channels * (args.rows ? args.rows[corner + i] : corner + i);
  float a = args.weights[2 * index], b = args.weights[2 * index + 1];
  for (i32 c = 0; c < args.channels; c++)
    args.results[(i64)c * args.count + index] =
        at[0][c] + (at[1][c] - at[0][c]) * a + (at[2][c] - at[0][c]) * b;
}

// Colours and normals are (3, count); either may be null.
SHARED struct StoreShading {
  const i64 *voxels;
  const float *colors;
  const float *normals;
  const float *srgb;
  i32 count;
  u64 *attributes;
};
KERNEL(store_shading, StoreShading) {
  auto column = [&](const float *rows) {
    return float3s{rows[index], rows[args.count + index], rows[2 * args.count + index]};
  };
  u64 &attribute = args.attributes[args.voxels[index]];
  if (args.colors) attribute = attribute >> 24 << 24 | encode_color(args.srgb, column(args.colors));
  if (args.normals)
    attribute = (attribute & ~(NO_NORMAL << NORMAL_SHIFT)) | encode_normal(column(args.normals))
                                                                 << NORMAL_SHIFT;
}
