// Triangles on the grid. Corners are snapped to 1/256 of a cell, which makes every overlap test
// exact integer arithmetic, the same on all devices, and lets a face at 0.3 / 0.1 lie on plane 3.
#pragma once
#include "voxels/fragments.h"

constexpr i32 SUBCELL_BITS = 8, CELL = 1 << SUBCELL_BITS, LEAF_BITS = SUBCELL_BITS + 2,
              LEAF = 4 * CELL;

// Copies of one mesh. Item i is triangle selection[i % selection_count] of copy i /
// selection_count.
SHARED struct GridMesh {
  const i32 *corners;  // (copies, vertex_count, 3), biased and snapped.
  const i32 *triangles;
  const i32 *selection;
  const i32 *facings;  // For each copy: -1 if it is mirrored, otherwise 1.
  i32 vertex_count;
  i32 selection_count;
};

DEVICE i32 item_copy(const GridMesh &mesh, i32 item) {
  return item < mesh.selection_count ? 0 : (u32)item / (u32)mesh.selection_count;
}
DEVICE i64 item_triangle(const GridMesh &mesh, i32 item) {
  return mesh.selection[item - item_copy(mesh, item) * mesh.selection_count];
}
DEVICE const i32 *item_corner(const GridMesh &mesh, i32 item, i32 corner) {
  i32 vertex = mesh.triangles[3 * item_triangle(mesh, item) + corner];
  return mesh.corners + 3 * ((i64)item_copy(mesh, item) * mesh.vertex_count + vertex);
}

DEVICE i32 next_axis(i32 axis) { return axis == 2 ? 0 : axis + 1; }
DEVICE i32 sign_of(i64 value) { return (value > 0) - (value < 0); }

struct Triangle {
  i32 corner[3][3];
  i32 low[3], high[3];
  i64 normal[3];  // Points to the front, and is never zero.
  i32 turn[3];    // Seen along each axis: 1 anticlockwise, -1 clockwise, 0 edge on.
  i32 depth_axis;

  DEVICE Triangle(const GridMesh &mesh, i32 item) {
    i64 a[3], b[3];
    for (i32 i = 0; i < 3; i++)
      for (i32 axis = 0; axis < 3; axis++) corner[i][axis] = item_corner(mesh, item, i)[axis];
    for (i32 axis = 0; axis < 3; axis++) {
      a[axis] = corner[1][axis] - corner[0][axis], b[axis] = corner[2][axis] - corner[0][axis];
      low[axis] = min(min(corner[0][axis], corner[1][axis]), corner[2][axis]);
      high[axis] = max(max(corner[0][axis], corner[1][axis]), corner[2][axis]);
    }
    i32 facing = mesh.facings[item_copy(mesh, item)];
    for (i32 axis = 0; axis < 3; axis++) {
      i32 u = next_axis(axis), v = next_axis(u);
      i64 area = a[u] * b[v] - a[v] * b[u];
      turn[axis] = sign_of(area), normal[axis] = area * facing;
    }
    if (!(turn[0] | turn[1] | turn[2])) span_needle(a[0] | a[1] | a[2] ? a : b);

    depth_axis = abs(normal[0]) >= abs(normal[1]) ? 0 : 1;
    if (abs(normal[2]) > abs(normal[depth_axis])) depth_axis = 2;
    // Keeps height() within 63 bits. Only triangles of over 2^33 cells are touched.
    while (abs(normal[depth_axis]) >> 50)
      for (i32 axis = 0; axis < 3; axis++) normal[axis] /= 2;

    // A face on a grid plane passes through no cell: it fills the one behind it.
    for (i32 axis = 0; axis < 3; axis++)
      if (low[axis] == high[axis] && low[axis] % CELL == 0) {
        low[axis] = high[axis] += normal[axis] < 0 ? 1 : -1;
        for (i32 i = 0; i < 3; i++) corner[i][axis] = low[axis];
      }
  }

  // Snapping can collapse a triangle to a line or a point. Any plane through it will do.
  DEVICE void span_needle(const i64 edge[3]) {
    if (edge[0] | edge[1])
      normal[0] = -edge[1], normal[1] = edge[0];
    else
      normal[0] = 1;
  }

  // Distance in front of the plane, times the normal's length. The terms may wrap round, but the
  // sum is exact for points within a few leaves of the plane.
  DEVICE i64 height(const i32 point[3]) const {
    u64 total = 0;
    for (i32 axis = 0; axis < 3; axis++)
      total += (u64)normal[axis] * (u64)(i64)(point[axis] - corner[0][axis]);
    return (i64)total;
  }
};

// An edge seen along an axis, as a function that is positive on the triangle's side.
struct Edge {
  i64 along_u, along_v, value;

  DEVICE Edge(const Triangle &triangle, i32 axis, i32 from, const i32 point[3]) {
    i32 u = next_axis(axis), v = next_axis(u), inward = triangle.turn[axis] < 0 ? -1 : 1;
    const i32 *start = triangle.corner[from], *end = triangle.corner[next_axis(from)];
    along_u = (start[v] - end[v]) * inward, along_v = (end[u] - start[u]) * inward;
    value = along_u * (point[u] - start[u]) + along_v * (point[v] - start[v]);
  }
};

// For each triangle: its area seen along x, y and z, and its longest side. All zero if unusable.
SHARED struct MeasureTriangles {
  const double *vertices;
  const i32 *triangles;
  float *measures;
};

DEVICE Triple<double> mesh_vertex(const double *vertices, const i32 *triangles, i64 triangle,
                                  i32 corner) {
  return ((const Triple<double> *)vertices)[triangles[3 * triangle + corner]];
}

KERNEL(measure_triangles, MeasureTriangles) {
  Triple<double> origin = mesh_vertex(args.vertices, args.triangles, index, 0);
  Triple<double> a = mesh_vertex(args.vertices, args.triangles, index, 1) - origin;
  Triple<double> b = mesh_vertex(args.vertices, args.triangles, index, 2) - origin;
  Triple<double> area = abs(cross(a, b)) * 0.5;
  bool usable = sum(area) > 0 && sum(area) < 1e300;
  double side =
      max(max(largest(abs(a)), largest(abs(b))), largest(abs(a - b)));
  double measures[4] = {area.x, area.y, area.z, max(side, 1e-30)};
  for (i32 i = 0; i < 4; i++)
    args.measures[4 * (i64)index + i] = usable ? (float)min(measures[i], 1e30) : 0;
}

SHARED struct SnapVertices {
  const double *vertices;
  const double *to_grid;  // (copies, 3, 4)
  i32 vertex_count;
  i32 *corners;
};
KERNEL(snap_vertices, SnapVertices) {
  const double *vertex = args.vertices + 3 * (i64)(index % args.vertex_count);
  for (i32 axis = 0; axis < 3; axis++) {
    const double *row = args.to_grid + 12 * (i64)(index / args.vertex_count) + 4 * axis;
    double cell = row[0] * vertex[0] + row[1] * vertex[1] + row[2] * vertex[2] + row[3];
    // Python has checked the range of every vertex in use; the clamp is for the unused ones.
    args.corners[3 * (i64)index + axis] = (i32)(clamp(cell + GRID_BIAS, 0, 4e6) * CELL + 0.5);
  }
}
