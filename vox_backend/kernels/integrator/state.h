// What the stages of the integrator share: the launch's arguments, and a batch's queues.
#pragma once
#include "cache/lookup.h"
#include "render/camera.h"
#include "render/decoration.h"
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
  float *identity;   // The object index, the label, and as the last 1 where something was hit.
  i32 is_transparent;
  float *caught;  // CATCHER_PLANES entries a pixel. It needs WITH_COMPOSITING.
  // The rest need WITH_PASSES.
  float *environment;  // With the share of the light that mist leaves.
  float *lights;       // LIGHT_PLANES entries a pixel.
  i32 *labels;         // Of the latest sample, plus 1.
  float mist[3];       // Its start, its depth, and the power of its falloff.
};

// Diffuse, glossy and transmitted light have three each: direct, indirect, and the colour.
constexpr i32 LIGHT_PLANES = 9;
// The light on shadow catchers, with their share of the pixel; that with nothing else in the
// scene; and the sky behind them.
enum CatcherPlane { CAUGHT, UNDISTURBED, BEHIND_CATCHER, CATCHER_PLANES };

// An even medium that fills all space.
SHARED struct Fog {
  float extinction[3];
  float albedo[3];
  float emission[3];
  float anisotropy;
  i32 exists;
};

SHARED struct RenderPaths {
  Geometry geometry;
  Volumes volumes;
  Fog fog;
  Shaders shaders;
  const u64 *albedos;
  LocalLights local;
  Sky sky;
  View view;
  Detail detail;
  Decoration decoration;
  IrradianceCache cache;
  Film film;
  i32 first_sample;
  i32 sample_count;
  // How many threads share a cache record, each with its own sample and entry of the film.
  // A GPU uses more than 1 to gather irradiance, as there are too few records to fill it.
  i32 threads_per_item;
  i32 max_bounces;
  i32 volume_bounces;  // After so many, a path that scatters once more only looks for lights.
  i32 smooth;
  i32 has_mesh_gloss;  // Gloss follows the mesh's normals, while the rest has the faces'.
  i32 unlit;           // Shows the base colour, and traces no light.
  i32 has_tones;       // With `unlit`: each side of a voxel has a tone of that colour.
  i32 ambient;         // Diffuse light does not bounce: the sky's comes in by ambient occlusion.
  float occlusion_distance;
  float clamp_indirect;
  i32 only_catchers;  // Nothing else is drawn, and the geometry shows nothing else to later rays.
};

constexpr i32 MAX_CROSSINGS = 128;  // Of see-through voxels, on top of the bounces.

// The type of a path's ray tells how it last scattered. These flags tell the rest.
constexpr i32 PATH_PASSING = 1;   // The next face of clear voxels is no glass to it.
constexpr i32 PATH_IN_SOLID = 2;  // It has come into these clear voxels through a mesh's front.
constexpr i32 PATH_BLURRED = 4;   // It has scattered other than at a mirror or clear glass.
constexpr i32 PATH_DIRECT = 8;    // A shadow ray's: it leaves what the camera sees.
constexpr i32 PATH_CAUGHT = 16;   // It began on a shadow catcher.
// Five bits count its bounces in volumes. A limit that they cannot hold is none.
constexpr i32 PATH_VOLUME_SHIFT = 5, PATH_VOLUME_STEP = 32, MOST_VOLUME_BOUNCES = 31;
constexpr i32 PATH_SLOT_SHIFT = 10;  // Ten bits: its place in the batch when it began.
// With an irradiance cache:
constexpr i32 PATH_FROM_RECORD = 1 << 20;       // Its ray has just left a cache record.
constexpr i32 PATH_OF_COARSE_RECORD = 1 << 21;  // It began at a coarse record, and reads no other.
constexpr i32 PATH_SPREAD = 1 << 22;  // It has scattered widely, so coarse records will do.
constexpr i32 PATH_NOTED = 1 << 23, PATH_NOTED_TWICE = 1 << 24;
constexpr i32 PATH_LASTING = ~(PATH_CAUGHT - 1);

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

