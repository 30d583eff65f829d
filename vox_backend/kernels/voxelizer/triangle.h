// Triangles on the grid. Corners are snapped to 1/256 of a cell, which makes every overlap test
// exact integer arithmetic, the same on all devices, and lets a face at 0.3 / 0.1 lie on plane 3.
#pragma once
#include "voxels/fragments.h"

constexpr i32 SUBCELL_BITS = 8, CELL = 1 << SUBCELL_BITS, LEAF_BITS = SUBCELL_BITS + 2,
              LEAF = 4 * CELL;

// Only leaves from `low` to `high`, inclusive and biased, are voxelized.
SHARED struct LeafBox {
  i32 low[3];
  i32 high[3];
};

// The cells from `low` to before `high`, biased.
SHARED struct CellBox {
  i32 low[3];
  i32 high[3];
};

// Which cells a triangle fills. The first two are the rules of Schwarz and Seidel (2010): all that
// it passes through, and a layer without gaps. The rest give the true surface, as crossings.h says.
// A solid lies behind its triangles, and an inverted one in front of them.
enum FillRule { CONSERVATIVE, THIN, SHEET, SOLID, INVERTED };

// Some triangles of all copies of one mesh. Its item i is triangle selection[i % selection_count]
// of copy i / selection_count.
SHARED struct MeshPart {
  const double *vertices;
  const i32 *triangles;
  const i32 *selection;         // Null for all.
  const float *corner_normals;  // Null for flat shading.
  const i32 *slots;             // For each triangle; null if all use the first.
  const float *densities;       // For each selected triangle; null unless its voxels are sparse.
  const float *insets;          // (vertices, 3), added before snapping; null for none.
  const u8 *rules;              // A FillRule for each triangle; null for the launch's.
  const CellBox *zone;  // The boxes that may be filled, then the holes in them. Null for no limit.
  i32 kept_count;
  i32 hole_count;
  i32 vertex_count;
  i32 selection_count;
  i32 first_vertex;  // These three count within the batch.
  i32 first_copy;
  i32 first_slot;
  LeafBox clip;
};

// A batch of parts. Its items are those of one part after the other.
SHARED struct GridMesh {
  const MeshPart *parts;
  const i32 *item_starts;
  i32 part_count;
  const i32 *corners;  // (copies, vertex_count, 3) for each part, biased and snapped.
  const i32 *facings;  // For each copy: -1 if it is mirrored, otherwise 1.
};

DEVICE i32 part_of(const GridMesh &mesh, i32 item) {
  return run_containing(mesh.item_starts, mesh.part_count, item);
}

// One triangle of one copy.
struct Item {
  i32 copy;  // Within the batch.
  i64 triangle;
  const i32 *corner[3];

  // `item` counts within the part.
  DEVICE Item(const GridMesh &mesh, const MeshPart &part, i32 item) {
    i32 copy_in_part = item < part.selection_count ? 0 : (u32)item / (u32)part.selection_count;
    triangle = item - copy_in_part * part.selection_count;
    if (part.selection) triangle = part.selection[triangle];
    copy = part.first_copy + copy_in_part;
    i64 first = part.first_vertex + (i64)copy_in_part * part.vertex_count;
    for (i32 i = 0; i < 3; i++)
      corner[i] = mesh.corners + 3 * (first + part.triangles[3 * triangle + i]);
  }
};

DEVICE i32 next_axis(i32 axis) { return axis == 2 ? 0 : axis + 1; }
DEVICE i32 sign_of(i64 value) { return (value > 0) - (value < 0); }

struct Triangle {
  i32 corner[3][3];
  i32 low[3], high[3];
  i64 normal[3];  // Points to the front, and is never zero.
  i32 turn[3];    // Seen along each axis: 1 anticlockwise, -1 clockwise, 0 edge on.
  i32 depth_axis;
  i32 rule;  // -1 if its part has none.

