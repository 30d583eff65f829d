// Closest hits in a scene of instances, for a whole queue of rays.
#pragma once
#include "integrator/features.h"
#include "structures/wide_bvh.h"
#include "trace/beam.h"
#include "trace/brick_walk.h"
#include "trace/cone_walk.h"
#include "trace/inner_walk.h"
#include "trace/outer_grids.h"
#include "trace/run_walks.h"

// Rays enter the lead instance without a search. That is instance 0, the world grid that most rays
// see, if there is one. The outer grids follow, and the rest are found through a BVH for each kind.
SHARED struct Geometry {
  AccelBuffers accel;
  WideBvh tree;
  WideBvh brickmap_tree;
  Bvh mesh_tree;
  i32 mesh_visibility;  // The types of ray that meet any mesh.
  SkipBoxes skip_boxes;
  OuterGrids outer;
  i32 lead;  // -1 for none.
};

// The motion that a kernel with these features follows.
template <i32 F>
DEVICE Motion followed(const Motion &motion) {
  return F & WITH_MOTION ? motion : Motion{};
}

struct Search {
  BvhSearch boxes;
  Int slot;
  Int grids;  // The outer ones that are left to try.
};

template <bool IN_BRICKS, class Item>
SUBROUTINE void leave_media(const AccelBuffers &accel, const Motion &motion,
                            const Queue<Item> &items, Queue<Hit> &hits) {
  Queue<InnerWalk> walks;
  FOR_GROUPS (at, valid, items.count) {
    Ray ray = items.load(at).ray;
    Mask inside = valid & (ray.medium >= 0);
    if (!any(inside)) continue;
    Mask in_bricks = is_brickmap(accel, ray.medium, inside);
    if (!any(inside &= IN_BRICKS ? in_bricks : (Mask)!in_bricks)) continue;
    InnerWalk walk;
    inside &= begin_walk(walk, InstanceRows(accel.instances, ray.medium, inside), ray,
                         ray.max_distance, motion);
    walk.ticket = ray.medium * BATCH + lane_index() + at;
    walk.last_voxel = NO_NODE;
    walk.last_glass = -1;
    walks.push(walk, inside);
  }
  Lines lines;
  finish_walks<IN_BRICKS, false>(accel, walks, hits, lines);
}

// Queues searches for the rays near an instance. Most rays pass by, and then need no gathers.
template <class Item>
DEVICE void begin_searches(const WideBvh &tree, const OuterGrids &outer, bool has_grids,
                           const Queue<Item> &items, const Queue<Hit> &hits, bool any_hit,
                           Queue<Search> &searches) {
  FOR_GROUPS (at, valid, items.count) {
    Ray ray = items.load(at).ray;
    Hit known = hits.load(at);
    Mask open = any_hit ? (Mask)(valid & is_miss(known)) : valid, is_near = no_lanes();
    if (tree.count)
      is_near = open & (box_entry(broadcast(tree.low), broadcast(tree.high), ray.origin,
                                  all_three(1) / ray.direction, known.distance) < FAR);
    Int grids = has_grids ? grids_along(outer, ray, known.distance, open) : (Int)0;
    if (any(is_near | (grids != 0)))
      searches.push({{is_near ? (Int)1 : (Int)0}, lane_index() + at, grids},
                    is_near | (grids != 0));
  }
}

// The end of a `Descent`.
struct Candidate {
  BvhSearch boxes;
  Int instance;
};

// Finds the next instance for each search that has no outer grid left, in the order of the queue.
template <class Item>
SUBROUTINE void find_candidates(const WideBvh &tree, const Queue<Item> &items,
                                const Queue<Hit> &hits, bool any_hit, const Queue<Search> &searches,
                                Queue<Candidate> &candidates) {
  Queue<Descent> descents, arrived;
  FOR_GROUPS (at, valid, searches.count) {
    Search search = searches.load(at);
    Ray ray = items.fetch(search.slot, valid).ray;
    Hit known = hits.fetch(search.slot, valid);
    candidates.store(at, {search.boxes, -1});
    Descent descent =
        descent_of(search.boxes, ray.origin, ray.direction, known.distance, lane_index() + at);
    Mask open = (any_hit ? (Mask)(valid & is_miss(known)) : valid) & (search.grids == 0);
    descents.push(descent, open & descent.is_inside(tree));
    arrived.push(descent, open & !descent.is_inside(tree));
  }
  run_descents(tree, descents, arrived);
  FOR_GROUPS (at, valid, arrived.count) {
    Descent descent = arrived.load(at);
    Int instance = descent.take_item(tree, valid);
    candidates.put(descent.place, {descent.search, instance}, valid);
  }
}

