// What NVRTC provides, so that the CUDA side of the kernel source compiles for the host.
#define __CUDACC__
#define __global__
#define __launch_bounds__(threads, blocks)
#define __device__
#define __forceinline__ inline
#define __noinline__ __attribute__((noinline))

struct Index {
  unsigned x;
};
static thread_local Index blockIdx, blockDim, threadIdx;
// Every loop over voxels counts bits, finds bits or adds to a counter. Those are a measure of work.
static thread_local long long steps;

inline int __popc(unsigned bits) { return __builtin_popcount(bits); }
inline int __popcll(unsigned long long bits) { return steps++, __builtin_popcountll(bits); }
inline int __ffsll(long long bits) { return steps++, __builtin_ffsll(bits); }
inline unsigned __brev(unsigned bits) { return __builtin_bitreverse32(bits); }
inline unsigned __float_as_uint(float value) { return __builtin_bit_cast(unsigned, value); }
inline float __uint_as_float(unsigned bits) { return __builtin_bit_cast(float, bits); }
inline unsigned long long atomicAdd(unsigned long long *at, unsigned long long amount) {
  return steps++, __atomic_fetch_add(at, amount, __ATOMIC_RELAXED);
}
inline unsigned long long atomicMin(unsigned long long *at, unsigned long long value) {
  return __atomic_fetch_min(at, value, __ATOMIC_RELAXED);
}
inline unsigned long long atomicCAS(unsigned long long *at, unsigned long long expected,
                                    unsigned long long value) {
  return __sync_val_compare_and_swap(at, expected, value);
}
inline unsigned __byte_perm(unsigned low, unsigned high, unsigned picks) {
  unsigned long long bytes = (unsigned long long)high << 32 | low;
  unsigned picked = 0;
  for (int i = 0; i < 4; i++) picked |= (bytes >> 8 * (picks >> 4 * i & 7) & 255) << 8 * i;
  return picked;
}
inline int __clzll(long long bits) { return bits ? __builtin_clzll(bits) : 64; }
#define memcpy __builtin_memcpy
#define sqrtf __builtin_sqrtf
#define fmaf __builtin_fmaf

// CUDA saturates, and takes NaN to zero.
inline int __float2int_rd(float value) {
  if (value != value) return 0;
  return value >= 0x1p31f    ? 0x7fffffff
         : value <= -0x1p31f ? -0x7fffffff - 1
                             : (int)__builtin_floorf(value);
}

// Runs the threads in the given order, and returns the steps of the busiest. Returns -1 if the
// parameters do not have the kernel's sizes.
template <class... Parameters, class Call>
long long run_threads(void (*)(Parameters...), const unsigned *sizes, unsigned size_count,
                      const unsigned *order, unsigned count, unsigned block_size, Call call) {
  unsigned at = 0;
  if (size_count != sizeof...(Parameters) || !((sizes[at++] == sizeof(Parameters)) && ...))
    return -1;
  long long most = 0;
  for (unsigned i = 0; i < count; i++) {
    blockDim.x = block_size;
    blockIdx.x = order[i] / block_size;
    threadIdx.x = order[i] % block_size;
    steps = 0;
    call();
    most = steps > most ? steps : most;
  }
  return most;
}

#define LAUNCHER(name, Args)                                                                     \
  extern "C" __attribute__((visibility("default"))) long long launch_##name(                     \
      void **values, const unsigned *sizes, unsigned size_count, const unsigned *order,          \
      unsigned count, unsigned block_size) {                                                     \
    return run_threads(name, sizes, size_count, order, count, block_size,                        \
                       [&] { name(*(Args *)values[0], *(int *)values[1], *(int *)values[2]); }); \
  }
