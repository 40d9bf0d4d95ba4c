/* A stand-in for CUDA's driver, which keeps its rules and records a launch. */
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#ifndef CUDA_VERSION /* with NVIDIA's cuda.h included first, its prototypes check these */
typedef int CUresult, CUdevice;
typedef void *CUcontext, *CUmodule, *CUfunction, *CUstream;
#define cuCtxPushCurrent cuCtxPushCurrent_v2
#define cuCtxPopCurrent cuCtxPopCurrent_v2
#endif

enum { INVALID_VALUE = 1, NOT_INITIALIZED = 3, INVALID_IMAGE = 200, INVALID_CONTEXT = 201 };

int parameters;
int64_t seen[64]; /* the device, how many contexts are pushed, then the launch */
static int initialised;
static char contexts[2], module, function;
static __thread char *current;

CUresult cuInit(unsigned flags) { initialised = 1; return flags; }

CUresult cuGetErrorString(CUresult error, const char **text) {
    *text = (int) error == INVALID_IMAGE ? "bad image" : NULL;
    return 0;
}

CUresult cuDeviceGet(CUdevice *device, int ordinal) {
    *device = 10 + ordinal;
    return initialised ? 0 : NOT_INITIALIZED;
}

CUresult cuDevicePrimaryCtxRetain(CUcontext *context, CUdevice device) {
    *context = (CUcontext) &contexts[device - 10];
    return 0;
}

CUresult cuCtxPushCurrent(CUcontext context) { current = (char *) context; seen[1]++; return 0; }

CUresult cuCtxPopCurrent(CUcontext *context) {
    *context = (CUcontext) current;
    current = NULL;
    seen[1]--;
    return 0;
}

CUresult cuModuleLoadData(CUmodule *loaded, const void *image) {
    *loaded = (CUmodule) &module;
    return !current ? INVALID_CONTEXT : memcmp(image, "\177ELF", 4) ? INVALID_IMAGE : 0;
}

CUresult cuModuleGetFunction(CUfunction *found, CUmodule loaded, const char *name) {
    *found = (CUfunction) &function;
    return (char *) loaded != &module || strcmp(name, "kernel") ? INVALID_VALUE : 0;
}

#ifndef NO_OCCUPANCY
CUresult cuOccupancyMaxActiveBlocksPerMultiprocessor(int *blocks, CUfunction f, int threads,
                                                     size_t shared) {
    *blocks = 128 / threads;
    return !current ? INVALID_CONTEXT : (char *) f != &function || shared ? INVALID_VALUE : 0;
}
#endif

CUresult cuLaunchKernel(CUfunction f, unsigned gx, unsigned gy, unsigned gz, unsigned bx,
                        unsigned by, unsigned bz, unsigned shared, CUstream stream, void **values,
                        void **extra) {
    const int64_t launch[] = {gx, gy, gz, bx, by, bz, shared, (int64_t) stream};
    if (!current) return INVALID_CONTEXT;
    if ((char *) f != &function || extra) return INVALID_VALUE;
    seen[0] = current - contexts;
    memcpy(seen + 2, launch, sizeof launch);
    for (int i = 0; i < parameters; i++) seen[10 + i] = *(int64_t *) values[i];
    return 0;
}
