// Rays walking one octree. The current cell is held as integers and each step crosses exactly one
// face, so a walk always ends and never slips between voxels that share an edge.
#pragma once
#include "octree.h"

struct Ray {
  Vector origin, direction;
  Float max_distance;
  Int medium;  // The placement whose clear voxels the ray starts in, or -1.
};

constexpr i32 NO_FACE = 3;  // As an axis: the ray began in the cell where it ended.
constexpr i32 FACE_AXIS = 3, FACE_BACKWARD = 4, FACE_EXIT = 8;

struct Hit {
  Float distance;
  Int voxel;  // Index of its attribute; -1 for a miss. On leaving clear voxels, the last of them.
  Int face;   // The axis crossed last, FACE_BACKWARD if against it, FACE_EXIT if into empty space.
  Int placement;
  Cell cell;  // From the root's corner.
};

// A model with a transform. Its grid space counts cells from the corner of the root node.
SHARED struct Placement {
  float to_grid[9];  // Rows.
  float to_world[9];
  float corner[3];  // Of the root node, in world space.
  float low[3];     // Bounds of the voxels, in grid space.
  float high[3];
  i32 root;
  i32 root_shift;      // A child of the root is 2^root_shift cells wide.
  i32 light;           // Added to that of the material.
  float object_index;  // Added to that of the material.
};

// A walk remembers this many ancestors above the leaves. Climbing higher is rare, and starts again
// from the root, which keeps the state small and in registers.
constexpr i32 ANCESTORS = 4;
constexpr i32 FOUND = -2, MISSED = 64;  // Values of `shift` that end a walk.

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
  Int ticket;  // placement * BATCH + the ray's slot.
};

// A walk that starts in clear voxels and ends at the first cell that is empty or opaque.
struct InnerWalk : Walk {
  Int last_voxel;
};

DEVICE Mask is_running(const Walk &walk) { return (Uint)walk.shift <= (Uint)walk.root_shift; }

// Returns the lanes whose ray reaches the model's bounds.
DEVICE Mask begin_walk(Walk &walk, const Rows<Placement> &placement, const Ray &ray,
                       Float max_distance) {
  Frame to_grid = placement[&Placement::to_grid];
  Vector origin = to_grid.to_local(ray.origin - placement[&Placement::corner]);
  Vector direction = to_grid.to_local(ray.direction);
  Vector low = placement[&Placement::low], high = placement[&Placement::high];
  Mask usable = (sum(magnitudes(origin)) < 1e18f) & (sum(magnitudes(direction)) < 1e18f) &
                (sum(magnitudes(direction)) > 1e-18f);

  walk.mirror = 0;
  auto mirror_axis = [&](Float Vector::*axis, i32 child_bits) {
    Mask backward = direction.*axis < 0;
    Float near = backward ? -(high.*axis) : low.*axis;
    high.*axis = backward ? -(low.*axis) : high.*axis, low.*axis = near;
    walk.origin.*axis = backward ? -(origin.*axis) : origin.*axis;
    walk.direction.*axis = magnitude(direction.*axis);
    walk.inverse.*axis = 1 / greater(walk.direction.*axis, 1e-30f);
    walk.mirror |= backward ? (Int)child_bits : (Int)0;
  };
  mirror_axis(&Vector::x, 9), mirror_axis(&Vector::y, 18), mirror_axis(&Vector::z, 36);

  Vector entries = (low - walk.origin) * walk.inverse;
  Float entry = largest(entries), start = greater(entry, 0);
  walk.max_distance = lesser(smallest((high - walk.origin) * walk.inverse), max_distance);
  walk.axis = entry <= 0           ? (Int)NO_FACE
              : entry == entries.x ? (Int)0
              : entry == entries.y ? (Int)1
                                   : (Int)2;
  Vector point = walk.origin + walk.direction * start;
  walk.cell = {floor_to_int(walk.axis == 0 ? low.x : clamp(point.x, low.x, high.x - 1)),
               floor_to_int(walk.axis == 1 ? low.y : clamp(point.y, low.y, high.y - 1)),
               floor_to_int(walk.axis == 2 ? low.z : clamp(point.z, low.z, high.z - 1))};
  walk.node = walk.root = placement[&Placement::root];
  walk.shift = walk.root_shift = placement[&Placement::root_shift];
  for (i32 level = 0; level < ANCESTORS; level++) walk.ancestor[level] = 0;
  return usable & (start < walk.max_distance);
}

