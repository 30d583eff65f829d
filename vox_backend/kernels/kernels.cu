// Every kernel. NVRTC compiles this file for the GPU, and Zig's Clang for the CPU.
#include "debug_view.h"
#include "integrator.h"
#include "intern.h"
#include "noise.h"
#include "paint.h"
#include "rasterize.h"
#include "solid.h"
#include "texture.h"
