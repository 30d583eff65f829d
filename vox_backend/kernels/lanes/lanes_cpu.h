// The lane type on the CPU: 16 lanes with AVX-512, 8 with AVX2, otherwise 4.
// A comparison gives a Mask, and `mask ? a : b` chooses lane by lane.
#pragma once

#if defined(__AVX512F__)
constexpr i32 LANES = 16;
#elif defined(__AVX2__)
constexpr i32 LANES = 8;
#else
constexpr i32 LANES = 4;
#endif
#ifdef __x86_64__
#include <immintrin.h>
#endif

constexpr i32 BATCH = 512;     // Small enough for a thread's queues to stay in its L2 cache.
constexpr i32 INTERLEAVE = 2;  // Independent groups of lanes in flight, to hide gather latency.

typedef float Float __attribute__((ext_vector_type(LANES)));
typedef i32 Int __attribute__((ext_vector_type(LANES)));
typedef u32 Uint __attribute__((ext_vector_type(LANES)));
typedef Int Mask;

DEVICE Int lane_index() {
  Int index;
  for (i32 lane = 0; lane < LANES; lane++) index[lane] = lane;
  return index;
}

DEVICE u32 mask_bits(Mask mask) {
#if defined(__AVX512F__)
  return _mm512_movepi32_mask((__m512i)mask);
#elif defined(__AVX2__)
  return _mm256_movemask_ps((__m256)mask);
#else
  return (mask[0] & 1) | (mask[1] & 2) | (mask[2] & 4) | (mask[3] & 8);
#endif
}

DEVICE bool any(Mask mask) { return mask_bits(mask) != 0; }
DEVICE i32 first_lane(Int value) { return value[0]; }

// Sets all lanes of each value to that value's minimum. Neighbours are folded into one, so that
// many values take hardly longer than two.
template <i32 COUNT>
DEVICE void spread_least(Float (&values)[COUNT]) {
  i32 count = COUNT;
#pragma unroll
  for (i32 width = LANES; width > 1; width /= 2, count = (count + 1) / 2) {
#pragma unroll
    for (i32 i = 0; i < count; i += 2) {
      Float a = values[i], b = values[i + 1 < count ? i + 1 : i], even, odd;
      even.lo = a.even;
      even.hi = b.even;
      odd.lo = a.odd;
      odd.hi = b.odd;
      values[i / 2] = even < odd ? even : odd;
    }
  }
#pragma unroll
  for (i32 i = COUNT - 1; i >= 0; i--) values[i] = values[i / LANES][i % LANES];
}

DEVICE i32 sum_of_lanes(Int value) { return __builtin_reduce_add(value); }

// Takes the lowest set bits out of a mask, and gives a lane the position of each.
DEVICE Int take_bits(u64 &bits) {
  Int positions = 0;
#if defined(__AVX512F__)
#pragma unroll
  for (i32 weight = 1; weight < 64; weight *= 2) {
    u64 with_weight = ~0ull / ((1ull << weight) + 1)
                      << weight;  // 0xaa.., 0xcc.., 0xf0.. and so on.
    positions |= (Int)_mm512_maskz_set1_epi32(_pext_u64(with_weight, bits), weight);
  }
  bits = _pdep_u64(~0ull << LANES, bits);
#else
#pragma unroll
  for (i32 lane = 0; lane < LANES; lane++) {
    positions[lane] = __builtin_ctzg(bits, 64);
    bits &= bits - 1;
  }
#endif
  return positions;
}

DEVICE Float to_float(Int value) { return __builtin_convertvector(value, Float); }

// Rounds down. Unlike a cast it is defined for every input, since idle lanes hold anything.
DEVICE Int floor_to_int(Float value) {
#if defined(__AVX512F__)
  return (Int)_mm512_cvt_roundps_epi32((__m512)value, _MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC);
#elif defined(__AVX2__)
  return (Int)_mm256_cvttps_epi32(_mm256_floor_ps((__m256)value));
#else
  Float bounded = (value > -2e9f) & (value < 2e9f) ? value : (Float)0;
  return __builtin_convertvector(__builtin_elementwise_floor(bounded), Int);
#endif
}

