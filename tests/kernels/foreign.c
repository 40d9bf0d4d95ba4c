/* Runs a kernel that was made for another machine, on an image of its memory in a file:
   the number of words, the words, a flag for each that is an offset into the image, the tensors. */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#ifdef WINDOWS /* the object's symbols have a prefix, so its calls come here, as Windows makes them */
#define ABI __attribute__((ms_abi))
#define kernel windows_kernel
#define UNARY(g) ABI double windows_##g(double x) { return g(x); } \
                 ABI float windows_##g##f(float x) { return g##f(x); }
#define BINARY(g) ABI double windows_##g(double x, double y) { return g(x, y); } \
                  ABI float windows_##g##f(float x, float y) { return g##f(x, y); }
UNARY(log) UNARY(log1p) UNARY(asin) UNARY(erf) UNARY(floor) UNARY(nearbyint) UNARY(sin) UNARY(cos)
BINARY(atan2) BINARY(pow) BINARY(fmod)
ABI void *windows_memset(void *to, int value, size_t size) { return memset(to, value, size); }
ABI void *windows_memcpy(void *to, void *from, size_t size) { return memcpy(to, from, size); }
__asm__(".globl windows___chkstk\nwindows___chkstk: ret");
#else
#define ABI
#endif

ABI void kernel(int64_t *words, int64_t worker);

int main(int count, char **arguments) {
    FILE *file = fopen(arguments[count - 1], "r+b");
    fseek(file, 0, SEEK_END);
    const size_t size = ftell(file);
    int64_t *image = malloc(size), *words = image + 1;
    rewind(file);
    if (fread(image, 1, size, file) != size) return 1;
    for (int64_t i = 0; i < image[0]; i++)
        if (words[image[0] + i]) words[i] += (int64_t) image;
    kernel(words, 0);
    rewind(file);
    return fwrite(image, 1, size, file) != size || fclose(file);
}
