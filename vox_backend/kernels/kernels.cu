// Every kernel. NVRTC compiles this file for the GPU, and Zig's Clang for the CPU.
#include "paint.h"
#include "rasterize.h"
#include "solid.h"
#include "trace.h"
