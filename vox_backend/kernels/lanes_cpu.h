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

DEVICE Float to_float(Int value) { return __builtin_convertvector(value, Float); }

// Idle lanes hold anything, so this must be defined for every input, which a cast is not.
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

DEVICE Uint float_bits(Float value) { return (Uint)value; }
DEVICE Float bits_float(Uint bits) { return (Float)bits; }
DEVICE Float square_root(Float value) { return __builtin_elementwise_sqrt(value); }
DEVICE float square_root(float value) { return __builtin_sqrtf(value); }
DEVICE Int count_lane_bits(Uint bits) { return (Int)__builtin_elementwise_popcount(bits); }
DEVICE Uint reverse_bits(Uint bits) { return __builtin_elementwise_bitreverse(bits); }

// Fused where the hardware can; nothing that decides occupancy may use it.
DEVICE Float multiply_add(Float a, Float b, Float c) {
#pragma clang fp contract(fast)
  return a * b + c;
}

// One of four values, by the two low bits of `index`.
DEVICE Int pick_of_four(Int index, i32 a, i32 b, i32 c, i32 d) {
#if defined(__AVX512F__)
  return (Int)_mm512_permutevar_ps((__m512)_mm512_setr4_epi32(a, b, c, d), (__m512i)index);
#elif defined(__AVX2__)
  return (Int)_mm256_permutevar_ps((__m256)_mm256_setr_epi32(a, b, c, d, a, b, c, d), (__m256i)index);
#else
  Mask odd = (index & 1) != 0;
  return (index & 2) != 0 ? (odd ? (Int)d : (Int)c) : (odd ? (Int)b : (Int)a);
#endif
}

// Lanes outside `mask` read nothing and get zero.
DEVICE Int gather(const i32 *table, Int index, Mask mask) {
#if defined(__AVX512F__)
  return (Int)_mm512_mask_i32gather_epi32((__m512i){}, mask_bits(mask), (__m512i)index, table, 4);
#elif defined(__AVX2__)
  return (Int)_mm256_mask_i32gather_epi32((__m256i){}, table, (__m256i)index, (__m256i)mask, 4);
#else
  Int values = 0;
  for (i32 lane = 0; lane < LANES; lane++)
    if (mask[lane]) {
      i32 value;
      __builtin_memcpy(&value, table + index[lane], 4);
      values[lane] = value;
    }
  return values;
#endif
}

// Both words of 64-bit entries, in half the loads that two gathers take.
DEVICE void gather_pair(const u64 *table, Int index, Mask mask, Uint &low, Uint &high) {
#if defined(__AVX512F__)
  __mmask16 bits = mask_bits(mask);
  Uint a = (Uint)_mm512_mask_i32gather_epi64((__m512i){}, bits, (__m256i)index.lo, table, 8);
  Uint b = (Uint)_mm512_mask_i32gather_epi64((__m512i){}, bits >> 8, (__m256i)index.hi, table, 8);
  low.lo = a.even, low.hi = b.even, high.lo = a.odd, high.hi = b.odd;
#else
  // Plain loads beat the gather instruction on most processors without AVX-512.
  typedef u64 Pairs __attribute__((ext_vector_type(LANES)));
  static const u64 nothing[1] = {0};
  const u64 *entries = any(mask) ? table : nothing;
  Pairs pairs;
  index &= mask;
  for (i32 lane = 0; lane < LANES; lane++) pairs[lane] = entries[(u32)index[lane]];
  low = __builtin_convertvector(pairs, Uint) & (Uint)mask;
  high = __builtin_convertvector(pairs >> 32, Uint) & (Uint)mask;
#endif
}

#define FOR_EACH_LANE(lane, mask) \
  for (u32 left = mask_bits(mask), lane; left && (lane = __builtin_ctz(left), true); left &= left - 1)

template <class T, class Lanes> DEVICE void scatter(T *table, Int index, Lanes values, Mask mask) {
  FOR_EACH_LANE(lane, mask) table[index[lane]] = values[lane];
}

// Adds to entries of four floats.
DEVICE void accumulate(float *table, Int index, Float x, Float y, Float z, Float w, Mask mask) {
  FOR_EACH_LANE(lane, mask) {
    float *sum = table + 4 * (i64)index[lane];
    sum[0] += x[lane], sum[1] += y[lane], sum[2] += z[lane], sum[3] += w[lane];
  }
}

// Moves the lanes of a mask to the front.
struct Packer {
  u32 bits;
  Int order = 0;

  DEVICE Packer(Mask mask) : bits(mask_bits(mask)) {
#if defined(__AVX512F__)
    order = (Int)_mm512_maskz_compress_epi32(bits, (__m512i)lane_index());
#else
    u32 digits = 0;
    for (i32 lane = LANES - 1; lane >= 0; lane--) digits = bits >> lane & 1 ? digits << 3 | lane : digits;
    order = ((Int)digits >> (lane_index() * 3)) & 7;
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

// Up to BATCH items, one row for each field, so that busy lanes can be packed together.
// An Item is a struct of Float, Int and Uint. A loop may push to the queue that it is reading.
template <class Item> struct Queue {
  static constexpr i32 FIELDS = sizeof(Item) / sizeof(Int);
  struct Fields {
    Int field[FIELDS];
  };
  typedef Int Unaligned __attribute__((aligned(4), may_alias));

  alignas(64) i32 rows[FIELDS][BATCH + (INTERLEAVE + 1) * LANES];
  i32 count = 0;

  DEVICE Item load(i32 first) const {
    Fields fields;
#pragma unroll
    for (i32 row = 0; row < FIELDS; row++) fields.field[row] = *(const Unaligned *)&rows[row][first];
    return __builtin_bit_cast(Item, fields);
  }

  DEVICE void store(i32 first, const Item &items) {
    Fields fields = __builtin_bit_cast(Fields, items);
#pragma unroll
    for (i32 row = 0; row < FIELDS; row++) *(Unaligned *)&rows[row][first] = fields.field[row];
  }

  DEVICE Item fetch(Int slot, Mask mask) const {
    Fields fields;
#pragma unroll
    for (i32 row = 0; row < FIELDS; row++) fields.field[row] = gather(rows[row], slot, mask);
    return __builtin_bit_cast(Item, fields);
  }

  DEVICE void put(Int slot, const Item &items, Mask mask) {
    Fields fields = __builtin_bit_cast(Fields, items);
    FOR_EACH_LANE(lane, mask) {
#pragma unroll
      for (i32 row = 0; row < FIELDS; row++) rows[row][slot[lane]] = fields.field[row][lane];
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
