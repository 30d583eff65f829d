// Every kernel. NVRTC compiles this file for the GPU, and Zig's Clang for the CPU.
#include "integrator.h"
#include "noise.h"
#include "paint.h"
#include "rasterize.h"
#include "solid.h"
#include "texture.h"