// Improves `hits` with either all brickmaps or all trees.
template <bool IN_BRICKS, bool HAS_SHAPES, class Item, class WalkPolicy>
SUBROUTINE void search_instances(const Geometry &geometry, const Motion &motion,
                                 const Queue<Item> &items, Queue<Hit> &hits, bool any_hit,
                                 WalkPolicy &policy) {
  const AccelBuffers &accel = geometry.accel;
  const WideBvh &tree = IN_BRICKS ? geometry.brickmap_tree : geometry.tree;
  bool has_lead = geometry.lead >= 0 && IN_BRICKS == (accel.structure == BRICKMAP);
  bool has_grids = geometry.outer.count && IN_BRICKS == (accel.structure == BRICKMAP);
  if (!has_lead && !has_grids && !tree.count) return;
  Queue<typename WalkPolicy::Kind> walks;
  Queue<Search> searches;
  auto queue_walks = [&](const Ray &ray, Int instance, Int slot, Float max_distance, Mask mask) {
    typename WalkPolicy::Kind walk;
    mask &= instance != ray.medium;
    InstanceRows model(accel.instances, instance, mask);
    mask &= aim_walk(walk, model, ray, motion);
    Chord chord = chord_through(walk, model[&Prototype::low], model[&Prototype::high]);
    Mask is_outer = mask & (instance > 0) & (instance <= geometry.outer.count);
    if (any(is_outer))
      chord = past_hole(walk, chord, {geometry.outer.grids, instance - 1, is_outer}, is_outer);
    mask &= enter_box(walk, chord, max_distance);
    walk.ticket = instance * BATCH + slot;
    policy.shape(accel, walk, model, slot, mask);
    if (!IN_BRICKS) sink(accel, walk, mask);
    walks.push(walk, mask);
  };

  if constexpr (WalkPolicy::FORMS_BEAMS) {
    if (has_lead && !prototype_of(accel.instances, geometry.lead).shape) {
      enter_lead(accel, geometry.lead, geometry.skip_boxes, items, hits, walks);
      has_lead = false;
    }
  }
  if (has_lead) {
    FOR_GROUPS (at, valid, items.count) {
      Ray ray = items.load(at).ray;
      queue_walks(ray, geometry.lead, lane_index() + at, ray.max_distance, valid);
    }
  }
  if (accel.has_clear_voxels) leave_media<IN_BRICKS>(accel, motion, items, hits);

  for (bool is_first = true; is_first || walks.count || searches.count; is_first = false) {
    finish_walks<IN_BRICKS, HAS_SHAPES>(accel, walks, hits, policy);
    if (is_first && (has_grids || tree.count))
      begin_searches(tree, geometry.outer, has_grids, items, hits, any_hit, searches);
    Queue<Candidate> candidates;
    bool is_packed = LANES > 1 && tree.count > FEW_ITEMS;
    if (is_packed) find_candidates(tree, items, hits, any_hit, searches, candidates);
    i32 count = searches.count;
    searches.count = 0;
    FOR_GROUPS (at, valid, count) {
      Search search = searches.load(at);
      Ray ray = items.fetch(search.slot, valid).ray;
      Hit known = hits.fetch(search.slot, valid);
      Mask open = any_hit ? (Mask)(valid & is_miss(known)) : valid;
      Mask is_found = is_packed ? (Mask)(search.grids == 0) : no_lanes();
      if (Mask is_cut = open & (search.grids != 0) & !is_miss(known); !is_first && any(is_cut))
        search.grids &= is_cut ? grids_along(geometry.outer, ray, known.distance, is_cut) : (Int)~0;
      Mask in_grid = open & (search.grids != 0);
      Int instance = next_item(tree, search.boxes, ray.origin, ray.direction, known.distance,
                               open & !in_grid & !is_found);
      if (is_packed) {
        Candidate found = candidates.load(at);
        search.boxes = choose_item(is_found, found.boxes, search.boxes);
        instance = open & is_found ? found.instance : instance;
      }
      instance = in_grid ? highest_bit(search.grids & -search.grids) + 1 : instance;
      search.grids &= search.grids - 1;
      if (!any(open = instance >= 0)) continue;
      queue_walks(ray, instance, search.slot, known.distance, open);
      searches.push(search, open & ((search.boxes.node > 0) | (search.grids != 0)));
    }
    if constexpr (WalkPolicy::FORMS_BEAMS)
      if (!accel.has_shapes) cross_as_beams(accel, walks, hits);
  }
}

