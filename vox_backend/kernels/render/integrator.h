// The path tracer. A batch of paths moves on together: trace all, shade all, trace their shadow
// rays. On CUDA a batch is one path, and the same code is an ordinary loop.
#pragma once
#include "render/bsdf.h"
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
  const Material *materials;
  const float *srgb;
  const u64 *albedos;
  LocalLights local;
  Sky sky;
  View view;
  Detail detail;
  Film film;
  const MeshHit *mesh_hits;  // Null, with their attributes, if the camera sees voxels.
  const u64 *mesh_attributes;
  Geometry without_meshes;  // The models that the camera sees beside them.
  i32 first_sample;
  i32 sample_count;
  i32 max_bounces;
  i32 smooth;
  i32 unlit;    // Shows the base colour, and traces no light.
  i32 ambient;  // Diffuse light does not bounce: the sky's comes in by ambient occlusion.
  float occlusion_distance;
  float clamp_indirect;
};

constexpr i32 MAX_CROSSINGS = 32;  // Of see-through voxels, on top of the bounces.
constexpr i32 SURE_BOUNCES = 2;    // Before Russian roulette begins.

struct Path {
  Ray ray;
  Vector throughput;
  Int pixel;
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
  Queue<Path> paths;
  Queue<Shadow> shadows[SHADOW_KINDS];
  Queue<Hit> hits;
  Queue<Collision> collisions;

  DEVICE PathBatch(const RenderPaths &arguments, i32 first) : args(arguments), first_item(first) {}

  DEVICE void add(float *pass, Int pixel, Vector value, Float fourth, Mask mask) {
    if (pass) accumulate(pass, pixel, value.x, value.y, value.z, fourth, mask);
  }

  DEVICE Vector limited(Vector light, Mask is_indirect) const {
    Float total = sum(light), limit = is_indirect ? (Float)(3 * args.clamp_indirect) : (Float)FAR;
    return choose(total < FAR, light * (total > limit ? limit / total : (Float)1), all_three(0));
  }

  DEVICE void start(i32 count) {
    FOR_GROUPS (at, valid, count) {
      Int pixel = view_pixel(args.view, first_item, lane_index() + at, valid);
      Ray ray = view_ray(args.view, pixel, sampler);
      paths.store(at, {ray, all_three(1), pixel, sampler.pixel_seed, 0, FAR, 0, 0});
    }
    paths.count = count;
  }

  // `cone_of(item)` is asked only if `has_cones`.
  template <class Item, class ConeOf>
  DEVICE void trace_cones(const Geometry &geometry, const Queue<Item> &items, bool any_hit,
                          bool has_cones, ConeOf cone_of) {
    // CUDA inlines every trace, and one that serves both cases halves the code.
    if (LANES > 1 && !has_cones) {
      trace(geometry, items, hits, any_hit);
    } else {
      Cones cones;
      FOR_GROUPS (at, valid, items.count)
        cones.cones.store(at, has_cones ? cone_of(items.load(at)) : Cone{0, 0});
      trace(geometry, items, hits, any_hit, cones);
    }
  }

  // Until its bricks are loaded a pixel is only a preview, which looks best with open shadows.
  DEVICE Hit requested(Hit hit, Int pixel, Mask is_seen, Mask mask) const {
    if (!args.view.requests) return hit;
    request_missing(args.view.requests, pixel, hit, mask);
    hit.voxel = is_not_loaded(hit) & !is_seen ? (Int)-1 : hit.voxel;
    return hit;
  }

  DEVICE void find_hits() {
    const Detail &detail = args.detail;
    bool sees_meshes = args.mesh_hits && sampler.vertex == 0;
    bool has_cones =
        sampler.vertex ? detail.bounce_spread > 0 : detail.pixel_width + detail.pixel_spread > 0;
    trace_cones(sees_meshes ? args.without_meshes : args.geometry, paths, false, has_cones,
                [&](const Path &path) {
                  if (!sampler.vertex) return Cone{detail.pixel_width, detail.pixel_spread};
                  // A sharp reflection would show coarse voxels.
                  return Cone{0, detail.bounce_spread * one_if(path.density < 1)};
                });
    if (sees_meshes)
      FOR_GROUPS (at, valid, paths.count)
        hits.store(at, mesh_hit(args.mesh_hits, paths.load(at).pixel, hits.load(at), valid));
  }

  DEVICE Surface surface_of(const Ray &ray, const Hit &hit, Mask mask) const {
    Mask on_mesh = mask & (hit.face == MESH_FACE);
    Surface surface = surface_at(args.geometry, args.srgb, ray, hit, args.smooth, mask & !on_mesh);
    if (!any(on_mesh)) return surface;
    return choose_item(on_mesh,
                       mesh_surface(args.geometry.models, args.mesh_hits, args.mesh_attributes,
                                    args.srgb, ray, hit, on_mesh),
                       surface);
  }

