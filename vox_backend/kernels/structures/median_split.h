// One level of building a tree of boxes: each node shares them out between its two children.
#pragma once
#include "lanes/math.h"

SHARED struct BoxCentre {
  float place[3];
  i32 box;
};

// Node `first_node + i` has the centres from `i * size` on, as far as there are any.
SHARED struct SplitAtMedians {
  BoxCentre *centres;
  i32 count;
  i32 size;
  i32 first_node;
  u8 *axes;  // Along which each node is split.
};

// Hoare's selection: afterward, no centre before `middle` lies beyond one from there on.
DEVICE void select_median(BoxCentre *centres, i32 count, i32 middle, i32 axis) {
  for (i32 first = 0, last = count - 1; first < last;) {
    float pivot = centres[first + hash((u32)(first + last)) % (last - first + 1)].place[axis];
    i32 low = first, high = last;
    while (low <= high) {
      while (centres[low].place[axis] < pivot) low++;
      while (pivot < centres[high].place[axis]) high--;
      if (low > high) break;
      BoxCentre held = centres[low];
      centres[low++] = centres[high];
      centres[high--] = held;
    }
    if (high < middle) first = low;
    if (middle < low) last = high;
  }
}

KERNEL(split_at_medians, SplitAtMedians) {
  BoxCentre *centres = args.centres + (i64)index * args.size;
  i32 count = min(args.size, args.count - index * args.size), axis = 0;
  float low[3] = {FAR, FAR, FAR}, high[3] = {-FAR, -FAR, -FAR};
  for (i32 at = 0; at < count; at++)
    for (i32 i = 0; i < 3; i++) {
      low[i] = min(low[i], centres[at].place[i]);
      high[i] = max(high[i], centres[at].place[i]);
    }
  for (i32 i = 1; i < 3; i++) axis = high[i] - low[i] > high[axis] - low[axis] ? i : axis;
  args.axes[args.first_node + index] = axis;
  if (2 * count > args.size) select_median(centres, count, args.size / 2, axis);
}
