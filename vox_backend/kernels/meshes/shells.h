// Tells the solids of a mesh from its sheets. A shell is a set of connected triangles.
#pragma once
#include "voxelizer/triangle.h"

// A shell is open, and so a sheet, if its normals add up to more than this share of its area.
constexpr float MOST_OPENING = 0.25f;
constexpr float LEAST_THICKNESS = 0.005f;  // In cells, as its volume over its area.
// A thick shell of large faces may be a room that is seen from inside. Its walls must stay where
// they are, as a sheet's do, and half a cell hardly shows on so large a solid.
constexpr float ROOM_THICKNESS = 4, ROOM_FACE_AREA = 50;
// From this volume over area on, a shell has cells inside, and few of its walls are thin.
constexpr float THICK = 1;
constexpr i32 SHELL_THICK = 1;
constexpr i32 SHELL_ONE_SLOT = 2;

// The measures of a shell, in cells from the vertex that stands for it.
struct Shell {
  float3s normal, low, high;
  float3s volumes;  // By the divergence along each axis.
  float area;
  i32 slot;  // Of its material, plus 1; or -1 if it has several.

  // An opening spoils the volume along the axis that it faces, as a pipe's ends do. So this is the
  // median of the three, each measured from the middle.
  DEVICE float enclosed() const {
    float3s three = volumes - (low + high) * normal * 0.5f;
    return max(min(three.x, three.y), min(max(three.x, three.y), three.z));
  }
  DEVICE bool is_closed() const {
    return length(normal) < MOST_OPENING * area && abs(enclosed()) > LEAST_THICKNESS * area;
  }
};

// Gives each triangle its fill rule and its shell's traits. `parents` and `shells` are scratch for
// each vertex.
DEVICE void classify_shells(const MeshPart &mesh, Triple<double> scale, const i32 *welded,
                            i32 *parents, Shell *shells, u8 *rules, u8 *traits) {
  auto root_of = [&](i32 vertex) {
    while (parents[vertex] != vertex) vertex = parents[vertex] = parents[parents[vertex]];
    return vertex;
  };
  auto offset = [&](i32 vertex, i32 from) {
    const Triple<double> *points = (const Triple<double> *)mesh.vertices;
    Triple<double> way = (points[vertex] - points[from]) * scale;
    return float3s{(float)way.x, (float)way.y, (float)way.z};
  };
  const i32 *corners = mesh.triangles;
  for (i32 vertex = 0; vertex < mesh.vertex_count; vertex++) parents[vertex] = welded[vertex];
  for (i64 at = 0; at < 3ll * mesh.selection_count; at += 3)
    for (i32 i = 1; i < 3; i++) {
      i32 a = root_of(corners[at]), b = root_of(corners[at + i]);
      parents[max(a, b)] = min(a, b);
    }
  for (i32 vertex = 0; vertex < mesh.vertex_count; vertex++)
    if ((parents[vertex] = parents[parents[vertex]]) == vertex) shells[vertex] = {};

  float area = 0;
  for (i64 at = 0; at < 3ll * mesh.selection_count; at += 3) {
    i32 root = parents[corners[at]];
    float3s points[3];
    for (i32 i = 0; i < 3; i++) points[i] = offset(corners[at + i], root);
    float3s normal = cross(points[1] - points[0], points[2] - points[0]) * 0.5f;
    if (!(dot(normal, normal) < FAR)) continue;
    Shell &shell = shells[root];
    shell.normal = shell.normal + normal;
    shell.area += length(normal);
    i32 slot = 1 + (mesh.slots ? mesh.slots[at / 3] : 0);
    shell.slot = !shell.slot || shell.slot == slot ? slot : -1;
    shell.volumes = shell.volumes + (points[0] + points[1] + points[2]) * normal * (1 / 3.0f);
    area += length(normal);
    for (float3s point : points) {
      shell.low = {min(shell.low.x, point.x), min(shell.low.y, point.y), min(shell.low.z, point.z)};
      shell.high = {max(shell.high.x, point.x), max(shell.high.y, point.y),
                    max(shell.high.z, point.z)};
    }
  }
  i32 largest_root = 0;
  bool has_hollows = false;
  for (i32 vertex = 0; vertex < mesh.vertex_count; vertex++) {
    if (parents[vertex] != vertex) continue;
    if (shells[vertex].enclosed() > shells[largest_root].enclosed()) largest_root = vertex;
    has_hollows |= shells[vertex].is_closed() && shells[vertex].enclosed() < 0;
  }

  // A shell that faces inward is a hollow in the largest, or a room, or else has flipped normals.
  const Shell &outer = shells[largest_root];
  // THIN is far quicker than SHEET on large faces, and differs only along their outline.
  bool has_large_faces = area > ROOM_FACE_AREA * mesh.selection_count;
  for (i64 triangle = 0; triangle < mesh.selection_count; triangle++) {
    i32 root = parents[corners[3 * triangle]];
    if (triangle && root == parents[corners[3 * triangle - 3]]) {
      rules[triangle] = rules[triangle - 1];
      traits[triangle] = traits[triangle - 1];
      continue;
    }
    const Shell &shell = shells[root];
    float3s shift = offset(root, largest_root);
    bool is_hollow = smallest(shell.low + shift - outer.low) > 0 &&
                     smallest(outer.high - shell.high - shift) > 0;
    bool is_room = has_large_faces && abs(shell.enclosed()) > ROOM_THICKNESS * shell.area;
    rules[triangle] = !shell.is_closed()     ? (has_large_faces ? THIN : SHEET)
                      : shell.enclosed() > 0 ? (is_room ? THIN : SOLID)
                      : is_hollow || is_room ? SOLID
                                             : INVERTED;
    // A hollow makes a wall of two shells, which may be thin and of two materials.
    bool is_thick = rules[triangle] == SOLID && shell.enclosed() > THICK * shell.area;
    traits[triangle] = has_hollows ? 0 : is_thick * SHELL_THICK | (shell.slot > 0) * SHELL_ONE_SLOT;
  }
}
