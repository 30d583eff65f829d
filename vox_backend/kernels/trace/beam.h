// Neighbouring rays, as from a camera or toward the sun, cross an octree or DAG together.
//
// One test of the beam round them finds all children of a node that any ray may meet (after Wald et
// al. 2006). Those are entered in mirrored Morton order, which is front to back for every ray, and
// the rays themselves meet only voxels. Empty space so costs no steps.
//
// A ray must get the same hit in a beam as alone, or a picture would depend on how rays are
// grouped. So a beam sees each voxel larger by more than any rounding, and leaves to a walk the
// rays that come that near an edge.
#pragma once
#include "trace/cores.h"
#include "trace/skip_boxes.h"

constexpr i32 BEAM_RAYS = LANES > 1 ? 16 : 1, BEAM_GROUPS = BEAM_RAYS / LANES;
// Walks are quicker for rays that are further apart than this, in radians and in cells.
constexpr float WIDEST_ANGLE = 0.06f, WIDEST_START = 64;
// Walks are also quicker where a beam meets more nodes than this. The next few beams then walk too.
constexpr i32 MOST_NODES = 120, BEAMS_TO_SKIP = 3;
constexpr i32 DEEPEST_TREE = 12;
// Bounds on a walk's rounding: of a coordinate, relative to the origin, and of a distance.
constexpr float PLACE_ERROR = 0x1p-23f, DISTANCE_ERROR = 0x1p-21f;

struct Beam {
  Walk walks[BEAM_GROUPS];
  Cell found_cells[BEAM_GROUPS];
  Int found_leaves[BEAM_GROUPS];  // NO_NODE until a ray has met a voxel.
  Mask open[BEAM_GROUPS];
  Float starts[BEAM_GROUPS];
  Vector first_origin, last_origin, least_inverse, most_inverse;  // Alike in all lanes.
  Float start, reach, slack;
  i32 mirror;

  // Bounds the open rays. Returns false if they are too far apart.
  DEVICE bool form() {
    mirror = first_lane(walks[0].mirror);
    for (i32 i = 0; i < BEAM_GROUPS; i++)
      if (any(open[i] & (walks[i].mirror != mirror))) return false;
    struct Bounds {
      Vector origin, negated_origin, inverse, negated_inverse;
      Float start, negated_reach;
    };
    constexpr i32 COUNT = sizeof(Bounds) / sizeof(Float);
    Float least[COUNT];
#pragma unroll
    for (i32 i = 0; i < BEAM_GROUPS; i++) {
      const Walk &walk = walks[i];
      Bounds bounds = {walk.origin,   -walk.origin, walk.inverse,
                       -walk.inverse, starts[i],    -walk.max_distance};
#pragma unroll
      for (i32 at = 0; at < COUNT; at++) {
        Float value = open[i] ? ((const Float *)&bounds)[at] : (Float)FAR;
        least[at] = i ? min(least[at], value) : value;
      }
    }
    spread_least(least);
    const Bounds &all = *(const Bounds *)least;
    slack = PLACE_ERROR * (max(largest(abs(all.origin)), largest(abs(all.negated_origin))) + 8);
    first_origin = all.origin - 2 * slack;
    last_origin = -all.negated_origin + 2 * slack;
    start = all.start * (1 - DISTANCE_ERROR);
    reach = -all.negated_reach * (1 + DISTANCE_ERROR);
    least_inverse = all.inverse * (1 - DISTANCE_ERROR);
    most_inverse = -all.negated_inverse * (1 + DISTANCE_ERROR);
    Vector fastest = all_three(1) / least_inverse, slowest = all_three(1) / most_inverse;
    return any((largest(fastest - slowest) < WIDEST_ANGLE * largest(fastest)) &
               (largest(last_origin - first_origin) < WIDEST_START));
  }

  // A mask that includes every child in which a walk could find a voxel.
  DEVICE u64 children_met(Triple<i32> corner, i32 shift) const {
    Vector low = to_vector({corner.x, corner.y, corner.z});
    Float size = to_float((Int)(1 << shift));
    u64 met = 0;
#pragma unroll
    for (i32 first = 0; first < 64; first += LANES) {
      Vector steps = to_vector(child_position(lane_index() + first));
      // Whole numbers, so fusing changes nothing.
      Vector near = {multiply_add(steps.x, size, low.x), multiply_add(steps.y, size, low.y),
                     multiply_add(steps.z, size, low.z)};
      Vector entries = (near - last_origin) * least_inverse;
      Vector exits = (near + size - first_origin) * most_inverse;
      entries.x = max(entries.x, start);
      exits.x = min(exits.x, reach);
      met |= (u64)mask_bits(largest(entries) <= smallest(exits)) << first;
    }
    return met;
  }

