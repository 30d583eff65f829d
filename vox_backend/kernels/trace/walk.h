// Rays walking one instance, by a hierarchical DDA. The current cell is held as integers and each
// step crosses exactly one face, so a walk always ends and never slips between voxels that share an
// edge.
#pragma once
#include "structures/accel.h"
#include "trace/ray.h"

// A walk remembers this many ancestors above the leaves. Climbing higher is rare, and starts again
// from the root, which keeps the state small and in registers.
constexpr i32 ANCESTORS = 4;
// Values of `shift` that end a walk. How far it is below FOUND goes into the hit's face.
constexpr i32 FOUND = -2, MISSED = 64;

// Axes along which the ray runs backward are negated, so that it only ever moves forward.
struct Walk {
  Vector origin, direction, inverse;
  Cell cell;
  Int mirror;  // Undoes the negation in a child index.
  Int node;
  Int shift;  // A child of `node` is 2^shift cells wide.
  Int ancestor[ANCESTORS];
  Int root, root_shift;
  Int axis;
  Float max_distance;
  Int ticket;  // instance * BATCH + the ray's slot.
};

DEVICE Mask is_running(const Walk &walk) { return (Uint)walk.shift <= (Uint)walk.root_shift; }

// Takes the ray into the instance's mirrored grid space. Returns the lanes where that gives a line
// and the instance is visible to it.
DEVICE Mask aim_walk(Walk &walk, const InstanceRows &instance, const Ray &ray,
                     const Motion &motion = {}) {
  Matrix3 to_grid = instance[&Instance::to_grid];
  Vector corner = instance[&Instance::corner];
  if (motion.poses) {
    Placement placement = placement_of(instance, motion, ray.time);
    to_grid = placement.to_local;
    corner = placement.origin;
  }
  Vector origin = to_grid.times(ray.origin - corner), direction = to_grid.times(ray.direction);
  walk.mirror = 0;
  auto mirror_axis = [&](Float Vector::*axis, i32 child_bits) {
    Mask backward = direction.*axis < 0;
    walk.origin.*axis = backward ? -(origin.*axis) : origin.*axis;
    walk.direction.*axis = abs(direction.*axis);
    walk.inverse.*axis = 1 / max(walk.direction.*axis, 1e-30f);
    walk.mirror |= backward ? (Int)child_bits : (Int)0;
  };
  mirror_axis(&Vector::x, 9);
  mirror_axis(&Vector::y, 18);
  mirror_axis(&Vector::z, 36);
  walk.node = walk.root = instance[&Prototype::root];
  walk.shift = walk.root_shift = instance[&Prototype::root_shift];
  for (i32 level = 0; level < ANCESTORS; level++) walk.ancestor[level] = 0;
  return (sum(abs(origin)) < 1e18f) & (sum(abs(direction)) < 1e18f) &
         (sum(abs(direction)) > 1e-18f) & ((instance[&Prototype::visibility] & ray.type) != 0);
}

// A box, mirrored for a walk, and the distances between which its line is inside.
struct Chord {
  Vector low, high;
  Float entry, exit;
};

DEVICE Chord chord_through(const Walk &walk, Vector low, Vector high) {
  auto mirror_axis = [&](Float Vector::*axis, i32 bit) {
    Mask backward = (walk.mirror & bit) != 0;
    Float near = backward ? -(high.*axis) : low.*axis;
    high.*axis = backward ? -(low.*axis) : high.*axis;
    low.*axis = near;
  };
  mirror_axis(&Vector::x, 1);
  mirror_axis(&Vector::y, 2);
  mirror_axis(&Vector::z, 4);
  return {low, high, largest((low - walk.origin) * walk.inverse),
          smallest((high - walk.origin) * walk.inverse)};
}

