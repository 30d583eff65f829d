// All that differs between CUDA and the CPU: qualifiers, bit tricks, entry points and the lane
// type.
//
// KERNEL bodies run once for each `index`. BATCH_KERNEL bodies get `count` items from `first` on:
// one on CUDA, up to BATCH on the CPU. Python reads the layout of every SHARED struct from here.
#pragma once

typedef unsigned char u8;
typedef unsigned short u16;
typedef int i32;
typedef unsigned int u32;
typedef long long i64;
typedef unsigned long long u64;

#define SHARED

#ifdef __CUDACC__

#define DEVICE __device__ __forceinline__
#define SUBROUTINE DEVICE                    // A call would put its queues in memory.
#define OUT_OF_LINE __device__ __noinline__  // For large, rare code: it saves registers.
// IN_PLACE keeps a kernel that passes its arguments on from copying them to each thread's stack.
#if __CUDA_ARCH__ >= 700
#define IN_PLACE __grid_constant__
#else
#define IN_PLACE
#endif

// NVRTC compiles only what an entry point calls, so modules.py appends those of one module.
#define ENTRY_POINT(name, Args, call)
#define CUDA_ENTRY_POINT(name, Args, bounds, ...)                                        \
  extern "C" __global__ void bounds name(const IN_PLACE Args args, u32 first, u32 end) { \
    if (u32 item = first + blockIdx.x * blockDim.x + threadIdx.x; item < end)            \
      name##_body(args, __VA_ARGS__);                                                    \
  }

DEVICE i32 count_bits(u64 bits) { return __popcll(bits); }
DEVICE i32 lowest_bit(u64 bits) { return __ffsll((i64)bits) - 1; }
DEVICE i32 highest_bit64(u64 bits) { return 63 - __clzll((i64)bits); }
DEVICE i32 bits_of(float value) { return __float_as_uint(value); }
DEVICE float float_of(i32 bits) { return __uint_as_float(bits); }
DEVICE u64 atomic_add(u64 *counter, u64 amount) { return atomicAdd(counter, amount); }
DEVICE void atomic_min(u64 *entry, u64 value) { atomicMin(entry, value); }
DEVICE u64 atomic_load(u64 *entry) { return *entry; }  // A stale value fails the next swap.
DEVICE u64 compare_and_swap(u64 *entry, u64 expected, u64 value) {
  return atomicCAS(entry, expected, value);
}
DEVICE void prefetch(const void *) {}

#include "lanes/lanes_cuda.h"

#else

#define DEVICE inline __attribute__((always_inline, flatten))
#define SUBROUTINE \
  static __attribute__((noinline, flatten))  // Large and used often: keeps the code in cache.
#define OUT_OF_LINE SUBROUTINE
#ifdef _WIN32
#define EXPORT extern "C" __declspec(dllexport)
#else
#define EXPORT extern "C" __attribute__((visibility("default")))
#endif

// Every thread calls the entry point and claims `grain` items at a time from `next`. It returns
// after `turns` claims, so that Python can look for a cancel, and says whether items may be left.
#define ENTRY_POINT(name, Args, call)                                             \
  EXPORT i32 name(const Args *shared, i64 *next, i32 end, i32 grain, i32 turns) { \
    const Args args = *shared;                                                    \
    for (; turns > 0; turns--) {                                                  \
      i64 first = __atomic_fetch_add(next, grain, __ATOMIC_RELAXED);              \
      if (first >= end) return 0;                                                 \
      i32 stop = first + grain < end ? first + grain : end;                       \
      call;                                                                       \
    }                                                                             \
    return 1;                                                                     \
  }
#define RUN_ITEMS(name) \
  for (i32 index = first; index < stop; index++) name##_body(args, index)
#define RUN_BATCH(name)                \
  for (; first < stop; first += BATCH) \
  name##_body(args, first, stop - first < BATCH ? stop - first : BATCH)

DEVICE i32 count_bits(u64 bits) { return __builtin_popcountll(bits); }
DEVICE i32 lowest_bit(u64 bits) { return __builtin_ctzll(bits); }
DEVICE i32 highest_bit64(u64 bits) { return 63 - __builtin_clzll(bits); }
DEVICE i32 bits_of(float value) { return __builtin_bit_cast(i32, value); }
DEVICE float float_of(i32 bits) { return __builtin_bit_cast(float, bits); }
DEVICE u64 atomic_add(u64 *counter, u64 amount) {
  return __atomic_fetch_add(counter, amount, __ATOMIC_RELAXED);
}
DEVICE void atomic_min(u64 *entry, u64 value) {
  if (value < __atomic_load_n(entry, __ATOMIC_RELAXED))
    __atomic_fetch_min(entry, value, __ATOMIC_RELAXED);
}
DEVICE u64 atomic_load(u64 *entry) { return __atomic_load_n(entry, __ATOMIC_RELAXED); }
DEVICE u64 compare_and_swap(u64 *entry, u64 expected, u64 value) {
  __atomic_compare_exchange_n(entry, &expected, value, false, __ATOMIC_RELAXED, __ATOMIC_RELAXED);
  return expected;
}
DEVICE void prefetch(const void *address) { __builtin_prefetch(address); }

#include "lanes/lanes_cpu.h"

#endif

#define STAGE SUBROUTINE  // A step of the integrator, which takes a whole queue.

// Writes `value` if the entry is still 0. Returns what the entry held before.
DEVICE u64 claim(u64 *entry, u64 value) {
  u64 held = atomic_load(entry);
  return held ? held : compare_and_swap(entry, 0, value);
}

// Replaces the entry with `change(entry)`, as one step.
template <class Change>
DEVICE void atomic_change(u64 *entry, Change change) {
  for (u64 held = atomic_load(entry); change(held) != held;) {
    u64 previous = compare_and_swap(entry, held, change(held));
    if (previous == held) return;
    held = previous;
  }
}

DEVICE Float gather(const float *table, Int index, Mask mask) {
  return bits_float((Uint)gather((const i32 *)table, index, mask));
}

#define KERNEL(name, Args)                    \
  DEVICE void name##_body(const Args &, i32); \
  ENTRY_POINT(name, Args, RUN_ITEMS(name))    \
  DEVICE void name##_body(const Args &args, i32 index)

#define BLOCK_KERNEL KERNEL  // Each item is much work, so a thread claims one at a time.
#define HOST_KERNEL KERNEL   // The same, and CUDA does not have it.
#define CUDA_KERNEL KERNEL   // The CPU does not have it.

#define BATCH_KERNEL(name, Args)                   \
  DEVICE void name##_body(const Args &, i32, i32); \
  ENTRY_POINT(name, Args, RUN_BATCH(name))         \
  DEVICE void name##_body(const Args &args, i32 first, i32 count)
