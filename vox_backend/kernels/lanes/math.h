// Arithmetic for single values and lanes alike, and reading tables of records by lane.
#pragma once
#include "lanes/compat.h"

constexpr float PI = 3.14159265358979f, FAR = 1e30f;

template <class T>
struct Exactly {
  typedef T Type;
};
#define LIKE(T) typename Exactly<T>::Type  // Lets a literal stand for a whole set of lanes.

template <class T>
DEVICE T min(T a, LIKE(T) b) {
  return a < b ? a : b;
}
template <class T>
DEVICE T max(T a, LIKE(T) b) {
  return a > b ? a : b;
}
template <class T>
DEVICE T clamp(T value, LIKE(T) low, LIKE(T) high) {
  return min(max(value, low), high);  // NaN becomes `low`.
}
template <class T>
DEVICE T abs(T value) {
  return max(value, -value);
}
template <class T>
DEVICE T squared(T value) {
  return value * value;
}
template <class T>
DEVICE T mix(T a, LIKE(T) b, LIKE(T) share) {
  return a + (b - a) * share;
}

template <class T>
struct Triple {
  T x, y, z;
};
typedef Triple<Float> Vector;
typedef Triple<Int> Cell;
typedef Triple<float> float3s;  // One vector, not one for each lane.

#define TRIPLE_OPERATOR(op)                                \
  template <class T>                                       \
  DEVICE Triple<T> operator op(Triple<T> a, Triple<T> b) { \
    return {a.x op b.x, a.y op b.y, a.z op b.z};           \
  }                                                        \
  template <class T>                                       \
  DEVICE Triple<T> operator op(Triple<T> a, LIKE(T) b) {   \
    return {a.x op b, a.y op b, a.z op b};                 \
  }
TRIPLE_OPERATOR(+)
TRIPLE_OPERATOR(-)
TRIPLE_OPERATOR(*)
TRIPLE_OPERATOR(/)

