// A walk that has come to a voxel ends at the shape in it, or passes that by and goes on.
#pragma once
#include "trace/shapes.h"
#include "trace/walk.h"

DEVICE Shape shape_of(const Rows<Instance> &instance) {
  return {shape_number(instance), instance[&Instance::half_side]};
}

// The walk as it would end in the cell above: with a `shift` of at most FOUND if that is filled.
template <class Kind>
DEVICE Kind look_above(i32 structure, const AccelBuffers &accel, Kind walk, Mask mask) {
  walk.cell.z += (walk.mirror & 4) != 0 ? (Int)-1 : (Int)1;
  mask &= unmirrored_cell(walk).z >> walk.root_shift < 4;
  walk.node = walk.root;
  walk.shift = mask ? walk.root_shift : (Int)MISSED;
  while (any(mask &= is_running(walk))) {
    ChildSearch search;
    search.aim(structure, walk, mask);
    search.read_mask(structure, accel, walk, mask);
    search.read_address(structure, accel, walk);
    descend(walk, search.child, mask &= search.child.exists);
  }
  return walk;
}

DEVICE void pass_voxel(i32 structure, Walk &walk, Mask mask) {
  Int leaf = walk.node;
  Float distance = step_forward(structure, walk, 0, mask);
  Mask is_in_leaf = mask & (walk.shift == 0);
  // In an octree, the voxel has taken the leaf's place, so the walk comes down to that again.
  if (structure == OCTREE) {
    is_in_leaf &= walk.root_shift > 0;
    walk.shift = is_in_leaf ? (Int)2 : walk.shift;
    leaf = walk.ancestor[0];
  }
  walk.node = is_in_leaf ? leaf : walk.node;
  walk.shift = mask & !(distance < walk.max_distance) ? (Int)MISSED : walk.shift;
}

template <class Kind>
DEVICE void meet_shapes(i32 structure, const AccelBuffers &accel, Kind &walk,
                        Queue<Arrival> &arrivals, Mask mask) {
  Shape shape = shape_of({accel.instances, instance_of(walk.ticket), mask});
  if (!any(mask &= shape.kind != SHAPE_CELL)) return;
  Arrival arrival = arrival_of(walk);
  Float per_cell = 1 / length(walk.direction), up = sign_if((walk.mirror & 4) == 0);
  Vector origin = walk.origin - to_vector(walk.cell) + walk.direction * arrival.distance - 0.5f;
  Vector direction = walk.direction * per_cell;
  origin.z *= up;
  direction.z *= up;

  Float body = shape.body(no_lanes()).entry(origin, direction, mask);
  Mask may_be_inside = arrival.distance == 0, is_open = no_lanes(), must_load = no_lanes();
  Mask is_high = origin.z + direction.z * body > shape.half_side * (1 - STUD_HEIGHT - BRICK_EDGE);
  Mask asks = mask & (shape.kind == SHAPE_BRICK) & (body < FAR) & (is_high | may_be_inside);
  if (any(asks)) {
    Kind above = look_above(structure, accel, walk, asks);
    is_open = asks & (above.shift > FOUND);
    must_load = asks & (above.shift <= FOUND - NOT_LOADED);
    if (structure == BRICKMAP) {
      Arrival request = arrival_of(above);
      request.distance = arrival.distance;
      arrivals.push(request, must_load);
    }
    body = is_open ? shape.body(is_open).entry(origin, direction, is_open) : body;
  }
  ShapeCrossing crossing =
      cross_shape(shape, is_open, origin, direction, body, may_be_inside, mask);
  Mask ends = mask & ((crossing.distance < FAR) | must_load);
  arrival.distance += crossing.distance * per_cell;
  arrival.face = FACE_OF_SHAPE | (is_open ? (Int)FACE_OPEN_TOP : (Int)0) |
                 (crossing.is_on_stud ? (Int)FACE_OF_STUD : (Int)0);
  arrivals.push(arrival, ends & !must_load);
  walk.shift = ends ? (Int)MISSED : walk.shift;
  if (any(mask &= !ends)) pass_voxel(structure, walk, mask);
}

template <class Kind>
SUBROUTINE void end_at_shapes(i32 structure, const AccelBuffers &accel, Kind &walk,
                              Queue<Arrival> &arrivals) {
  if (Mask mask = is_at_voxel(walk); any(mask)) meet_shapes(structure, accel, walk, arrivals, mask);
}
