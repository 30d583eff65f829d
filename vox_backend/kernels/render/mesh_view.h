// The hybrid: camera rays meet the real triangles, and all later rays meet voxels.
#pragma once
#include "meshes/ray_triangle.h"
#include "render/camera.h"
#include "render/mesh_surface.h"

SHARED struct MeshCopy {
  float to_object[9];  // Rows.
  float position[3];
  i32 shape;
  i32 first_item;
  i32 instance;  // That holds its voxels.
};

SHARED struct CascadeBox {
  float low[3];
  float high[3];
  float voxel_size;
};

SHARED struct MeshHit {
  float distance;       // FAR for a miss.
  float normal[3];      // On the ray's side.
  float lifted[3];      // A point nearby that is clear of the voxels.
  float throughput[3];  // Of the see-through triangles before it.
  i32 instance;
  float is_behind;
};

// For each pixel. The voxel programs run between finding the hits and lighting them.
SHARED struct MeshHits {
  MeshHit *hits;
  u64 *attributes;
  i32 *items;  // Set only where there is a new hit.
  float *weights;
};

// Calls visit(item, lanes) for the boxes that some ray meets, roughly front to back. Camera rays
// run side by side, so all lanes search together and no node is gathered.
template <class Visit>
DEVICE void visit_boxes(const Bvh &tree, Vector origin, Vector direction, const Float &max_distance,
                        Mask mask, Visit visit) {
  Vector inverse = all_three(1) / direction;
  for (u32 node = tree.first_leaf > 0, pending = 0; node;) {
    const BvhNode &box = tree.nodes[node];
    Mask met = mask & (box_entry(box, origin, inverse, max_distance) < FAR);
    if (any(met) && node < (u32)tree.first_leaf) {
      node = 2 * node + any(met & (component(direction, box.item) < 0));
      pending = 2 * pending + 1;
      continue;
    }
    if (any(met)) visit(box.item, met);
    i32 up = pending ? lowest_bit(pending) : 0;
    node = pending ? node >> up ^ 1 : 0;
    pending = pending >> up & ~1;
  }
}

struct TriangleHit {
  Float distance;
  Pair weights;
  Vector face, normal;  // In world space, and not of unit length.
  Attribute attribute;
  Int item, instance;
};

SHARED struct FindMeshHits {
  Geometry geometry;
  Bvh tree;
  const MeshCopy *copies;
  const MeshShape *shapes;
  const u64 *slot_attributes;
  const CascadeBox *cascades;  // Coarsest first.
  i32 cascade_count;
  Shaders shaders;
  View view;
  i32 sample;
  i32 layer;  // From 1 on, only rays that pass through their last hit look further.
  MeshHits found;
  u64 *passed;  // Set to 1 if any did.
};

DEVICE void meet_copy(const FindMeshHits &args, const MeshCopy &copy, const Ray &ray, Float nearest,
                      TriangleHit &hit, Mask mask) {
  const MeshShape &shape = args.shapes[copy.shape];
  Matrix3 to_object = broadcast_matrix(copy.to_object);
  Vector origin = to_object.times(ray.origin - broadcast(copy.position)),
         direction = to_object.times(ray.direction);
  Float scale = 1 / length(direction);
  Frame along = frame_around(direction * scale);
  visit_boxes(shape.tree, origin, direction, hit.distance, mask, [&](i32 triangle, Mask met) {
    Vector corners[3];
    for (i32 i = 0; i < 3; i++) corners[i] = broadcast(shape.corners + 9 * (i64)triangle + 3 * i);
    auto [shares, distance] =
        cross_triangle(along, corners[0] - origin, corners[1] - origin, corners[2] - origin);
    distance *= scale;
    met &= (smallest(shares) >= 0) & (distance > nearest) & (distance < hit.distance);
    if (!any(met)) return;

    Vector face = cross(corners[1] - corners[0], corners[2] - corners[0]), normal = face;
    if (const float *normals = shape.corner_normals) {
      normals += 9 * (i64)triangle;
      normal = broadcast_matrix(normals).transposed_times(shares);
    }
    i32 slot = shape.slots ? shape.slots[triangle] : 0;
    u64 attribute = args.slot_attributes[shape.first_slot + slot];
    TriangleHit nearer = {distance,
                          {shares.y, shares.z},
                          to_object.transposed_times(face),
                          to_object.transposed_times(normal),
                          {(u32)attribute, (u32)(attribute >> 32)},
                          copy.first_item + triangle,
                          copy.instance};
    hit = choose_item(met, nearer, hit);
  });
}

