// The lift stage, for proxy meshes. The camera sees their triangles and all other rays see their
// voxels, so rays must leave a hit from a point nearby that is clear of those.
#pragma once
#include "integrator/intersect.h"

struct Probe {
  Ray ray;
  Vector step;
  Int pixel, slot;
};

// The size of the coarser voxels at a point, or 0 among the finest.
DEVICE Float cascade_size(const Meshes &meshes, Vector point) {
  Float size = 0;
  for (i32 i = 0; i < meshes.cascade_count; i++) {
    const CascadeBox &box = meshes.cascades[i];
    Float margin = min(smallest(point - broadcast(box.low)), smallest(broadcast(box.high) - point));
    size = margin >= 0 ? (Float)box.voxel_size : size;
  }
  return size;
}

// How far the voxels of a triangle can reach from it: the extent of a cell along its normal.
DEVICE Float voxel_extent(const Meshes &meshes, const SurfaceInteraction &surface, Mask mask) {
  InstanceRows instance(meshes.instances, surface.instance, mask);
  Float extent = cascade_size(meshes, surface.position) * sum(abs(surface.face));
  for_each_distinct(instance[&Prototype::root], mask, [&](i32 index, Mask lanes) {
    const MeshShape &shape = meshes.shapes[index];
    Int first = 9 * (surface.instance - shape.first_instance);
    Float total = 0;
    for (i32 edge = 0; edge < 3; edge++)
      total += abs(dot(gather_vector(shape.cell_edges + 3 * edge, first, lanes), surface.face));
    extent = lanes ? max(extent, total) : extent;
  });
  return extent;
}

// Finds where rays leave each hit on a proxy. A point above the triangle's voxels may lie in those
// of the next wall. It then backs off toward the camera, from where the way is known to be open.
template <i32 F>
STAGE void lift_off_voxels(Batch<F> &batch) {
  constexpr i32 TRIES = 6;
  const RenderPaths &args = batch.args;
  Queue<Probe> probes;
  FOR_GROUPS (at, valid, batch.paths.count) {
    Hit hit = batch.hits.load(at);
    if (!any(valid &= hit.kind == HIT_TRIANGLE)) continue;
    Path path = batch.paths.load(at);
    SurfaceInteraction surface = mesh_surface(args.shaders.meshes, path.ray, hit, valid);
    Float extent = voxel_extent(args.shaders.meshes, surface, valid &= surface.is_proxy);
    Ray ray = {surface.position + surface.face * (1.02f * extent),
               surface.face,
               1e-3f * extent,
               -1,
               RAY_SHADOW | RAY_DIFFUSE,
               surface.time};
    batch.extra->lifted.store(at, ray.origin);
    probes.push({ray, path.ray.direction * (-0.5f * extent), path.pixel, lane_index() + at}, valid);
  }
  Queue<Hit> hits;
#pragma unroll 1
  for (i32 attempt = 1; probes.count && attempt <= TRIES; attempt++) {
    trace<F>(args.geometry, probes, hits, true);
    i32 count = probes.count;
    probes.count = 0;
    FOR_GROUPS (at, valid, count) {
      Probe probe = probes.load(at);
      request_missing(args.view.requests, probe.pixel, hits.load(at), valid);
      Mask is_clear = is_miss(hits.load(at));
      if (attempt > 1) batch.extra->lifted.put(probe.slot, probe.ray.origin, valid & is_clear);
      probe.ray.origin = probe.ray.origin + probe.step * (float)attempt;
      probes.push(probe, valid & !is_clear);
    }
  }
}
