// Meshes that are not voxelized. Every ray meets their triangles.
#pragma once
#include "shading/mesh_inputs.h"
#include "structures/bvh.h"
#include "trace/ray.h"

// One body's usable triangles, in its own space.
SHARED struct MeshShape {
  Bvh tree;
  const float *corners;         // (triangles, 3, 3)
  const float *corner_normals;  // The same; null for flat shading.
  const i32 *slots;             // Null if all use the first.
  const i32 *numbers;           // Of each among all of the mesh's; null if all are usable.
  i32 first_slot;
};

SHARED struct MeshInstance {
  float to_object[9];  // Rows.
  float to_world[9];
  float position[3];
  i32 shape;
  i32 copy;  // Among those of its body.
  i32 visibility;
  i32 object;
};

SHARED struct MeshSlot {
  SlotShader shader;
  i32 material;
  i32 is_clear;
  float color[3];  // Unless its program gives one.
  float glow;      // About the sum of its radiance's channels.
  i32 column_count;
  i32 columns[12];  // The words of the material's row that its program gives.
};

SHARED struct RealMeshes {
  Bvh tree;
  const MeshInstance *instances;
  const MeshShape *shapes;
  const MeshSlot *slots;
  const AttributeView *views;
  float footprint;  // In world units.
};

// Rays share few nodes of so fine a tree, so each goes alone, and nothing is gathered.
struct Line {
  float3s origin, direction;

  // Calls visit(item) for the boxes that it meets within `reach`, roughly front to back.
  template <class Visit>
  DEVICE void search(const Bvh &tree, const float &reach, Visit visit) const {
    auto invert = [](float value) { return 1 / (abs(value) < 1e-20f ? 1e-20f : value); };
    float3s inverse = {invert(direction.x), invert(direction.y), invert(direction.z)};
    u32 backward = (inverse.x < 0) | (inverse.y < 0) << 1 | (inverse.z < 0) << 2;
    i32 x = 3 * (backward & 1), y = 3 * (backward >> 1 & 1), z = 3 * (backward >> 2);
    for (u32 node = tree.first_leaf > 0, pending = 0; node && reach > 0;) {
      const BvhNode &box = tree.nodes[node];
      const float *sides = (const float *)&box;
      float3s entries = (float3s{sides[x], sides[1 + y], sides[2 + z]} - origin) * inverse;
      float3s exits = (float3s{sides[3 - x], sides[4 - y], sides[5 - z]} - origin) * inverse;
      if (max(largest(entries), 0) <= min(smallest(exits), reach) * 1.000001f) {
        if (node < (u32)tree.first_leaf) {
          node = 2 * node + (backward >> box.item & 1);
          pending = 2 * pending + 1;
          continue;
        }
        visit(box.item);
      }
      i32 up = pending ? lowest_bit(pending) : 0;
      node = pending ? node >> up ^ 1 : 0;
      pending = pending >> up & ~1;
    }
  }
};

struct LineHit {
  float distance, u, v;
  i32 triangle, instance;
};

// Two triangles compute their shared edge alike but for the sign, so no ray slips between.
DEVICE bool meets_triangle(const Line &line, const float3s *corners, LineHit &hit) {
  float3s a = corners[0] - line.origin, b = corners[1] - line.origin, c = corners[2] - line.origin;
  auto facing = [&](float3s from, float3s to) {
    return dot(cross(to - from, to + from), line.direction);
  };
  float3s shares = {facing(b, c), facing(c, a), facing(a, b)};
  if (smallest(shares) < 0 && largest(shares) > 0) return false;
  float3s normal = cross(corners[1] - corners[0], corners[2] - corners[0]);
  float distance = dot(a, normal) / dot(line.direction, normal), total = sum(shares);
  if (!(distance > 0 && distance < hit.distance && total != 0)) return false;
  hit.distance = distance;
  hit.u = shares.y / total;
  hit.v = shares.z / total;
  return true;
}

// An instance must have all bits of `required`, and one of `type`.
OUT_OF_LINE LineHit trace_line(const RealMeshes &meshes, Line line, float reach, i32 type,
                               i32 required, bool any_hit) {
  LineHit hit = {reach, 0, 0, 0, -1};
  line.search(meshes.tree, reach, [&](i32 number) {
    const MeshInstance &instance = meshes.instances[number];
    if (!(instance.visibility & type) || (instance.visibility & required) != required) return;
    const float3s *rows = (const float3s *)instance.to_object;
    auto turned = [&](float3s v) {
      return float3s{dot(rows[0], v), dot(rows[1], v), dot(rows[2], v)};
    };
    Line own = {turned(line.origin - *(const float3s *)instance.position), turned(line.direction)};
    const MeshShape &shape = meshes.shapes[instance.shape];
    own.search(shape.tree, reach, [&](i32 triangle) {
      if (!meets_triangle(own, (const float3s *)shape.corners + 3 * (i64)triangle, hit)) return;
      hit.triangle = triangle;
      hit.instance = number;
      reach = any_hit ? 0 : hit.distance;
    });
  });
  return hit;
}

// Improves `hits`. With `only_catchers`, other meshes are there for camera rays alone.
template <class Item>
SUBROUTINE void meet_real_meshes(const RealMeshes &meshes, const Queue<Item> &items,
                                 Queue<Hit> &hits, bool any_hit, bool only_catchers) {
  if (!meshes.tree.first_leaf) return;
  FOR_GROUPS (at, valid, items.count) {
    Ray ray = items.load(at).ray;
    Hit known = hits.load(at);
    Mask open = any_hit ? (Mask)(valid & is_miss(known)) : valid;
    if (LANES > 1)
      open &= box_entry(meshes.tree.nodes[1], ray.origin, all_three(1) / ray.direction,
                        known.distance) < FAR;
    if (!any(open)) continue;
    auto spilled = [](Float value) { return Spilled((Int)float_bits(value)); };
    Spilled numbers[7] = {spilled(ray.origin.x),    spilled(ray.origin.y),
                          spilled(ray.origin.z),    spilled(ray.direction.x),
                          spilled(ray.direction.y), spilled(ray.direction.z),
                          spilled(known.distance)};
    Spilled types(ray.type);
    Hit found = {HIT_NOTHING};
    FOR_EACH_BIT (lane, mask_bits(open)) {
      auto own = [&](i32 i) { return float_of(numbers[i].lane[lane]); };
      i32 type = types.lane[lane];
      bool needs_catcher = only_catchers && !(type & (RAY_CAMERA | RAY_BESIDE_MESHES));
      LineHit hit = trace_line(meshes, {{own(0), own(1), own(2)}, {own(3), own(4), own(5)}}, own(6),
                               type, needs_catcher ? CATCHER_BIT : 0, any_hit);
      if (hit.instance < 0) continue;
      Hit nearer = {HIT_REAL_MESH, hit.distance,
                    hit.triangle,  0,
                    hit.instance,  {bits_of(hit.u), bits_of(hit.v), 0}};
      found = choose_item(lane_index() == lane, nearer, found);
    }
    hits.store(at, choose_item(is_miss(found), known, found));
  }
}
