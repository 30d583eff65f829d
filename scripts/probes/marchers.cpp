// The optical depth of single rays, in the first colour.

EXPORT void march_sparse(i32 first, i32 count, const Volumes *volumes, const float *origins,
                         const float *directions, float *depths) {
  for (i32 end = first + count; first < end; first += BATCH) {
    Queue<Query> queries;
    Queue<Passage> passages;
    queries.count = min(end - first, BATCH);
    FOR_GROUPS (at, valid, queries.count) {
      Int ray = 3 * (lane_index() + at + first);
      Vector origin = gather_vector(origins, ray, valid);
      queries.store(at, {{origin, gather_vector(directions, ray, valid), FAR, -1, RAY_ANY}});
      passages.store(at, passage_of(FAR));
    }
    march<VolumeWalk>(*volumes, queries, passages, SHADOW);
    FOR_GROUPS (at, valid, queries.count)
      scatter(depths + first, lane_index() + at, passages.load(at).depth.x, valid);
  }
}

// Stromberg's reference: fixed steps through a dense grid whose cells are 1 wide, from the origin.
// In `samples`, z runs fastest.
EXPORT void march_dense(i32 first, i32 count, const float *samples, const i32 *shape,
                        const float *step, const float *origins, const float *directions,
                        float *depths) {
  Vector size = {(float)shape[0], (float)shape[1], (float)shape[2]};
  FOR_GROUPS (at, valid, count) {
    Int ray = lane_index() + at + first;
    Vector origin = gather_vector(origins, 3 * ray, valid);
    Vector direction = gather_vector(directions, 3 * ray, valid);
    Vector a = -origin / direction, b = (size - origin) / direction;
    Float entry = max(largest(Vector{min(a.x, b.x), min(a.y, b.y), min(a.z, b.z)}), 0);
    Float exit = smallest(Vector{max(a.x, b.x), max(a.y, b.y), max(a.z, b.z)}), depth = 0;
    for (float steps = 0.5f;; steps++) {
      Float distance = entry + steps * *step;
      Mask open = valid & (distance < exit) & (depth < OPAQUE_DEPTH);
      if (!any(open)) break;
      Vector point = origin + direction * distance;
      auto cell = [&](Float value, i32 axis) {
        return clamp(floor_to_int(value), 0, shape[axis] - 1);
      };
      Int sample = (cell(point.x, 0) * shape[1] + cell(point.y, 1)) * shape[2] + cell(point.z, 2);
      depth += gather(samples, sample, open) * *step;
    }
    scatter(depths, ray, depth, valid);
  }
}
