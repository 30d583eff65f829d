// The path tracer. A batch of paths moves on together: trace all, shade all, trace their shadow
// rays. On CUDA a batch is one path, and the same code is an ordinary loop.
#pragma once
#include "bsdf.h"
#include "camera.h"
#include "sky.h"

// Sums over samples, four floats a pixel. All but `combined` may be null.
SHARED struct Film {
  float *combined;
  float *albedo;  // The denoiser's guide: the colour of whatever is seen.
  float *normal;
  float *diffuse;
  float *emission;
  float *position;  // With the depth. From the first sample only, as is `identity`.
  float *identity;  // The object index, and 1 where something was hit.
  i32 corner[2];    // Of the rendered region in the whole image.
  i32 width;
  i32 is_transparent;
};

SHARED struct RenderPaths {
  Geometry geometry;
  const Material *materials;
  const float *srgb;
  const u64 *albedos;
  LocalLights local;
  Sky sky;
  Camera camera;
  Film film;
  u32 seed;
  i32 first_sample;
  i32 sample_count;
  i32 max_bounces;
  i32 smooth;
  i32 unlit;  // Shows the base colour, and traces no light.
  float clamp_indirect;
};

constexpr i32 MAX_CROSSINGS = 32;  // Of see-through voxels, on top of the bounces.
constexpr i32 SURE_BOUNCES = 2;    // Before Russian roulette begins.

struct Path {
  Ray ray;
  Vector throughput;
  Int pixel;  // Within the batch.
  Uint seed;
  Int bounces;
  Float density;    // Of the direction; FAR where no light was sampled beside it.
  Float travelled;  // Through see-through voxels, since it last scattered.
  Int is_passing;   // The next face of clear voxels is no surface to it.
};

struct Shadow {
  Ray ray;
  Vector light;
  Int pixel;
};

struct PathBatch {
  const RenderPaths &args;
  i64 first_pixel;
  Sampler sampler;
  Queue<Path> paths;
  Queue<Shadow> distant_shadows, local_shadows;
  Queue<Hit> hits;

  DEVICE PathBatch(const RenderPaths &arguments, i32 first) : args(arguments), first_pixel(first) {}

  DEVICE void add(float *pass, Int pixel, Vector value, Float fourth, Mask mask) {
    if (pass) accumulate(pass + 4 * first_pixel, pixel, value.x, value.y, value.z, fourth, mask);
  }

  DEVICE Vector limited(Vector light, Mask is_indirect) const {
    Float total = sum(light), limit = is_indirect ? (Float)(3 * args.clamp_indirect) : (Float)FAR;
    return choose(total < FAR, light * (total > limit ? limit / total : (Float)1), all_three(0));
  }

  DEVICE void start(i32 count) {
    const Film &film = args.film;
    FOR_GROUPS (at, valid, count) {
      Int pixel = lane_index() + at, along = pixel + (i32)(first_pixel % film.width);
      Int rows = floor_to_int((to_float(along) + 0.5f) / (float)film.width);
      Int column = along - rows * film.width + film.corner[0],
          row = rows + (i32)(first_pixel / film.width) + film.corner[1];
      sampler.pixel_seed = hash((Uint)(row << 16 ^ column) ^ hash(args.seed));
      paths.store(at, {camera_ray(args.camera, column, row, sampler), all_three(1), pixel,
                       sampler.pixel_seed, 0, FAR, 0, 0});
    }
    paths.count = count;
  }

  // Adds the light that reaches each path from lamps and the sky, and keeps the paths that hit.
  DEVICE void gather_misses() {
    i32 count = paths.count;
    paths.count = hits.count = 0;
    FOR_GROUPS (at, valid, count) {
      Path path = paths.load(at);
      Hit hit = hits.load(at);
      Mask scattered = valid & (path.bounces > 0), missed = valid & (hit.voxel < 0);
      Mask sees_sky = args.film.is_transparent ? (Mask)(missed & scattered) : missed;
      Vector light = {0, 0, 0};
      if (any(sees_sky))
        light = choose(sees_sky,
                       sky_along(args.sky, path.ray.direction, path.density, scattered, sees_sky),
                       light);
      if (args.local.lamps_with_area.first_leaf)
        light = light + lamps_along(args.local, path.ray, hit.distance, path.travelled,
                                    path.density, scattered);
      light = limited(light * path.throughput, path.bounces > 1);
      add(args.film.combined, path.pixel, light, one_if(!scattered),
          sees_sky | (scattered & (sum(light) > 0)));
      add(args.film.albedo, path.pixel, light / greater(largest(light), 1), 0,
          sees_sky & !scattered);
      paths.push(path, valid & !missed), hits.push(hit, valid & !missed);
    }
  }

