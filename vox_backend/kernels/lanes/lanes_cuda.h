// The lane type on CUDA: a thread is one lane, and a queue is one item in registers.
// lanes_cpu.h documents each operation.
#pragma once

constexpr i32 LANES = 1, BATCH = 1, INTERLEAVE = 1;

typedef float Float;
typedef i32 Int;
typedef u32 Uint;
typedef bool Mask;

DEVICE Int lane_index() { return 0; }
DEVICE bool any(Mask mask) { return mask; }
DEVICE u32 mask_bits(Mask mask) { return mask; }
DEVICE i32 first_lane(Int value) { return value; }
template <i32 COUNT>
DEVICE void spread_least(Float (&)[COUNT]) {}
DEVICE i32 sum_of_lanes(Int value) { return value; }

DEVICE Int take_bits(u64 &bits) {
  Int position = bits ? lowest_bit(bits) : 64;
  bits &= bits - 1;
  return position;
}

DEVICE Float to_float(Int value) { return (float)value; }
DEVICE Int floor_to_int(Float value) { return __float2int_rd(value); }
DEVICE Uint float_bits(Float value) { return __float_as_uint(value); }
DEVICE Float bits_float(Uint bits) { return __uint_as_float(bits); }
DEVICE Float square_root(Float value) { return sqrtf(value); }
DEVICE Float multiply_add(Float a, Float b, Float c) { return fmaf(a, b, c); }
DEVICE Int count_lane_bits(Uint bits) { return __popc(bits); }
DEVICE Uint reverse_bits(Uint bits) { return __brev(bits); }

DEVICE Int pick_of_four(Int index, i32 a, i32 b, i32 c, i32 d) {
  return __byte_perm(a | b << 8 | c << 16 | d << 24, 0, index & 3) & 255;
}

template <class Word>
struct Octet {
  Word cell[8];
};

template <class Word, class Function>
DEVICE Octet<Word> make_octet(Function value_at) {
  Octet<Word> values;
#pragma unroll
  for (i32 i = 0; i < 8; i++) values.cell[i] = (Word)value_at(i);
  return values;
}

#define OCTET_OPERATOR(op)                                                     \
  template <class Word>                                                        \
  DEVICE Octet<Word> operator op(const Octet<Word> &a, const Octet<Word> &b) { \
    return make_octet<Word>([&](i32 i) { return a.cell[i] op b.cell[i]; });    \
  }
OCTET_OPERATOR(+)
OCTET_OPERATOR(&)
OCTET_OPERATOR(|)

template <class Word>
DEVICE Octet<Word> all_eight(u64 value) {
  return make_octet<Word>([&](i32) { return value; });
}
template <class Word>
DEVICE Octet<Word> upper_half(i32 axis) {
  return make_octet<Word>([&](i32 i) { return i >> axis & 1 ? ~0ull : 0; });
}

template <class Word>
DEVICE u32 bits_above(const Octet<Word> &values, Word limit) {
  u32 bits = 0;
#pragma unroll
  for (i32 i = 0; i < 8; i++) bits |= (u32)(values.cell[i] > limit) << i;
  return bits;
}

template <class Test>
DEVICE u32 test_eight(u32 order, Test test) {
  u32 bits = 0;
#pragma unroll 2
  for (i32 i = 0; i < 8; i++) {
    u32 column = order >> 3 * i & 7;
    bits |= (u32)test([&](const float *row) { return row[column]; }) << i;
  }
  return bits;
}

DEVICE Int gather(const i32 *table, Int index, Mask mask) { return mask ? table[index] : 0; }

DEVICE void gather_pair(const u64 *table, Int index, Mask mask, Uint &low, Uint &high) {
  u64 pair = mask ? table[index] : 0;
  low = (u32)pair;
  high = (u32)(pair >> 32);
}

DEVICE void gather_quad(const i32 *table, Int index, Mask mask, Int words[4]) {
#pragma unroll
  for (i32 i = 0; i < 4; i++) words[i] = gather(table + i, index, mask);
}

DEVICE void load_pairs(const u64 *table, Mask mask, Uint &low, Uint &high) {
  gather_pair(table, 0, mask, low, high);
}

DEVICE Int load_column(const i32 *table, i32, i32) { return *table; }

DEVICE void gather_eight_bytes(const u8 *table, Int index, Mask mask, Uint &low, Uint &high) {
  low = high = 0;
#pragma unroll
  for (u32 i = 0; i < 4 && mask; i++) {
    low |= (u32)table[(u32)index + i] << 8 * i;
    high |= (u32)table[(u32)index + 4 + i] << 8 * i;
  }
}

struct Spilled {
  u32 lane[1];

  Spilled() = default;
  DEVICE Spilled(Int value) { set(value); }
  DEVICE void set(Int value) { lane[0] = value; }
  DEVICE Int values() const { return lane[0]; }
  DEVICE Int pick_from(const i32 *table) const { return table[lane[0]]; }
  DEVICE void pick_pairs(const u64 *table, Mask mask, Uint &low, Uint &high) const {
    gather_pair(table, lane[0], mask, low, high);
  }
  DEVICE void pick_pairs(const u32 *words, Mask mask, Uint &low, Uint &high) const {
    low = mask ? words[lane[0]] : 0;
    high = mask ? words[lane[0] + 1] : 0;
  }
};

template <class T>
DEVICE void scatter(T *table, Int index, T value, Mask mask) {
  if (mask) table[index] = value;
}

struct Four {
  float x, y, z, w;

  DEVICE float operator[](i32 channel) const { return (&x)[channel]; }
  DEVICE Four operator+(Four b) const { return {x + b.x, y + b.y, z + b.z, w + b.w}; }
  DEVICE Four operator*(Four b) const { return {x * b.x, y * b.y, z * b.z, w * b.w}; }
  DEVICE Four operator*(float by) const { return {x * by, y * by, z * by, w * by}; }
};
DEVICE Four least_of(Four a, Four b) {
  return {a.x < b.x ? a.x : b.x, a.y < b.y ? a.y : b.y, a.z < b.z ? a.z : b.z,
          a.w < b.w ? a.w : b.w};
}
DEVICE Four most_of(Four a, Four b) { return least_of(a * -1, b * -1) * -1; }

// The alignment lets a thread move four words at a time.
template <class Item>
struct alignas(16) Aligned {
  Item item;
};

DEVICE void accumulate(float *table, Int index, Float x, Float y, Float z, Float w, Mask mask) {
  if (!mask) return;
  Aligned<Four> *sums = (Aligned<Four> *)table, sum = sums[index];
  sums[index] = {sum.item + Four{x, y, z, w}};
}

template <class Item>
DEVICE Item choose_item(Mask mask, const Item &a, const Item &b) {
  return mask ? a : b;
}

template <class Item>
struct Queue {
  Item item = {};  // Left unset, it would hold its registers through every enclosing loop.
  i32 count = 0;

  DEVICE Item load(i32) const { return item; }
  DEVICE void store(i32, const Item &items) { item = items; }
  DEVICE Item fetch(Int, Mask) const { return item; }
  DEVICE void put(Int, const Item &items, Mask mask) {
    if (mask) item = items;
  }
  DEVICE void push(const Item &items, Mask mask) {
    if (mask) {
      item = items;
      count = 1;
    }
  }
};
