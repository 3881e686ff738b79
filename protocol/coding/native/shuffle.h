/* The loop that the vector kernels share.
 *
 * Multiplying by a weight is linear, so w * x = w * (x & 0x0F) + w * (x & 0xF0). Each half has 16
 * possible values, and a byte shuffle looks up a whole register of them at once. The sums stay in
 * registers while all the tile's sources go by, so each source is loaded and split once.
 *
 * Before including this file, a kernel defines:
 *
 *   vector                  a register of bytes
 *   TARGET                  the attribute that lets a function use its instructions
 *   NARROWER_KERNEL         the kernel for rows shorter than one register
 *   LOAD(p), STORE(p, v)    unaligned
 *   TABLE(p)                16 bytes, in the form that LOOK_UP takes
 *   LOOK_UP(table, v)       for bytes below 16
 *   SHIFT_4(v)              each byte's high nibble, moved down; anything may take its place
 *   AND(a, b), XOR(a, b)
 */
#include "field.h"
#include "kernel.h"

/* Only when the counts are constants and the loops are unrolled can the sums be registers. */
#if defined(__clang__)
#define SPECIALIZED TARGET static inline __attribute__((always_inline))
#define UNROLLED _Pragma("unroll")
#elif defined(__GNUC__)
#define SPECIALIZED TARGET static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 8")
#else
#define SPECIALIZED static __forceinline
#define UNROLLED
#endif

enum { WIDTH = sizeof(vector), MOST_REGISTERS = 2 };

/* Loaded at the right offset, this gives a mask for the nibbles of a register's last bytes. */
#define EIGHT(byte) byte, byte, byte, byte, byte, byte, byte, byte
static const uint8_t masks[64] = {[32] = EIGHT(15), EIGHT(15), EIGHT(15), EIGHT(15)};

static const uint8_t *mask_of_last(size_t bytes) { return masks + 32 - WIDTH + bytes; }

/* Does `registers` registers of every row, from `offset`. Bytes outside `mask` stay as they are. */
SPECIALIZED void step(const struct gf_tile *tile, const struct gf_nibbles *tables, size_t outputs,
                      size_t offset, size_t registers, vector mask)
{
    vector sums[GF_TILE_OUTPUTS][MOST_REGISTERS];
    UNROLLED for (size_t o = 0; o < outputs; o++)
        UNROLLED for (size_t r = 0; r < registers; r++)
            sums[o][r] = LOAD(tile->outputs[o] + offset + r * WIDTH);

    for (size_t s = 0; s < tile->source_count; s++, tables += outputs) {
        vector low[MOST_REGISTERS], high[MOST_REGISTERS];
        UNROLLED for (size_t r = 0; r < registers; r++) {
            vector bytes = LOAD(tile->sources[s] + offset + r * WIDTH);
            low[r] = AND(bytes, mask);
            high[r] = AND(SHIFT_4(bytes), mask);
        }
        UNROLLED for (size_t o = 0; o < outputs; o++) {
            vector table = TABLE(tables[o].low);
            UNROLLED for (size_t r = 0; r < registers; r++)
                sums[o][r] = XOR(sums[o][r], LOOK_UP(table, low[r]));
            table = TABLE(tables[o].high);
            UNROLLED for (size_t r = 0; r < registers; r++)
                sums[o][r] = XOR(sums[o][r], LOOK_UP(table, high[r]));
        }
    }

    UNROLLED for (size_t o = 0; o < outputs; o++)
        UNROLLED for (size_t r = 0; r < registers; r++)
            STORE(tile->outputs[o] + offset + r * WIDTH, sums[o][r]);
}

SPECIALIZED void sweep(const struct gf_tile *tile, size_t outputs)
{
    struct gf_nibbles tables[GF_TILE_SOURCES * GF_TILE_OUTPUTS];
    for (size_t s = 0; s < tile->source_count; s++)
        UNROLLED for (size_t o = 0; o < outputs; o++)
            tables[s * outputs + o] = gf_nibbles[tile->weights[s][o]];

    vector whole = LOAD(mask_of_last(WIDTH));
    size_t length = tile->length, offset = 0;
    for (; length - offset >= MOST_REGISTERS * WIDTH; offset += MOST_REGISTERS * WIDTH)
        step(tile, tables, outputs, offset, MOST_REGISTERS, whole);
    for (; length - offset >= WIDTH; offset += WIDTH)
        step(tile, tables, outputs, offset, 1, whole);
    /* A ragged end is the row's last register, less the bytes that are already done. */
    if (offset < length)
        step(tile, tables, outputs, length - WIDTH, 1, LOAD(mask_of_last(length - offset)));
}

#if GF_TILE_OUTPUTS != 4
#error "shuffle_kernel needs one case for each number of outputs"
#endif

SPECIALIZED void shuffle_kernel(const struct gf_tile *tile)
{
    if (tile->length < WIDTH)
        NARROWER_KERNEL(tile);
    else if (tile->output_count == 1)
        sweep(tile, 1);
    else if (tile->output_count == 2)
        sweep(tile, 2);
    else if (tile->output_count == 3)
        sweep(tile, 3);
    else
        sweep(tile, 4);
}