  DEVICE void write_passes(const Path &path, const Surface &surface, const Rows<Material> &material,
                           Vector emission, Mask mask) {
    const Film &film = args.film;
    add(film.albedo, path.pixel, surface.color, 0, mask);
    add(film.normal, path.pixel, surface.normal, 0, mask);
    add(film.emission, path.pixel, emission, 0, mask);
    if (film.diffuse)
      add(film.diffuse, path.pixel,
          surface.color *
              ((1 - material[&Material::metallic]) * (1 - material[&Material::transmission])),
          0, mask);
    if (sampler.sample > 0) return;
    add(film.position, path.pixel, surface.position, camera_depth(args.camera, surface.position),
        mask);
    add(film.identity, path.pixel, {surface.object_index + material[&Material::object_index], 0, 0},
        1, mask);
  }

  DEVICE void gather_emission(const Path &path, const Hit &hit, const Surface &surface,
                              const Rows<Material> &material, Mask mask) {
    Vector emission = material[&Material::emission];
    Mask is_seen = mask & (path.bounces == 0), emits = mask & (sum(emission) > 0);
    if (any(is_seen)) write_passes(path, surface, material, emission, is_seen);
    if (args.unlit) emission = surface.color;
    Mask was_sampled = emits & (path.density < FAR);
    if (any(was_sampled)) {
      Float direct = voxel_light_density(args.local, surface.light + material[&Material::light],
                                         surface, emission * material[&Material::alpha], path.ray,
                                         hit.distance, path.travelled, was_sampled);
      emission = emission * (was_sampled ? mis_weight(path.density, direct) : (Float)1);
    }
    add(args.film.combined, path.pixel, limited(emission * path.throughput, path.bounces > 1),
        one_if(is_seen), is_seen | emits);
  }

  DEVICE void queue_shadow(Queue<Shadow> &queue, const Path &path, Vector origin,
                           const OpaqueBsdf &bsdf, const Frame &frame, const LightSample &sample,
                           Mask mask) {
    Scattering scattering = bsdf.evaluate(frame.to_local(sample.direction));
    Vector light = path.throughput * scattering.value * sample.value *
                   mis_weight(sample.density, scattering.density);
    light = limited(light, path.bounces > 0);
    queue.push({{origin, sample.direction, sample.distance, path.ray.medium}, light, path.pixel},
               mask & (sum(light) > 0));
  }

  // Samples the lights, and the next direction.
  DEVICE void scatter_opaque(Path &path, const Surface &surface, const Rows<Material> &material,
                             const Frame &frame, Float metallic, Pair random, Float lobe,
                             Mask mask) {
    OpaqueBsdf bsdf(args.albedos, frame.to_local(-path.ray.direction), surface.color,
                    material[&Material::roughness], metallic, material[&Material::specular],
                    material[&Material::edge_whiten], mask);
    Vector origin = choose(path.ray.medium < 0, surface.before + surface.lift, surface.before);
    if (args.sky.image || args.sky.sun_count)
      queue_shadow(distant_shadows, path, origin, bsdf, frame,
                   sample_distant_light(args.sky, sampler, mask), mask);
    if (args.local.tree.first_leaf) {
      Pair choice = args.local.tree.first_leaf > 1 || args.local.emitters
                        ? sampler.pair(LIGHT_CHOICE)
                        : Pair{0, 0};
      LightSample sample =
          sample_local_light(args.local, origin, sampler.pair(LOCAL_POINT), choice, mask);
      queue_shadow(local_shadows, path, origin, bsdf, frame, sample, mask);
    }
    Vector direction = bsdf.sample(random, lobe);
    Scattering scattering = bsdf.evaluate(direction);
    path.ray.origin = origin, path.ray.direction = frame.to_world(direction);
    path.throughput = path.throughput * scattering.value * ratio(1, scattering.density);
    path.density = scattering.density;
  }

  DEVICE void scatter_glass(Path &path, const Hit &hit, const Surface &surface,
                            const Rows<Material> &material, const Frame &frame, Pair random,
                            Float lobe) {
    Float ior = material[&Material::ior];
    Mask refracts, is_principled = material[&Material::edge_whiten] > 0.5f;
    Vector direction =
        sample_glass(frame.to_local(-path.ray.direction), material[&Material::roughness],
                     surface.exits ? 1 / ior : ior, random, lobe, refracts);
    // Principled glass has its colour after two faces, and clear reflections; the Glass BSDF tints
    // all.
    Vector half_tint = {square_root(surface.color.x), square_root(surface.color.y),
                        square_root(surface.color.z)};
    path.throughput =
        path.throughput *
        choose(is_principled, choose(refracts, half_tint, all_three(1)), surface.color);
    Int medium = refracts ? (surface.exits ? (Int)-1 : hit.placement) : path.ray.medium;
    Vector lift = surface.lift * (one_if(medium < 0) * sign_if(!refracts));
    path.ray = {choose(refracts, surface.beyond, surface.before) + lift, frame.to_world(direction),
                FAR, medium};
    path.density = FAR, path.is_passing = 0;
  }

  // Counts a bounce. Returns the lanes that survive it.
  DEVICE static Mask bounce(Path &path, Float roulette) {
    path.bounces += 1, path.travelled = 0, path.ray.max_distance = FAR;
    Float survival =
        path.bounces > SURE_BOUNCES ? lesser(square_root(largest(path.throughput)), 1) : (Float)1;
    path.throughput = path.throughput / survival;
    return (roulette < survival) & (sum(path.throughput) > 0);
  }