// Puts the walk into its first cell of the box. Returns the lanes that get there.
DEVICE Mask enter_box(Walk &walk, const Chord &chord, Float max_distance) {
  Vector low = chord.low, high = chord.high, entries = (low - walk.origin) * walk.inverse;
  Float start = max(chord.entry, 0);
  walk.max_distance = min(chord.exit, max_distance);
  walk.axis = chord.entry <= 0           ? (Int)NO_FACE
              : chord.entry == entries.x ? (Int)0
              : chord.entry == entries.y ? (Int)1
                                         : (Int)2;
  Vector point = walk.origin + walk.direction * start;
  walk.cell = {floor_to_int(walk.axis == 0 ? low.x : clamp(point.x, low.x, high.x - 1)),
               floor_to_int(walk.axis == 1 ? low.y : clamp(point.y, low.y, high.y - 1)),
               floor_to_int(walk.axis == 2 ? low.z : clamp(point.z, low.z, high.z - 1))};
  return start < walk.max_distance;
}

// Starts a walk in an instance. Returns the lanes whose ray reaches its bounds.
DEVICE Mask begin_walk(Walk &walk, const InstanceRows &instance, const Ray &ray, Float max_distance,
                       const Motion &motion = {}) {
  Mask usable = aim_walk(walk, instance, ray, motion);
  Chord chord = chord_through(walk, instance[&Prototype::low], instance[&Prototype::high]);
  return usable & enter_box(walk, chord, max_distance);
}

struct Child {
  Mask exists;
  Int index;
  Int empty_shift;  // If it does not exist, the cube of 2^empty_shift cells round it is empty.
  i32 structure;
};

DEVICE Cell unmirrored_cell(const Walk &walk) {
  return {walk.cell.x ^ -(walk.mirror & 1), walk.cell.y ^ -(walk.mirror >> 1 & 1),
          walk.cell.z ^ -(walk.mirror >> 2 & 1)};
}

DEVICE Int instance_of(Int ticket) { return (Int)((Uint)ticket / BATCH); }

DEVICE Mask looks_small(const Walk &) { return no_lanes(); }
DEVICE Mask is_at_voxel(const Walk &walk) { return walk.shift == FOUND; }

// Finds the child that holds a walk's cell. It works in three phases, so that one group's loads can
// be under way while another group computes.
struct ChildSearch {
  Int position;
  Spilled address;
  Child child;
  Int skipped_bits, spare_bits;  // Before a DAG's reference, and what it lacks of 32.

  DEVICE void aim(i32 structure, const Walk &walk, Mask mask) {
    position = walk.mirror ^ morton_position(walk.cell, walk.shift & 31);
    Int at = 2 * walk.node + (position >> 5);
    if (structure == DAG) {  // Half of the mask, and the word beside it.
      position = flipped_child(position, walk.node);
      at = (Int)((Uint)walk.node >> 3) + (position >> 4 | 1) - 2;
    }
    if (structure == BRICKMAP)
      at = ((walk.node + MASK_WORD) >> 1) +
           (walk.shift == 0 ? leaf_in_brick(walk.cell) ^ (walk.mirror & 7) : (Int)0);
    address.set(mask ? at : (Int)0);
  }

  DEVICE void read_mask(i32 structure, const AccelBuffers &accel, const Walk &walk, Mask mask) {
    Uint low, high;
    if (structure == DAG)
      address.pick_pairs(accel.dag, mask, low, high);
    else
      address.pick_pairs(structure == OCTREE ? accel.nodes : (const u64 *)accel.words, mask, low,
                         high);
    Mask is_lower = position < 32;
    Uint half = structure == OCTREE ? low
                : structure == DAG  ? (is_lower ? high : low)
                                    : (is_lower ? low : high);
    Uint up_to_child = half << (Uint)(~position & 31);
    Int ordinal = count_lane_bits(up_to_child), slot;
    child = {(Int)up_to_child < 0, (Int)high + ordinal - 1,
             (half >> (Uint)(position & 24) & 255) == 0 ? walk.shift + 1 : walk.shift, structure};
    if (structure == OCTREE) return;

    if (structure == DAG) {
      Int width = (Int)(is_lower ? low >> (32 - WIDTH_BITS) : high & 31) + 1;
      slot = dag_slot(position, ordinal, width);
      skipped_bits = slot & 31;
      spare_bits = 32 - width;
      slot = (Int)((Uint)walk.node >> 3) + (slot >> 5);
    } else {
      slot = walk.node + (SLOTS_WORD - 1) + ordinal + (is_lower ? (Int)0 : count_lane_bits(low));
      child.empty_shift = (low | high) == 0 ? walk.shift + 2 : child.empty_shift;
    }
    address.set(child.exists & (walk.shift > 0) ? slot : (Int)0);
  }

