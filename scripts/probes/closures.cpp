// The closures on their own. `settings` has a kind, the view, and then the closure's parameters.

enum Kind { DIFFUSE, GLOSSY, GLASS, PHASE, SURFACE, LOSSY_GLASS, LOBE_SET };

// A row of `results` is a direction, the value and the pdf there, and for a sum of closures the
// sample's weight. The direction is sampled if `inputs` are `is_random`, and is otherwise given.
EXPORT void probe_closure(i32 first, i32 count, const float *settings, const u64 *albedos,
                          const i32 *is_random, const float *inputs, float *results) {
  Vector view = broadcast(settings + 1);
  const float *own = settings + 4;
  FOR_GROUPS (at, valid, count) {
    Int item = lane_index() + at + first;
    Vector input = gather_vector(inputs, 3 * item, valid), light = input, value, weight = {};
    Pair random = {input.x, input.y};
    Float pdf;
    auto probe = [&](const auto &closure, Vector sampled) {
      if (*is_random) light = sampled;
      value = closure.evaluate(light);
      pdf = closure.pdf(light);
    };
    if (settings[0] == DIFFUSE) {
      Diffuse closure = {broadcast(own)};
      probe(closure, closure.sample(random));
    } else if (settings[0] == GLOSSY) {
      Glossy<AnyFacets> closure = {view, broadcast(own), broadcast(own + 3),
                                   AnyFacets::of_roughness(own[6], own[7])};
      probe(closure, closure.sample(random));
    } else if (settings[0] == GLASS) {
      Glass<Ggx> closure = {view, broadcast(own), broadcast(own + 3), Ggx::of_roughness(own[6]),
                            own[7]};
      probe(closure, closure.sample(random, input.z));
    } else if (settings[0] == LOSSY_GLASS) {
      Glass<AnyFacets> closure = {view,   broadcast(own), broadcast(own + 3),
                                  AnyFacets::of_roughness(own[6], own[8]),
                                  own[7], no_lanes()};
      probe(closure, closure.sample(random, input.z));
      pdf *= one_if(dot(light, light) > 0);
    } else if (settings[0] == PHASE) {
      Phase closure = {own[0]};
      probe(closure, closure.sample(random));
    } else {
      Principled bsdfs[MAX_BSDFS];
      Lobes lobes = {};
      i32 floats = own[0] * sizeof(Principled) / sizeof(Float);
      for (i32 i = 0; i < floats; i++) ((Float *)bsdfs)[i] = own[1 + i];
      for (i32 i = 0; settings[0] == LOBE_SET && i < sizeof(Lobes) / sizeof(Float); i++)
        ((Float *)&lobes)[i] = own[1 + floats + i];
      SurfaceBsdf<WITH_ALL> bsdf(albedos, bsdfs, (i32)own[0], lobes, view, {0, 0, 1}, no_lanes(), valid);
      if (*is_random) {
        BsdfSample sample = bsdf.sample(random, input.z);
        light = sample.direction;
        weight = sample.weight;
      }
      BsdfValue found = bsdf.evaluate(light, RAY_ANY);
      value = found.value;
      pdf = found.pdf;
    }
    scatter_vector(results, 10 * item, light, valid);
    scatter_vector(results + 3, 10 * item, value, valid);
    scatter(results + 6, 10 * item, pdf, valid);
    scatter_vector(results + 7, 10 * item, weight, valid);
  }
}
