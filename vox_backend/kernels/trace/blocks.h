// Blocks: voxels that point to a shared model of a few textured quads. worlds/blocks.py has the
// idea, and structures/block_table.py lays the models out.
//
// In a world of blocks, a voxel's normal is the number of its model. The instance's `root_paint` is
// the address of a directory, which has the index of each number's `BlockModel`, or 0 for none.
#pragma once
#include "structures/brickmap.h"
#include "trace/ray.h"

// A texel is an sRGB colour below its finish. Finish 0 is a hole.
constexpr i32 GLOWING_FINISH = 2;
constexpr i32 FIRST_CLEAR_FINISH = 4;
constexpr i32 FINISH_LIMIT = 16;

// A model is followed by 14 rows, with a word for each quad. Three planes take four rows
// each: the quad's own, and those that give the place across and down its tile of texels.
SHARED struct BlockModel {
  i32 quad_count;
  i32 is_cube;  // It fills its cell, and has a quad for each side: -x, +x, -y, +y, -z and +z.
  i32 color;
  i32 row;        // The material record of its voxels, unless the user has given them another.
  i32 first_row;  // That of finish 0.
  float gain;     // A glowing texel's radiance, over its colour.
  float seen_gain;
  float weight;          // The sum of the emission in `row`.
  float glow_centre[3];  // Of the box round the glowing texels, from the cell's centre.
  float glow_sides[3];
  i32 dark_sides;  // A bit for each side of that box through which no light comes.
  i32 padding;
};
constexpr i32 TILE_ROW = 12, TILE_SIZE_ROW = 13;
constexpr float QUAD_OVERLAP = 1e-4f;  // No ray slips between two quads that share an edge.

DEVICE Int model_index(const u32 *words, Int directory, Attribute attribute, Mask mask) {
  Int number = (Int)(attribute.low >> NORMAL_SHIFT | (attribute.high & 255) << 8);
  return mask ? (Int)gather_word(words, directory + number, mask) : (Int)0;
}

DEVICE Rows<BlockModel> block_models(const u32 *words, Int index, Mask mask) {
  return {(const BlockModel *)words, index, (Mask)(mask & (index != 0))};
}

// Whether a voxel has the finishes of its model's texels.
DEVICE Mask has_own_finishes(const Rows<BlockModel> &model, Attribute attribute) {
  return model.mask & ((Int)(attribute.high >> (MATERIAL_SHIFT - 32)) == model[&BlockModel::row]);
}

// A voxel that has been painted keeps its model's shape, in one colour.
DEVICE Uint texel_color(const Rows<BlockModel> &model, Attribute attribute, Uint texel, Mask mask) {
  Mask is_unpainted = mask & ((Int)(attribute.low & 0xffffff) == model[&BlockModel::color]);
  return (is_unpainted ? texel : attribute.low) & 0xffffff;
}

struct Plane {
  Vector normal;
  Float offset;

  DEVICE Float height_of(Vector point) const { return dot(normal, point) + offset; }
};

// A quad for each lane. `row(number)` gives their words.
template <class Row>
struct Quads {
  Row row;

  DEVICE Plane plane(i32 number) const {
    auto part = [&](i32 i) { return bits_float((Uint)row(4 * number + i)); };
    return {{part(0), part(1), part(2)}, part(3)};
  }

  DEVICE Uint texel_at(const u32 *words, Float across, Float down, Mask mask) const {
    Int size = row(TILE_SIZE_ROW), width = size & 0xffff;
    auto step = [](Float share, Int count) {
      return floor_to_int(clamp(share, 0, 0.9999f) * to_float(count));
    };
    return gather_word(words, row(TILE_ROW) + step(down, size >> 16) * width + step(across, width),
                       mask);
  }
};

template <class Row>
DEVICE Quads<Row> quads_from(Row row) {
  return {row};
}

struct QuadHit {
  Float distance;  // FAR for none.
  Int quad, texel;
};

