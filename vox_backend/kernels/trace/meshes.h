// The instances whose accel is a BVH of triangles. A real mesh is one that all rays meet. A proxy
// is one that only the camera sees, while its voxels serve all other rays.
#pragma once
#include "meshes/ray_triangle.h"
#include "trace/trace.h"

// One body's usable triangles, in its own space. An instance's `root` is the index of its shape.
SHARED struct MeshShape {
  Bvh tree;
  const float *corners;         // (triangles, 3, 3)
  const float *corner_normals;  // The same; null for flat shading.
  const i32 *slots;             // Null if all use the first.
  const i32 *numbers;           // Each triangle's index in the mesh; null if all are usable.
  const float *cell_edges;      // A proxy's (copies, 3, 3): those of a voxel, in world space.
  i32 first_slot;
  i32 first_instance;  // Its copies follow each other.
};

SHARED struct MeshSlot {
  SlotShader shader;
  i32 material;
  i32 is_clear;
  float color[3];  // Unless its program gives one.
  float emission;  // About the sum of its radiance's channels.
  i32 field_count;
  i32 fields[12];  // The words of the material record that its program gives.
};

SHARED struct CascadeBox {
  float low[3];
  float high[3];
  float voxel_size;
};

SHARED struct Meshes {
  const Instance *instances;
  Motion motion;
  const MeshShape *shapes;
  const MeshSlot *slots;
  const AttributeView *views;  // Null if no slot has a program.
  float footprint;             // In world units.
  i32 has_proxies;
  const CascadeBox *cascades;  // Coarsest first.
  i32 cascade_count;
};

// Calls visit(item, lanes) for the boxes that some ray of a packet meets, roughly front to back.
// All lanes search together, so no node is gathered.
template <class Visit>
DEVICE void visit_boxes(const Bvh &tree, Vector origin, Vector direction, const Float &reach,
                        const Mask &mask, Visit visit) {
  Vector inverse = all_three(1) / direction;
  auto is_back = [&](Float along) { return (u32)any(mask & (along < 0)); };
  u32 backward = is_back(direction.x) | is_back(direction.y) << 1 | is_back(direction.z) << 2;
  for (u32 node = tree.first_leaf > 0, pending = 0; node;) {
    const BvhNode &box = tree.nodes[node];
    if (Mask met = mask & (box_entry(box, origin, inverse, reach) < FAR); any(met)) {
      if (node < (u32)tree.first_leaf) {
        node = 2 * node + (backward >> box.item & 1);
        pending = 2 * pending + 1;
        continue;
      }
      visit(box.item, met);
      if (!any(mask)) return;
    }
    i32 up = pending ? lowest_bit(pending) : 0;
    node = pending ? node >> up ^ 1 : 0;
    pending = pending >> up & ~1;
  }
}

OUT_OF_LINE void trace_packet(const Geometry &geometry, const MeshShape *shapes, const Ray &ray,
                              bool any_hit, Hit &hit, Mask open) {
  Float reach = hit.distance;
  visit_boxes(
      geometry.mesh_tree, ray.origin, ray.direction, reach, open, [&](i32 number, Mask met) {
        const Instance &instance = geometry.accel.instances[number];
        const Prototype &prototype = prototype_of(geometry.accel.instances, number);
        if (!any(met &= (ray.type & prototype.visibility) != 0)) return;
        const MeshShape &shape = shapes[prototype.root];
        Matrix3 to_object = broadcast_matrix(instance.to_grid);
        Vector corner = broadcast(instance.corner);
        if (instance.first_pose) {
          Placement moved = placement_at(geometry.accel.motion, instance.first_pose, ray.time, met);
          to_object = moved.to_local;
          corner = moved.origin;
        }
        Vector origin = to_object.times(ray.origin - corner);
        Vector direction = to_object.times(ray.direction);
        visit_boxes(shape.tree, origin, direction, reach, met, [&](i32 triangle, Mask near) {
          const float *at = shape.corners + 9 * (i64)triangle;
          Corners corners = {broadcast(at), broadcast(at + 3), broadcast(at + 6)};
          if (!any(near = meet_triangle(corners, origin, direction, reach, near))) return;
          hit = choose_item(near, Hit{HIT_TRIANGLE, reach, triangle, 0, number}, hit);
          if (!any_hit) return;
          met &= !near;
          open &= !near;
        });
      });
}

// Improves `hits` with the meshes. Camera rays run side by side, and go as one packet. Other rays
// share few nodes of so fine a tree, so each goes alone.
template <class Item>
SUBROUTINE void trace_meshes(const Geometry &geometry, const MeshShape *shapes,
                             const Queue<Item> &items, Queue<Hit> &hits, bool any_hit) {
  if (!geometry.mesh_tree.first_leaf) return;
  FOR_GROUPS (at, valid, items.count) {
    Ray ray = items.load(at).ray;
    Hit hit = hits.load(at);
    Mask open = valid & ((ray.type & geometry.mesh_visibility) != 0);
    if (any_hit) open &= is_miss(hit);
    if (LANES > 1 && any(open))
      open &= box_entry(geometry.mesh_tree.nodes[1], ray.origin, all_three(1) / ray.direction,
                        hit.distance) < FAR;
    if (!any(open)) continue;
    do {
      Mask packet = open & (ray.type == RAY_CAMERA);
      if (!any(packet)) packet = lane_index() == lowest_bit(mask_bits(open));
      trace_packet(geometry, shapes, ray, any_hit, hit, packet);
      open &= !packet;
    } while (any(open));
    hits.store(at, hit);
  }
}
