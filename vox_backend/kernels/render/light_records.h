// The records of local lights: lamps, emissive meshes, and clusters of emissive voxels.
#pragma once
#include "render/light_tree.h"
#include "render/mesh_surface.h"

constexpr i32 LIGHT_DISK = 1;         // Otherwise a rectangle.
constexpr i32 LIGHT_FACES_POINT = 2;  // A point or spot: a disk that turns to what it lights.
constexpr i32 LIGHT_SPHERE = 4;       // That disk covers the same directions as a sphere.
constexpr i32 LIGHT_VOXELS = 8;
constexpr i32 LIGHT_NO_SHADOW = 16;
constexpr i32 LIGHT_SHADED = 32;  // Voxels whose radiance is an estimate of what a program gives.
constexpr i32 LIGHT_MESH = 64;

SHARED struct Light {
  float position[3];  // Voxels: of cell (0, 0, 0).
  float axes[9];      // Area: half sides and normal. Spot: rows to local space. Voxels: cell edges.
  float intensity[3];  // Head on; radiance times area.
  float radius;
  float cone;  // Spot: cosine of the half angle, -2 for a point. Area: tangent of half the spread.
  float cone_scale;  // 0 for an area lamp that spreads freely.
  float brightness;  // Voxels: the sum of their radiances. A mesh: that of its areas times theirs.
  i32 flags;
  i32 leaf;
  i32 first_emitter;
  i32 emitter_count;
  i32 object;
  i32 visibility;  // The types of ray that see it, and the bits of its sets.
  i32 instance;    // Of voxels or a mesh.
  i32 shape;       // Of voxels, as `half_side` is.
  float half_side;
  // An object's emissive voxels are a light for each run of blocks, in Morton order.
  i32 cluster_count;
  i32 block_origin[3];
  i32 last_cell[3];  // Of a vast world, only the voxels from the origin to here are sampled.
  i32 block_shift;
  i32 last_block;
};
constexpr i32 BLOCK_BITS = 10;  // Along each axis.

// A voxel, or a triangle, whose number is then `attribute_low`.
SHARED struct Emitter {
  float cell[3];
  float radiance[3];
  float cdf;
  i32 guide;
  i32 hidden_faces;  // Those that other emitters cover: two bits an axis, the lower side first.
  i32 attribute_low;
  i32 attribute_high;
};

SHARED struct LocalLights {
  const Light *lights;
  const Emitter *emitters;
  Bvh tree;
  Bvh emissive_tree;  // The same, unless an irradiance cache has lamps and surfaces sampled apart.
  WideBvh lamps_with_area;
  i32 camera_sees_lamps;
};

struct LightSample {
  Vector direction;
  Float distance;
  Vector value;  // Radiance over pdf.
  Float pdf;
  Int visibility;  // Only closures that would send these types of ray get the light.
  Int is_sky;
};