  DEVICE static Ray past_face(const Ray &ray, const Hit &hit, const Surface &surface) {
    return {surface.beyond, ray.direction, ray.max_distance - hit.distance,
            surface.exits ? (Int)-1 : hit.placement};
  }

  DEVICE void shade() {
    i32 count = paths.count;
    paths.count = 0;
    FOR_GROUPS (at, valid, count) {
      const Path path = paths.load(at);
      Path next = path;
      Hit hit = hits.load(at);
      Surface surface = surface_at(args.geometry, args.srgb, path.ray, hit, args.smooth, valid);
      Rows<Material> material(args.materials, surface.material, valid);
      sampler.pixel_seed = path.seed;
      Pair choices = sampler.pair(LOBE), random = sampler.pair(DIRECTION);
      Float metallic = material[&Material::metallic];
      Mask passes = no_lanes(), is_glass = no_lanes();

      if (any(valid & surface.is_clear)) {
        Float glass = (1 - metallic) * material[&Material::transmission];
        Mask is_hole = !decide(choices.u, material[&Material::alpha]),
             was_passing = path.is_passing != 0;
        passes = valid & surface.is_clear &
                 (was_passing | (surface.axis == NO_FACE) |
                  (surface.exits ? (Mask)(surface.skims | (glass == 0)) : is_hole));
        next.ray = past_face(path.ray, hit, surface), next.travelled += hit.distance;
        Mask starts_passing =
            surface.exits ? (Mask)(surface.skims & (glass > 0)) : (Mask)(surface.axis != NO_FACE);
        next.is_passing = starts_passing & !was_passing ? (Int)1 : (Int)0;
        is_glass = decide(choices.u, glass) | surface.exits;
        metallic = ratio(metallic, 1 - glass);
      }
      Mask stops = valid & !passes, goes_on = passes;
      gather_emission(path, hit, surface, material, stops & !surface.exits);

      // A smooth normal can face away from the viewer at an outline. Bend it just enough.
      Float shortfall = greater(0.01f + dot(surface.normal, path.ray.direction), 0);
      Frame frame = frame_around(normalized(surface.normal - path.ray.direction * shortfall));
      i32 last_bounce = args.unlit ? -1 : args.max_bounces;
      Mask scatters = stops & (surface.axis != NO_FACE) & (path.bounces <= last_bounce);
      if (Mask opaque = scatters & !is_glass; any(opaque)) {
        Path scattered = path;
        scattered.is_passing = path.ray.medium < 0 ? (Int)0 : path.is_passing;
        scatter_opaque(scattered, surface, material, frame, metallic, random, choices.u, opaque);
        goes_on |= opaque & bounce(scattered, choices.v);
        next = choose_item(opaque, scattered, next);
      }
      if (Mask glass = scatters & is_glass; any(glass)) {
        Path scattered = path;
        scatter_glass(scattered, hit, surface, material, frame, random, choices.u);
        goes_on |= glass & bounce(scattered, choices.v);
        next = choose_item(glass, scattered, next);
      }
      paths.push(next, goes_on);
    }
  }

  DEVICE void gather_unshadowed(Queue<Shadow> &shadows) {
    bool has_clear_voxels = args.geometry.has_clear_voxels;
    for (i32 crossings = 0; shadows.count && crossings < MAX_CROSSINGS; crossings++) {
      trace(args.geometry, shadows, hits, !has_clear_voxels);
      i32 count = shadows.count;
      shadows.count = 0;
      FOR_GROUPS (at, valid, count) {
        Shadow shadow = shadows.load(at);
        Hit hit = hits.load(at);
        Mask blocked = valid & (hit.voxel >= 0);
        add(args.film.combined, shadow.pixel, shadow.light, 0, valid & !blocked);
        if (!has_clear_voxels || !any(blocked)) continue;
        Surface surface = surface_at(args.geometry, args.srgb, shadow.ray, hit, false, blocked);
        Float hole =
            1 - Rows<Material>(args.materials, surface.material, blocked)[&Material::alpha];
        Vector light = shadow.light * (surface.exits ? (Float)1 : hole);
        shadows.push({past_face(shadow.ray, hit, surface), light, shadow.pixel},
                     blocked & surface.is_clear & (hole > 0));
      }
    }
    shadows.count = 0;
  }

  DEVICE void render_sample(i32 sample, i32 count) {
    sampler.sample = sample, sampler.vertex = 0;
    start(count);
    for (; paths.count && (i32)sampler.vertex < args.max_bounces + MAX_CROSSINGS;
         sampler.vertex++) {
      trace(args.geometry, paths, hits, false);
      gather_misses();
      shade();
      gather_unshadowed(distant_shadows);
      gather_unshadowed(local_shadows);
    }
  }
};

BATCH_KERNEL(render_paths, RenderPaths) {
  PathBatch batch(args, first);
  for (i32 sample = 0; sample < args.sample_count; sample++)
    batch.render_sample(args.first_sample + sample, count);
}
