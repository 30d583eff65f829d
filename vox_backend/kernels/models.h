// The arrays that all models of a scene share, and the attribute of a place in one of them.
#pragma once
#include "dag.h"

constexpr i32 OCTREE = 0, DAG = 1;

// A model with a transform. Its grid space counts cells from the corner of the root node.
SHARED struct Placement {
  float to_grid[9];  // Rows.
  float to_world[9];
  float corner[3];  // Of the root node, in world space.
  float low[3];     // Bounds of the voxels, in grid space.
  float high[3];
  i32 root;
  i32 root_shift;      // A child of the root is 2^root_shift cells wide.
  i32 root_paint;      // Of a DAG.
  i32 light;           // Added to that of the material.
  float object_index;  // Added to that of the material.
};

SHARED struct Models {
  const u64 *nodes;
  const u64 *averages;
  const u64 *attributes;
  const u32 *words;
  const Placement *placements;
  i32 structure;
  i32 has_clear_voxels;
  i32 has_glowing_voxels;
};

// Of the cube of 2^size_shift cells round `cell`. `found` is the node or voxel where a walk ended.
// For more than one cell it is a mean, and CLEAR_BIT says that rays must look closer.
SUBROUTINE Attribute attribute_at(const Models &models, Int placement, Int found, Cell cell,
                                  Int size_shift, Mask mask) {
  if (models.structure == DAG) {
    Rows<Placement> model(models.placements, placement, mask);
    return dag_attribute(models.words, model[&Placement::root_paint], model[&Placement::root_shift],
                         found, cell, size_shift, mask);
  }
  Attribute voxel, mean;
  gather_pair(models.attributes, found, mask & (size_shift == 0), voxel.low, voxel.high);
  if (!any(mask &= size_shift > 0)) return voxel;
  gather_pair(models.averages, found, mask, mean.low, mean.high);
  return choose_item(mask, mean, voxel);
}
