// The arrays that all of a scene's acceleration structures share, and the attribute at a hit.
#pragma once
#include "structures/brickmap.h"
#include "structures/dag.h"
#include "trace/motion.h"

enum AccelKind { OCTREE, DAG, BRICKMAP, TRIANGLES };

// An entry of the scene's one instance table: an acceleration structure with a transform. Grid
// space counts cells from the corner of the root node. For triangles, it is the mesh's object
// space.
SHARED struct Instance {
  float to_grid[9];  // Rows.
  float to_world[9];
  float corner[3];  // Of the root node, in world space.
  float low[3];     // Bounds of the voxels, in grid space.
  float high[3];
  i32 root;
  i32 form;         // Three small numbers, which the functions below read.
  i32 root_paint;   // A DAG's colours, or the directory of a brickmap's blocks.
  i32 visibility;   // The types of ray that meet it.
  i32 object;       // -1 for a world grid, whose voxels each name their object.
  float half_side;  // Of the shape, in cells.
  i32 root_cell[3];
  i32 id;          // It lasts from frame to frame, while the instance's index may change.
  i32 first_pose;  // 0 if it stands still while the shutter is open.
  i32 color;       // A free voxel's sRGB, below a bit that is set. Otherwise 0.
};

// A child of the root is 2^root_shift cells wide.
DEVICE Int root_shift_of(const Rows<Instance> &instance) { return instance[&Instance::form] & 255; }
DEVICE Int kind_of(const Rows<Instance> &instance) { return instance[&Instance::form] >> 8 & 255; }
DEVICE Int shape_number(const Rows<Instance> &instance) { return instance[&Instance::form] >> 16; }
DEVICE bool has_shape(const Instance &instance) { return instance.form >> 16; }

// An instance's transforms at a ray's time. A still one, or no `motion`, costs nothing.
DEVICE Placement placement_of(const Rows<Instance> &instance, const Motion &motion, Float time) {
  Placement still = {instance[&Instance::to_world], instance[&Instance::corner],
                     instance[&Instance::to_grid]};
  if (!motion.poses) return still;
  Int first = instance[&Instance::first_pose];
  Mask moves = instance.mask & (first != 0);
  return any(moves) ? choose_item(moves, placement_at(motion, first, time, moves), still) : still;
}

// How one launch uses the brickmaps.
SHARED struct Streaming {
  float eye[3];
  float width;  // With `spread`, the pixel's cone times the pixels that a brick may cover; or 0.
  float spread;
  i32 prefers_loaded;  // A node stands in for its voxels only while they are missing.
  u32 stamp;           // Written into each record that a ray enters, unless 0.
};

SHARED struct AccelBuffers {
  const u64 *nodes;
  const u64 *averages;
  const u64 *attributes;
  const u32 *dag;
  u32 *words;
  const Instance *instances;
  const Material *materials;
  Motion motion;
  Streaming streaming;
  i32 structure;  // The kind of all trees: a scene does not mix octrees and DAGs.
  i32 has_brickmaps;
  i32 has_clear_voxels;
  i32 has_several_glasses;
  i32 has_sparse_voxels;
  i32 has_emissive_voxels;
  i32 has_shapes;
};

DEVICE Mask is_brickmap(const AccelBuffers &accel, Int instance, Mask mask) {
  if (!accel.has_brickmaps) return no_lanes();
  return mask & (kind_of({accel.instances, instance, mask}) == (i32)BRICKMAP);
}

DEVICE Attribute tree_attribute(const AccelBuffers &accel, Int instance, Int primitive, Cell cell,
                                Int size_shift, Mask mask) {
  if (accel.structure == DAG) {
    Rows<Instance> model(accel.instances, instance, mask);
    return dag_attribute(accel.dag, accel.words, model[&Instance::root_paint], root_shift_of(model),
                         primitive, cell, size_shift, mask);
  }
  Attribute voxel, mean;
  gather_pair(accel.attributes, primitive, mask & (size_shift == 0), voxel.low, voxel.high);
  if (!any(mask &= size_shift > 0)) return voxel;
  gather_pair(accel.averages, primitive, mask, mean.low, mean.high);
  return choose_item(mask, mean, voxel);
}

// The attribute of the cube of 2^size_shift cells round `cell`. `primitive` is the node or voxel
// where a walk ended. For more than one cell the result is a mean, and CLEAR_BIT says that rays
// must look closer.
SUBROUTINE Attribute attribute_at(const AccelBuffers &accel, Int instance, Int primitive, Cell cell,
                                  Int size_shift, Mask mask) {
  Mask in_bricks = is_brickmap(accel, instance, mask), in_tree = mask & !in_bricks;
  Attribute attribute = {0, 0};
  if (any(in_tree))
    attribute = tree_attribute(accel, instance, primitive, cell, size_shift, in_tree);
  if (!any(in_bricks)) return attribute;
  return choose_item(in_bricks,
                     brickmap_attribute(accel.words, primitive, cell, size_shift, in_bricks),
                     attribute);
}
