// Runs shader programs. One interpreter serves voxels, hits, volumes and the sky: its caller loads
// a program's inputs into the first registers, and reads its outputs afterwards.
//
// A program is a run of 32-bit words, and its address is that of the first input:
//   input count, output count, inputs, outputs, instructions up to OP_END, tables and images
// An input is a word that only the caller understands, and an output is an operand. An instruction
// is an opcode, its target registers and its operands. An operand is a float, or a NaN whose low
// bits name a register. shading/program.py writes all this.
#pragma once
#include "shading/noise.h"
#include "shading/texture.h"

constexpr i32 REGISTER_COUNT = 256;

// The opcodes up to OP_ARCTAN2 take two operands.
enum Opcode {
  OP_END,
  OP_ADD,
  OP_SUBTRACT,
  OP_MULTIPLY,
  OP_DIVIDE,
  OP_MIN,
  OP_MAX,
  OP_LESS,
  OP_EQUAL,
  OP_POWER,
  OP_ARCTAN2,
  OP_QUANTIZE,
  OP_SELECT,
  OP_ABS,
  OP_FLOOR,
  OP_SQRT,
  OP_EXP,
  OP_LOG,
  OP_SIN,
  OP_COS,
  OP_TABLE,
  OP_NOISE,
  OP_HASH,
  OP_IMAGE
};

struct Registers {
  Float values[REGISTER_COUNT];

  DEVICE Float read(u32 operand) const {
    return operand >= 0xffc00000 ? values[operand % REGISTER_COUNT] : (Float)float_of(operand);
  }
};

struct Program {
  const u32 *words;
  bool keeps_flat_colors = false;  // For `sample_image`.

  DEVICE i32 input_count() const { return words[-2]; }
  DEVICE i32 output_count() const { return words[-1]; }
  DEVICE u32 input(i32 index) const { return words[index]; }
  DEVICE Float output(const Registers &registers, i32 index) const {
    return registers.read(words[input_count() + index]);
  }
};

// As in Blender, what is undefined or infinite becomes zero.
DEVICE Float finite_or_zero(Float value) { return abs(value) < 3.4e38f ? value : (Float)0; }

// Returns base^exponent. Small whole exponents are multiplied out, so that they are exact.
DEVICE Float power(Float base, Float exponent) {
  Int whole = floor_to_int(abs(exponent));
  Mask is_whole = round_down(exponent) == exponent;
  Float product = 1, square = base;
#pragma unroll
  for (i32 bit = 1; bit < 32; bit *= 2) {
    product *= (whole & bit) != 0 ? square : (Float)1;
    square *= square;
  }
  Float general = exponential(exponent * logarithm(abs(base))) * one_if(base != 0);
  general *= base >= 0 ? (Float)1 : is_whole ? sign_if((whole & 1) == 0) : (Float)0;
  Mask is_exact = is_whole & (abs(exponent) < 32);
  return finite_or_zero(is_exact ? (exponent < 0 ? 1 / product : product) : general);
}

// Rounds to `bits` bits after the binary point of the mantissa.
DEVICE Float quantize(Float value, i32 bits) {
  u32 step = 1u << (23 - bits);
  return bits_float((float_bits(value) + step / 2) & ~(step - 1));
}

DEVICE Float sine_or_cosine(Float angle, bool is_sine) {
  Float cosine, sine;
  circle_point(angle * (0.5f / PI), cosine, sine);
  return is_sine ? sine : cosine;
}

DEVICE Float binary_operation(u32 opcode, Float a, Float b) {
  switch (opcode) {
    case OP_ADD: return a + b;
    case OP_SUBTRACT: return a - b;
    case OP_MULTIPLY: return a * b;
    case OP_DIVIDE: return finite_or_zero(a / b);
    case OP_MIN: return min(a, b);
    case OP_MAX: return max(a, b);
    case OP_LESS: return one_if(a < b);
    case OP_EQUAL: return one_if(a == b);
    case OP_POWER: return power(a, b);
    default: return turns_of(a, b) * (2 * PI);
  }
}

OUT_OF_LINE void run_program(Program program, Registers &registers, Mask mask) {
  const u32 *next = program.words + program.input_count() + program.output_count();
  auto operand = [&] { return registers.read(*next++); };
  auto number = [&] { return (i32)float_of(*next++); };
  for (u32 opcode; (opcode = *next++) != OP_END;) {
    Float &target = registers.values[*next++];
    if (opcode <= OP_ARCTAN2) {
      Float first = operand();
      target = binary_operation(opcode, first, operand());
      continue;
    }
    switch (opcode) {
      case OP_QUANTIZE: {
        Float value = operand();
        target = quantize(value, number());
        break;
      }
      case OP_SELECT: {
        Float holds = operand(), a = operand(), b = operand();
        target = holds != 0 ? a : b;
        break;
      }
      case OP_ABS: target = abs(operand()); break;
      case OP_FLOOR: target = round_down(operand()); break;
      case OP_SQRT: target = safe_root(operand()); break;
      case OP_EXP: target = exponential(operand()); break;
      case OP_LOG: {
        Float value = operand();
        target = value > 0 ? logarithm(value) : (Float)0;
        break;
      }
      case OP_SIN:
      case OP_COS: target = sine_or_cosine(operand(), opcode == OP_SIN); break;
      case OP_TABLE: {
        const float *table = (const float *)program.words + number();
        i32 last = number();
        target = gather(table, floor_to_int(clamp(operand(), 0, last)), mask);
        break;
      }
      case OP_NOISE: {
        Vector point = {operand(), operand(), operand()};
        Float detail = operand(), roughness = operand(), lacunarity = operand();
        Float distortion = operand();
        i32 channel = number();
        target = fractal_noise(point, detail, roughness, lacunarity, distortion, channel, number(),
                               mask);
        break;
      }
      case OP_HASH: {
        i32 kind = number(), count = number(), channel = number();
        const Float values[4] = {operand(), operand(), operand(), operand()};
        target = hash_of(kind, count, channel, values);
        break;
      }
      case OP_IMAGE: {
        const u32 *others = next;
        next += 3;
        const MipPyramid &image = *(const MipPyramid *)(program.words + number());
        Coordinates at = {operand(), operand()}, across = {operand(), operand()};
        Coordinates along = {operand(), operand()};
        i32 wrap = number();
        Rgba texel =
            sample_image(image, at, across, along, wrap, number(), program.keeps_flat_colors, mask);
        target = texel.color.x;
        registers.values[others[0]] = texel.color.y;
        registers.values[others[1]] = texel.color.z;
        registers.values[others[2]] = texel.alpha;
        break;
      }
    }
  }
}

// Runs a program on given values. Each input and each output is a row of `count` floats.
SHARED struct RunOnColumns {
  const u32 *program;
  const float *inputs;
  i32 count;
  float *outputs;
};
BATCH_KERNEL(run_on_columns, RunOnColumns) {
  Program program = {args.program + 2};
  Registers registers;
  FOR_GROUPS (at, valid, count) {
    Int index = lane_index() + at + first;
    for (i64 row = 0; row < program.input_count(); row++)
      registers.values[row] = gather(args.inputs + row * args.count, index, valid);
    run_program(program, registers, valid);
    for (i64 row = 0; row < program.output_count(); row++)
      scatter(args.outputs + row * args.count, index, program.output(registers, row), valid);
  }
}