DEVICE i32 floor_to_int(float value) { return (i32)__builtin_floorf(value); }
DEVICE Uint float_bits(Float value) { return (Uint)value; }
DEVICE Float bits_float(Uint bits) { return (Float)bits; }
DEVICE Float square_root(Float value) { return __builtin_elementwise_sqrt(value); }
DEVICE float square_root(float value) { return __builtin_sqrtf(value); }
DEVICE Uint reverse_bits(Uint bits) { return __builtin_elementwise_bitreverse(bits); }

DEVICE Int count_lane_bits(Uint bits) {
#if defined(__AVX2__) && !defined(__AVX512F__)  // Shorter than what the compiler makes.
  const __m256i counts =
      _mm256_broadcastsi128_si256(_mm_setr_epi8(0, 1, 1, 2, 1, 2, 2, 3, 1, 2, 2, 3, 2, 3, 3, 4));
  auto in_nibbles = [&](Uint low) {
    return (Uint)_mm256_shuffle_epi8(counts, (__m256i)(low & 0x0f0f0f0f));
  };
  return (Int)((in_nibbles(bits) + in_nibbles(bits >> 4)) * 0x01010101 >> 24);
#else
  return (Int)__builtin_elementwise_popcount(bits);
#endif
}

// Returns a * b + c, fused where the hardware can. Nothing that decides occupancy may use it.
DEVICE Float multiply_add(Float a, Float b, Float c) {
#pragma clang fp contract(fast)
  return a * b + c;
}

// One of four bytes, by the two low bits of `index`.
DEVICE Int pick_of_four(Int index, i32 a, i32 b, i32 c, i32 d) {
#if defined(__AVX512F__)
  return (Int)_mm512_permutevar_ps((__m512)_mm512_setr4_epi32(a, b, c, d), (__m512i)index);
#elif defined(__AVX2__)
  return (Int)_mm256_permutevar_ps((__m256)_mm256_setr_epi32(a, b, c, d, a, b, c, d),
                                   (__m256i)index);
#else
  Mask odd = (index & 1) != 0;
  return (index & 2) != 0 ? (odd ? (Int)d : (Int)c) : (odd ? (Int)b : (Int)a);
#endif
}

// Eight integers, whatever the number of lanes: one for each cell of a 2x2x2 group.
template <class Word>
using Octet = Word __attribute__((ext_vector_type(8)));

template <class Word>
DEVICE Octet<Word> all_eight(u64 value) {
  return (Word)value;
}

// All bits set for the cells in the upper half along an axis.
template <class Word>
DEVICE Octet<Word> upper_half(i32 axis) {
  return -(Octet<Word>{0, 1, 2, 3, 4, 5, 6, 7} >> (Word)axis & 1);
}

template <class Word>
DEVICE u32 bits_above(Octet<Word> values, Word limit) {
  typedef bool Bits __attribute__((ext_vector_type(8)));
  return __builtin_bit_cast(u8, __builtin_convertvector(values > limit, Bits));
}

// Tests eight columns of some rows, and returns a bit for each that passes. `test` gets a function
// that gives the value of a row. `order` has the column for each bit, as octal digits.
template <class Test>
DEVICE u32 test_eight(u32 order, Test test) {
  typedef float Row __attribute__((ext_vector_type(8), aligned(4)));
  Octet<i32> passes = test([](const float *row) -> Octet<float> { return *(const Row *)row; });
  Octet<i32> columns = (Octet<i32>)order >> Octet<i32>{0, 3, 6, 9, 12, 15, 18, 21};
#ifdef __AVX2__
  return _mm256_movemask_ps(_mm256_permutevar8x32_ps((__m256)passes, (__m256i)columns));
#else
  return bits_above<i32>(-__builtin_shufflevector(passes, columns), 0);
#endif
}

// Lanes as an array in memory, from where single ones load faster than they leave a register.
struct Spilled {
  alignas(64) u32 lane[LANES];

  Spilled() = default;
  DEVICE Spilled(Int values) { set(values); }

  DEVICE void set(Int values) {
    __builtin_memcpy(lane, &values, sizeof values);
    __asm__("" : "+m"(lane));
  }