struct Probe {
  Ray ray;
  Vector step;
  Int pixel;
};

// A point above its own triangle's voxels may lie in those of the next wall. It then backs off
// toward the camera, from where the way is known to be open.
DEVICE void lift_clear(const Geometry &geometry, Queue<Probe> &probes, MeshHit *mesh_hits,
                       u64 *requests) {
  constexpr i32 TRIES = 6, WORDS = sizeof(MeshHit) / 4;
  Queue<Hit> hits;
  for (i32 attempt = 1; probes.count; attempt++) {
    trace<true>(geometry, probes, hits, true);
    i32 count = probes.count;
    probes.count = 0;
    FOR_GROUPS (at, valid, count) {
      Probe probe = probes.load(at);
      request_missing(requests, probe.pixel, hits.load(at), valid);
      Mask is_clear = is_miss(hits.load(at));
      scatter_vector(mesh_hits->lifted, probe.pixel * WORDS, probe.ray.origin,
                     attempt == 1 ? valid : (Mask)(valid & is_clear));
      probe.ray.origin = probe.ray.origin + probe.step * (float)attempt;
      if (attempt < TRIES) probes.push(probe, valid & !is_clear);
    }
  }
}

// The nearer of a pixel's triangle and of `other`.
DEVICE Hit nearer_hit(const Rows<MeshHit> &found, Int pixel, const Hit &other) {
  Hit own = {HIT_TRIANGLE, found[&MeshHit::distance], pixel, 0, found[&MeshHit::instance]};
  return choose_item(own.distance < other.distance, own, other);
}

DEVICE Surface hybrid_surface(const AccelBuffers &accel, const MeshHit *hits, const u64 *attributes,
                              const Shaders &shaders, const Ray &ray, const Hit &hit, Mask mask) {
  Surface surface = {};
  Rows<MeshHit> found(hits, hit.primitive, mask);
  Rows<Instance> instance(accel.instances, hit.instance, mask);
  Attribute attribute;
  gather_pair(attributes, hit.primitive, mask, attribute.low, attribute.high);
  bind_surface(surface, accel, shaders, instance, ray, attribute, mask);
  surface.is_mesh = mask;
  surface.point.values.backfacing = surface.point.values.is_behind = found[&MeshHit::is_behind];
  surface.medium = -1;  // A refracted ray finds its voxel by itself.
  surface.position = ray.origin + ray.direction * hit.distance;
  surface.before = found[&MeshHit::lifted];
  surface.beyond = surface.position - (surface.before - surface.position) * 0.01f;
  Vector &normal = surface.point.values.normal = surface.face = found[&MeshHit::normal];
  if (Mask is_mapped = mask & has_normal(attribute); any(is_mapped)) {
    Vector mapped =
        normalized(instance[&Instance::to_grid].transposed_times(stored_normal(attribute)));
    normal = choose(is_mapped, mapped * sign_if(dot(mapped, normal) > 0), normal);
  }
  return surface;
}

DEVICE Float cascade_size(const FindMeshHits &args, Vector point) {
  Float size = 0;
  for (i32 i = 0; i < args.cascade_count; i++) {
    const CascadeBox &box = args.cascades[i];
    Float margin = min(smallest(point - broadcast(box.low)), smallest(broadcast(box.high) - point));
    size = margin >= 0 ? (Float)box.voxel_size : size;
  }
  return size;
}