// Finds the first texel below `finish_limit` whose front a line meets before it leaves the cell.
// `origin` counts from the cell's corner. Rays go one by one, and the lanes hold their quads.
OUT_OF_LINE QuadHit meet_quads(const u32 *words, Int index, Vector origin, Vector direction,
                               i32 finish_limit, Mask mask) {
  auto exit = [&](Float Vector::*axis) {
    return (one_if(direction.*axis >= 0) - origin.*axis +
            QUAD_OVERLAP * sign_if(direction.*axis >= 0)) *
           sign_if(direction.*axis >= 0) / max(abs(direction.*axis), 1e-20f);
  };
  auto spilled = [](Float value) { return Spilled((Int)float_bits(value)); };
  const Spilled line[6] = {spilled(origin.x),    spilled(origin.y),    spilled(origin.z),
                           spilled(direction.x), spilled(direction.y), spilled(direction.z)};
  Spilled nearest = spilled(min(min(exit(&Vector::x), exit(&Vector::y)), exit(&Vector::z)));
  Spilled indices(index), found((Int)0), texels((Int)0);
  FOR_EACH_BIT (lane, mask_bits(mask)) {
    const BlockModel *model = (const BlockModel *)words + indices.lane[lane];
    auto part = [&](i32 i) { return (Float)float_of(line[i].lane[lane]); };
    Vector from = {part(0), part(1), part(2)}, way = {part(3), part(4), part(5)};
    FOR_GROUPS (at, valid, model->quad_count) {
      auto quads = quads_from([&](i32 row) {
        return load_column((const i32 *)(model + 1) + row * model->quad_count + at, 1, LANES);
      });
      Plane plane = quads.plane(0);
      Float height = plane.height_of(from), closing = -dot(plane.normal, way);
      Float distance = height / closing;
      valid &= (height >= 0) & (closing > 0) & (distance <= float_of(nearest.lane[lane]));
      if (!any(valid)) continue;
      Vector point = from + way * distance;
      Float across = quads.plane(1).height_of(point), down = quads.plane(2).height_of(point);
      valid &= max(abs(across - 0.5f), abs(down - 0.5f)) <= 0.5f + QUAD_OVERLAP;
      if (!any(valid)) continue;
      Uint texel = quads.texel_at(words, across, down, valid);
      Spilled distances = spilled(distance), met((Int)texel);
      FOR_EACH_BIT (quad, mask_bits(valid & ((texel >> 24) - 1 < (u32)finish_limit - 1))) {
        // Of two quads in one plane, the later one lies on top.
        if (float_of(distances.lane[quad]) > float_of(nearest.lane[lane])) continue;
        nearest.lane[lane] = distances.lane[quad];
        found.lane[lane] = at + quad;
        texels.lane[lane] = met.lane[quad];
      }
    }
  }
  return {texels.values() != 0 ? bits_float((Uint)nearest.values()) : (Float)FAR, found.values(),
          texels.values()};
}

// What differs where a ray has hit a block.
struct BlockPoint {
  Attribute attribute;  // With the texel's colour and finish, and no normal.
  Vector point, normal;
  Int model;  // Its index, if the voxel has the model's finishes; or else 0.
  Mask is_on_quad;
};

// `point` counts from the cell's corner.
OUT_OF_LINE BlockPoint point_on_block(const u32 *words, Int directory, Attribute attribute,
                                      Int face, Vector point, Mask mask) {
  Int index = model_index(words, directory, attribute, mask);
  Rows<BlockModel> model = block_models(words, index, mask);
  Int finish = face >> FACE_FINISH_SHIFT & (FINISH_LIMIT - 1);
  BlockPoint block = {attribute, point, {}, 0, (Mask)(model.mask & (finish != 0))};
  block.attribute.low |= mask ? (Uint)(255u << NORMAL_SHIFT) : (Uint)0;
  if (!any(mask = block.is_on_quad | (model.mask & (model[&BlockModel::is_cube] != 0))))
    return block;
  Int side = 2 * min(face & FACE_AXIS, 2) + ((face & FACE_BACKWARD) != 0 ? (Int)1 : (Int)0);
  Int count = model[&BlockModel::quad_count];
  Int first = (index + 1) * (i32)(sizeof(BlockModel) / 4) +
              (block.is_on_quad ? face >> FACE_QUAD_SHIFT : side);
  auto quads =
      quads_from([&](i32 row) { return (Int)gather_word(words, first + row * count, mask); });
  if (any(block.is_on_quad)) {
    Plane plane = quads.plane(0);
    block.normal = plane.normal;
    block.point = point - plane.normal * plane.height_of(point);
  }
  Uint texel =
      quads.texel_at(words, quads.plane(1).height_of(point), quads.plane(2).height_of(point), mask);
  block.attribute.low =
      texel_color(model, attribute, texel, mask) | (block.attribute.low & 0xff000000);
  // Rounding may have moved the point into the next texel, so the walk's finish counts.
  finish = block.is_on_quad ? finish : (Int)(texel >> 24);
  Mask is_own = mask & has_own_finishes(model, attribute);
  Uint finished = (Uint)(model[&BlockModel::first_row] + finish) << (MATERIAL_SHIFT - 32) |
                  (finish >= FIRST_CLEAR_FINISH ? (Uint)CLEAR_BIT : (Uint)0);
  block.attribute.high = is_own ? finished : attribute.high;
  block.model = is_own ? index : (Int)0;
  return block;
}
