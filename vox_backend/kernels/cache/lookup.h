// Finds the cache record at a surface, reads its irradiance, and notes that it is in use.
#pragma once
#include "cache/records.h"
#include "render/surface.h"

// A path that finds no light goes on, as without a cache; or ends, and is traced again later.
enum CacheUse { TRACE_MISSING, SKIP_MISSING, ONLY_NOTE };

SHARED struct IrradianceCache {
  RecordTable table;  // Null records for no cache.
  // For each item, the first two records that it asks for: a slot plus 1, negative where its path
  // must wait for light. Null if paths only read.
  i32 *notes;
  const RecordStart *starts;  // Null if paths start at the camera.
  i32 use;
  float eye[3];
  float pixel_width;  // With `pixel_spread` times the distance from the eye.
  float pixel_spread;
  float record_pixels;  // The least width of a record within a face,
  float voxel_pixels;   // of a voxel that has its own record,
  float coarse_pixels;  // and of a coarse record.
  float cell_size;      // For meshes.
};

struct RecordPoint {
  Cell place;
  Int form, instance_id, instance;
  Vector within;  // In widths of the record, from its corner.
  Vector spot;    // The same for where rays start, but in cells if those are wider.
  Float width;    // In world units.
};

DEVICE Int level_above(Float value) { return (Int)(float_bits(value) >> 23) - 126; }
DEVICE Float power_of_two(Int level) { return bits_float((Uint)(level + 127) << 23); }

DEVICE RecordPoint record_at(const IrradianceCache &cache, const Instance *instances,
                             const SurfaceInteraction &surface, Mask is_coarse, Mask mask) {
  Mask on_mesh = mask & (surface.is_on_mesh);
  InstanceRows instance(instances, surface.instance, mask & !on_mesh);
  Cell cell = surface.cell + instance[&Prototype::root_cell];
  Int instance_id = instance[&Instance::id];
  Vector within = surface.within, face = surface.face;
  Vector start = within + face * 0.004f + surface.to_grid.times(surface.lift);
  Float size = 1 / length(surface.to_grid.x);
  if (any(on_mesh)) {
    Vector in_grid = surface.position / cache.cell_size - face * 0.01f;
    auto whole = [](Float value) { return floor_to_int(clamp(value, -0x1p26f, 0x1p26f)); };
    cell = choose(on_mesh, {whole(in_grid.x), whole(in_grid.y), whole(in_grid.z)}, cell);
    within = choose(on_mesh, in_grid - to_vector(cell), within);
    Vector away = (surface.before - surface.position) / cache.cell_size + face * 0.012f;
    start = choose(on_mesh, within + away, start);
    size = on_mesh ? (Float)cache.cell_size : size;
    instance_id = on_mesh ? (Int)0 : instance_id;
  }
  Float distance = length(surface.position - broadcast(cache.eye));
  Float pixel = (cache.pixel_width + cache.pixel_spread * distance) / size;
  Int level = level_above(pixel * cache.record_pixels);
  level = on_mesh                          ? level
          : pixel * cache.voxel_pixels < 1 ? min(level, 0)
                                           : level_above(pixel * cache.voxel_pixels * 1.5f);
  level = is_coarse ? max(level_above(pixel * cache.coarse_pixels), 0) : level;
  level = clamp(level, LOWEST_LEVEL, HIGHEST_LEVEL);

  Vector sizes = abs(face);
  Int axis = sizes.x == largest(sizes) ? (Int)0 : sizes.y == largest(sizes) ? (Int)1 : (Int)2;
  Mask is_flat = surface.is_flat & !on_mesh & (level <= 0);
  RecordPoint point;
  point.form = axis | (component(face, axis) > 0 ? (Int)FORM_FORWARD : (Int)0) |
               (is_flat ? (Int)FORM_FLAT : (Int)0) | (is_coarse ? (Int)FORM_COARSE : (Int)0) |
               (level - LOWEST_LEVEL) << FORM_LEVEL_SHIFT;
  point.instance_id = instance_id;
  point.instance = on_mesh ? (Int)-1 : surface.instance;
  point.width = size * power_of_two(level);
  Float per_unit = power_of_two(-max(level, 0));
  auto split = [&](i32 number, Int Cell::*whole, Float Vector::*part) {
    Int axis_level = is_coarse & (axis == number) ? (Int)0 : level, up = max(axis_level, 0),
        down = max(-axis_level, 0);
    Int piece = floor_to_int(clamp(within.*part, 0, 0.9999f) * power_of_two(down));
    point.place.*whole = (cell.*whole >> up) * ((Int)1 << down) + piece;
    Float corner =
        to_float(piece) * power_of_two(-down) - to_float(cell.*whole & (((Int)1 << up) - 1));
    point.within.*part = (within.*part - corner) * power_of_two(-axis_level);
    point.spot.*part = (start.*part - corner) * per_unit;
  };
  split(0, &Cell::x, &Vector::x);
  split(1, &Cell::y, &Vector::y);
  split(2, &Cell::z, &Vector::z);
  return point;
}

