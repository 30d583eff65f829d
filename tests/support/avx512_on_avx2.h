// Lets a processor without AVX-512 run the 16-lane code: its few intrinsics, as plain loops.
#include <immintrin.h>
#ifndef __AVX512F__
#define __AVX512F__ 1

typedef int Sixteen __attribute__((ext_vector_type(16)));
#define LANEWISE(value)                             \
  ({                                                \
    Sixteen made;                                   \
    for (int i = 0; i < 16; i++) made[i] = (value); \
    made;                                           \
  })

static inline unsigned sign_bits(Sixteen values) {
  unsigned bits = 0;
  for (int i = 0; i < 16; i++) bits |= (values[i] < 0) << i;
  return bits;
}

static inline Sixteen floors(__m512 values) {
  return LANEWISE(__builtin_fabsf(values[i]) < 0x1p31f ? (int)__builtin_floorf(values[i])
                                                       : -0x7fffffff - 1);
}

static inline Sixteen permuted(Sixteen values, Sixteen indices, int index_bits) {
  return LANEWISE(values[(i & ~index_bits) | (indices[i] & index_bits)]);
}

static inline Sixteen compressed(unsigned bits, Sixteen values) {
  Sixteen kept = 0;
  for (int i = 0, count = 0; i < 16; i++)
    if (bits >> i & 1) kept[count++] = values[i];
  return kept;
}

static inline Sixteen loaded_pairs(unsigned bits, const void *table) {
  return LANEWISE(bits >> i / 2 & 1 ? ((const int *)table)[i] : 0);
}

#undef _mm512_cvt_roundps_epi32
#undef _mm512_setr4_epi32
#define _mm512_movepi32_mask(mask) sign_bits((Sixteen)(mask))
#define _mm512_cvt_roundps_epi32(values, rounding) floors(values)
#define _mm512_setr4_epi32(a, b, c, d) (Sixteen{a, b, c, d, a, b, c, d, a, b, c, d, a, b, c, d})
#define _mm512_permutevar_ps(values, indices) permuted((Sixteen)(values), (Sixteen)(indices), 3)
#define _mm512_permutexvar_epi32(indices, values) \
  permuted((Sixteen)(values), (Sixteen)(indices), 15)
#define _mm512_maskz_set1_epi32(bits, value) LANEWISE((bits) >> i & 1 ? (value) : 0)
#define _mm512_maskz_loadu_epi64(bits, table) loaded_pairs(bits, table)
#define _mm512_maskz_compress_epi32(bits, values) compressed(bits, (Sixteen)(values))
#endif