BATCH_KERNEL(find_mesh_hits, FindMeshHits) {
  constexpr i32 WORDS = sizeof(MeshHit) / 4;
  MeshHit *mesh_hits = args.found.hits;
  u32 *attributes = (u32 *)args.found.attributes;
  Queue<Probe> probes;
  FOR_GROUPS (at, valid, count) {
    Int pixel = view_pixel(args.view, first, lane_index() + at, valid);
    Sampler sampler = {0, (u32)args.sample, 0};
    Ray ray = view_ray(args.view, pixel, sampler);
    Float nearest = 0;
    Vector throughput = all_three(1);
    if (args.layer) {
      Rows<MeshHit> last(mesh_hits, pixel, valid);
      Hit known = nearer_hit(last, pixel, {HIT_NOTHING, FAR});
      if (!any(valid &= !is_miss(known))) continue;
      Surface surface = hybrid_surface(args.geometry.accel, mesh_hits, args.found.attributes,
                                       args.shaders, ray, known, valid);
      Shading shading;
      RayValues seen = {surface.position, RAY_CAMERA, known.distance};
      shade_point(args.shaders, surface.point, seen, shading, valid);
      // A hit that has held once holds again: its number depends on the hit, not on the layer.
      sampler.pixel_seed ^= hash(float_bits(known.distance));
      if (!any(valid &= surface.point.is_clear & (sampler.pair(LOBE).u >= shading.alpha))) continue;
      *args.passed = 1;
      nearest = known.distance * 1.00001f;
      throughput = last[&MeshHit::throughput] * shading.tint;
    }
    scatter_vector(mesh_hits->throughput, pixel * WORDS, throughput, valid);

    TriangleHit hit = {ray.max_distance};
    visit_boxes(args.tree, ray.origin, ray.direction, hit.distance, valid, [&](i32 copy, Mask met) {
      meet_copy(args, args.copies[copy], ray, nearest, hit, met);
    });
    Mask found = valid & (hit.distance < ray.max_distance);
    scatter(&mesh_hits->distance, pixel * WORDS, found ? hit.distance : (Float)FAR, valid);
    if (!any(found)) continue;

    Vector face = normalized(hit.face) * sign_if(dot(hit.face, ray.direction) < 0);
    Vector normal = normalized(hit.normal) * sign_if(dot(hit.normal, face) > 0);
    scatter_vector(mesh_hits->normal, pixel * WORDS, choose(dot(normal, face) > 0, normal, face),
                   found);
    scatter(&mesh_hits->is_behind, pixel * WORDS, one_if(dot(hit.face, face) < 0), found);
    scatter(&mesh_hits->instance, pixel * WORDS, hit.instance, found);
    scatter(attributes, 2 * pixel, hit.attribute.low, found);
    scatter(attributes, 2 * pixel + 1, hit.attribute.high, found);
    scatter(args.found.items, pixel, hit.item, found);
    scatter(args.found.weights, 2 * pixel, hit.weights.u, found);
    scatter(args.found.weights, 2 * pixel + 1, hit.weights.v, found);

    // No cell that a plane touches reaches further from it than the cell's extent along its normal.
    Rows<Instance> instance(args.geometry.accel.instances, hit.instance, found);
    Float extent = sum(abs(instance[&Instance::to_world].transposed_times(face)));
    Vector point = ray.origin + ray.direction * hit.distance;
    extent = max(extent, cascade_size(args, point) * sum(abs(face)));
    Vector lifted = point + face * (1.02f * extent);
    probes.push({{lifted, face, 1e-3f * extent, -1, RAY_SHADOW | RAY_DIFFUSE},
                 ray.direction * (-0.5f * extent),
                 pixel},
                found);
  }
  lift_clear(args.geometry, probes, mesh_hits, args.view.requests);
}