  DEVICE void meet_leaf(i32 group, i32 leaf, Triple<i32> corner, u64 voxels) {
    const Walk &walk = walks[group];
    Vector low = to_vector({corner.x, corner.y, corner.z}) - walk.origin;
    Vector early = walk.inverse * (1 - DISTANCE_ERROR), entries[4], exits[4];
    entries[0] = (low - slack) * early;
    exits[3] = (low + (4 + slack)) * walk.inverse;
    if (!any(open[group] & (largest(entries[0]) <= smallest(exits[3])))) return;
#pragma unroll
    for (i32 i = 1; i < 4; i++) {
      entries[i] = scale_and_add(early, i, entries[0]);
      exits[3 - i] = scale_and_add(walk.inverse, -i, exits[3]);
    }

    Int first = 64;
    FOR_EACH_BIT (bit, voxels) {
      i32 x = bit_coordinate(bit, 0), y = bit_coordinate(bit, 1), z = bit_coordinate(bit, 2);
      Float entry = largest(Vector{entries[x].x, entries[y].y, entries[z].z});
      Float exit = smallest(Vector{exits[x].x, exits[y].y, exits[z].z});
      first = min(first, max(entry, 0) <= exit ? (Int)bit : (Int)64);
    }
    Mask hits = open[group] & (first < 64);
    open[group] &= !hits;
    found_cells[group] = choose(hits, Cell{corner.x, corner.y, corner.z} + child_position(first),
                                found_cells[group]);
    found_leaves[group] = hits ? (Int)leaf : found_leaves[group];
  }

  DEVICE bool is_done() const {
    Mask left = open[0];
    for (i32 i = 1; i < BEAM_GROUPS; i++) left |= open[i];
    return !any(left);
  }

  // Traverses the tree. Returns false if the beam gave up, and the open rays then have to walk.
  DEVICE bool cross(const AccelBuffers &accel) {
    struct Visit {
      u64 mask, left;  // Its children, and, mirrored, those that are still to be entered.
      Triple<i32> corner;
      i32 node, shift;
    };
    Visit stack[DEEPEST_TREE], at;
    bool is_dag = accel.structure == DAG;
    for (i32 group = 0; group < BEAM_GROUPS; group++) {
      found_cells[group] = {0, 0, 0};
      found_leaves[group] = NO_NODE;
    }
    at.node = first_lane(walks[0].root);
    at.shift = first_lane(walks[0].root_shift);
    at.corner = child_position(mirror & 7) * -(4 << at.shift);
    for (i32 depth = 0, visits = 0; visits < MOST_NODES; visits++) {
      at.mask = is_dag ? dag_mask(accel.dag, at.node) : node_mask(accel.nodes + 2 * (i64)at.node);
      at.left = mirrored_mask(at.mask, mirror) & children_met(at.corner, at.shift);
      if (!at.shift && at.left) {
        for (i32 group = 0; group < BEAM_GROUPS; group++)
          meet_leaf(group, at.node, at.corner, at.left);
        if (is_done()) return true;
        at.left = 0;
      }
      if (!at.left && !depth) return true;
      if (!at.left) at = stack[--depth];
      i32 child = lowest_bit(at.left);
      at.left &= at.left - 1;
      stack[depth] = at;
      depth += at.left != 0;
      at.corner = at.corner + child_position(child) * (1 << at.shift);
      child ^= mirror;
      at.shift -= 2;
      at.node = is_dag ? dag_child(accel.dag, at.node, child, !at.shift)
                       : node_first_child(accel.nodes + 2 * (i64)at.node) + rank_of(at.mask, child);
    }
    return false;
  }

