// Calls Embree for a range of rays, so that Python's overhead is not in its time.
#ifdef _WIN32
#define EXPORT extern "C" __declspec(dllexport)
#else
#define EXPORT extern "C" __attribute__((visibility("default")))
#endif

// RTCRayHit, and RTCRayHit8 for N = 8.
template <int N>
struct alignas(64) RayHit {
  float origin[3][N], near[N], direction[3][N], time[N], far[N];
  unsigned mask[N], id[N], flags[N];
  float normal[3][N], u[N], v[N];
  unsigned primitive[N], geometry[N], instance[4][N];

  RayHit(const float *origins, const float *directions) {
    for (int i = 0; i < N; i++) {
      for (int axis = 0; axis < 3; axis++)
        origin[axis][i] = origins[3 * i + axis], direction[axis][i] = directions[3 * i + axis];
      near[i] = time[i] = 0, far[i] = __builtin_inff();
      mask[i] = geometry[i] = instance[0][i] = ~0u, flags[i] = 0;
    }
  }
};

struct Rays {
  void *scene;
  const float *origins, *directions;
  float *distances;
};

EXPORT void one_by_one(void (*intersect)(void *, void *, void *), const Rays *rays, int first,
                       int end) {
  for (int i = first; i < end; i++) {
    RayHit<1> query(rays->origins + 3 * i, rays->directions + 3 * i);
    intersect(rays->scene, &query, nullptr);
    rays->distances[i] = query.far[0];
  }
}

// RTCIntersectArguments, with Embree's defaults for all but the flags.
struct Arguments {
  unsigned flags, features = ~0u;
  void *context = nullptr, *filter = nullptr, *intersect = nullptr;
  float min_width_factor = 0;
};

EXPORT void in_packets(void (*intersect)(const int *, void *, void *, void *), const Rays *rays,
                       int first, int end, unsigned flags) {
  Arguments arguments = {flags};
  alignas(32) const int valid[8] = {-1, -1, -1, -1, -1, -1, -1, -1};
  for (int i = first; i + 8 <= end; i += 8) {
    RayHit<8> query(rays->origins + 3 * i, rays->directions + 3 * i);
    intersect(valid, rays->scene, &query, &arguments);
    for (int lane = 0; lane < 8; lane++) rays->distances[i + lane] = query.far[lane];
  }
}
