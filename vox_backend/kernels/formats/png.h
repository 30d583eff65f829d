// Undoes the filters of a PNG image.
#pragma once
#include "lanes/math.h"

SHARED struct UnfilterRows {
  u8 *rows;  // Each begins with the number of its filter.
  i32 row_count;
  i32 row_bytes;
  i32 pixel_bytes;
};
HOST_KERNEL(unfilter_rows, UnfilterRows) {
  for (i32 y = 0; y < args.row_count; y++) {
    u8 *row = args.rows + (i64)y * args.row_bytes;
    for (i32 x = 1, filter = row[0]; x < args.row_bytes && filter; x++) {
      bool has_left = x > args.pixel_bytes;
      i32 left = has_left ? row[x - args.pixel_bytes] : 0, up = y ? row[x - args.row_bytes] : 0;
      i32 corner = has_left && y ? row[x - args.row_bytes - args.pixel_bytes] : 0;
      i32 from_left = abs(up - corner), from_up = abs(left - corner);
      i32 from_corner = abs(left + up - 2 * corner);
      i32 paeth = from_left <= min(from_up, from_corner) ? left
                  : from_up <= from_corner               ? up
                                                         : corner;
      row[x] += filter == 1 ? left : filter == 2 ? up : filter == 3 ? (left + up) / 2 : paeth;
    }
  }
}
