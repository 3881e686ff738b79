#include "kernel.h"

#ifdef GF_NEON
#ifdef GF_NEON_IS_OPTIONAL
/* The architecture is named too, because 32-bit Raspberry Pi OS compiles for ARMv6. */
#pragma GCC target("arch=armv7-a,fpu=neon")
#endif
#include <arm_neon.h>

typedef uint8x16_t vector;

#define TARGET
#define NARROWER_KERNEL gf_portable
#define LOAD vld1q_u8
#define STORE vst1q_u8
#define TABLE LOAD
#define SHIFT_4(v) vshrq_n_u8(v, 4)
#define AND vandq_u8
#define XOR veorq_u8

#ifdef __arm__
/* 32-bit NEON looks up half a register at a time. */
static inline vector look_up_halves(vector table, vector nibbles)
{
    uint8x8x2_t pair = {{vget_low_u8(table), vget_high_u8(table)}};
    return vcombine_u8(vtbl2_u8(pair, vget_low_u8(nibbles)), vtbl2_u8(pair, vget_high_u8(nibbles)));
}
#define LOOK_UP look_up_halves
#else
#define LOOK_UP vqtbl1q_u8
#endif

#include "shuffle.h"

void gf_neon(const struct gf_tile *tile) { shuffle_kernel(tile); }
#endif
