// What a voxel program reads of a mesh, at points on its triangles.
#pragma once
#include "shading/interpreter.h"

enum Domain { DOMAIN_CORNER, DOMAIN_COPY, DOMAIN_UNIFORM };

// Where a program's inputs are found for one mesh. `values` is (rows, channels).
SHARED struct AttributeView {
  const float *values;
  const i32 *rows;  // Of each triangle corner; null if each corner has its own row.
  i32 channels;
  i32 domain;
};

// One material slot of one mesh.
SHARED struct SlotShader {
  i32 program;  // 0 if the slot's attribute is enough.
  i32 first_view;
  i32 has_normal;
};

// A voxel program puts out a colour, a normal, and then what varies in the material record.
constexpr i32 FIRST_RECORD_OUTPUT = 6;

DEVICE Vector output_triple(Program program, const Registers &registers, i32 first) {
  return {program.output(registers, first), program.output(registers, first + 1),
          program.output(registers, first + 2)};
}

// From a triangle's first corner to the others, in units of a footprint.
struct Edges {
  Vector a, b;
};

// Points on the triangles of one mesh.
struct SurfacePoints {
  Int copy, triangle;
  Coordinates barycentrics[3];  // Of the point, and of two neighbours a footprint away.

  DEVICE void find_neighbours(const Edges &edges) {
    Vector a = edges.a, b = edges.b, normal = cross(a, b), size = abs(normal);
    Int least = size.x == smallest(size) ? (Int)0 : size.y == smallest(size) ? (Int)1 : (Int)2;
    Vector step = along_axis(least, 1);
    Float scale = safe_divide(1, dot(normal, normal));
    for (i32 side = 1; side < 3; side++) {
      step = normalized(cross(normal, step));
      barycentrics[side] = {barycentrics[0].u + dot(step, cross(b, normal)) * scale,
                            barycentrics[0].v + dot(step, cross(normal, a)) * scale};
    }
  }

  // One channel's value at the first corner, and its change toward the others.
  DEVICE Vector gradient(const AttributeView &view, i32 channel, Mask mask) const {
    const float *values = view.values + channel;
    if (channel >= view.channels) return {0, 0, 0};
    if (view.domain == DOMAIN_UNIFORM) return {*values, 0, 0};
    if (view.domain == DOMAIN_COPY) return {gather(values, copy * view.channels, mask), 0, 0};
    auto corner = [&](i32 i) {
      Int row = view.rows ? gather(view.rows + i, 3 * triangle, mask) : 3 * triangle + i;
      return gather(values, row * view.channels, mask);
    };
    Float first = corner(0);
    return {first, corner(1) - first, corner(2) - first};
  }

  // Loads a program's inputs, which are sorted words: view << 8 | channel << 2 | one of 3 places.
  template <class GetEdges>
  DEVICE void load_inputs(const AttributeView *views, Program program, Registers &registers,
                          GetEdges edges, Mask mask) {
    bool has_neighbours = false;
    Vector values = {};
    for (i32 i = 0; i < program.input_count(); i++) {
      u32 word = program.input(i), place = word & 3;
      if (place && !has_neighbours) find_neighbours(edges());
      has_neighbours |= place != 0;
      if (!i || word >> 2 != program.input(i - 1) >> 2)
        values = gradient(views[word >> 8], word >> 2 & 63, mask);
      registers.values[i] =
          values.x + values.y * barycentrics[place].u + values.z * barycentrics[place].v;
    }
  }
};