// Finds the closest hits of `items`, which hold a `ray` each. With `any_hit`, the search stops at
// the first instance that a ray hits. CUDA has the code for shapes only where it is asked for.
template <i32 F = 0, class Item, class WalkPolicy = Lines, class BrickPolicy = BrickRays>
DEVICE void trace(const Geometry &geometry, const Queue<Item> &items, Queue<Hit> &hits,
                  bool any_hit, WalkPolicy &&policy = {}, BrickPolicy &&brick_policy = {}) {
  FOR_GROUPS (at, valid, items.count)
    hits.store(at, {HIT_NOTHING, items.load(at).ray.max_distance, 0, NO_FACE, 0, {0, 0, 0}});
  constexpr bool HAS_SHAPES = (F & WITH_SHAPES) != 0 || LANES > 1;
  Motion motion = followed<F>(geometry.accel.motion);
  search_instances<false, HAS_SHAPES>(geometry, motion, items, hits, any_hit, policy);
  search_instances<true, HAS_SHAPES>(geometry, motion, items, hits, any_hit, brick_policy);
}

struct Query {
  Ray ray;
};

SHARED struct TraceRays {
  Geometry geometry;
  const float *origins;
  const float *directions;
  const float *max_distances;  // Null for no limit.
  i32 root_cell[3];
  float *distances;
  i32 *cells;  // Null if not wanted, as are the next two.
  u64 *attributes;
  u64 *requests;
};
BATCH_KERNEL(trace_rays, TraceRays) {
  Queue<Query> queries;
  Queue<Hit> hits;
  FOR_GROUPS (at, valid, count) {
    Int ray = lane_index() + at;
    auto read = [&](const float *table) {
      auto column = [&](i32 axis) {
        return bits_float(
            (Uint)load_column((const i32 *)table + 3 * (i64)(first + at) + axis, 3, count - at));
      };
      return Vector{column(0), column(1), column(2)};
    };
    Float limit = args.max_distances
                      ? min((Float)FAR, gather(args.max_distances + first, ray, valid))
                      : (Float)FAR;
    queries.store(at, {{read(args.origins), read(args.directions), limit, -1, RAY_ANY}});
  }
  queries.count = count;
  trace(args.geometry, queries, hits, false);
  FOR_GROUPS (at, valid, count) {
    Hit hit = hits.load(at);
    Int ray = lane_index() + at;
    scatter(args.distances + first, ray, is_miss(hit) ? bits_float(0x7f800000) : hit.distance,
            valid);
    if (args.requests) request_missing(args.requests + first, ray, hit, valid);
    Mask is_hit = valid & !is_miss(hit);
    if (args.attributes) {
      Attribute attribute =
          attribute_at(args.geometry.accel, 0, hit.primitive, hit.cell, size_shift_of(hit), is_hit);
      scatter((u32 *)(args.attributes + first), 2 * ray, attribute.low, is_hit);
      scatter((u32 *)(args.attributes + first), 2 * ray + 1, attribute.high, is_hit);
    }
    if (!args.cells) continue;
    // Writing the misses too keeps the loops over lanes predictable.
    Cell root = {args.root_cell[0], args.root_cell[1], args.root_cell[2]};
    Cell cell = choose(is_hit, hit.cell + root, {0, 0, 0});
    i32 *cells = args.cells + 3 * (i64)first;
    scatter(cells, 3 * ray, cell.x, valid);
    scatter(cells + 1, 3 * ray, cell.y, valid);
    scatter(cells + 2, 3 * ray, cell.z, valid);
  }
}

// Gives distance 0 to the rays that start in a voxel of some leaves, as a walk would.
SHARED struct StartInLeaves {
  const u64 *keys;
  const u64 *masks;
  i32 leaf_count;
  double cells_per_unit;
  const float *origins;
  const float *directions;
  float *distances;
  i32 *cells;  // Null if not wanted.
};
KERNEL(start_in_leaves, StartInLeaves) {
  i32 cell[3], leaf[3], bit = 0;
  float speed = 0;
  for (i32 axis = 0; axis < 3; axis++) {
    double at = args.origins[3 * (i64)index + axis] * args.cells_per_unit + GRID_BIAS;
    float direction = args.directions[3 * (i64)index + axis];
    if (!(at > 1 && at < 4e6)) return;
    cell[axis] = (i32)at - (direction < 0 && (i32)at == at);
    speed += abs(direction);
    leaf[axis] = cell[axis] >> 2;
    bit |= ((cell[axis] & 1) | (cell[axis] & 2) << 2) << axis;
  }
  i32 leaf_index = run_containing(args.keys, args.leaf_count, leaf_key(leaf));
  if (!(speed > 0 && speed < FAR) || args.keys[leaf_index] != leaf_key(leaf) ||
      !(args.masks[leaf_index] >> bit & 1))
    return;
  args.distances[index] = 0;
  for (i32 axis = 0; axis < 3 && args.cells; axis++)
    args.cells[3 * (i64)index + axis] = cell[axis] - GRID_BIAS;
}
