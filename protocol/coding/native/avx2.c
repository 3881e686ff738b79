#include "kernel.h"

#ifdef GF_X86
#include <immintrin.h>

typedef __m256i vector;

#define TARGET GF_TARGET("avx2")
#define NARROWER_KERNEL gf_ssse3
#define LOAD(p) _mm256_loadu_si256((const void *)(p))
#define STORE(p, v) _mm256_storeu_si256((void *)(p), v)
#define TABLE(p) _mm256_broadcastsi128_si256(_mm_loadu_si128((const void *)(p)))
#define LOOK_UP _mm256_shuffle_epi8
#define SHIFT_4(v) _mm256_srli_epi16(v, 4)
#define AND _mm256_and_si256
#define XOR _mm256_xor_si256

#include "shuffle.h"

TARGET void gf_avx2(const struct gf_tile *tile) { shuffle_kernel(tile); }
#endif
