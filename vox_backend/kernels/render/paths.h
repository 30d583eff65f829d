// What the stages of the path tracer share: the scene, the film, and a batch's queues.
#pragma once
#include "cache/lookup.h"
#include "render/decoration.h"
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
  float *identity;   // The object index, the label, and as the last 1 where something was hit.
  i32 is_transparent;
  // Only the full kernel writes the rest.
  float *environment;  // With the share of the light that mist leaves.
  float *lights;       // LIGHT_PLANES entries a pixel.
  float *caught;       // CATCHER_PLANES entries a pixel.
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
  const MeshHit *mesh_hits;  // Null, with their attributes, if the camera sees voxels.
  const u64 *mesh_attributes;
  i32 first_sample;
  i32 sample_count;
  // Above 1, so many threads share each item, with a sample and an entry of the film each. A GPU
  // gathers light so, as there are too few records to fill it.
  i32 threads_per_item;
  i32 max_bounces;
  i32 volume_bounces;  // After so many, a path that scatters once more only looks for lights.
  i32 smooth;
  i32 unlit;    // Shows the base colour, and traces no light.
  i32 ambient;  // Diffuse light does not bounce: the sky's comes in by ambient occlusion.
  float occlusion_distance;
  float clamp_indirect;
  i32 only_catchers;  // Nothing else is drawn, and the geometry shows nothing else to later rays.
};

constexpr i32 MAX_CROSSINGS = 128;  // Of see-through voxels, on top of the bounces.
constexpr float STEP_REACH = 8;     // In cells.
constexpr i32 SURE_BOUNCES = 2;     // Before Russian roulette begins.

// The type of a path's ray tells how it last scattered. These tell the rest.
constexpr i32 PATH_PASSING = 1;   // The next face of clear voxels is no glass to it.
constexpr i32 PATH_IN_SOLID = 2;  // It has come into these clear voxels through a mesh's front.
constexpr i32 PATH_BLURRED = 4;   // It has scattered other than at a mirror or clear glass.
constexpr i32 PATH_DIRECT = 8;    // A shadow ray's: it leaves what the camera sees.
constexpr i32 PATH_CAUGHT = 16;   // It began on a shadow catcher.
// Five bits count its bounces in volumes. A limit that they cannot hold is none.
constexpr i32 PATH_VOLUME_SHIFT = 5, PATH_VOLUME_STEP = 32, MOST_VOLUME_BOUNCES = 31;
constexpr i32 PATH_SLOT_SHIFT = 10;  // Ten bits: its place in the batch when it began.
// With a light cache:
constexpr i32 PATH_FROM_RECORD = 1 << 20;  // Its ray has left a record, and looks for soft light.
constexpr i32 PATH_OF_COARSE_RECORD = 1 << 21;  // It began at a patch, and reads no other.
constexpr i32 PATH_SPREAD = 1 << 22;            // It has scattered widely, so patches will do.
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

// What only the full kernel keeps of a path. It stays in the path's slot.
struct History {
  Float diffuse_depth, glossy_depth, transmission_depth, transparent_depth;
  Int unlit_by;  // That of the object where it last scattered.
};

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

struct FullQueues {
  Queue<Shadow> shadows[SHADOW_KINDS];
  Queue<History> histories;
  Queue<LightSplit> splits[AMBIENT + 1];  // By the kind of shadow. The last is also the path's.
};

// Among voxels and, in the full kernel, real meshes.
template <bool IS_FULL, class Item, class WalkPolicy = Lines>
DEVICE void trace_scene(const RenderPaths &args, const Queue<Item> &items, Queue<Hit> &hits,
                        bool any_hit, WalkPolicy &&policy = {}) {
  trace<IS_FULL>(args.geometry, items, hits, any_hit, policy);
  if (IS_FULL) meet_real_meshes(args.shaders.meshes, items, hits, any_hit, args.only_catchers);
}

struct PathBatch {
  const RenderPaths &args;
  i32 first_item;
  i32 film_stride = 1, film_offset = 0;
  Sampler sampler;
  Queue<Shadow> *shadows;  // Of each kind. Within the batch, they would put it all in CUDA's stack.
  FullQueues *full;
  Queue<Path> paths;
  Queue<Hit> hits;
  Queue<Collision> collisions;

  DEVICE PathBatch(const RenderPaths &arguments, i32 first, Queue<Shadow> *queues, FullQueues *more)
      : args(arguments), first_item(first), shadows(queues), full(more) {}

  DEVICE void add(float *pass, Int pixel, Vector value, Float fourth, Mask mask) {
    if (LANES == 1) pixel = pixel * film_stride + film_offset;
    if (pass && any(mask)) accumulate(pass, pixel, value.x, value.y, value.z, fourth, mask);
  }

  DEVICE Vector clamp_radiance(Vector light, Mask is_indirect) const {
    Float total = sum(light), limit = is_indirect ? (Float)(3 * args.clamp_indirect) : (Float)FAR;
    return choose(total < FAR, light * (total > limit ? limit / total : (Float)1), all_three(0));
  }

  DEVICE static Int slot_of(Int flags) { return flags >> PATH_SLOT_SHIFT & 1023; }

  // With a light cache, only records sample the sky and glow, and only others suns and lamps.
  template <bool IS_FULL>
  DEVICE bool has_cache() const {
    return IS_FULL && args.cache.table.records;
  }
  template <bool IS_FULL>
  DEVICE bool is_at_records() const {
    return IS_FULL && args.cache.starts && !sampler.vertex;
  }
  DEVICE void follow_record_sequence(Int item, Mask mask) {
    Rows<RecordStart> start(args.cache.starts, item, mask);
    sampler.pixel_seed = (Uint)start[&RecordStart::seed];
    sampler.skipped = (Uint)start[&RecordStart::skipped];
  }
  template <bool IS_FULL>
  DEVICE Float indirect_light_pdf(const Path &path) const {
    if (!has_cache<IS_FULL>()) return path.pdf;
    return (path.flags & PATH_FROM_RECORD) != 0 ? path.pdf : (Float)FAR;
  }

  template <bool IS_FULL>
  DEVICE History history_of(Int flags, Mask mask) const {
    return IS_FULL ? full->histories.fetch(slot_of(flags), mask) : History{};
  }

  // What the Light Path node makes of a path's ray, which ends at `position`.
  DEVICE static RayValues ray_values(const Path &path, const History &history, Vector position,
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

  // Cycles counts the sky as a light, one step deeper than the ray.
  template <bool IS_FULL>
  DEVICE Vector sky_seen(const Path &path, const History &history, Mask mask) const {
    RayValues values = ray_values(path, history, path.ray.direction, FAR);
    values.depth += 1;
    return sky_along<IS_FULL>(args.sky, args.shaders, path.ray, values,
                              indirect_light_pdf<IS_FULL>(path), mask);
  }

  DEVICE Mask may_scatter(const Path &path) const {
    Int in_volumes = path.flags >> PATH_VOLUME_SHIFT & MOST_VOLUME_BOUNCES;
    return (path.bounces <= (args.unlit ? -1 : args.max_bounces)) &
           (in_volumes <= args.volume_bounces);
  }
};