template <class T>
DEVICE Triple<T> operator-(Triple<T> a) {
  return {-a.x, -a.y, -a.z};
}
template <class T>
DEVICE T dot(Triple<T> a, Triple<T> b) {
  return a.x * b.x + a.y * b.y + a.z * b.z;
}
template <class T>
DEVICE Triple<T> cross(Triple<T> a, Triple<T> b) {
  return {a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}
template <class T>
DEVICE T length(Triple<T> a) {
  return square_root(dot(a, a));
}
template <class T>
DEVICE Triple<T> normalized(Triple<T> a) {
  return a * (1.0f / max(length(a), 1e-30f));
}
template <class T>
DEVICE Triple<T> abs(Triple<T> a) {
  return {abs(a.x), abs(a.y), abs(a.z)};
}
template <class T>
DEVICE T sum(Triple<T> a) {
  return a.x + a.y + a.z;
}
template <class T>
DEVICE T largest(Triple<T> a) {
  return max(max(a.x, a.y), a.z);
}
template <class T>
DEVICE T smallest(Triple<T> a) {
  return min(min(a.x, a.y), a.z);
}
template <class T>
DEVICE Triple<T> choose(Mask mask, Triple<T> a, Triple<T> b) {
  return {mask ? a.x : b.x, mask ? a.y : b.y, mask ? a.z : b.z};
}
template <class T>
DEVICE T component(Triple<T> a, Int axis) {
  return axis == 0 ? a.x : axis == 1 ? a.y : a.z;
}

DEVICE Vector scale_and_add(Vector a, float b, Vector c) {
  return {multiply_add(a.x, b, c.x), multiply_add(a.y, b, c.y), multiply_add(a.z, b, c.z)};
}
DEVICE Vector all_three(Float value) { return {value, value, value}; }
DEVICE Vector broadcast(const float *values) { return {values[0], values[1], values[2]}; }
DEVICE Vector in_lanes(float3s value) { return {value.x, value.y, value.z}; }
DEVICE Vector to_vector(Cell cell) {
  return {to_float(cell.x), to_float(cell.y), to_float(cell.z)};
}
DEVICE Vector along_axis(Int axis, Float value) {
  Float zero = 0;
  return {axis == 0 ? value : zero, axis == 1 ? value : zero, axis == 2 ? value : zero};
}
DEVICE Mask no_lanes() { return (Int)0 != 0; }
DEVICE Float one_if(Mask mask) { return mask ? (Float)1 : (Float)0; }
DEVICE Float sign_if(Mask positive) { return positive ? (Float)1 : (Float)-1; }
DEVICE Float safe_root(Float value) { return square_root(max(value, 0)); }
DEVICE Float round_down(Float value) {
  return abs(value) < 0x1p23f ? to_float(floor_to_int(value)) : value;
}
DEVICE Float safe_divide(Float a, Float b) { return b > 0 ? a / b : (Float)0; }

// The position of the highest set bit, for values below 2^24. Negative values give over 128.
DEVICE Int highest_bit(Int value) { return (Int)(float_bits(to_float(value)) >> 23) - 127; }

// The natural logarithm of a positive number, from its exponent and the series of artanh.
DEVICE Float logarithm(Float value) {
  Float fraction = bits_float((float_bits(value) & 0x7fffff) | 0x3f800000);
  Float x = (fraction - 1) / (fraction + 1), series = 0;
#pragma unroll
  for (i32 power = 11; power > 0; power -= 2) series = 2.0f / power + x * x * series;
  return to_float((Int)(float_bits(value) >> 23) - 127) * 0.69314718f + x * series;
}

// Returns e^value, with `value` clamped to between -80 and 80.
DEVICE Float exponential(Float value) {
  value = clamp(value, -80, 80);
  Int twos = floor_to_int(value * 1.44269504f + 0.5f);
  Float rest = value - to_float(twos) * 0.69314718f, series = 1;
#pragma unroll
  for (i32 power = 6; power > 0; power--) series = 1 + series * rest * (1.0f / power);
  return series * bits_float((Uint)(twos + 127) << 23);
}

// The point at `turns` of a full turn round the unit circle, by Taylor series of the half angle.
DEVICE void circle_point(Float turns, Float &x, Float &y) {
  Float half = (turns - to_float(floor_to_int(turns + 0.5f))) * PI, h2 = half * half;
  Float sine = 1, cosine = 1;
#pragma unroll
  for (i32 power = 10; power > 0; power -= 2) {
    sine = multiply_add(h2 * (-1.0f / (power * (power + 1))), sine, 1);
    cosine = multiply_add(h2 * (-1.0f / (power * (power - 1))), cosine, 1);
  }
  sine *= half;
  x = cosine * cosine - sine * sine;
  y = 2 * sine * cosine;
}

// atan2 in turns, from -0.5 to 0.5. Halving the angle first makes the series short.
DEVICE Float turns_of(Float y, Float x) {
  Float ax = abs(x), ay = abs(y), slope = safe_divide(min(ax, ay), max(ax, ay));
  Float half = slope / (1 + square_root(1 + slope * slope)), series = 0;
#pragma unroll
  for (i32 power = 11; power > 0; power -= 2) series = 1.0f / power - half * half * series;
  Float turns = half * series * (1 / PI);
  turns = ay > ax ? 0.25f - turns : turns;
  turns = x < 0 ? 0.5f - turns : turns;
  return y < 0 ? -turns : turns;
}

struct Matrix3 {
  Vector x, y, z;  // The rows.

  DEVICE Vector times(Vector v) const { return {dot(v, x), dot(v, y), dot(v, z)}; }
  DEVICE Vector transposed_times(Vector v) const { return x * v.x + y * v.y + z * v.z; }

  DEVICE Matrix3 inverse() const {
    Vector a = cross(y, z), b = cross(z, x), c = cross(x, y);
    Float scale = 1 / dot(x, a);
    return {Vector{a.x, b.x, c.x} * scale, Vector{a.y, b.y, c.y} * scale,
            Vector{a.z, b.z, c.z} * scale};
  }
};

DEVICE Matrix3 broadcast_matrix(const float *rows) {
  return {broadcast(rows), broadcast(rows + 3), broadcast(rows + 6)};
}

// Three orthonormal axes. `frame_around` builds them from a normal, after Duff et al. 2017.
struct Frame {
  Vector x, y, z;

  DEVICE Vector to_local(Vector v) const { return {dot(v, x), dot(v, y), dot(v, z)}; }
  DEVICE Vector to_world(Vector v) const { return x * v.x + y * v.y + z * v.z; }
};

DEVICE Frame frame_around(Vector n) {
  Float sign = sign_if(n.z >= 0), a = -1 / (sign + n.z), b = n.x * n.y * a;
  return {{1 + sign * n.x * n.x * a, sign * b, -sign * n.x}, {b, sign + n.y * n.y * a, -n.y}, n};
}

DEVICE Vector gather_vector(const float *table, Int index, Mask mask) {
  return {gather(table, index, mask), gather(table + 1, index, mask),
          gather(table + 2, index, mask)};
}

DEVICE void scatter_vector(float *table, Int index, Vector values, Mask mask) {
  scatter(table, index, values.x, mask);
  scatter(table + 1, index, values.y, mask);
  scatter(table + 2, index, values.z, mask);
}

// The value of the first lane in `mask`, which must have one.
DEVICE i32 first_active(Int values, Mask mask) {
  return Spilled(values).lane[lowest_bit(mask_bits(mask))];
}

// Calls visit(value, lanes) once for each distinct value among the lanes of `mask`.
template <class Visit>
DEVICE void for_each_distinct(Int values, Mask mask, Visit visit) {
  while (any(mask)) {
    i32 value = first_active(values, mask);
    Mask lanes = mask & (values == value);
    visit(value, lanes);
    mask &= !lanes;
  }
}

// Divides integers, which lanes cannot do directly. The float quotient's small error is corrected.
DEVICE Int quotient(Int value, Int divisor) {
  Float scale = 1 / to_float(divisor);
  Int guess = floor_to_int(to_float(value) * scale);
  return guess + floor_to_int((to_float(value - guess * divisor) + 0.5f) * scale);
}

template <class T>
DEVICE T hash(T x) {
  x = (x ^ x >> 16) * 0x7feb352du;
  x = (x ^ x >> 15) * 0x846ca68bu;
  return x ^ x >> 16;
}

SUBROUTINE Int gather_field(const void *field, Int offset, Mask mask) {
  return gather((const i32 *)field, offset, mask);
}

// Three consecutive floats, which are the last of four or else the first.
template <bool ARE_LAST>
SUBROUTINE Vector gather_vector(const float *field, Int offset, Mask mask) {
  Int words[4];
  gather_quad((const i32 *)field - ARE_LAST, offset, mask, words);
  auto part = [&](i32 i) { return bits_float((Uint)words[i + ARE_LAST]); };
  return {part(0), part(1), part(2)};
}

DEVICE Uint gather_word(const u32 *table, Int index, Mask mask) {
  return (Uint)gather_field(table, index, mask);
}

// One record of a table for each lane: `rows[&Material::roughness]`.
// Neighbouring rays mostly want the same record, and then one load replaces a gather.
template <class Record>
struct Rows {
  const Record *table;
  Int offset;
  Mask mask;
  const Record *shared;

  DEVICE Rows(const Record *records, Int index, Mask active) : table(records), mask(active) {
    offset = index * (i32)(sizeof(Record) / 4);
    bool same = first_lane((Int)active) && !any(active & (index != first_lane(index)));
    shared = same ? records + first_lane(index) : nullptr;
  }
  DEVICE Float floats(const float *field) const {
    return bits_float((Uint)gather_field(field, offset, mask));
  }
  DEVICE Float operator[](float Record::*field) const {
    return shared ? (Float)(shared->*field) : floats(&(table->*field));
  }
  DEVICE Int operator[](i32 Record::*field) const {
    return shared ? (Int)(shared->*field) : gather_field(&(table->*field), offset, mask);
  }
  template <i32 N>
  DEVICE Vector vector(float (Record::*field)[N], i32 first = 0) const {
    if (shared) return broadcast(shared->*field + first);
    const float *values = table->*field + first;
    static_assert(sizeof(Record) >= 16, "A fourth word is read");
    return values == (const float *)table ? gather_vector<false>(values, offset, mask)
                                          : gather_vector<true>(values, offset, mask);
  }
  DEVICE Vector operator[](float (Record::*field)[3]) const { return vector(field); }
  DEVICE Cell operator[](i32 (Record::*field)[3]) const {
    auto part = [&](i32 i) {
      return shared ? (Int)(shared->*field)[i] : gather_field(table->*field + i, offset, mask);
    };
    return {part(0), part(1), part(2)};
  }
  DEVICE Matrix3 operator[](float (Record::*field)[9]) const {
    return {vector(field, 0), vector(field, 3), vector(field, 6)};
  }
};

// Visits a batch a group of lanes at a time. `valid` marks the lanes that hold an item.
#define FOR_GROUPS(at, valid, count)                       \
  for (i32 at = 0, end_ = (count); at < end_; at += LANES) \
    if (Mask valid = lane_index() + at < end_; true)

#define FOR_EACH_GROUP _Pragma("unroll") for (i32 i = 0; i < INTERLEAVE; i++)

// The last i with starts[i] <= value, for `count` ascending starts.
template <class T>
DEVICE i32 run_containing(const T *starts, i32 count, LIKE(T) value) {
  i32 low = 0;
  while (count > 1) {
    i32 half = count / 2;
    low += starts[low + half] <= value ? half : 0;
    count -= half;
  }
  return low;
}
