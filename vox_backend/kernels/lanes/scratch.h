// Room for more queues than a thread's stack has. On macOS, that can be half a megabyte.
#pragma once
#include "lanes/math.h"

#ifdef __CUDACC__
template <class Queues>
struct Scratch {
  Queues queues;

  DEVICE Queues *get() { return &queues; }
};
#else
template <class Queues>
struct Scratch {
  void *block = __builtin_malloc(sizeof(Queues) + alignof(Queues));

  DEVICE Queues *get() { return (Queues *)(((u64)block | (alignof(Queues) - 1)) + 1); }
  DEVICE ~Scratch() { __builtin_free(block); }
};
#endif
