// Low-discrepancy pairs: the first two Sobol dimensions, shuffled and Owen-scrambled by hashing
// anew for each use (Burley 2020). A value depends on nothing but seed, pixel and sample.
#pragma once
#include "lanes/math.h"

// Flips each bit by a hash of the bits below it.
DEVICE Uint scramble(Uint x, Uint seed) {
  x ^= x * 0x3d20adeau;
  x = (x + seed) * (seed >> 16 | 1);
  x ^= x * 0x05526c56u;
  return x ^ x * 0x53a22864u;
}

struct Pair {
  Float u, v;
};

enum Use {
  PIXEL,
  LENS,
  DIRECTION,
  LOBE,
  DISTANT_POINT,
  LOCAL_POINT,
  EMITTER_POINT,
  SKY_CELL,
  USES
};
// Uses that are numbered apart from `Use`, so that a new one changes no image that lacks it.
enum ExtraUse {
  OCCLUSION_DIRECTION = 1 << 24,
  OCCLUSION_REACH = 2 << 24,
  FREE_PATH = 3 << 24,
  FOG_PATH = 4 << 24,
  SUBSURFACE_POINT = 5 << 24,
  SUBSURFACE_CHOICE = 6 << 24,
  NODE_OCCLUSION = 7 << 24,
  BSDF_CHOICE = 8 << 24,
  SHUTTER = 9 << 24
};

constexpr i32 TILE_LEVELS = 4, PLACE_BITS = 2 * TILE_LEVELS;

// A tile's hash, and above it the way down the quadtree to the pixel.
DEVICE Uint seed_of_pixel(Int column, Int row, u32 seed) {
  Uint bits =
      hash((Uint)(row >> TILE_LEVELS << 16 ^ column >> TILE_LEVELS) ^ hash(seed)) >> PLACE_BITS;
#pragma unroll
  for (i32 level = 0; level < TILE_LEVELS; level++)
    bits |= (Uint)((column >> level & 1) << 1 | (row >> level & 1)) << (30 - 2 * level);
  return bits;
}

// The polynomial of the place in a word's top bits, modulo z^16 (z + 1)^16.
DEVICE Uint index_of_place(Uint place) {
  constexpr u32 TERMS[PLACE_BITS] = {0x6db6b6db, 0xdb6d6db6, 0x14515145, 0x28a2a28a,
                                     0x07707077, 0x0ee0e0ee, 0x01101011, 0x02202022};
  Uint index = 0;
#pragma unroll
  for (i32 bit = 0; bit < PLACE_BITS; bit++)
    index ^= (Uint)((Int)(place << bit) >> 31) & TERMS[bit];
  return index;
}

struct Sampler {
  Uint pixel_seed;
  u32 sample;
  u32 vertex;
  Uint skipped = 0;  // Samples that each lane has had before.

  // A pair that is independent of other pixels'.
  DEVICE Pair pair(u32 use) const { return sobol_pair(hash(pixel_seed + hash_of(use)), 0); }

  // A pair that fills the gaps of its neighbours', so that the light on a face is cleaner than that
  // of its pixels. It is not for what the denoiser's guides see, where patterns pass for detail.
  //
  // Read an index as a polynomial over GF(2). Sobol's pair is then its expansion at 0 and at 1, and
  // level k of a tile's quadtree adds (a + bz) / (z^2 + z + 1)^k. For every n, the first 2^n
  // samples of any square of that tree thus make a (0, m, 2)-net, as adaptive sampling needs.
  DEVICE Pair shared_pair(u32 use) const {
    Uint seed = hash((pixel_seed << PLACE_BITS) + hash_of(use));
    return sobol_pair(seed, index_of_place(scramble(pixel_seed, seed * 0xc2b2ae35u)));
  }

  DEVICE u32 hash_of(u32 use) const { return hash(vertex * USES + use + 1); }

  DEVICE Pair sobol_pair(Uint seed, Uint offset) const {
    Uint first = reverse_bits(scramble(reverse_bits(skipped + sample), seed)) ^ offset;
    Uint second = first;
    // The second dimension's matrix is Pascal's triangle mod 2, which factors into five steps.
    second ^= second >> 1 & 0x55555555;
    second ^= second >> 2 & 0x33333333;
    second ^= second >> 4 & 0x0f0f0f0f;
    second ^= second >> 8 & 0x00ff00ff;
    second ^= second >> 16;
    auto scrambled_float = [](Uint bits, Uint key) {
      return to_float((Int)(reverse_bits(scramble(bits, key)) >> 8)) * 0x1p-24f;
    };
    return {scrambled_float(first, seed * 0x9e3779b9u + 1),
            scrambled_float(second, (seed ^ seed >> 13) * 0x85ebca6bu)};
  }
};

// Takes a branch with probability `chance`, and stretches `u` so that it can be used again.
DEVICE Mask decide(Float &u, Float chance) {
  Mask taken = u < chance;
  u = min((taken ? u : u - chance) / (taken ? chance : 1 - chance), 0.99999994f);
  return taken;
}

DEVICE Pair point_in_disk(Pair random) {
  Float x, y, radius = square_root(random.u);
  circle_point(random.v, x, y);
  return {x * radius, y * radius};
}

// The first of `count` rising entries, `stride` words apart from `first` on, that is above `limit`;
// or the last.
template <class Word, class Lanes>
DEVICE Int first_above(const Word *entries, i32 stride, Int first, Int count, Lanes limit,
                       Mask mask) {
  for (Mask open; any(open = mask & (count > 1));) {
    Int half = count >> 1;
    Mask after = open & (gather(entries, (first + half - 1) * stride, open) <= limit);
    first = after ? first + half : first;
    count = after ? count - half : open ? half : count;
  }
  return first;
}

// `first_above` for a distribution, in about one step. Guide i is the first entry above i / count.
DEVICE Int sample_cdf(const float *cdf, const i32 *guides, i32 stride, Int first, Int count,
                      Float u, Mask mask) {
  Int slot = min(floor_to_int(u * to_float(count)), count - 1);
  Mask has_next = mask & (slot + 1 < count);
  Int from = gather(guides, (first + slot) * stride, mask);
  Int to = has_next ? gather(guides, (first + slot + 1) * stride, has_next) : count - 1;
  return first_above(cdf, stride, first + from, to - from + 1, u, mask);
}

// The power heuristic. A pdf of FAR or more stands for a direction that only one side can find.
DEVICE Float mis_weight(Float pdf, Float other) {
  return 1 / (1 + squared(min(other / pdf, 1e15f)));
}
