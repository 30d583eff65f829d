// Chooses a light from a tree, by its power over its squared distance, and by how far it rises over
// the surface that it would light (after Conty Estevez and Kulla 2018).
//
// Multiple importance sampling weighs by a chance that ignores that surface. Any weights that sum
// to one are unbiased, and so a path need not remember the normal that it has left.
#pragma once
#include "render/sampler.h"
#include "structures/bvh.h"

struct Importance {
  Float all_round, over_surface;
};

// `normal` is zero where light from all sides counts.
DEVICE Importance light_importance(Vector low, Vector high, Float power, Vector point,
                                   Vector normal) {
  Vector half = (high - low) * 0.5f, away = low + half - point;
  Float nearness = 1 / max(max(dot(away, away), dot(half, half)), 1e-12f);
  Float rise = (dot(normal, away) + dot(abs(normal), half)) * square_root(nearness);
  // A box's children may all lie lower than it does, and one of them must still be chosen.
  Float cosine = dot(normal, normal) > 0 ? clamp(rise, 1e-3f, 1) : (Float)1;
  return choose_item(power > 0, Importance{power * nearness, power * nearness * cosine}, {});
}

DEVICE Importance light_importance(const Bvh &tree, Int node, Vector point, Vector normal,
                                   Mask mask) {
  Int words[8], offset = node * (i32)(sizeof(BvhNode) / 4);
  gather_quad((const i32 *)tree.nodes, offset, mask, words);
  gather_quad((const i32 *)tree.nodes + 4, offset, mask, words + 4);
  auto at = [&](i32 i) { return bits_float((Uint)words[i]); };
  return light_importance({at(0), at(1), at(2)}, {at(3), at(4), at(5)}, at(7), point, normal);
}

// The first choice is among all nodes of one level, as the boxes above those overlap too much to
// tell them apart. It also needs no gathers.
constexpr i32 TOP_LIGHT_NODES = 8;

struct TopNodes {
  Importance each[TOP_LIGHT_NODES] = {}, total = {};
  i32 first;

  DEVICE TopNodes(const Bvh &tree, Vector point, Vector normal)
      : first(min(tree.first_leaf, TOP_LIGHT_NODES)) {
#pragma unroll
    for (i32 i = 0; i < TOP_LIGHT_NODES; i++) {
      if (i >= first || !(tree.nodes[first + i].power > 0)) continue;
      const BvhNode &box = tree.nodes[first + i];
      each[i] = light_importance(broadcast(box.low), broadcast(box.high), box.power, point, normal);
      total = {total.all_round + each[i].all_round, total.over_surface + each[i].over_surface};
    }
  }

  DEVICE Importance chances_of(Int node) const {
    Importance own = {};
#pragma unroll
    for (i32 i = 0; i < TOP_LIGHT_NODES; i++) own = choose_item(node == first + i, each[i], own);
    return {safe_divide(own.all_round, total.all_round),
            safe_divide(own.over_surface, total.over_surface)};
  }

  // Returns a node, and stretches `u` so that it can be used again.
  DEVICE Int pick(Float &u) const {
    Int node = first;
    Float left = u * total.over_surface, within = 0, width = 1;
#pragma unroll
    for (i32 i = 0; i < TOP_LIGHT_NODES; i++) {
      Mask is_reached = (left >= 0) & (each[i].over_surface > 0);
      node = is_reached ? (Int)(first + i) : node;
      within = is_reached ? left : within;
      width = is_reached ? each[i].over_surface : width;
      left -= each[i].over_surface;
    }
    u = min(within / width, 0.99999994f);
    return node;
  }
};

DEVICE Importance chances_of_left(const Bvh &tree, Int parent, Vector point, Vector normal,
                                  Mask mask) {
  Importance left = light_importance(tree, 2 * parent, point, normal, mask),
             right = light_importance(tree, 2 * parent + 1, point, normal, mask);
  return {safe_divide(left.all_round, left.all_round + right.all_round),
          safe_divide(left.over_surface, left.over_surface + right.over_surface)};
}

struct LightChoice {
  Int index;
  Float chance, weighing_chance;
};

DEVICE LightChoice choose_light(const Bvh &tree, Vector point, Vector normal, Float &u, Mask mask) {
  if (tree.first_leaf == 1) return {tree.nodes[1].item, 1, 1};
  TopNodes top(tree, point, normal);
  Int node = top.pick(u);
  auto [weighing_chance, chance] = top.chances_of(node);
  for (i32 width = top.first; width < tree.first_leaf; width *= 2) {
    Importance left = chances_of_left(tree, node, point, normal, mask);
    Mask goes_left = decide(u, left.over_surface);
    chance *= goes_left ? left.over_surface : 1 - left.over_surface;
    weighing_chance *= goes_left ? left.all_round : 1 - left.all_round;
    node = goes_left ? 2 * node : 2 * node + 1;
  }
  return {Rows<BvhNode>(tree.nodes, node, mask)[&BvhNode::item], chance, weighing_chance};
}

// The `weighing_chance` of the light in a leaf.
SUBROUTINE Float chance_of_light(const Bvh &tree, Int node, Vector point, Mask mask) {
  Float chance = 1;
  if (tree.first_leaf == 1) return chance;
  TopNodes top(tree, point, {});
  for (i32 width = top.first; width < tree.first_leaf; width *= 2, node >>= 1) {
    Float left = chances_of_left(tree, node >> 1, point, {}, mask).all_round;
    chance *= (node & 1) == 0 ? left : 1 - left;
  }
  return chance * top.chances_of(node).all_round;
}
