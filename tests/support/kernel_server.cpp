// Runs a foreign build of the kernels for foreign_device.py, under Wine or QEMU.
//
// It first writes the address of its memory. Each request is a kernel's name, a few numbers and
// that memory's contents; the answer is the contents after the kernel has run.
#include <stdio.h>
#include <stdlib.h>
#ifdef _WIN32
#include <fcntl.h>
#include <io.h>
#include <windows.h>
#define dlopen(path, flags) (_setmode(0, _O_BINARY), _setmode(1, _O_BINARY), LoadLibraryA(path))
#define dlsym(library, name) GetProcAddress(library, name)
#else
#include <dlfcn.h>
#endif

alignas(64) static char memory[1 << 28];

int main(int, char **arguments) {
  auto library = dlopen(arguments[1], RTLD_NOW);
  if (!library) return 1;
  void *address = memory;
  fwrite(&address, 8, 1, stdout), fflush(stdout);
  struct {
    char name[64];
    long long count, arguments, size;
  } request;
  while (fread(&request, sizeof request, 1, stdin) && fread(memory, request.size, 1, stdin)) {
    auto kernel = (int (*)(void *, long long *, int, int, int))dlsym(library, request.name);
    long long next = 0;
    kernel((void *)request.arguments, &next, request.count, 1024, request.count);
    fwrite(memory, request.size, 1, stdout), fflush(stdout);
  }
}
