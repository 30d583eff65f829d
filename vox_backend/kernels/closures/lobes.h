// The closures that only hit programs give. A material has at most one of each.
#pragma once
#include "closures/sheen.h"
#include "closures/toon.h"
#include "trace/ray.h"

struct Lobe {
  Vector color;
  Float shape[2];
};

enum LobeKind { TRANSLUCENT, SHEEN, VELVET, DIFFUSE_TOON, GLOSSY_TOON, LOBE_KINDS };

struct Lobes {
  Lobe lobes[LOBE_KINDS];

  // Calls visit(closure, type of ray) for the lobes that some lane has. Each has a `color`.
  template <class Visit>
  DEVICE void for_each(Vector view, Visit visit) const {
    auto has = [&](i32 kind) { return any(sum(lobes[kind].color) > 0); };
    if (has(TRANSLUCENT)) visit(Translucent{lobes[TRANSLUCENT].color}, RAY_DIFFUSE);
    if (const Lobe &lobe = lobes[SHEEN]; has(SHEEN))
      visit(Sheen{view, lobe.color, lobe.shape[0], lobe.shape[1]}, RAY_DIFFUSE);
    if (const Lobe &lobe = lobes[VELVET]; has(VELVET))
      visit(Velvet{view, lobe.color, lobe.shape[0]}, RAY_DIFFUSE);
#pragma unroll 1
    for (i32 kind = DIFFUSE_TOON; kind <= GLOSSY_TOON; kind++) {
      const Lobe &lobe = lobes[kind];
      Vector axis = kind == GLOSSY_TOON ? Vector{-view.x, -view.y, view.z} : Vector{0, 0, 1};
      if (has(kind))
        visit(Toon{axis, lobe.color, lobe.shape[0], lobe.shape[1]},
              kind == GLOSSY_TOON ? RAY_GLOSSY : RAY_DIFFUSE);
    }
  }

  DEVICE Vector color() const {
    Vector total = {};
    for (const Lobe &lobe : lobes) total = total + lobe.color;
    return total;
  }
};

// The visitors for `for_each`. They are structs, as NVRTC takes generic lambdas for host code.
struct LobeEvaluation {
  Vector light, &value;
  Int visibility;
  Float &pdf;

  template <class Closure>
  DEVICE void operator()(const Closure &closure, i32 ray_type) const {
    value = value + closure.evaluate(light) * one_if((visibility & ray_type) != 0);
    pdf += closure.pdf(light) * sum(closure.color);
  }
};

struct LobeSampling {
  Pair random;
  Float &choice;
  Vector &light;
  Int &type;

  template <class Closure>
  DEVICE void operator()(const Closure &closure, i32 ray_type) const {
    Mask is_chosen = (choice >= 0) & (choice < sum(closure.color));
    choice -= sum(closure.color);
    light = choose(is_chosen, closure.sample(random), light);
    type = is_chosen ? (Int)ray_type : type;
  }
};

// Adds the lobes to `value` and `pdf`. Each lobe's pdf is weighted by the sum of its colour.
OUT_OF_LINE void evaluate_lobes(const Lobes &lobes, Vector view, Vector light, Int visibility,
                                Vector &value, Float &pdf) {
  lobes.for_each(view, LobeEvaluation{light, value, visibility, pdf});
}

// Samples a lobe in the lanes whose `choice` is from zero to the sum of all colours.
OUT_OF_LINE void sample_lobes(const Lobes &lobes, Vector view, Pair random, Float choice,
                              Vector &light, Int &type) {
  lobes.for_each(view, LobeSampling{random, choice, light, type});
}
