// The feature mask. The integrator's stages are templates over it, so a kernel has no code,
// registers or stack for the features that its mask lacks. scene/features.py picks the mask.
#pragma once

constexpr i32 WITH_CACHE = 1;         // Paths that end in the irradiance cache.
constexpr i32 WITH_PROGRAMS = 2;      // Hit programs, and the closures that only they give.
constexpr i32 WITH_COMPOSITING = 4;   // Holdouts, shadow catchers, linking and hidden lights.
constexpr i32 WITH_PASSES = 8;        // The light passes, Mist, Environment and Cryptomatte.
constexpr i32 WITH_FOG = 16;          // A medium that fills all space.
constexpr i32 WITH_DECORATION = 32;   // Lines along edges, tints, tones and dithering.
constexpr i32 WITH_SHAPES = 64;       // Voxels that are not cubes.
constexpr i32 WITH_MESHES = 128;      // Triangles that rays meet.
constexpr i32 WITH_LOCAL_RAYS = 256;  // Subsurface scattering and the Ambient Occlusion node.
constexpr i32 WITH_VOLUMES = 512;     // Smoke, clouds and fire.
constexpr i32 WITH_MOTION = 1024;     // Instances and a camera that move while the shutter is open.
constexpr i32 WITH_SMOOTH = 2048;     // Voxels that are lit by the normals of their mesh.
constexpr i32 WITH_ALL = 4095;
constexpr i32 WITH_LEAN = 1536;  // Volumes and motion, which need no queues of their own.
