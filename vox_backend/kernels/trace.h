// Closest hits in a scene of placed models, for a whole queue of rays.
#pragma once
#include "box_tree.h"
#include "cone_walk.h"
#include "inner_walk.h"

// Placement 0, the world grid, is crossed by every ray. The others are found through `tree`.
SHARED struct Geometry {
  Models models;
  BoxTree tree;
};

struct Search {
  BoxSearch boxes;
  Int slot;
};

template <class Item>
SUBROUTINE void leave_media(const Geometry &geometry, const Queue<Item> &items, Queue<Hit> &hits) {
  Queue<InnerWalk> walks;
  FOR_GROUPS (at, valid, items.count) {
    Ray ray = items.load(at).ray;
    Mask inside = valid & (ray.medium >= 0);
    if (!any(inside)) continue;
    InnerWalk walk;
    inside &= begin_walk(walk, Rows<Placement>(geometry.models.placements, ray.medium, inside), ray,
                         ray.max_distance);
    walk.ticket = ray.medium * BATCH + lane_index() + at, walk.last_voxel = -1;
    walks.push(walk, inside);
  }
  Lines lines;
  finish_walks(geometry.models, walks, hits, lines);
}

// `items` hold a `ray` each. With `any_hit`, the search stops at the first model that a ray hits.
template <class Item, class Shapes>
SUBROUTINE void trace(const Geometry &geometry, const Queue<Item> &items, Queue<Hit> &hits,
                      bool any_hit, Shapes &shapes) {
  const Models &models = geometry.models;
  Queue<typename Shapes::Kind> walks;
  Queue<Search> searches;
  auto queue_walks = [&](const Ray &ray, Int placement, Int slot, Float max_distance, Mask mask) {
    typename Shapes::Kind walk;
    mask &= placement != ray.medium;
    Rows<Placement> model(models.placements, placement, mask);
    mask &= begin_walk(walk, model, ray, max_distance);
    walk.ticket = placement * BATCH + slot;
    shapes.shape(walk, model, slot, mask);
    sink(models.structure, models, walk, mask & (walk.axis == NO_FACE));
    walks.push(walk, mask);
  };

  FOR_GROUPS (at, valid, items.count) {
    Ray ray = items.load(at).ray;
    hits.store(at, {ray.max_distance, -1, NO_FACE, 0, {0, 0, 0}});
    queue_walks(ray, 0, lane_index() + at, ray.max_distance, valid);
    if (geometry.tree.first_leaf) searches.push({{1, 0}, lane_index() + at}, valid);
  }
  if (models.has_clear_voxels) leave_media(geometry, items, hits);

  while (walks.count || searches.count) {
    finish_walks(models, walks, hits, shapes);
    i32 count = searches.count;
    searches.count = 0;
    FOR_GROUPS (at, valid, count) {
      Search search = searches.load(at);
      Ray ray = items.fetch(search.slot, valid).ray;
      Hit known = hits.fetch(search.slot, valid);
      Mask open = any_hit ? (Mask)(valid & (known.voxel < 0)) : valid;
      Int placement =
          next_item(geometry.tree, search.boxes, ray.origin, ray.direction, known.distance, open);
      queue_walks(ray, placement, search.slot, known.distance, placement >= 0);
      searches.push(search, (placement >= 0) & (search.boxes.node > 0));
    }
  }
}

template <class Item>
DEVICE void trace(const Geometry &geometry, const Queue<Item> &items, Queue<Hit> &hits,
                  bool any_hit) {
  Lines lines;
  trace(geometry, items, hits, any_hit, lines);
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
  i32 *cells;  // Null if not wanted.
};
BATCH_KERNEL(trace_rays, TraceRays) {
  Queue<Query> queries;
  Queue<Hit> hits;
  FOR_GROUPS (at, valid, count) {
    Int ray = lane_index() + at;
    auto read = [&](const float *table) {
      const float *values = table + 3 * (i64)first;
      return Vector{gather(values, 3 * ray, valid), gather(values + 1, 3 * ray, valid),
                    gather(values + 2, 3 * ray, valid)};
    };
    Float limit = args.max_distances
                      ? lesser((Float)FAR, gather(args.max_distances + first, ray, valid))
                      : (Float)FAR;
    queries.store(at, {{read(args.origins), read(args.directions), limit, -1}});
  }
  queries.count = count;
  trace(args.geometry, queries, hits, false);
  FOR_GROUPS (at, valid, count) {
    Hit hit = hits.load(at);
    Int ray = lane_index() + at;
    scatter(args.distances + first, ray, hit.voxel < 0 ? bits_float(0x7f800000) : hit.distance,
            valid);
    if (!args.cells) continue;
    i32 *cells = args.cells + 3 * (i64)first;
    scatter(cells, 3 * ray, hit.cell.x + args.root_cell[0], valid & (hit.voxel >= 0));
    scatter(cells + 1, 3 * ray, hit.cell.y + args.root_cell[1], valid & (hit.voxel >= 0));
    scatter(cells + 2, 3 * ray, hit.cell.z + args.root_cell[2], valid & (hit.voxel >= 0));
  }
}
