// The scene's one instance table. Grid space counts cells from the corner of an accel's root node.
// For triangles, it is the mesh's object space.
#pragma once
#include "trace/motion.h"

enum AccelKind { OCTREE, DAG, BRICKMAP, TRIANGLES };

// One place where an accel is shown. It fills a cache line, as there can be millions.
SHARED struct Instance {
  float to_grid[9];  // Rows.
  float corner[3];   // Of the root node, in world space.
  i32 prototype;  // Prototypes follow the instances in their table, and this counts from its start.
  i32 id;         // It lasts from frame to frame, while the instance's index may change.
  i32 first_pose;  // 0 if it stands still while the shutter is open.
  i32 color;       // A free voxel's sRGB, below a bit that is set. Otherwise 0.
};

// What consecutive instances of one accel share. It takes the room of two.
SHARED struct Prototype {
  float low[3];  // Bounds of the voxels, in grid space.
  float high[3];
  i32 root;
  i32 root_shift;  // A child of the root is 2^root_shift cells wide.
  i32 kind;
  i32 shape;
  float half_side;  // Of the shape, in cells.
  i32 root_paint;   // A DAG's colours, or the directory of a brickmap's blocks.
  i32 visibility;   // The types of ray that meet it.
  // Instance i is the object `object + i * object_step`. At -1, its voxels each name theirs.
  i32 object;
  i32 object_step;
  i32 root_cell[3];
  // That of a lone instance, such as a world grid, whose far cells need every bit. Others invert.
  float to_world[9];
  i32 is_shared;
  i32 unused[4];
};
static_assert(sizeof(Prototype) == 2 * sizeof(Instance));

DEVICE const Prototype &prototype_of(const Instance *table, i32 instance) {
  return ((const Prototype *)table)[table[instance].prototype];
}

// An instance and its prototype for each lane.
struct InstanceRows {
  Rows<Instance> own;
  Rows<Prototype> shared;
  Int index;

  DEVICE InstanceRows(const Instance *table, Int instance, Mask mask)
      : own(table, instance, mask),
        shared((const Prototype *)table, own[&Instance::prototype], mask),
        index(instance) {}

  template <class Field>
  DEVICE auto operator[](Field Instance::*field) const {
    return own[field];
  }
  template <class Field>
  DEVICE auto operator[](Field Prototype::*field) const {
    return shared[field];
  }

  DEVICE Int object() const {
    return shared[&Prototype::object] + index * shared[&Prototype::object_step];
  }

  DEVICE Matrix3 to_world() const {
    Mask is_shared = own.mask & (shared[&Prototype::is_shared] != 0);
    Matrix3 stored = shared[&Prototype::to_world];
    return any(is_shared) ? choose_item(is_shared, own[&Instance::to_grid].inverse(), stored)
                          : stored;
  }
};

// An instance's transforms at a ray's time. A still one, or no `motion`, costs nothing.
DEVICE Placement placement_of(const InstanceRows &instance, const Motion &motion, Float time) {
  Placement still = {instance.to_world(), instance[&Instance::corner],
                     instance[&Instance::to_grid]};
  if (!motion.poses) return still;
  Int first = instance[&Instance::first_pose];
  Mask moves = instance.own.mask & (first != 0);
  return any(moves) ? choose_item(moves, placement_at(motion, first, time, moves), still) : still;
}

// Works out where some instances stand at one moment.
SHARED struct PlaceInstances {
  const double *matrices;  // (n, 3, 4), from the space that an accel's grid lies in to the world.
  const i32 *owners;       // Of each, among the frames.
  const double *frames;    // (m, 10): the root's corner, the voxel size, and the bounds in cells.
  Instance *instances;     // Null if not wanted, as are the poses.
  Pose *poses;
  float *boxes;  // (n, 2, 3), which grow to hold them.
};
KERNEL(place_instances, PlaceInstances) {
  typedef Triple<double> Row;
  const double *frame = args.frames + 10 * (i64)args.owners[index];
  Row corner = *(const Row *)frame, low = *(const Row *)(frame + 4),
      high = *(const Row *)(frame + 7);
  Row rows[3];
  double origin[3], middle[3], reach[3], size = 0;
  for (i32 i = 0; i < 3; i++) {
    const double *given = args.matrices + 12 * (i64)index + 4 * i;
    rows[i] = *(const Row *)given * frame[3];
    origin[i] = dot(*(const Row *)given, corner) + given[3];
    middle[i] = origin[i] + dot(rows[i], low + high) / 2;
    reach[i] = dot(abs(rows[i]), high - low) / 2;
    size += 2 * (abs(middle[i]) + reach[i]);
  }
  double scale = 1 / dot(rows[0], cross(rows[1], rows[2]));
  float *box = args.boxes + 6 * (i64)index;
  for (i32 i = 0; i < 3; i++) {
    // The margin is for rounding to floats.
    box[i] = min((float)(middle[i] - reach[i] - 1e-6 * size), box[i]);
    box[3 + i] = max((float)(middle[i] + reach[i] + 1e-6 * size), box[3 + i]);
    Row column = cross(rows[(i + 1) % 3], rows[(i + 2) % 3]) * scale;
    for (i32 j = 0; j < 3; j++) {
      if (args.instances) args.instances[index].to_grid[3 * j + i] = (&column.x)[j];
      if (args.poses) args.poses[index].to_world[3 * i + j] = (&rows[i].x)[j];
    }
    if (args.instances) args.instances[index].corner[i] = origin[i];
    if (args.poses) args.poses[index].origin[i] = origin[i];
  }
}
