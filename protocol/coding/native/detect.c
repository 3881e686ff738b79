#include "kernel.h"

#include <stdbool.h>

#if defined(GF_X86) && defined(_MSC_VER)
#include <intrin.h>

enum { EBX = 1, ECX = 2 };

static bool cpuid_bit(int leaf, int word, int bit)
{
    int words[4];
    __cpuid(words, 0);
    if (words[0] < leaf)
        return false;
    __cpuidex(words, leaf, 0);
    return (words[word] >> bit) & 1;
}

static bool has_ssse3(void) { return cpuid_bit(1, ECX, 9); }

static bool has_avx2(void)
{
    bool system_saves_registers = cpuid_bit(1, ECX, 27) && (_xgetbv(0) & 6) == 6;
    return system_saves_registers && cpuid_bit(7, EBX, 5);
}

#elif defined(GF_X86)
static bool has_ssse3(void) { return __builtin_cpu_supports("ssse3"); }
static bool has_avx2(void) { return __builtin_cpu_supports("avx2"); }

#elif defined(GF_NEON_IS_OPTIONAL)
#include <asm/hwcap.h>
#include <sys/auxv.h>

static bool has_neon(void) { return getauxval(AT_HWCAP) & HWCAP_NEON; }

#elif defined(GF_NEON)
static bool has_neon(void) { return true; }
#endif

size_t gf_detect(struct gf_choice choices[GF_MOST_KERNELS])
{
    size_t count = 0;
#if defined(GF_X86)
    if (has_avx2())
        choices[count++] = (struct gf_choice){"avx2", gf_avx2};
    if (has_ssse3())
        choices[count++] = (struct gf_choice){"ssse3", gf_ssse3};
#elif defined(GF_NEON)
    if (has_neon())
        choices[count++] = (struct gf_choice){"neon", gf_neon};
#endif
    choices[count++] = (struct gf_choice){"portable", gf_portable};
    return count;
}
