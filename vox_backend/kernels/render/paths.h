// What the stages of the path tracer share: the scene, the film, and a batch's queues.
#pragma once
#include "render/mesh_view.h"
#include "render/sky.h"
#include "volumes/volume_walk.h"

// Sums over samples, four floats a pixel. All but `combined` may be null.
SHARED struct Film {
  float *combined;
  float *albedo;  // The denoiser's guide: the colour of whatever is seen.
  float *normal;
  float *diffuse;
  float *emission;
  float *occlusion;  // The share of the sky that is open.
  float *position;   // With the depth. From the first sample only, as is `identity`.
  float *identity;   // The object index, and 1 where something was hit.
  i32 is_transparent;
};

SHARED struct RenderPaths {
  Geometry geometry;
  Volumes volumes;
  Shaders shaders;
  const u64 *albedos;
  LocalLights local;
  Sky sky;
  View view;
  Detail detail;
  Film film;
  const MeshHit *mesh_hits;  // Null, with their attributes, if the camera sees voxels.
  const u64 *mesh_attributes;
  i32 first_sample;
  i32 sample_count;
  i32 max_bounces;
  i32 smooth;
  i32 unlit;    // Shows the base colour, and traces no light.
  i32 ambient;  // Diffuse light does not bounce: the sky's comes in by ambient occlusion.
  float occlusion_distance;
  float clamp_indirect;
};

constexpr i32 MAX_CROSSINGS = 128;  // Of see-through voxels, on top of the bounces.
constexpr i32 SURE_BOUNCES = 2;     // Before Russian roulette begins.

// The type of a path's ray tells how it last scattered. These tell the rest.
constexpr i32 PATH_PASSING = 1;   // The next face of clear voxels is no glass to it.
constexpr i32 PATH_IN_SOLID = 2;  // It has come into these clear voxels through a mesh's front.
constexpr i32 PATH_BLURRED = 4;   // It has scattered other than at a mirror or clear glass.

struct Path {
  Ray ray;
  Vector throughput;
  Int pixel;
  Uint seed;
  Int bounces;
  Float pdf;        // Of the direction; FAR where no light was sampled beside it.
  Float travelled;  // Through see-through voxels, since it last scattered.
  Int flags;
};

struct Shadow {
  Ray ray;
  Vector light;
  Int pixel;
  Int flags;
};

// A path at the point where it scatters in a volume.
struct Collision {
  Path path;
  Vector albedo;
  Float anisotropy;
};

enum ShadowKind { DISTANT, LOCAL, AMBIENT, FOR_PASS, SHADOW_KINDS };

struct PathBatch {
  const RenderPaths &args;
  i32 first_item;
  Sampler sampler;
  Queue<Shadow> *shadows;  // Of each kind. Within the batch, they would put it all in CUDA's stack.
  Queue<Path> paths;
  Queue<Hit> hits;
  Queue<Collision> collisions;

  DEVICE PathBatch(const RenderPaths &arguments, i32 first, Queue<Shadow> *queues)
      : args(arguments), first_item(first), shadows(queues) {}

  DEVICE void add(float *pass, Int pixel, Vector value, Float fourth, Mask mask) {
    if (pass && any(mask)) accumulate(pass, pixel, value.x, value.y, value.z, fourth, mask);
  }

  DEVICE Vector clamp_radiance(Vector light, Mask is_indirect) const {
    Float total = sum(light), limit = is_indirect ? (Float)(3 * args.clamp_indirect) : (Float)FAR;
    return choose(total < FAR, light * (total > limit ? limit / total : (Float)1), all_three(0));
  }

  DEVICE i32 last_bounce() const { return args.unlit ? -1 : args.max_bounces; }
};