  DEVICE Int values() const {
    Int values;
    __builtin_memcpy(&values, lane, sizeof values);
    return values;
  }

  DEVICE Int pick_from(const i32 *table) const {
    Int values;
#pragma unroll
    for (i32 i = 0; i < LANES; i++) values[i] = table[lane[i]];
    return values;
  }

  // Loads both words of 64-bit entries, in half the loads that two picks take.
  template <class Entry>
  DEVICE void pick_pairs(const Entry *table, Mask mask, Uint &low, Uint &high) const {
    typedef u64 Unaligned __attribute__((aligned(1)));
#if defined(__AVX2__) && !defined(__AVX512F__)
    // Broadcasts and blends are cheaper than the shuffles that the compiler would turn them into.
    auto pinned = [](__m256i value) {
      __asm__("" : "+x"(value));
      return value;
    };
    auto at = [&](i32 i) {
      return pinned(_mm256_set1_epi64x(*(const Unaligned *)(table + lane[i])));
    };
    auto four = [&](i32 i) {
      return (__m256)pinned(_mm256_blend_epi32(_mm256_blend_epi32(at(i), at(i + 1), 0x0c),
                                               _mm256_blend_epi32(at(i + 4), at(i + 5), 0xc0),
                                               0xf0));
    };
    __m256 a = four(0), b = four(2);
    low = (Uint)_mm256_shuffle_ps(a, b, 0x88);
    high = (Uint)_mm256_shuffle_ps(a, b, 0xdd);
#else
    typedef u64 Pairs __attribute__((ext_vector_type(LANES)));
    typedef u32 Words __attribute__((ext_vector_type(2 * LANES)));
    Pairs pairs;
#pragma unroll
    for (i32 i = 0; i < LANES; i++) pairs[i] = *(const Unaligned *)(table + lane[i]);
    low = ((Words)pairs).even;
    high = ((Words)pairs).odd;
#endif
    low &= (Uint)mask;
    high &= (Uint)mask;
  }
};

// Gathers are plain loads: the instruction is slower on AMD, and three times slower on Intel
// processors patched against Downfall. Lanes outside `mask` get zero, but read entry 0.
DEVICE Int gather(const i32 *table, Int index, Mask mask) {
  return Spilled(index & mask).pick_from(table) & mask;
}

DEVICE void gather_pair(const u64 *table, Int index, Mask mask, Uint &low, Uint &high) {
  Spilled(index & mask).pick_pairs(table, mask, low, high);
}

template <i32 COUNT>
DEVICE auto quads_at(const i32 *table, const u32 *offsets) {
  typedef i32 Words __attribute__((ext_vector_type(4 * COUNT), aligned(4)));
  if constexpr (COUNT == 1) {
    return *(const Words *)(table + *offsets);
  } else {
    Words words;
    words.lo = quads_at<COUNT / 2>(table, offsets);
    words.hi = quads_at<COUNT / 2>(table, offsets + COUNT / 2);
    return words;
  }
}

// Gathers four consecutive words, in a quarter of the loads that four gathers take.
DEVICE void gather_quad(const i32 *table, Int index, Mask mask, Int words[4]) {
  auto all = quads_at<LANES>(table, Spilled(index & mask).lane);
  words[0] = all.even.even & mask;
  words[1] = all.odd.even & mask;
  words[2] = all.even.odd & mask;
  words[3] = all.odd.odd & mask;
}

// Loads consecutive 64-bit entries. Nothing outside `mask` is read.
DEVICE void load_pairs(const u64 *table, Mask mask, Uint &low, Uint &high) {
#if defined(__AVX2__) && !defined(__AVX512F__)
  auto four = [&](i32 first, auto half_mask) {
    return (Uint)_mm256_maskload_epi64((const i64 *)table + first,
                                       _mm256_cvtepi32_epi64((__m128i)half_mask));
  };
  Uint a = four(0, mask.lo), b = four(4, mask.hi);
  low.lo = a.even;
  low.hi = b.even;
  high.lo = a.odd;
  high.hi = b.odd;
#elif defined(__AVX512F__)
  Uint a = (Uint)_mm512_maskz_loadu_epi64(mask_bits(mask), table),
       b = (Uint)_mm512_maskz_loadu_epi64(mask_bits(mask) >> 8, table + 8);
  low.lo = a.even;
  low.hi = b.even;
  high.lo = a.odd;
  high.hi = b.odd;
#else
  gather_pair(table, lane_index(), mask, low, high);
#endif
}

