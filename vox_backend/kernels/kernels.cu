// Every kernel. NVRTC compiles this file for the GPU, and Zig's Clang for the CPU.
#include "lanes/compat.h"

// The namespace hides CUDA's own min, max and abs, which treat NaN and mixed types otherwise.
namespace voxlume {
#include "render/adaptive.h"
#include "structures/brick_encode.h"
#include "render/debug_view.h"
#include "cache/smoothing.h"
#include "meshes/closest_point.h"
#include "meshes/depths.h"
#include "worlds/edits.h"
#include "meshes/girth.h"
#include "structures/intern.h"
#include "structures/median_split.h"
#include "voxelizer/paint.h"
#include "voxelizer/rasterize.h"
#include "render/reprojection.h"
#include "volumes/smoke.h"
#include "voxelizer/solid.h"
#include "worlds/snow.h"
#include "voxelizer/sparse.h"
#include "worlds/terrain.h"
#include "voxelizer/shade.h"

#include "integrator/integrator.h"
#include "integrator/pool.h"
#ifdef __CUDACC__
#include "integrator/wavefront.h"
#else
#include "formats/nbt.h"
#include "formats/png.h"
#include "integrator/batches.h"
#include "worlds/blocks.h"
#endif
}  // namespace voxlume
using namespace voxlume;
