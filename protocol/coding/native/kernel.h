/* A kernel is one function, the only one that depends on the processor. */
#ifndef SWAPMEET_KERNEL_H
#define SWAPMEET_KERNEL_H

#include <stddef.h>
#include <stdint.h>

#if defined(__x86_64__) || defined(__i386__) || defined(_M_IX86) || \
    (defined(_M_X64) && !defined(_M_ARM64EC))
#define GF_X86
#elif defined(__ARM_NEON) || defined(_M_ARM64)
#define GF_NEON
#elif defined(__arm__) && defined(__ARM_FP) && defined(__linux__) && !defined(__clang__)
/* On 32-bit ARM, only GCC can enable NEON for one file of a build that lacks it. */
#define GF_NEON
#define GF_NEON_IS_OPTIONAL
#endif

/* Lets one function use instructions that the rest of the build may not. MSVC always allows it. */
#if defined(__GNUC__) || defined(__clang__)
#define GF_TARGET(instructions) __attribute__((target(instructions)))
#else
#define GF_TARGET(instructions)
#endif

#define GF_TILE_OUTPUTS 4 /* as many sums as fit in 16 vector registers */
#define GF_TILE_SOURCES 8 /* as many rows as an 8-way cache holds when their addresses alias */
#define GF_MOST_KERNELS 3

/* A small matrix of weights, and the rows that it reads and writes. No output overlaps another
 * row. Rows need no alignment. */
struct gf_tile {
    size_t output_count, source_count; /* at least 1 */
    size_t length;
    uint8_t *outputs[GF_TILE_OUTPUTS];
    const uint8_t *sources[GF_TILE_SOURCES];
    uint8_t weights[GF_TILE_SOURCES][GF_TILE_OUTPUTS];
};

/* outputs[o] += weights[s][o] * sources[s], for every o and s. */
typedef void gf_kernel(const struct gf_tile *tile);

gf_kernel gf_portable, gf_ssse3, gf_avx2, gf_neon;

struct gf_choice {
    const char *name;
    gf_kernel *kernel;
};

/* Lists the kernels that this processor runs, fastest first, and returns their number. */
size_t gf_detect(struct gf_choice choices[GF_MOST_KERNELS]);

#endif
