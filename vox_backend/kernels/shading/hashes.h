// The random numbers behind Blender's procedural textures. Other hashes give other patterns.
#pragma once
#include "lanes/math.h"

DEVICE Uint rotated(Uint bits, u32 turn) { return bits << turn | bits >> (32 - turn); }

// Bob Jenkins' lookup3, over `count` of the words. The others must be zero.
DEVICE Uint lookup3(Uint x, Uint y, Uint z, u32 count, Uint w = 0) {
  u32 start = 0xdeadbeef + 4 * count + 13;
  Uint a = x + start, b = y + start, c = z + start;
  if (count > 3) {
    auto blend = [](Uint &target, Uint &source, Uint other, u32 turn) {
      target = (target - source) ^ rotated(source, turn);
      source += other;
    };
    blend(a, c, b, 4);
    blend(b, a, c, 6);
    blend(c, b, a, 8);
    blend(a, c, b, 16);
    blend(b, a, c, 19);
    blend(c, b, a, 4);
    a += w;
  }
  auto stir = [](Uint &target, Uint source, u32 turn) {
    target = (target ^ source) - rotated(source, turn);
  };
  stir(c, b, 14);
  stir(a, c, 11);
  stir(b, a, 25);
  stir(c, b, 16);
  stir(a, c, 4);
  stir(b, a, 14);
  stir(c, b, 24);
  return c;
}

// One word of the PCG hash of 2 to 4 (Jarzynski and Olano 2020), with Blender's signed shift.
DEVICE Uint pcg(Uint words[4], i32 count, i32 channel) {
  constexpr u32 FACTOR = 1664525;
  Uint &x = words[0], &y = words[1], &z = words[2], &w = words[3];
  for (i32 i = 0; i < 4; i++) words[i] = words[i] * FACTOR + 1013904223u;
  for (i32 round = 0; round < 2; round++) {
    for (i32 i = 0; i < 4 && round; i++) words[i] ^= (Uint)((Int)words[i] >> 16);
    x += y * (count == 2 ? (Uint)FACTOR : count == 3 ? z : w);
    y += x * (count == 2 ? (Uint)FACTOR : z);
    z += x * y;
    w += y * z;
  }
  return channel == 0 ? x : channel == 1 ? y : channel == 2 ? z : w;
}

enum HashKind { HASH_FLOATS, HASH_LATTICE, HASH_PCG, HASH_BRICK };

// Hashes `values` to a number from 0 to 1, or for a lattice to a whole number below 32.
DEVICE Float hash_of(i32 kind, i32 count, i32 channel, const Float values[4]) {
  Uint words[4];
  for (i32 i = 0; i < 4; i++)
    words[i] = kind == HASH_FLOATS ? float_bits(values[i]) : (Uint)floor_to_int(values[i]);
  auto share = [](Uint bits) { return to_float((Int)(bits & 0x7fffffff)) * 0x1p-31f; };
  if (kind == HASH_PCG) return share(pcg(words, count, channel));
  if (kind == HASH_BRICK) {
    Uint n = ((words[0] << 16) + (words[1] & 0xffff) + 1013) & 0x7fffffff;
    n ^= n >> 13;
    return share(n * (n * n * 60493 + 19990303) + 1376312589);
  }
  Uint bits = lookup3(words[0], words[1], words[2], count, words[3]);
  return kind == HASH_LATTICE ? to_float((Int)(bits & 31)) : share(bits >> 1);
}