struct Child {
  Mask exists, group_is_empty;
  Int index;
};

DEVICE Int child_position(const Walk &walk) {
  Int shift = walk.shift & 31;
  return walk.mirror ^ (pick_of_four(walk.cell.x >> shift, 0, 1, 8, 9) |
                        pick_of_four(walk.cell.y >> shift, 0, 2, 16, 18) |
                        pick_of_four(walk.cell.z >> shift, 0, 4, 32, 36));
}

DEVICE Child read_child(const u64 *nodes, const Spilled &half, Int child, Mask running) {
  Uint mask, first;
  half.pick_pairs(nodes, running, mask, first);
  Uint up_to_child = mask << (Uint)(~child & 31);
  return {(Int)up_to_child < 0, (mask >> (Uint)(child & 24) & 255) == 0,
          (Int)first + count_lane_bits(up_to_child) - 1};
}

DEVICE void descend(Walk &walk, Int child, Mask mask) {
#pragma unroll
  for (i32 level = 0; level < ANCESTORS; level++)
    walk.ancestor[level] = walk.shift == 2 * level + 2 ? walk.node : walk.ancestor[level];
  walk.node = mask ? child : walk.node;
  walk.shift = mask ? walk.shift - 2 : walk.shift;
}

// Leaves the aligned cube of 2^size_shift cells round the current cell, and climbs to the lowest
// node that holds both cells. Returns the distance of the step.
DEVICE Float step_forward(Walk &walk, Int size_shift, Mask mask) {
  Int span = ((Int)1 << (size_shift & 31)) - 1;
  Cell last = {walk.cell.x | span, walk.cell.y | span, walk.cell.z | span}, beyond = last + 1;
  Vector exits = (to_vector(beyond) - walk.origin) * walk.inverse;
  Float distance = smallest(exits);
  Mask by_x = exits.x == distance, by_y = (exits.y == distance) & !by_x, by_z = !(by_x | by_y);

  auto move = [&](Mask crosses, Int &cell, Int limit, Float origin, Float direction) {
    Int reached = clamp(floor_to_int(multiply_add(direction, distance, origin)), cell, limit);
    cell = mask ? (crosses ? limit + 1 : reached) : cell;
  };
  Int edge = by_x ? last.x : by_y ? last.y : last.z, shift = highest_bit(edge ^ (edge + 1)) & ~1;
  move(by_x, walk.cell.x, last.x, walk.origin.x, walk.direction.x);
  move(by_y, walk.cell.y, last.y, walk.origin.y, walk.direction.y);
  move(by_z, walk.cell.z, last.z, walk.origin.z, walk.direction.z);
  walk.axis = mask ? (by_x ? (Int)0 : by_y ? (Int)1 : (Int)2) : walk.axis;

  Int node = walk.root;
#pragma unroll
  for (i32 level = 0; level < ANCESTORS; level++)
    node = shift == 2 * level + 2 ? walk.ancestor[level] : node;
  Mask climbs = mask & (shift != walk.shift);
  walk.node = climbs ? node : walk.node;
  walk.shift =
      climbs ? (shift > 2 * ANCESTORS ? greater(shift, walk.root_shift) : shift) : walk.shift;
  return distance;
}

// Most rays start beside a voxel, and going down to it without stepping takes a third of the work.
DEVICE void sink(const u64 *nodes, Walk &walk, Mask mask) {
  while (any(mask &= walk.shift > 0)) {
    Int position = child_position(walk);
    Spilled half;
    half.set(mask ? 2 * walk.node + (position >> 5) : (Int)0);
    Child child = read_child(nodes, half, position, mask);
    descend(walk, child.index, mask = child.exists);
  }
}

DEVICE void advance(const u64 *, Walk &walk, const Child &child) {
  Mask empty = is_running(walk) & !child.exists;
  descend(walk, child.index, child.exists);
  Float distance = step_forward(walk, child.group_is_empty ? walk.shift + 1 : walk.shift, empty);
  walk.shift = empty & !(distance < walk.max_distance) ? (Int)MISSED : walk.shift;
}

DEVICE void advance(const u64 *attributes, InnerWalk &walk, const Child &child) {
  Mask running = is_running(walk);
  Uint low, high;
  gather_pair(attributes, child.index, child.exists & (walk.shift == 0), low, high);
  Mask clear = (high >> (CLEAR_SHIFT - 32) & 1) != 0;
  walk.last_voxel = clear ? child.index : walk.last_voxel;
  descend(walk, child.index, child.exists & !clear);
  step_forward(walk, 0, clear);
  walk.shift = running & !child.exists ? (Int)MISSED : walk.shift;
}

