// Measures a mesh at one scale: what is too thin for whole voxels, and each triangle's fill rule.
//
// The girth at a vertex is the area of the surface that is connected to it within GIRTH_REACH, over
// that patch's extent: a tube's circumference, a ribbon's width, and over 2 on anything wide. Below
// WIDE_GIRTH, triangles get sparse voxels. A rod below ROD_GIRTH could pass between the centres of
// cells, so it shrinks toward its axis and fills every cell on the way. All depends on the mesh and
// its scale alone, so it stays the same while the object moves.
#pragma once
#include "meshes/shells.h"

constexpr float GIRTH_REACH = 3, WIDE_GIRTH = 1.5f, ROD_GIRTH = 3.4f, ROD_RADIUS = 0.8f,
                MOST_INSET = 0.49f;  // In cells.

// An item is a mesh with n vertices and m triangles. It needs 24 n + 4 m + 2 words of scratch.
SHARED struct MeasureGirths {
  const MeshPart *meshes;
  const double *scales;  // (meshes, 3): cells to a unit along each axis.
  const i64 *scratch_starts;
  const i64 *triangle_starts;
  const i64 *vertex_starts;
  i32 *scratch;
  float
      *densities;  // For each triangle: how much a unit of its area fills a cell. 0 if it is wide.
  float *insets;   // (vertices, 3), in object space. It starts at zero, as the next two do.
  u8 *rules;       // For each triangle, as are the traits.
  u8 *traits;
  u8 *has_narrow;  // For each mesh.
  u8 *has_insets;
};

struct SurfacePatch {
  float3s low = {FAR, FAR, FAR}, high = {-FAR, -FAR, -FAR}, normal = {0, 0, 0};
  float area = 0, shortest_edge = FAR;

  DEVICE void add(const float3s corners[3]) {
    float3s area_normal = cross(corners[1] - corners[0], corners[2] - corners[0]) * 0.5f;
    if (!(dot(area_normal, area_normal) < FAR)) return;
    normal = normal + area_normal;
    area += length(area_normal);
    for (i32 i = 0; i < 3; i++) {
      float3s point = corners[i];
      shortest_edge = min(shortest_edge, length(point - corners[next_axis(i)]));
      include(point);
    }
  }

  DEVICE void include(float3s point) {
    low = {min(low.x, point.x), min(low.y, point.y), min(low.z, point.z)};
    high = {max(high.x, point.x), max(high.y, point.y), max(high.z, point.z)};
  }

  // Whether the patch holds whole cells. A flat strip or spot a cell wide does, as a mouth or eye.
  DEVICE bool is_wide() const {
    float extent = length(high - low);
    if (flatness() > 0.9f && area >= (extent < GIRTH_REACH ? 1 : extent)) return true;
    return squared(area) > squared(WIDE_GIRTH) * dot(high - low, high - low);
  }

  // Whether the patch is a rod. A chain of cubes is as slender, but already fits its cells.
  DEVICE bool is_rod() const {
    return flatness() < 0.45f && shortest_edge < 0.95f && area < ROD_GIRTH * length(high - low);
  }

  // 1 for a plane, 0 for a surface that closes round.
  DEVICE float flatness() const { return area > 0 ? length(normal) / area : 1; }

  // How much a unit of area fills a cell. Seen from one side, a tube hides a third of its area and
  // a ribbon all of it. Toward WIDE_GIRTH the density grows further, so that a tapering branch
  // fades into its solid voxels.
  DEVICE float density() const {
    if (!(area > 0)) return 1;
    float share = area / (WIDE_GIRTH * length(high - low));
    return (1 + 2 * flatness()) / 3 * (1 + (1 + flatness()) * share * share * share);
  }
};

struct GirthSearch {
  static constexpr float UNKNOWN = -1, WIDE = 0;
  const MeshPart &mesh;
  Triple<double> scale;
  float *densities;  // Of the vertices.
  float3s *insets;
  bool has_insets = false;
  i32 *welded, *fan_starts, *queue, *vertex_stamps, *table, *fans, *triangle_stamps, *is_of_rod;

  DEVICE GirthSearch(const MeshPart &part, Triple<double> cells, i32 *scratch, float3s *moves)
      : mesh(part), scale(cells), densities((float *)scratch), insets(moves) {
    i64 count = mesh.vertex_count;
    welded = scratch + count;
    queue = welded + count;
    vertex_stamps = queue + count;
    table = vertex_stamps + count;
    is_of_rod = table + 4 * count;
    fan_starts = is_of_rod + count;
    fans = fan_starts + count + 2;
    triangle_stamps = fans + 3 * (i64)mesh.selection_count;
  }

  DEVICE Triple<double> point(i32 vertex) const {
    return ((const Triple<double> *)mesh.vertices)[vertex];
  }
  DEVICE float3s offset(i32 vertex, i32 from) const {
    Triple<double> way = (point(vertex) - point(from)) * scale;
    return {(float)way.x, (float)way.y, (float)way.z};
  }
  DEVICE i32 corner(i64 triangle, i32 i) const { return welded[mesh.triangles[3 * triangle + i]]; }