  DEVICE Triangle(const GridMesh &mesh, const MeshPart &part, i32 index) {
    Item item(mesh, part, index);
    rule = part.rules ? part.rules[item.triangle] : -1;
    i64 a[3], b[3];
    for (i32 i = 0; i < 3; i++)
      for (i32 axis = 0; axis < 3; axis++) corner[i][axis] = item.corner[i][axis];
    for (i32 axis = 0; axis < 3; axis++) {
      a[axis] = corner[1][axis] - corner[0][axis];
      b[axis] = corner[2][axis] - corner[0][axis];
      low[axis] = min(min(corner[0][axis], corner[1][axis]), corner[2][axis]);
      high[axis] = max(max(corner[0][axis], corner[1][axis]), corner[2][axis]);
    }
    i32 facing = mesh.facings[item.copy];
    for (i32 axis = 0; axis < 3; axis++) {
      i32 u = next_axis(axis), v = next_axis(u);
      i64 area = a[u] * b[v] - a[v] * b[u];
      turn[axis] = sign_of(area);
      normal[axis] = area * facing;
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

  // How far from a leaf the triangle can still fill that leaf's cells, in subcells.
  DEVICE i32 reach() const { return rule >= SHEET ? CELL / 2 + 1 : 0; }

  // Picks a normal for a triangle that has snapped to a line or point. Any plane through it will
  // do.
  DEVICE void span_needle(const i64 edge[3]) {
    if (edge[0] | edge[1]) {
      normal[0] = -edge[1];
      normal[1] = edge[0];
    } else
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
    along_u = (start[v] - end[v]) * inward;
    along_v = (end[u] - start[u]) * inward;
    value = along_u * (point[u] - start[u]) + along_v * (point[v] - start[v]);
  }
};

DEVICE Triple<double> mesh_vertex(const MeshPart &part, i64 triangle, i32 corner) {
  return ((const Triple<double> *)part.vertices)[part.triangles[3 * triangle + corner]];
}

// The measures of a block's usable triangles: those that are finite and have an area.
SHARED struct MeshMeasures {
  double axis_areas[3];  // As seen along x, y and z.
  double side_length;    // The sum of each triangle's longest side.
  double count;
  double low[3];
  double high[3];
};

// An item is a block of one mesh's triangles.
SHARED struct MeasureMeshes {
  const MeshPart *meshes;
  const i32 *block_starts;
  i32 mesh_count;
  i32 block_size;
  MeshMeasures *measures;
  u8 *is_usable;  // Null if not wanted, or else for the triangles of the only mesh.
};
BLOCK_KERNEL(measure_meshes, MeasureMeshes) {
  i32 which = run_containing(args.block_starts, args.mesh_count, index);
  const MeshPart &mesh = args.meshes[which];
  i64 first = (i64)(index - args.block_starts[which]) * args.block_size;
  MeshMeasures total = {{}, 0, 0, {1e300, 1e300, 1e300}, {-1e300, -1e300, -1e300}};
  for (i64 at = first; at < min(first + args.block_size, mesh.selection_count); at++) {
    Triple<double> corners[3];
    for (i32 i = 0; i < 3; i++) corners[i] = mesh_vertex(mesh, at, i);
    Triple<double> a = corners[1] - corners[0], b = corners[2] - corners[0];
    Triple<double> area = abs(cross(a, b)) * 0.5;
    bool is_usable = sum(area) > 0 && sum(area) < 1e300;
    if (args.is_usable) args.is_usable[at] = is_usable;
    if (!is_usable) continue;
    total.count++;
    total.side_length += min(max(max(largest(abs(a)), largest(abs(b))), largest(abs(a - b))), 1e30);
#pragma unroll
    for (i32 axis = 0; axis < 3; axis++) {
      auto along = [&](Triple<double> v) { return axis == 0 ? v.x : axis == 1 ? v.y : v.z; };
      Triple<double> places = {along(corners[0]), along(corners[1]), along(corners[2])};
      total.axis_areas[axis] += min(along(area), 1e30);
      total.low[axis] = min(total.low[axis], smallest(places));
      total.high[axis] = max(total.high[axis], largest(places));
    }
  }
  args.measures[index] = total;
}

SHARED struct SnapVertices {
  const MeshPart *parts;
  const i32 *vertex_starts;
  i32 part_count;
  const double *to_grid;  // (copies, 3, 4)
  i32 *corners;
};
KERNEL(snap_vertices, SnapVertices) {
  const MeshPart &part = args.parts[run_containing(args.vertex_starts, args.part_count, index)];
  i32 vertex_in_part = index - part.first_vertex,
      copy = part.first_copy + vertex_in_part / part.vertex_count;
  i64 first = 3 * (i64)(vertex_in_part % part.vertex_count);
  double vertex[3];
  for (i32 axis = 0; axis < 3; axis++)
    vertex[axis] = part.vertices[first + axis] + (part.insets ? part.insets[first + axis] : 0);
  for (i32 axis = 0; axis < 3; axis++) {
    const double *row = args.to_grid + 12 * (i64)copy + 4 * axis;
    double cell = row[0] * vertex[0] + row[1] * vertex[1] + row[2] * vertex[2] + row[3];
    // Python has checked the range of every vertex in use; the clamp is for the unused ones.
    args.corners[3 * (i64)index + axis] = (i32)(clamp(cell + GRID_BIAS, 0, 4e6) * CELL + 0.5);
  }
}