// What is left of a finished walk.
struct Arrival {
  Float distance;
  Int voxel, face, ticket;
  Cell cell;
};

DEVICE Arrival arrival_of(const Walk &walk) {
  Float distance = component((to_vector(walk.cell) - walk.origin) * walk.inverse, walk.axis);
  Cell flip = {-(walk.mirror & 1), -(walk.mirror >> 1 & 1), -(walk.mirror >> 2 & 1)};
  return {walk.axis == NO_FACE ? (Float)0 : greater(distance, 0),
          walk.node,
          walk.axis | (component(flip, walk.axis) & FACE_BACKWARD),
          walk.ticket,
          {walk.cell.x ^ flip.x, walk.cell.y ^ flip.y, walk.cell.z ^ flip.z}};
}

DEVICE void collect(Queue<Arrival> &arrivals, const Walk &walk) {
  arrivals.push(arrival_of(walk), walk.shift == FOUND);
}

DEVICE void collect(Queue<Arrival> &arrivals, const InnerWalk &walk) {
  Arrival arrival = arrival_of(walk);
  Mask exits = !is_running(walk) & (walk.shift != FOUND) & (walk.last_voxel >= 0);
  arrival.voxel = exits ? walk.last_voxel : arrival.voxel;
  arrival.face |= exits ? (Int)FACE_EXIT : (Int)0;
  arrivals.push(arrival, exits | (walk.shift == FOUND));
}

// Lanes past the end of a queue hold anything.
DEVICE void idle(Walk &walk, Mask mask) {
  walk.shift = mask ? (Int)MISSED : walk.shift;
  walk.root_shift = mask ? (Int)0 : walk.root_shift;
}
DEVICE void idle(InnerWalk &walk, Mask mask) {
  idle((Walk &)walk, mask);
  walk.last_voxel = mask ? (Int)-1 : walk.last_voxel;
}

// Runs every walk to its end, and keeps the hits that are nearer than those known. After each few
// steps the unfinished walks are packed together, so that nearly all lanes do useful work.
template <class Kind>
SUBROUTINE void finish_walks(const u64 *nodes, const u64 *attributes, Queue<Kind> &walks,
                             Queue<Hit> &hits) {
  constexpr i32 STEPS = LANES > 1 ? 6 : 1;
  Queue<Arrival> arrivals;
  while (i32 count = walks.count) {
    walks.count = 0;
    for (i32 first = 0; first < count; first += INTERLEAVE * LANES) {
      Kind group[INTERLEAVE];
#pragma unroll
      for (i32 i = 0; i < INTERLEAVE; i++) {
        group[i] = walks.load(first + i * LANES);
        idle(group[i], lane_index() + (first + i * LANES) >= count);
      }
#pragma nounroll
      for (i32 step = 0; step < STEPS; step++) {
        // In phases, so that one group's loads are under way while another computes.
        Int positions[INTERLEAVE];
        Spilled halves[INTERLEAVE];
        Child children[INTERLEAVE];
#pragma unroll
        for (i32 i = 0; i < INTERLEAVE; i++) {
          positions[i] = child_position(group[i]);
          halves[i].set(is_running(group[i]) ? 2 * group[i].node + (positions[i] >> 5) : (Int)0);
        }
#pragma unroll
        for (i32 i = 0; i < INTERLEAVE; i++)
          children[i] = read_child(nodes, halves[i], positions[i], is_running(group[i]));
#pragma unroll
        for (i32 i = 0; i < INTERLEAVE; i++) advance(attributes, group[i], children[i]);
      }
#pragma unroll
      for (i32 i = 0; i < INTERLEAVE; i++)
        collect(arrivals, group[i]), walks.push(group[i], is_running(group[i]));
    }
  }
  FOR_GROUPS (at, valid, arrivals.count) {
    Arrival arrival = arrivals.load(at);
    Int slot = arrival.ticket & (BATCH - 1);
    Mask nearer = valid & (arrival.distance < hits.fetch(slot, valid).distance);
    hits.put(slot,
             {arrival.distance, arrival.voxel, arrival.face, (Int)((Uint)arrival.ticket / BATCH),
              arrival.cell},
             nearer);
  }
}
