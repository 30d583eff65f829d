// Room for queues, on the heap if `IS_LARGE`. On macOS a thread's stack can be half a megabyte.
#pragma once
#include "lanes/math.h"

template <class Queues, bool IS_LARGE>
struct Scratch {
  Queues queues;

  DEVICE Queues *get() { return &queues; }
};

template <class Queues>
struct Scratch<Queues, true> {
  void *block = __builtin_malloc(sizeof(Queues) + alignof(Queues));

  DEVICE Queues *get() { return (Queues *)(((u64)block | (alignof(Queues) - 1)) + 1); }
  DEVICE ~Scratch() { __builtin_free(block); }
};
