// The arrays that all of a scene's acceleration structures share, and the attribute at a hit.
#pragma once
#include "structures/brickmap.h"
#include "structures/dag.h"
#include "structures/instances.h"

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
  return mask & (InstanceRows(accel.instances, instance, mask)[&Prototype::kind] == (i32)BRICKMAP);
}

DEVICE Attribute tree_attribute(const AccelBuffers &accel, Int instance, Int primitive, Cell cell,
                                Int size_shift, Mask mask) {
  if (accel.structure == DAG) {
    InstanceRows model(accel.instances, instance, mask);
    return dag_attribute(accel.dag, accel.words, model[&Prototype::root_paint],
                         model[&Prototype::root_shift], primitive, cell, size_shift, mask);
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