  template <class Kind>
  DEVICE void read_address(i32 structure, const AccelBuffers &accel, Kind &walk) {
    if (structure == OCTREE) return;
    Int next;
    if (structure == DAG) {
      Uint low, high;
      address.pick_pairs(accel.dag, child.exists, low, high);
      Uint stored = low >> (Uint)skipped_bits | high << 1 << (Uint)(31 - skipped_bits);
      stored &= (Uint)~0u >> (Uint)spare_bits;
      next = (Int)whole_reference(stored, (Uint)walk.node, walk.shift == 2);
    } else {
      next = follow_slot(accel, walk, (Uint)address.pick_from((const i32 *)accel.words),
                         looks_small(walk));
    }
    child.index = walk.shift > 0 ? next : walk.node;
  }

  // Ends the walk at a child that is coarse enough or is not loaded.
  DEVICE Int follow_slot(const AccelBuffers &accel, Walk &walk, Uint slot, Mask is_small) {
    Mask has_slot = child.exists & (walk.shift > 0), lacks_record = (Int)slot < 0;
    Mask is_coarse = is_small & ((slot & SLOT_NEEDS_DETAIL) == 0);
    if (accel.streaming.prefers_loaded) is_coarse &= lacks_record & ((slot & SLOT_VOID) == 0);
    Mask is_absent = (slot & (is_coarse ? (Uint)SLOT_THIN : (Uint)SLOT_VOID)) != 0;
    Mask stops = has_slot & !is_absent & (is_coarse | lacks_record);
    walk.shift = stops ? FOUND - walk.shift - (is_coarse ? (Int)0 : (Int)NOT_LOADED) : walk.shift;
    child.exists &= !(stops | (has_slot & is_absent));
    Int record = (Int)(slot & SLOT_VALUE) * 4;
    if (accel.streaming.stamp)
      scatter(accel.words + STAMP_WORD, record, (Uint)accel.streaming.stamp,
              has_slot & child.exists);
    return record;
  }
};

// The children of the lowest nodes are 2^lowest_shift cells wide.
DEVICE i32 lowest_shift(i32 structure) { return structure == BRICKMAP ? BRICK_SHIFT : 2; }

DEVICE void descend(Walk &walk, const Child &child, Mask mask) {
  i32 lowest = lowest_shift(child.structure);
#pragma unroll
  for (i32 level = 0; level < ANCESTORS; level++)
    walk.ancestor[level] = walk.shift == 2 * level + lowest ? walk.node : walk.ancestor[level];
  walk.node = mask ? child.index : walk.node;
  walk.shift = mask ? (walk.shift == lowest ? (Int)0 : walk.shift - 2) : walk.shift;
}