  // Marks the vertices of wide triangles. Returns whether any triangle is left in doubt.
  DEVICE bool mark_large_triangles() {
    for (i32 vertex = 0; vertex < mesh.vertex_count; vertex++)
      densities[vertex] = UNKNOWN, is_of_rod[vertex] = 0;
    bool has_small = false;
    for (i64 triangle = 0; triangle < mesh.selection_count; triangle++) {
      const i32 *vertices = mesh.triangles + 3 * triangle;
      const float3s corners[3] = {
          {0, 0, 0}, offset(vertices[1], vertices[0]), offset(vertices[2], vertices[0])};
      SurfacePatch patch;
      patch.add(corners);
      has_small |= !patch.is_wide();
      for (i32 i = 0; i < 3 && patch.is_wide(); i++) densities[vertices[i]] = WIDE;
    }
    return has_small;
  }

  // Merges vertices at equal positions, since files often give each face its own.
  DEVICE void weld() {
    u64 size = 2ull << highest_bit64(mesh.vertex_count);
    size *= size < 2ull * mesh.vertex_count ? 2 : 1;
    for (u64 entry = 0; entry < size; entry++) table[entry] = -1;
    for (i32 vertex = 0; vertex < mesh.vertex_count; vertex++) {
      Triple<double> position = point(vertex) + 0.0;  // The sum makes both zeros alike.
      u32 key = hash((u32)bits_of(position.x) ^
                     hash((u32)bits_of(position.y) ^ hash((u32)bits_of(position.z))));
      welded[vertex] = vertex;
      if (!(sum(abs(position)) < 1e300)) continue;
      u64 entry = key & (size - 1);
      while (table[entry] >= 0 && sum(abs(point(table[entry]) - position)) != 0)
        entry = (entry + 1) & (size - 1);
      if (table[entry] < 0) table[entry] = vertex;
      welded[vertex] = table[entry];
      if (densities[vertex] == WIDE) densities[welded[vertex]] = WIDE;
    }
  }

  DEVICE void list_fans() {
    for (i32 vertex = 0; vertex < mesh.vertex_count + 2; vertex++) fan_starts[vertex] = 0;
    for (i64 triangle = 0; triangle < mesh.selection_count; triangle++)
      for (i32 i = 0; i < 3; i++) fan_starts[corner(triangle, i) + 2]++;
    for (i32 vertex = 0; vertex < mesh.vertex_count; vertex++) {
      fan_starts[vertex + 2] += fan_starts[vertex + 1];
      vertex_stamps[vertex] = -1;
    }
    for (i64 triangle = 0; triangle < mesh.selection_count; triangle++) {
      for (i32 i = 0; i < 3; i++) fans[fan_starts[corner(triangle, i) + 1]++] = triangle;
      triangle_stamps[triangle] = -1;
    }
  }

  // Measures the girth at `seed`. The result also serves nearby vertices, so the work is linear.
  DEVICE void measure_from(i32 seed) {
    SurfacePatch patch;
    float3s furthest = {0, 0, 0};
    i32 count = 1;
    vertex_stamps[queue[0] = seed] = seed;
    for (i32 next = 0; next < count && !(patch.is_wide() && patch.flatness() > 0.9f); next++)
      for (i32 at = fan_starts[queue[next]]; at < fan_starts[queue[next] + 1]; at++) {
        i32 triangle = fans[at];
        if (triangle_stamps[triangle] == seed) continue;
        triangle_stamps[triangle] = seed;
        float3s corners[3];
        for (i32 i = 0; i < 3; i++) {
          i32 vertex = corner(triangle, i);
          corners[i] = offset(vertex, seed);
          if (dot(corners[i], corners[i]) > dot(furthest, furthest)) furthest = corners[i];
          if (vertex_stamps[vertex] != seed && dot(corners[i], corners[i]) < squared(GIRTH_REACH))
            vertex_stamps[queue[count++] = vertex] = seed;
        }
        patch.add(corners);
      }
    float density = patch.is_wide() ? WIDE : patch.density();
    bool is_rod = patch.is_rod();
    float3s centre = {0, 0, 0};
    for (i32 at = 0; at < count && is_rod; at++)
      centre = centre + offset(queue[at], seed) * (1.0f / count);
    // Long triangles make a patch seem more slender than it is, as on the face of a letter.
    for (i32 at = 0; at < count && is_rod; at++) {
      float3s way = offset(queue[at], seed),
              aside = cross(way - centre, normalized(furthest - centre));
      is_rod = length(way) > GIRTH_REACH * 0.75f || !(length(aside) > ROD_RADIUS);
    }
    is_rod = is_rod && !is_one_cell_wide(seed, count);
    for (i32 at = 0; at < count; at++) {
      float3s way = offset(queue[at], seed);
      float &vertex_density = densities[queue[at]];
      if (dot(way, way) > squared(GIRTH_REACH / 2)) continue;
      if (vertex_density == UNKNOWN && is_rod)
        move_inward(queue[at], centre - way, furthest - centre);
      vertex_density = vertex_density == UNKNOWN || density == WIDE ? density : vertex_density;
    }
  }