// Returns each lane's slot, or -1. The lanes in `notes` add their record, and offer their spot.
DEVICE Int find_records(const RecordTable &table, const RecordPoint &point, Vector normal,
                        Mask notes, Mask mask) {
  auto [low, high] = record_key((Uint)point.place.x, (Uint)point.place.y, (Uint)point.place.z,
                                (Uint)point.form, (Uint)point.instance_id);
  auto code = [](Float value) {
    return floor_to_int(clamp(value * (65536 / SPOT_RANGE) + 32768.5f, 0, 65535));
  };
  Spilled lows((Int)low), highs((Int)high), slots((Int)-1);
  Spilled near((Int)((Uint)code(point.spot.x) | (Uint)code(point.spot.y) << 16));
  Spilled far((Int)((Uint)code(point.spot.z) | (Uint)normal_code(normal) << 16));
  u32 noting = mask_bits(notes);
  FOR_EACH_BIT (lane, mask_bits(mask))
    prefetch(table.records + (lows.lane[lane] & (table.size - 1)));
  FOR_EACH_BIT (lane, mask_bits(mask)) {
    bool adds = noting >> lane & 1;
    i32 slot = slots.lane[lane] =
        find_record(table, joined(lows.lane[lane], highs.lane[lane]), adds);
    if (!adds || slot < 0) continue;
    u64 *spot = &table.records[slot].newest_spot;
    if (*(volatile u64 *)spot == NO_SPOT) {  // Any thread that gets here writes the same.
      RecordState &state = table.states[slot];
      auto in_lane = [&](Int value) { return (i32)Spilled(value).lane[lane]; };
      state.place[0] = in_lane(point.place.x);
      state.place[1] = in_lane(point.place.y);
      state.place[2] = in_lane(point.place.z);
      state.form = in_lane(point.form);
      state.instance_id = in_lane(point.instance_id);
      state.instance = in_lane(point.instance);
    }
    atomic_min(spot, joined(near.lane[lane], far.lane[lane]) * SCRAMBLE);
  }
  return slots.values();
}

struct CachedIrradiance {
  Vector light;  // The mean radiance, weighted by the cosine.
  Int slot;
  Mask is_known;
};

// Reads the cached irradiance at a surface. A coarse record that is wide for the ray's length is
// left out, as it would be too bright in a corner. With a reference to the cache, old cards would
// copy all of a kernel's arguments to the stack.
OUT_OF_LINE CachedIrradiance look_up_irradiance(IrradianceCache cache, const Instance *instances,
                                                const SurfaceInteraction &surface, Float ray_length,
                                                Mask is_coarse, Mask notes, Mask mask) {
  RecordPoint point = record_at(cache, instances, surface, is_coarse, mask);
  mask &= !is_coarse | (ray_length > 0.5f * point.width);
  Int slot = find_records(cache.table, point, surface.point.values.normal, notes & mask, mask);
  Uint red, green, blue, slopes;
  const u64 *pairs = (const u64 *)cache.table.records;
  gather_pair(pairs + 2, 4 * slot, slot >= 0, red, green);
  gather_pair(pairs + 3, 4 * slot, slot >= 0, blue, slopes);
  Int axis = point.form & FORM_AXIS;
  Vector away = point.within - 0.5f;
  auto change = [](Uint bits, Float offset) { return (to_float((Int)bits) / 32768 - 1) * offset; };
  Float scale = 1 +
                change(slopes & 0xffff, axis == 0   ? away.y
                                        : axis == 1 ? away.z
                                                    : away.x) +
                change(slopes >> 16, axis == 0   ? away.z
                                     : axis == 1 ? away.x
                                                 : away.y);
  return {Vector{bits_float(red), bits_float(green), bits_float(blue)} * scale, slot,
          (Mask)((slot >= 0) & (slopes != 0))};
}
