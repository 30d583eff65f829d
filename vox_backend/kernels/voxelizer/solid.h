// Which cells lie inside a mesh, judged by lines along one axis through the cells' centres.
// Each line is moved aside by an infinitesimal, so it crosses a shared edge or corner exactly once.
#pragma once
#include "voxelizer/triangle.h"

DEVICE bool line_meets(const Triangle &triangle, i32 axis, const i32 point[3]) {
  for (i32 from = 0; from < 3; from++) {
    Edge edge(triangle, axis, from, point);
    if ((edge.value ? edge.value : edge.along_u ? edge.along_u : edge.along_v) <= 0) return false;
  }
  return true;
}

DEVICE bool is_past(const Triangle &triangle, i32 axis, const i32 point[3]) {
  const i64 *n = triangle.normal;
  i32 u = next_axis(axis), v = next_axis(u);
  i64 height = triangle.height(point);
  return ((height ? height : n[u] ? n[u] : n[v] ? n[v] : n[axis]) > 0) == (n[axis] > 0);
}

// Where in its leaf each of the 16 lines crosses a fragment's triangle, four bits a line: 0 for not
// at all, otherwise 1 + the number of cell centres before the crossing, plus 8 if the line leaves.
SHARED struct FindCrossings {
  GridMesh mesh;
  const u64 *keys;
  const i32 *items;
  i32 axis;
  u64 *crossings;
  u64 *line_keys;  // Sorts fragments into columns of leaves, and by depth within them.
};
KERNEL(find_crossings, FindCrossings) {
  Triangle triangle(args.mesh, args.mesh.parts[0], args.items[index]);
  i32 w = args.axis, u = next_axis(w), v = next_axis(u), leaf[3], point[3];
  for (i32 axis = 0; axis < 3; axis++) leaf[axis] = leaf_coordinate(args.keys[index], axis);
  u64 crossings = 0;
  for (i32 line = 0; line < 16 && triangle.turn[w]; line++) {
    point[u] = leaf[u] * LEAF + (line & 3) * CELL + CELL / 2;
    point[v] = leaf[v] * LEAF + (line >> 2) * CELL + CELL / 2;
    auto past = [&](i32 depth) {
      return point[w] = leaf[w] * LEAF + depth, is_past(triangle, w, point);
    };
    if (past(0) || !past(LEAF) || !line_meets(triangle, w, point)) continue;
    u64 code = triangle.normal[w] > 0 ? 9 : 1;
    for (i32 position = 0; position < 4; position++) code += !past(position * CELL + CELL / 2);
    crossings |= code << (4 * line);
  }
  args.crossings[index] = crossings;
  args.line_keys[index] = (u64)leaf[u] << 40 | (u64)leaf[v] << 20 | leaf[w];
}

// Walks one column of sorted fragments. The last fragment of each leaf gets the cells inside that
// leaf, and the cells inside each of the `gaps` untouched leaves that follow it.
SHARED struct SweepColumns {
  const i32 *runs;
  const u64 *line_keys;
  const u64 *crossings;
  i32 axis;
  u64 *inside;
  u64 *gap_inside;
  i32 *gaps;
};
KERNEL(sweep_columns, SweepColumns) {
  i32 first = args.runs[index], end = args.runs[index + 1];
  i32 w = args.axis, u = next_axis(w), v = next_axis(u);
  for (i32 line = 0; line < 16; line++) {
    i32 total = 0;
    for (i32 at = first; at < end; at++)
      if (i32 code = args.crossings[at] >> (4 * line) & 15) total += code & 8 ? -1 : 1;
    // An odd line went through a hole and has no say. An unbalanced one met flipped faces, and
    // goes by parity; the others by winding number, which keeps overlapping parts filled.
    if (total & 1) continue;
    i32 significant = total ? 1 : ~0, winding[5] = {};
    u64 cells = layer_mask(u, line & 3) & layer_mask(v, line >> 2);
    for (i32 at = first; at < end; at++) {
      if (i32 code = args.crossings[at] >> (4 * line) & 15)
        for (i32 position = (code & 7) - 1; position < 5; position++)
          winding[position] += code & 8 ? -1 : 1;
      u64 distance = at + 1 < end ? args.line_keys[at + 1] - args.line_keys[at] : 1;
      if (!distance) continue;
      for (i32 position = 0; position < 4; position++) {
        if (winding[position] & significant) args.inside[at] |= cells & layer_mask(w, position);
        winding[position] = winding[4];
      }
      if (winding[4] & significant) {
        args.gap_inside[at] |= cells;
        args.gaps[at] = (i32)distance - 1;
      }
    }
  }
}

SHARED struct EmitGaps {
  const i32 *gap_starts;
  const u64 *line_keys;
  const u64 *inside;
  const u64 *gap_inside;
  i32 fragment_count;
  i32 axis;
  u64 *keys;
  u64 *masks;
};
KERNEL(emit_gaps, EmitGaps) {
  i32 at = run_containing(args.gap_starts, args.fragment_count, index),
      step = index - args.gap_starts[at];
  i32 w = args.axis, u = next_axis(w), leaf[3];
  u64 key = args.line_keys[at];
  leaf[u] = key >> 40;
  leaf[next_axis(u)] = key >> 20 & 0xfffff;
  leaf[w] = (key & 0xfffff) + step;
  args.keys[index] = leaf_key(leaf);
  args.masks[index] = step ? args.gap_inside[at] : args.inside[at];
}

// Cells that at least two of the three axes hold to be inside.
SHARED struct CountVotes {
  Runs votes;
  u64 *masks;
};
KERNEL(count_votes, CountVotes) {
  u64 once = 0, twice = 0;
  Piece votes = head_of(args.votes, index);  // There are three at most.
  FOR_EACH_FRAGMENT (vote, args.votes, votes) {
    twice |= once & args.votes.masks[vote];
    once |= args.votes.masks[vote];
  }
  args.masks[index] = twice;
}

// Surface voxels keep their attributes. Inner ones copy the last surface voxel before
// them in Morton order, which is nearby, and have no normal.
SHARED struct SpreadInward {
  const u64 *keys;
  const u64 *masks;
  const i32 *starts;
  const i64 *surface_leaves;  // For each leaf, the first surface leaf that is not before it.
  const u64 *surface_keys;
  const u64 *surface_masks;
  const i32 *surface_starts;
  const u64 *surface_attributes;
  i32 surface_count;
  u64 *attributes;
};
KERNEL(spread_inward, SpreadInward) {
  i64 leaf = args.surface_leaves[index];
  u64 surface = leaf < args.surface_count && args.surface_keys[leaf] == args.keys[index]
                    ? args.surface_masks[leaf]
                    : 0;
  i32 next = args.surface_starts[leaf], earliest = surface ? next : 0;
  u64 *attribute = args.attributes + args.starts[index];
  FOR_EACH_BIT (bit, args.masks[index]) {
    if (surface >> bit & 1)
      *attribute++ = args.surface_attributes[next++];
    else
      *attribute++ = args.surface_attributes[max(next - 1, earliest)] | NO_NORMAL << NORMAL_SHIFT;
  }
}