// Loads the first word of consecutive entries of `stride` words. Only `count` entries exist.
DEVICE Int load_column(const i32 *table, i32 stride, i32 count) {
  if (count < LANES) return gather(table, lane_index() * stride, lane_index() < count);
  Int values;
#pragma unroll
  for (i32 i = 0; i < LANES; i++) values[i] = table[i * stride];
  return values;
}

// Gathers eight bytes from any byte offset. The index counts as unsigned.
DEVICE void gather_eight_bytes(const u8 *table, Int index, Mask mask, Uint &low, Uint &high) {
  Spilled(index & mask).pick_pairs(table, mask, low, high);
}

#define FOR_EACH_LANE(lane, mask)                                                    \
  for (u32 left = mask_bits(mask), lane; left && (lane = __builtin_ctz(left), true); \
       left &= left - 1)

template <class T, class Lanes>
DEVICE void scatter(T *table, Int index, Lanes values, Mask mask) {
  Spilled indices(index), words((Int)values);
  if (mask_bits(mask) == (1u << LANES) - 1) {
#pragma unroll
    for (i32 i = 0; i < LANES; i++) __builtin_memcpy(table + indices.lane[i], words.lane + i, 4);
    return;
  }
  FOR_EACH_LANE (lane, mask) __builtin_memcpy(table + indices.lane[lane], words.lane + lane, 4);
}

// The channels of one pixel, whatever the number of lanes.
typedef float Four __attribute__((ext_vector_type(4), aligned(4)));
DEVICE Four least_of(Four a, Four b) { return a < b ? a : b; }
DEVICE Four most_of(Four a, Four b) { return a > b ? a : b; }

// Adds to entries of four floats.
DEVICE void accumulate(float *table, Int index, Float x, Float y, Float z, Float w, Mask mask) {
  Four entries[LANES];
#pragma unroll
  for (i32 i = 0; i < LANES; i++) entries[i] = Four{x[i], y[i], z[i], w[i]};
  Spilled indices(index);
  FOR_EACH_LANE (lane, mask) ((Four *)table)[indices.lane[lane]] += entries[lane];
}

#ifndef __AVX512F__
// For each mask, the numbers of its lanes as octal digits.
constexpr struct Packing {
  u32 digits[1 << LANES] = {};

  constexpr Packing() {
    for (u32 bits = 0; bits < 1 << LANES; bits++)
      for (i32 lane = LANES - 1; lane >= 0; lane--)
        if (bits >> lane & 1) digits[bits] = digits[bits] << 3 | lane;
  }
} PACKING;
#endif

// Moves the lanes of a mask to the front.
struct Packer {
  u32 bits;
  Int order = 0;

  DEVICE Packer(Mask mask) : bits(mask_bits(mask)) {
#if defined(__AVX512F__)
    order = (Int)_mm512_maskz_compress_epi32(bits, (__m512i)lane_index());
#else
    order = ((Int)PACKING.digits[bits] >> (lane_index() * 3)) & 7;
#endif
  }

  DEVICE Int operator()(Int values) const {
#if defined(__AVX512F__)
    return (Int)_mm512_permutexvar_epi32((__m512i)order, (__m512i)values);
#elif defined(__AVX2__)
    return (Int)_mm256_permutevar8x32_epi32((__m256i)values, (__m256i)order);
#else
    return __builtin_shufflevector(values, order);
#endif
  }
};

// The fields of an Item as an array. An Item is a struct of Float, Int and Uint.
template <class Item>
struct FieldsOf {
  static constexpr i32 COUNT = sizeof(Item) / sizeof(Int);
  Int field[COUNT];
};

