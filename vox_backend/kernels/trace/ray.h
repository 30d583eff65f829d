// Rays and their hits.
#pragma once
#include "lanes/math.h"

// A ray meets the instances whose visibility mask shares a bit with its type.
constexpr i32 RAY_CAMERA = 1, RAY_DIFFUSE = 2, RAY_GLOSSY = 4, RAY_TRANSMISSION = 8;
constexpr i32 RAY_VOLUME = 16, RAY_SHADOW = 32, RAY_ANY = 63;
// A shadow ray toward emissive voxels that cast no shadow. They must still hide each other.
constexpr i32 RAY_TO_SHADOWLESS = 128;
// No ray has this bit. It marks a shadow catcher's instance, and a light that is not one.
constexpr i32 CATCHER_BIT = 256;
// A light with shadow linking has one of these, and sends it in place of RAY_SHADOW.
constexpr i32 SHADOW_SETS = 0x7f << 9;
// Bits 16 to 29 name the sets of lights that light linking keeps from some objects.
// Rays do not have them, and use one for the volumes that fill glass.
constexpr i32 RAY_IN_GLASS = 1 << 16;
constexpr i32 RAY_THROUGH_DIFFUSER = 1 << 30;

struct Ray {
  Vector origin, direction;
  Float max_distance;
  // The instance whose clear voxels the ray starts in; or -1, less 1 for each real mesh it is in.
  Int medium;
  Int type;
  Float time = 0;  // From -1 to 1, while the shutter is open.
};

constexpr i32 HIT_NOTHING = 0, HIT_VOXEL = 1, HIT_TRIANGLE = 2, HIT_VOLUME = 3, HIT_FOG = 4;

constexpr i32 NO_FACE = 3;  // As an axis: the ray began in the cell where it ended.
constexpr i32 FACE_AXIS = 3, FACE_BACKWARD = 4, FACE_EXIT = 8, FACE_SIZE_SHIFT = 4;
constexpr i32 NOT_LOADED = 64;
constexpr i32 FACE_OF_SHAPE = 1 << 11, FACE_OPEN_TOP = 1 << 12, FACE_OF_STUD = 1 << 13;
// In a world of blocks: a hit that is known to let no light through, and a quad with its finish.
constexpr i32 FACE_OPAQUE = 1 << 14, FACE_FINISH_SHIFT = 15, FACE_QUAD_SHIFT = 19;

struct Hit {
  Int kind;
  Float distance;
  // A triangle, or a voxel for `attribute_at`. On leaving clear voxels, it is the last of them.
  Int primitive;
  // The axis crossed last, FACE_BACKWARD if against it, FACE_EXIT if into empty space. From
  // FACE_SIZE_SHIFT on: n, if the ray stopped at a node of 2^n cells, plus NOT_LOADED if it had to.
  Int face;
  Int instance;
  Cell cell;  // From the root's corner.
};

DEVICE Mask is_miss(const Hit &hit) { return hit.kind == HIT_NOTHING; }
DEVICE Int size_shift_of(const Hit &hit) { return hit.face >> FACE_SIZE_SHIFT & (NOT_LOADED - 1); }
DEVICE Mask is_not_loaded(const Hit &hit) {
  return (hit.face >> FACE_SIZE_SHIFT & NOT_LOADED) != 0;
}