// What programs and light linking ask of a path's past. It stays in the path's slot.
struct History {
  Float diffuse_depth, glossy_depth, transmission_depth, transparent_depth;
  Int unlit_by;  // From the object where the path last scattered.
};
constexpr i32 WITH_HISTORY = WITH_PROGRAMS | WITH_COMPOSITING;

// The shares of some light that were diffuse, glossy and transmitted where the camera sees it.
struct LightSplit {
  Vector shares[3];
};

// A path at the point where it scatters in a volume.
struct Collision {
  Path path;
  Vector albedo;
  Float anisotropy;
};

enum ShadowKind { DISTANT, LOCAL, AMBIENT, FOR_PASS, SHADOW_KINDS };

struct ShadowQueues {
  Queue<Shadow> of_kind[SHADOW_KINDS];
};

// The queues that only some features use.
struct FeatureQueues {
  Queue<History> histories;
  Queue<LightSplit> splits[AMBIENT + 1];  // By the kind of shadow. The last is also the path's.
  Queue<Vector> lifted;                   // For each hit on a proxy mesh, where rays leave it.
};

DEVICE Int slot_of(Int flags) { return flags >> PATH_SLOT_SHIFT & 1023; }

// The paths that move through the stages together: up to BATCH on the CPU, and one on CUDA.
template <i32 F>
struct Batch {
  const RenderPaths &args;
  Queue<Shadow> *shadows;  // One for each kind.
  FeatureQueues *extra;
  i32 first_item, film_offset = 0;
  Sampler sampler;
  Queue<Path> paths;
  Queue<Hit> hits;
  Queue<Collision> collisions;

  DEVICE Batch(const RenderPaths &arguments, Queue<Shadow> *queues, FeatureQueues *more, i32 first)
      : args(arguments), shadows(queues), extra(more), first_item(first) {}

  DEVICE bool has_cache() const { return F & WITH_CACHE && args.cache.table.records; }
  DEVICE bool has_fog() const { return F & WITH_FOG && args.fog.exists; }
  DEVICE bool has_volumes() const { return F & WITH_VOLUMES && args.volumes.tree.count; }

  DEVICE History history_of(Int flags, Mask mask) const {
    return F & WITH_HISTORY ? extra->histories.fetch(slot_of(flags), mask) : History{};
  }

  // The pdf for weighting the sky and emissive surfaces. With a cache, only records sample those.
  DEVICE Float indirect_light_pdf(const Path &path) const {
    if (!has_cache()) return path.pdf;
    return (path.flags & PATH_FROM_RECORD) != 0 ? path.pdf : (Float)FAR;
  }
};

DEVICE Mask may_scatter(const RenderPaths &args, const Path &path) {
  Int in_volumes = path.flags >> PATH_VOLUME_SHIFT & MOST_VOLUME_BOUNCES;
  return (path.bounces <= (args.unlit ? -1 : args.max_bounces)) &
         (in_volumes <= args.volume_bounces);
}

// What the Light Path node makes of a path's ray, which ends at `position`.
DEVICE RayValues ray_values(const Path &path, const History &history, Vector position,
                            Float distance) {
  Int type = path.ray.type;
  Int traits = type & RAY_ANY;
  traits |= (type & (RAY_DIFFUSE | RAY_GLOSSY)) != 0 ? (Int)TRAIT_REFLECTION : (Int)0;
  traits |= (type & RAY_THROUGH_DIFFUSER) != 0 ? (Int)RAY_DIFFUSE
            : type == RAY_TRANSMISSION         ? (Int)RAY_GLOSSY
                                               : (Int)0;
  traits |= (path.bounces > 0) & (path.pdf > 1e5f) ? (Int)TRAIT_SINGULAR : (Int)0;
  return {position,
          to_float(traits),
          distance + path.travelled,
          to_float(path.bounces),
          history.diffuse_depth,
          history.glossy_depth,
          history.transmission_depth,
          history.transparent_depth,
          0};
}