// Leaves the aligned cube of 2^size_shift cells round the current cell, and climbs to the lowest
// node that holds both cells. Returns the distance of the step.
DEVICE Float step_forward(i32 structure, Walk &walk, Int size_shift, Mask mask) {
  Int span = ((Int)1 << (size_shift & 31)) - 1;
  Cell last = {walk.cell.x | span, walk.cell.y | span, walk.cell.z | span}, beyond = last + 1;
  Vector exits = (to_vector(beyond) - walk.origin) * walk.inverse;
  Float distance = smallest(exits);
  Mask by_x = exits.x == distance, by_y = (exits.y == distance) & !by_x, by_z = !(by_x | by_y);

  auto move = [&](Mask crosses, Int &cell, Int limit, Float origin, Float direction) {
    Int reached = clamp(floor_to_int(multiply_add(direction, distance, origin)), cell, limit);
    cell = mask ? (crosses ? limit + 1 : reached) : cell;
  };
  Int edge = by_x ? last.x : by_y ? last.y : last.z, shift = highest_bit(edge ^ (edge + 1));
  i32 lowest = lowest_shift(structure);
  shift = structure != BRICKMAP ? shift & ~1 : shift < lowest ? (Int)0 : (shift - 1) | 1;
  move(by_x, walk.cell.x, last.x, walk.origin.x, walk.direction.x);
  move(by_y, walk.cell.y, last.y, walk.origin.y, walk.direction.y);
  move(by_z, walk.cell.z, last.z, walk.origin.z, walk.direction.z);
  walk.axis = mask ? (by_x ? (Int)0 : by_y ? (Int)1 : (Int)2) : walk.axis;

  Int node = walk.root;
#pragma unroll
  for (i32 level = 0; level < ANCESTORS; level++)
    node = shift == 2 * level + lowest ? walk.ancestor[level] : node;
  Mask climbs = mask & (shift != walk.shift);
  walk.node = climbs ? node : walk.node;
  walk.shift =
      climbs ? (shift >= 2 * ANCESTORS + lowest ? max(shift, walk.root_shift) : shift) : walk.shift;
  return distance;
}

// Takes up a walk again that has ended at a voxel.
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

// Descends to the walk's first cell without stepping. Most rays start beside a voxel, and this
// takes a third of the work.
DEVICE void sink(const AccelBuffers &accel, Walk &walk, Mask mask) {
  i32 structure = accel.structure == OCTREE ? OCTREE : DAG;
  mask &= walk.axis == NO_FACE;
  while (any(mask &= walk.shift > 0)) {
    ChildSearch search;
    search.aim(structure, walk, mask);
    search.read_mask(structure, accel, walk, mask);
    search.read_address(structure, accel, walk);
    descend(walk, search.child, mask = search.child.exists);
  }
}

// Enters the child, or steps past it. Returns the distance of that step.
DEVICE Float advance(const AccelBuffers &, Walk &walk, const Child &child) {
  Mask empty = is_running(walk) & !child.exists;
  descend(walk, child, child.exists);
  Float distance = step_forward(child.structure, walk, child.empty_shift, empty);
  walk.shift = empty & !(distance < walk.max_distance) ? (Int)MISSED : walk.shift;
  return distance;
}

// Whether a kind of walk ends at the first solid thing, as those inside a medium do not.
template <class Kind>
constexpr bool SEEKS_SURFACE = true;

// What is left of a finished walk.
struct Arrival {
  Float distance;
  Int voxel, face, ticket;
  Cell cell;
};

DEVICE Arrival arrival_of(const Walk &walk) {
  Float distance = component((to_vector(walk.cell) - walk.origin) * walk.inverse, walk.axis);
  Int backward = (walk.mirror >> min(walk.axis & 3, 2) & 1) * FACE_BACKWARD;
  return {walk.axis == NO_FACE ? (Float)0 : max(distance, 0), walk.node,
          walk.axis | backward | max(FOUND - walk.shift, 0) << FACE_SIZE_SHIFT, walk.ticket,
          unmirrored_cell(walk)};
}

DEVICE void collect(const AccelBuffers &, Queue<Arrival> &arrivals, Walk &walk) {
  arrivals.push(arrival_of(walk), walk.shift <= FOUND);
}

// Ends the walks in `mask`, since lanes past the end of a queue hold anything.
DEVICE void idle(Walk &walk, Mask mask) {
  walk.shift = mask ? (Int)MISSED : walk.shift;
  walk.root_shift = mask ? (Int)0 : walk.root_shift;
}

// A walk policy gives the rays of a batch their shape: here, lines that see every voxel.
struct Lines {
  typedef Walk Kind;
  static constexpr bool FORMS_BEAMS = LANES > 1;
  DEVICE void shape(const AccelBuffers &, Walk &, const InstanceRows &, Int, Mask) {}
  DEVICE void note_progress(Walk &, Mask) {}
};