template <class Item>
DEVICE Item choose_item(Mask mask, const Item &a, const Item &b) {
  auto chosen = __builtin_bit_cast(FieldsOf<Item>, a),
       other = __builtin_bit_cast(FieldsOf<Item>, b);
#pragma unroll
  for (i32 row = 0; row < FieldsOf<Item>::COUNT; row++)
    chosen.field[row] = mask ? chosen.field[row] : other.field[row];
  return __builtin_bit_cast(Item, chosen);
}

// Up to BATCH items, one row for each field, so that busy lanes can be packed together.
// A loop may push to the queue that it is reading, once for each group that it has loaded.
template <class Item>
struct Queue {
  typedef FieldsOf<Item> Fields;
  static constexpr i32 FIELDS = Fields::COUNT;
  typedef Int Unaligned __attribute__((aligned(4), may_alias));

  alignas(64) i32 rows[FIELDS][BATCH + (INTERLEAVE + 1) * LANES];
  i32 count = 0;

  DEVICE Item load(i32 first) const {
    Fields fields;
#pragma unroll
    for (i32 row = 0; row < FIELDS; row++)
      fields.field[row] = *(const Unaligned *)&rows[row][first];
    return __builtin_bit_cast(Item, fields);
  }

  DEVICE void store(i32 first, const Item &items) {
    Fields fields = __builtin_bit_cast(Fields, items);
#pragma unroll
    for (i32 row = 0; row < FIELDS; row++) *(Unaligned *)&rows[row][first] = fields.field[row];
  }

  // Whether the slots are consecutive. Neighbouring rays often keep their order, and need no
  // gather.
  DEVICE static bool is_a_run(Int slot, Mask mask) {
    return !any(mask & (slot != lane_index() + (slot & mask)[0]));
  }

  DEVICE Item fetch(Int slot, Mask mask) const {
    if (is_a_run(slot, mask)) return load((slot & mask)[0]);
    Fields fields;
    Spilled slots(slot & mask);
#pragma unroll
    for (i32 row = 0; row < FIELDS; row++) fields.field[row] = slots.pick_from(rows[row]);
    return __builtin_bit_cast(Item, fields);
  }

  DEVICE void put(Int slot, const Item &items, Mask mask) {
    if (i32 first = (slot & mask)[0]; is_a_run(slot, mask))
      return store(first, choose_item(mask, items, load(first)));
    Fields fields = __builtin_bit_cast(Fields, items);
    Spilled slots(slot);
    i32 words[FIELDS][LANES];
    __builtin_memcpy(words, &fields, sizeof words);
    FOR_EACH_LANE (lane, mask) {
#pragma unroll
      for (i32 row = 0; row < FIELDS; row++) rows[row][slots.lane[lane]] = words[row][lane];
    }
  }

  DEVICE void push(const Item &items, Mask mask) {
    Fields fields = __builtin_bit_cast(Fields, items);
    Packer pack(mask);
    i32 end = count;
#pragma unroll
    for (i32 row = 0; row < FIELDS; row++) *(Unaligned *)&rows[row][end] = pack(fields.field[row]);
    count = end + __builtin_popcount(pack.bits);
  }
};

#if defined(__x86_64__) && !defined(__AVX2__)
// Which build this processor and its operating system can run: 0 baseline, 1 AVX2, 2 AVX-512.
EXPORT i32 instruction_level() {
  u32 a, b, c, d, saved_registers;
  __asm__("cpuid" : "=a"(a), "=b"(b), "=c"(c), "=d"(d) : "a"(1), "c"(0));
  const u32 fma_movbe_xsave_avx_f16c = 1u << 12 | 1u << 22 | 7u << 27;
  if (~c & fma_movbe_xsave_avx_f16c) return 0;
  __asm__ volatile("xgetbv" : "=a"(saved_registers), "=d"(d) : "c"(0));
  __asm__("cpuid" : "=a"(a), "=b"(b), "=c"(c), "=d"(d) : "a"(7), "c"(0));
  const u32 bmi_avx2 = 1u << 3 | 1u << 5 | 1u << 8, avx512 = 3u << 16 | 1u << 28 | 3u << 30;
  if (~saved_registers & 0x06 || ~b & bmi_avx2) return 0;
  return ~saved_registers & 0xe0 || ~b & avx512 ? 1 : 2;
}
#endif
