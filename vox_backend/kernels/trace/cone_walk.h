// Level of detail in an octree or DAG: a ray is a cone, and stops at any occupied node that is no
// wider than it.
//
// A cone stops early, but only ever crosses empty space, and light cannot leak. It never stops in a
// node that it starts in, and a cone from a surface starts as a point, so a surface does not hide
// itself. Nodes with clear or emissive voxels are always entered.
#pragma once
#include "trace/walk.h"

struct Cone {
  Float width;   // At the ray's origin.
  Float spread;  // The width that it gains for each unit of distance.
};

// The sizes of ray cones. All zero turns level of detail off.
SHARED struct Detail {
  float pixel_width;
  float pixel_spread;
  float bounce_spread;  // Of diffuse bounces and occlusion rays. Shadows are always exact.
};

struct ConeWalk : Walk {
  Cone cone;        // Widths in cells.
  Float footprint;  // The width at the current cell.
  Int size_shift;   // Of the child entered last.
};

// The walk policy that gives each ray the cone in its slot.
struct Cones : Lines {
  typedef ConeWalk Kind;
  static constexpr bool FORMS_BEAMS = false;
  Queue<Cone> cones;

  DEVICE void shape(const AccelBuffers &, ConeWalk &walk, const InstanceRows &instance, Int slot,
                    Mask mask) {
    Matrix3 rows = instance[&Instance::to_grid];
    Float scale = square_root(
        smallest(Vector{dot(rows.x, rows.x), dot(rows.y, rows.y), dot(rows.z, rows.z)}));
    Cone cone = cones.fetch(slot, mask);
    walk.cone = {cone.width * scale, cone.spread * scale};
    walk.footprint = walk.axis == NO_FACE
                         ? (Float)0
                         : walk.cone.width + walk.cone.spread * arrival_of(walk).distance;
    walk.size_shift = 0;
  }
};

DEVICE Mask is_at_voxel(const ConeWalk &walk) {
  return (walk.shift == FOUND) & (walk.size_shift == 0);
}

DEVICE void advance(const AccelBuffers &accel, ConeWalk &walk, const Child &child) {
  walk.size_shift = child.exists ? walk.shift : walk.size_shift;
  Mask stops = child.exists & (to_float((Int)1 << (walk.shift & 31)) <= walk.footprint);
  Float distance = advance(accel, (Walk &)walk, child);
  walk.footprint =
      child.exists ? walk.footprint : multiply_add(walk.cone.spread, distance, walk.cone.width);
  walk.shift = stops ? (Int)FOUND : walk.shift;
}

DEVICE void collect(const AccelBuffers &accel, Queue<Arrival> &arrivals, ConeWalk &walk) {
  Arrival arrival = arrival_of(walk);
  Mask is_coarse = (walk.shift == FOUND) & (walk.size_shift > 0);
  if ((accel.has_clear_voxels || accel.has_emissive_voxels) && any(is_coarse)) {
    Attribute mean = attribute_at(accel, instance_of(walk.ticket), walk.node, arrival.cell,
                                  walk.size_shift, is_coarse);
    Mask goes_on = is_coarse & ((mean.high & CLEAR_BIT) != 0);
    walk.shift = goes_on ? walk.size_shift - 2 : walk.shift;
    walk.cone = choose_item(goes_on, Cone{0, 0}, walk.cone);
    walk.footprint = goes_on ? (Float)0 : walk.footprint;
  }
  arrival.face |= walk.size_shift << FACE_SIZE_SHIFT;
  arrivals.push(arrival, walk.shift == FOUND);
}
