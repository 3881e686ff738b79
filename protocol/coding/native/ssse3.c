#include "kernel.h"

#ifdef GF_X86
#include <tmmintrin.h>

typedef __m128i vector;

#define TARGET GF_TARGET("ssse3")
#define NARROWER_KERNEL gf_portable
#define LOAD(p) _mm_loadu_si128((const void *)(p))
#define STORE(p, v) _mm_storeu_si128((void *)(p), v)
#define TABLE LOAD
#define LOOK_UP _mm_shuffle_epi8
#define SHIFT_4(v) _mm_srli_epi16(v, 4)
#define AND _mm_and_si128
#define XOR _mm_xor_si128

#include "shuffle.h"

TARGET void gf_ssse3(const struct gf_tile *tile) { shuffle_kernel(tile); }
#endif
