// Dabs of a brush, applied in order to the cells of bricks and to the coarse attributes of nodes.
#pragma once
#include "structures/brick_cells.h"

constexpr i32 DAB_ADD = 0, DAB_ERASE = 1;  // Any other mode paints.

SHARED struct Dab {
  i32 centre[3];
  i32 radius;
  i32 is_box;
  i32 mode;
  u32 color;
};

// Whether a dab covers a cell that is `away` from its centre along each axis.
DEVICE bool covers(const Dab &dab, Triple<i64> away) {
  return dab.is_box ? largest(away) <= dab.radius
                    : dot(away, away) <= (i64)dab.radius * (dab.radius + 1);
}

// The cells from `low` to `high`, as seen from a dab's centre.
struct Reach {
  Triple<i64> low, high;

  DEVICE Reach(const Dab &dab, const i32 *corner, Triple<i64> offset, i64 size)
      : low(offset + Triple<i64>{corner[0] - dab.centre[0], corner[1] - dab.centre[1],
                                 corner[2] - dab.centre[2]}),
        high(low + (size - 1)) {}

  DEVICE Triple<i64> nearest(i64 margin) const {
    auto gap = [&](i64 a, i64 b) { return max(max(a, -b) - margin, 0); };
    return {gap(low.x, high.x), gap(low.y, high.y), gap(low.z, high.z)};
  }
  DEVICE Triple<i64> furthest() const {
    return {max(-low.x, high.x), max(-low.y, high.y), max(-low.z, high.z)};
  }
};

SHARED struct ApplyDabs {
  const Dab *dabs;
  i32 dab_count;
  const i32 *corners;
  i32 child_size;  // Of a coarse attribute's children.
  u64 *values;
};
KERNEL(dab_bricks, ApplyDabs) {
  u64 *cells = args.values + (i64)BRICK_CELLS * index;
  for (const Dab *dab = args.dabs; dab < args.dabs + args.dab_count; dab++) {
    Reach brick(*dab, args.corners + 3 * (i64)index, {0, 0, 0}, 8);
    if (!covers(*dab, brick.nearest(0))) continue;
    for (i32 at = 0; at < BRICK_CELLS; at++) {
      if (!covers(*dab, abs(brick.low + Triple<i64>{at & 7, at >> 3 & 7, at >> 6}))) continue;
      if (dab->mode == DAB_ERASE)
        cells[at] = EMPTY;
      else if (dab->mode == DAB_ADD && cells[at] == EMPTY)
        cells[at] = dab->color | NO_NORMAL << NORMAL_SHIFT;
      else if (dab->mode != DAB_ADD && cells[at] != EMPTY)
        cells[at] = (cells[at] & ~COLOR_BITS) | dab->color;
    }
  }
}

KERNEL(dab_coarse_attributes, ApplyDabs) {
  const i32 *corner = args.corners + 3 * (i64)index;
  i64 size = args.child_size;
  for (const Dab *dab = args.dabs; dab < args.dabs + args.dab_count; dab++) {
    if (!covers(*dab, Reach(*dab, corner, {0, 0, 0}, 4 * size).nearest(1))) continue;
    for (i32 at = 0; at < 64; at++) {
      Triple<i64> place = {bit_coordinate(at, 0), bit_coordinate(at, 1), bit_coordinate(at, 2)};
      Reach child(*dab, corner, place * size, size);
      u64 &coarse_attribute = args.values[64 * (i64)index + at];
      if (dab->mode == DAB_ERASE) {
        if (coarse_attribute != EMPTY && covers(*dab, child.nearest(1)))
          coarse_attribute &= ~BURIED;
        if (covers(*dab, child.furthest())) coarse_attribute = EMPTY;
      } else if (coarse_attribute == EMPTY) {
        if (dab->mode == DAB_ADD && covers(*dab, child.nearest(0))) coarse_attribute = dab->color;
      } else if (covers(*dab, abs(child.low + size / 2))) {
        coarse_attribute = (coarse_attribute & ~COLOR_BITS) | dab->color;
      }
    }
  }
}