  DEVICE bool has_volumes() const { return args.volumes.tree.first_leaf; }

  // Cuts short the paths that collide on the way to their hit, and adds the glow up to there.
  DEVICE void cross_volumes() {
    const Volumes &volumes = args.volumes;
    Queue<Passage> passages;
    FOR_GROUPS (at, valid, paths.count) {
      sampler.pixel_seed = paths.load(at).seed;
      passages.store(at, passage_of(hits.load(at).distance, sampler.pair(FREE_PATH)));
    }
    march<VolumeWalk>(volumes, paths, passages, COLLISION);
    if (volumes.has_glow || volumes.has_tints) march<GlowWalk>(volumes, paths, passages, GLOW);

    FOR_GROUPS (at, valid, paths.count) {
      Path path = paths.load(at);
      Passage passage = passages.load(at);
      Mask collides = valid & (passage.volume >= 0), glows = valid & (sum(passage.glow) > 0);
      add(args.film.combined, path.pixel, limited(passage.glow * path.throughput, path.bounces > 1),
          0, glows);
      add(args.film.emission, path.pixel, passage.glow, 0, glows & (path.bounces == 0));
      Rows<Volume> volume(volumes.records, passage.volume, collides);
      if (volumes.has_tints) {
        Vector tint =
            tint_after(passage.depth) * choose(collides, volume[&Volume::extinction], all_three(1));
        path.throughput = path.throughput * tint * ratio(3, sum(tint));
        paths.store(at, path);
      }
      if (!any(collides)) continue;
      Hit hit = hits.load(at);
      hits.store(at,
                 choose_item(collides, Hit{passage.distance, 0, VOLUME_FACE, 0, hit.cell}, hit));
      path.ray.origin = path.ray.origin + path.ray.direction * passage.distance;
      collisions.push({path, albedo_at(volumes, volume, passage, path.ray.origin, collides),
                       volume[&Volume::anisotropy]},
                      collides);
    }
  }

  DEVICE void scatter_in_volumes() {
    FOR_GROUPS (at, valid, collisions.count) {
      Collision collision = collisions.load(at);
      Path &path = collision.path;
      Mask is_seen = valid & (path.bounces == 0);
      add(args.film.combined, path.pixel, collision.albedo * (float)args.unlit, 1, is_seen);
      add(args.film.albedo, path.pixel, collision.albedo, 0, is_seen);
      path.throughput = path.throughput * collision.albedo;
      Mask scatters = valid & (path.bounces <= last_bounce()) & (sum(path.throughput) > 0);
      if (!any(scatters)) continue;
      sampler.pixel_seed = path.seed;
      scatter_path(path, path.ray.origin, Phase{collision.anisotropy, 0},
                   frame_around(path.ray.direction), sampler.pair(DIRECTION), 1, FAR, scatters);
      paths.push(path, scatters & bounce(path, sampler.pair(LOBE).v));
    }
    collisions.count = 0;
  }

  DEVICE void dim_by_volumes(Queue<Shadow> &queue) {
    Queue<Passage> passages;
    FOR_GROUPS (at, valid, queue.count)
      passages.store(at, passage_of(queue.load(at).ray.max_distance));
    march<VolumeWalk>(args.volumes, queue, passages, SHADOW);
    i32 count = queue.count;
    queue.count = 0;
    FOR_GROUPS (at, valid, count) {
      Shadow shadow = queue.load(at);
      shadow.light = shadow.light * transmittance(passages.load(at).depth);
      queue.push(shadow, valid & (sum(shadow.light) > 0));
    }
  }

  DEVICE i32 last_bounce() const { return args.unlit ? -1 : args.max_bounces; }