  // Whether the first `count` vertices of the queue that are near `seed` make a bar that just fills
  // its cells, as a voxel model with rounded edges does.
  DEVICE bool is_one_cell_wide(i32 seed, i32 count) const {
    SurfacePatch near;
    for (i32 at = 0; at < count; at++)
      if (float3s way = offset(queue[at], seed); largest(abs(way)) < 1.1f) near.include(way);
    float3s sides = near.high - near.low;
    auto fits = [](float side) { return (i32)(abs(side - 1) < 0.02f); };
    return fits(sides.x) + fits(sides.y) + fits(sides.z) >= 2;
  }

  // Insets a rod's vertex along its normal, not quite to the centre, so that the sides stay apart.
  // A rod is often centred on a plane of the grid, and is nudged off it, or it would fill the cells
  // on both sides.
  DEVICE void move_inward(i32 vertex, float3s to_centre, float3s along) {
    is_of_rod[vertex] = 1;
    float3s normal = {0, 0, 0};
    for (i32 at = fan_starts[vertex]; at < fan_starts[vertex + 1]; at++) {
      auto way = [&](i32 i) { return offset(corner(fans[at], i), vertex); };
      float3s a = way(0), b = way(1), c = way(2), area_normal = cross(b - a, c - a);
      // One of the three is zero. The weight is about the angle, so long triangles count no more.
      float weight = 1 / square_root(dot(a, a) * dot(b, b) + dot(c, c) * (dot(a, a) + dot(b, b)));
      if (weight < FAR) normal = normal + area_normal * weight;
    }
    if (!(dot(normal, normal) > 1e-6f)) return;
    normal = normalized(normal);
    // At the end of a rod, the cap tilts the normal.
    float3s across = normal - along * (dot(normal, along) / dot(along, along));
    if (length(along) > 6 * abs(dot(to_centre, normal)) && length(across) > 0.3f)
      normal = normalized(across);
    // `along` is only about the rod's axis, and a bar on the grid must not grow longer by that.
    auto kept = [](float part) { return abs(part) < 0.15f ? 0 : part; };
    normal = {kept(normal.x), kept(normal.y), kept(normal.z)};
    constexpr float NUDGE = 0.02f;
    float most = (MOST_INSET - NUDGE) / largest(abs(normal));
    float depth = 0.98f * dot(to_centre, normal);
    // A rod that keeps some width needs no nudge, and a box on the grid would grow by a cell.
    float nudge = abs(depth) > NUDGE / 2 && abs(depth) < most + NUDGE ? NUDGE : 0;
    float3s move = normal * clamp(depth, -most, most) + nudge;
    insets[vertex] = move / float3s{(float)scale.x, (float)scale.y, (float)scale.z};
    has_insets = true;
  }
};

BLOCK_KERNEL(measure_girths, MeasureGirths) {
  const MeshPart &mesh = args.meshes[index];
  GirthSearch search(mesh, ((const Triple<double> *)args.scales)[index],
                     args.scratch + args.scratch_starts[index],
                     (float3s *)args.insets + args.vertex_starts[index]);
  bool has_small = search.mark_large_triangles();
  search.weld();
  u8 *rules = args.rules + args.triangle_starts[index];
  classify_shells(mesh, search.scale, search.welded, search.queue,
                  (Shell *)(search.triangle_stamps + mesh.selection_count), rules,
                  args.traits + args.triangle_starts[index]);
  if (!has_small) return;
  search.list_fans();
  for (i32 vertex = 0; vertex < mesh.vertex_count; vertex++)
    if (search.welded[vertex] == vertex && search.densities[vertex] == GirthSearch::UNKNOWN)
      search.measure_from(vertex);
  for (i32 vertex = 0; vertex < mesh.vertex_count && search.has_insets; vertex++)
    search.insets[vertex] = search.insets[search.welded[vertex]];
  args.has_insets[index] = search.has_insets;
  bool has_narrow = false;
  for (i64 triangle = 0; triangle < mesh.selection_count; triangle++) {
    auto at = [&](i32 i) { return search.densities[search.corner(triangle, i)]; };
    float3s corners = {at(0), at(1), at(2)};
    has_narrow |= smallest(corners) > 0;
    for (i32 i = 0; i < 3; i++)
      if (smallest(corners) > 0 || search.is_of_rod[search.corner(triangle, i)])
        rules[triangle] = CONSERVATIVE;
    args.densities[args.triangle_starts[index] + triangle] =
        smallest(corners) > 0 ? sum(corners) / 3 : 0;
  }
  args.has_narrow[index] = has_narrow;
}
