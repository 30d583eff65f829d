// A walk that has come to a voxel ends at the shape in it, or passes that by and goes on.
#pragma once
#include "trace/blocks.h"
#include "trace/shapes.h"
#include "trace/walk.h"

DEVICE Shape shape_of(const InstanceRows &instance) {
  return {instance[&Prototype::shape], instance[&Prototype::half_side]};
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

DEVICE void meet_blocks(const u32 *words, Int directory, Walk &walk, Queue<Arrival> &arrivals,
                        Mask mask) {
  Arrival arrival = arrival_of(walk);
  Attribute attribute = voxel_in_brick(words, walk.node, arrival.cell, mask);
  Mask is_open = mask & ((attribute.high & CLEAR_BIT) != 0), passes = no_lanes();
  arrival.face |= is_open ? (Int)0 : (Int)FACE_OPAQUE;
  if (any(is_open)) {
    Int index = model_index(words, directory, attribute, is_open);
    Rows<BlockModel> model = block_models(words, index, is_open);
    is_open = model.mask & (model[&BlockModel::is_cube] == 0);
    // The line starts exactly on the cell's face, as many quads lie there.
    Vector origin = walk.origin - to_vector(walk.cell) + walk.direction * arrival.distance;
    Vector direction = walk.direction;
    auto unmirror = [&](Float Vector::*axis, i32 number) {
      Mask is_backward = (walk.mirror >> number & 1) != 0;
      Float within = walk.axis == number ? (Float)0 : clamp(origin.*axis, 0, 1);
      origin.*axis = is_backward ? 1 - within : within;
      direction.*axis *= sign_if(!is_backward);
    };
    unmirror(&Vector::x, 0);
    unmirror(&Vector::y, 1);
    unmirror(&Vector::z, 2);
    QuadHit hit = meet_quads(words, index, origin, direction, FINISH_LIMIT, is_open);
    passes = is_open & (hit.distance == FAR);
    Int finish = hit.texel >> 24;
    Mask is_opaque = is_open & has_own_finishes(model, attribute) & (finish < FIRST_CLEAR_FINISH);
    arrival.distance += is_open ? hit.distance : (Float)0;
    arrival.face |= hit.quad << FACE_QUAD_SHIFT | finish << FACE_FINISH_SHIFT |
                    (is_opaque ? (Int)FACE_OPAQUE : (Int)0);
  }
  arrivals.push(arrival, mask & !passes);
  walk.shift = mask & !passes ? (Int)MISSED : walk.shift;
  if (any(passes)) pass_voxel(BRICKMAP, walk, passes);
}

template <class Kind>
DEVICE void meet_shapes(i32 structure, const AccelBuffers &accel, Kind &walk,
                        Queue<Arrival> &arrivals, Mask mask) {
  InstanceRows instance(accel.instances, instance_of(walk.ticket), mask);
  Shape shape = shape_of(instance);
  if (Mask is_block = mask & (shape.kind == SHAPE_BLOCK); structure == BRICKMAP && any(is_block)) {
    meet_blocks(accel.words, instance[&Prototype::root_paint], walk, arrivals, is_block);
    mask &= !is_block;
  }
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