  // Adds the light that reaches each path from lamps and the sky, and keeps the paths that hit.
  DEVICE void gather_misses() {
    i32 count = paths.count;
    paths.count = hits.count = 0;
    FOR_GROUPS (at, valid, count) {
      Path path = paths.load(at);
      Hit hit = requested(hits.load(at), path.pixel, path.bounces == 0, valid);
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
      Mask at_surface = valid & !missed & (hit.face != VOLUME_FACE);
      paths.push(path, at_surface), hits.push(hit, at_surface);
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
    add(film.position, path.pixel, surface.position,
        camera_depth(args.view.camera, surface.position), mask);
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
    if (args.local.emitters && any(was_sampled)) {
      Float direct = voxel_light_density(args.local, surface.light + material[&Material::light],
                                         surface, emission * material[&Material::alpha], path.ray,
                                         hit.distance, path.travelled, was_sampled);
      emission = emission * (was_sampled ? mis_weight(path.density, direct) : (Float)1);
    }
    add(args.film.combined, path.pixel, limited(emission * path.throughput, path.bounces > 1),
        one_if(is_seen), is_seen | emits);
  }

  // A surface at distance d hides the sky by exp(-d / occlusion_distance), which is the chance that
  // this length reaches it (Laine and Karras 2010). So a ray need only say whether it hit.
  DEVICE Float occlusion_reach(Float u) const {
    return args.occlusion_distance > 0 ? -args.occlusion_distance * logarithm(1 - u) : (Float)FAR;
  }

  DEVICE static Vector point_to_leave(const Path &path, const Surface &surface) {
    return choose(path.ray.medium < 0, surface.before + surface.lift, surface.before);
  }

  DEVICE void queue_occlusion_pass(const Path &path, const Surface &surface, const Frame &frame,
                                   Mask mask) {
    Vector direction = frame.to_world(cosine_direction(sampler.pair(OCCLUSION_DIRECTION)));
    Float reach = occlusion_reach(sampler.pair(OCCLUSION_REACH).u);
    shadows[FOR_PASS].push({{point_to_leave(path, surface), direction, reach, path.ray.medium},
                            all_three(1),
                            path.pixel},
                           mask);
  }

  template <class Bsdf>
  DEVICE void queue_shadow(Queue<Shadow> &queue, const Path &path, Vector origin, const Bsdf &bsdf,
                           const Frame &frame, LightSample sample, Float sky_reach, Mask mask) {
    Scattering scattering = bsdf.evaluate(frame.to_local(sample.direction));
    Float weight = mis_weight(sample.density, scattering.density);
    if (args.ambient) {
      // Only glossy bounces go on and find lamps, so the rest of that share is made up here.
      Float found = (1 - weight) * ratio(scattering.gloss_density, scattering.density);
      weight = sample.is_sky != 0 ? weight : 1 - found;
      sample.distance = sample.is_sky != 0 ? sky_reach : sample.distance;
    }
    Vector light =
        limited(path.throughput * scattering.value * sample.value * weight, path.bounces > 0);
    queue.push({{origin, sample.direction, sample.distance, path.ray.medium}, light, path.pixel},
               mask & (sum(light) > 0));
  }

  DEVICE void scatter_opaque(Path &path, const Surface &surface, const Rows<Material> &material,
                             const Frame &frame, Float metallic, Pair random, Float lobe,
                             Mask mask) {
    OpaqueBsdf bsdf(args.albedos, frame.to_local(-path.ray.direction), surface.color,
                    material[&Material::roughness], metallic, material[&Material::specular],
                    material[&Material::edge_whiten], mask);
    Float sky_reach = args.ambient ? occlusion_reach(sampler.pair(OCCLUSION_REACH).v) : (Float)FAR;
    scatter_path(path, point_to_leave(path, surface), bsdf, frame, random, lobe, sky_reach, mask);
  }

  // Samples the lights, and the next direction.
  template <class Bsdf>
  DEVICE void scatter_path(Path &path, Vector origin, const Bsdf &bsdf, const Frame &frame,
                           Pair random, Float lobe, Float sky_reach, Mask mask) {
    if (args.sky.image || args.sky.sun_count)
      queue_shadow(shadows[DISTANT], path, origin, bsdf, frame,
                   sample_distant_light(args.sky, sampler, mask), sky_reach, mask);
    if (args.local.tree.first_leaf) {
      Pair choice = args.local.tree.first_leaf > 1 || args.local.emitters
                        ? sampler.pair(LIGHT_CHOICE)
                        : Pair{0, 0};
      LightSample sample =
          sample_local_light(args.local, origin, sampler.pair(LOCAL_POINT), choice, mask);
      queue_shadow(shadows[LOCAL], path, origin, bsdf, frame, sample, sky_reach, mask);
    }
    Vector direction = bsdf.sample(random, lobe);
    Scattering scattering = bsdf.evaluate(direction);
    path.ray.origin = origin, path.ray.direction = frame.to_world(direction);
    path.throughput = path.throughput * scattering.value * ratio(1, scattering.density);
    path.density = scattering.density;
    if (!args.ambient) return;

    Mask is_diffuse = mask & !(lobe < bsdf.gloss_chance);
    Vector light = path.throughput *
                   sky_along(args.sky, path.ray.direction, path.density, no_lanes(), is_diffuse);
    shadows[AMBIENT].push({{origin, path.ray.direction, sky_reach, path.ray.medium},
                           limited(light, path.bounces > 0),
                           path.pixel},
                          is_diffuse & (sum(light) > 0));
    path.throughput = path.throughput * one_if(!is_diffuse);
  }

  DEVICE void scatter_glass(Path &path, const Surface &surface, const Rows<Material> &material,
                            const Frame &frame, Pair random, Float lobe) {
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
    Int medium = refracts ? surface.medium : path.ray.medium;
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
    return {surface.beyond, ray.direction, ray.max_distance - hit.distance, surface.medium};
  }

  DEVICE void shade() {
    i32 count = paths.count;
    paths.count = 0;
    FOR_GROUPS (at, valid, count) {
      const Path path = paths.load(at);
      Path next = path;
      Hit hit = hits.load(at);
      Surface surface = surface_of(path.ray, hit, valid);
      Rows<Material> material(args.materials, surface.material, valid);
      sampler.pixel_seed = path.seed;
      Pair choices = sampler.pair(LOBE), random = sampler.pair(DIRECTION);
      Float metallic = material[&Material::metallic];
      Mask passes = no_lanes(), is_glass = no_lanes();

      if (any(valid & surface.is_clear)) {
        Float glass = (1 - metallic) * material[&Material::transmission];
        Mask is_hole = !decide(choices.u, material[&Material::alpha]),
             was_passing = path.is_passing != 0;
        passes = valid & surface.is_clear & !surface.is_mesh &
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
      if (Mask is_seen = stops & (path.bounces == 0) & (surface.axis != NO_FACE);
          args.film.occlusion && any(is_seen))
        queue_occlusion_pass(path, surface, frame, is_seen);
      Mask scatters = stops & (surface.axis != NO_FACE) & (path.bounces <= last_bounce());
      if (Mask opaque = scatters & !is_glass; any(opaque)) {
        Path scattered = path;
        scattered.is_passing = path.ray.medium < 0 ? (Int)0 : path.is_passing;
        scatter_opaque(scattered, surface, material, frame, metallic, random, choices.u, opaque);
        goes_on |= opaque & bounce(scattered, choices.v);
        next = choose_item(opaque, scattered, next);
      }
      if (Mask glass = scatters & is_glass; any(glass)) {
        Path scattered = path;
        scatter_glass(scattered, surface, material, frame, random, choices.u);
        goes_on |= glass & bounce(scattered, choices.v);
        next = choose_item(glass, scattered, next);
      }
      paths.push(next, goes_on);
    }
  }

  DEVICE void gather_unshadowed(Queue<Shadow> &queue, float *pass, float spread) {
    bool has_clear_voxels = args.geometry.models.has_clear_voxels;
    for (i32 crossings = 0; queue.count && crossings < MAX_CROSSINGS; crossings++) {
      trace_cones(args.geometry, queue, !has_clear_voxels, spread > 0,
                  [&](const Shadow &) { return Cone{0, spread}; });
      i32 count = queue.count;
      queue.count = 0;
      FOR_GROUPS (at, valid, count) {
        Shadow shadow = queue.load(at);
        Hit hit = requested(hits.load(at), shadow.pixel, no_lanes(), valid);
        Mask blocked = valid & (hit.voxel >= 0);
        add(pass, shadow.pixel, shadow.light, 0, valid & !blocked);
        if (!has_clear_voxels || !any(blocked)) continue;
        Surface surface = surface_at(args.geometry, args.srgb, shadow.ray, hit, false, blocked);
        Float hole =
            1 - Rows<Material>(args.materials, surface.material, blocked)[&Material::alpha];
        Vector light = shadow.light * (surface.exits ? (Float)1 : hole);
        queue.push({past_face(shadow.ray, hit, surface), light, shadow.pixel},
                   blocked & surface.is_clear & (hole > 0));
      }
    }
    queue.count = 0;
  }

  DEVICE void render_sample(i32 sample, i32 count) {
    sampler.sample = sample, sampler.vertex = 0;
    start(count);
    for (; paths.count && (i32)sampler.vertex < args.max_bounces + MAX_CROSSINGS;
         sampler.vertex++) {
      find_hits();
      if (has_volumes()) cross_volumes();
      gather_misses();
      shade();
      scatter_in_volumes();
      // One loop, not four calls, each of which CUDA would inline.
#pragma nounroll
      for (i32 kind = 0; kind < SHADOW_KINDS; kind++) {
        if (has_volumes() && kind != FOR_PASS) dim_by_volumes(shadows[kind]);
        gather_unshadowed(shadows[kind],
                          kind == FOR_PASS ? args.film.occlusion : args.film.combined,
                          kind >= AMBIENT ? args.detail.bounce_spread : 0);
      }
    }
  }
};

BATCH_KERNEL(render_paths, RenderPaths) {
  PathBatch batch(args, first);
  for (i32 sample = 0; sample < args.sample_count; sample++)
    batch.render_sample(args.first_sample + sample, count);
}