  // Gives a group's hits, or else what is `known`, and leaves open the rays that have to walk.
  DEVICE Hit settle(const AccelBuffers &accel, i32 group, bool is_finished, const Hit &known) {
    Walk walk = walks[group];
    walk.cell = found_cells[group];
    walk.node = found_leaves[group];
    walk.shift = FOUND;
    Vector low = to_vector(walk.cell) - walk.origin, entries = low * walk.inverse;
    Float entry = largest(entries);
    walk.axis = entry == entries.z ? (Int)2 : entry == entries.y ? (Int)1 : (Int)0;
    Vector from_middle = abs(walk.direction * entry - low - 0.5f) - along_axis(walk.axis, 1);
    Vector margins = walk.direction * (2 * DISTANCE_ERROR * entry) + 2 * slack;
    Mask is_met = walk.node != NO_NODE;
    Mask is_sure =
        (largest(from_middle + margins) < 0.5f) & (component(low, walk.axis) > 2 * slack);
    open[group] = (is_met & !is_sure) | (is_finished ? no_lanes() : open[group]);
    Mask is_hit = is_met & is_sure & (entry < walk.max_distance);
    Arrival arrival = arrival_of(walk);
    if (accel.structure == OCTREE) {
      Int position = morton_position(arrival.cell, 0);
      Uint half, first;
      gather_pair(accel.nodes, 2 * walk.node + (position >> 5), is_hit, half, first);
      arrival.voxel = (Int)first + count_lane_bits(half << (Uint)(~position & 31)) - 1;
    }
    if (accel.has_sparse_voxels && any(is_hit)) {  // Only a walk can go on past a core.
      Mask passes = passes_core(accel, walk, arrival.voxel, is_hit);
      open[group] |= passes;
      is_hit &= !passes;
    }
    return choose_item(is_hit,
                       {HIT_VOXEL, arrival.distance, arrival.voxel, arrival.face,
                        instance_of(walk.ticket), arrival.cell},
                       known);
  }
};

// Finds hits in the lead instance for the rays that form beams, and queues walks for the others.
template <class Item>
SUBROUTINE void enter_lead(const AccelBuffers &accel, i32 lead, const SkipBoxes &skip_boxes,
                           const Queue<Item> &items, Queue<Hit> &hits, Queue<Walk> &walks) {
  Beam beam;
  i32 pause = 0;
  for (i32 first = 0; first < items.count; first += BEAM_RAYS) {
    for (i32 i = 0; i < BEAM_GROUPS; i++) {
      Int slot = lane_index() + (first + i * LANES);
      Ray ray = items.load(first + i * LANES).ray;
      beam.open[i] = (slot < items.count) & (ray.medium != lead) &
                     begin_lead_walk(beam.walks[i], accel, lead, skip_boxes, ray, beam.starts[i]);
      beam.walks[i].ticket = lead * BATCH + slot;
    }
    if (beam.is_done()) continue;
    if (--pause < 0 && beam.form()) {
      bool is_finished = beam.cross(accel);
      for (i32 i = 0; i < BEAM_GROUPS; i++)
        hits.store(first + i * LANES,
                   beam.settle(accel, i, is_finished, hits.load(first + i * LANES)));
      if (beam.is_done()) continue;
      pause = is_finished ? 0 : BEAMS_TO_SKIP;
    }
    for (i32 i = 0; i < BEAM_GROUPS; i++) {
      if (!any(beam.open[i])) continue;
      Walk walk = beam.walks[i];
      sink(accel, walk, beam.open[i]);
      walks.push(walk, beam.open[i]);
    }
  }
}

// Forms beams of the walks that have begun in other instances. Unfinished walks stay in the queue.
SUBROUTINE void cross_as_beams(const AccelBuffers &accel, Queue<Walk> &walks, Queue<Hit> &hits) {
  Beam beam;
  i32 count = walks.count, pause = 0;
  walks.count = 0;
  for (i32 first = 0; first < count; first += BEAM_RAYS) {
    bool is_one_instance = true;
    for (i32 i = 0; i < BEAM_GROUPS; i++) {
      const Walk &walk = beam.walks[i] = walks.load(first + i * LANES);
      beam.open[i] = lane_index() + (first + i * LANES) < count;
      beam.starts[i] = arrival_of(walk).distance;
      i32 instance = first_lane(instance_of(beam.walks[0].ticket));
      is_one_instance &= !any(beam.open[i] & (instance_of(walk.ticket) != instance));
    }
    if (--pause < 0 && is_one_instance && beam.form()) {
      bool is_finished = beam.cross(accel);
      for (i32 i = 0; i < BEAM_GROUPS; i++) {
        Mask valid = lane_index() + (first + i * LANES) < count;
        Int slot = beam.walks[i].ticket & (BATCH - 1);
        Hit hit = beam.settle(accel, i, is_finished, {HIT_NOTHING, FAR});
        if (any(valid &= !is_miss(hit)))
          hits.put(slot, hit, valid & (hit.distance < hits.fetch(slot, valid).distance));
      }
      pause = is_finished ? 0 : BEAMS_TO_SKIP;
    }
    for (i32 i = 0; i < BEAM_GROUPS; i++) walks.push(beam.walks[i], beam.open[i]);
  }
}
