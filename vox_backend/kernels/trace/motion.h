// Where an instance or the camera is at a ray's time. The host splits a motion into straight
// segments, short enough to follow a turn.
#pragma once
#include "lanes/math.h"

SHARED struct Pose {
  float to_world[9];  // Rows.
  float origin[3];
};

// Whatever moves has `segments + 1` poses in a row, for times from -1 to 1.
SHARED struct Motion {
  const Pose *poses;  // Null if nothing moves.
  i32 segments;
};

struct Placement {
  Matrix3 to_world;
  Vector origin;
  Matrix3 to_local;
};

OUT_OF_LINE Placement placement_at(const Motion &motion, Int first_pose, Float time, Mask mask) {
  Float along = (time + 1) * (0.5f * motion.segments);
  Int segment = clamp(floor_to_int(along), 0, motion.segments - 1);
  Float share = along - to_float(segment);
  Rows<Pose> from(motion.poses, first_pose + segment, mask),
      to(motion.poses + 1, first_pose + segment, mask);
  auto blend = [&](Vector a, Vector b) { return a + (b - a) * share; };
  Matrix3 a = from[&Pose::to_world], b = to[&Pose::to_world];
  Matrix3 rows = {blend(a.x, b.x), blend(a.y, b.y), blend(a.z, b.z)};
  return {rows, blend(from[&Pose::origin], to[&Pose::origin]), rows.inverse()};
}
