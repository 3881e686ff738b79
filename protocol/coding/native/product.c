/* Matrix times blocks, cut into tiles so that each source byte comes from memory only once.
 *
 * The rows are cut into strips, narrow enough that a strip of all the outputs stays in the
 * second-level cache. Within a strip, a few sources at a time are added to every output. They must
 * be few because blocks lie a power of two apart, and so compete for the same cache sets.
 *
 * When most weights are zero, outputs share few sources, and each is made alone from its own.
 */
#include "product.h"

#include <stdbool.h>
#include <string.h>

enum { STRIP_BYTES = 8192 };

static size_t smaller(size_t a, size_t b) { return a < b ? a : b; }

/* Leaves out the sources that none of the tile's outputs uses. */
static void add_tile(gf_kernel *kernel, const struct gf_product *product, size_t offset,
                     size_t first_source, size_t first_output)
{
    struct gf_tile tile;
    tile.length = smaller(STRIP_BYTES, product->length - offset);
    tile.output_count = smaller(GF_TILE_OUTPUTS, product->output_count - first_output);
    for (size_t o = 0; o < tile.output_count; o++)
        tile.outputs[o] = product->outputs + (first_output + o) * product->length + offset;

    const uint8_t *weights = product->weights + first_output * product->source_count;
    size_t end = smaller(first_source + GF_TILE_SOURCES, product->source_count), used = 0;
    for (size_t s = first_source; s < end; s++) {
        uint8_t any = 0;
        for (size_t o = 0; o < tile.output_count; o++)
            any |= tile.weights[used][o] = weights[o * product->source_count + s];
        if (any)
            tile.sources[used++] = product->sources[s] + offset;
    }
    tile.source_count = used;
    if (used)
        kernel(&tile);
}

static void add_alone(gf_kernel *kernel, const struct gf_product *product, size_t offset,
                      size_t output)
{
    struct gf_tile tile = {.output_count = 1};
    tile.length = smaller(STRIP_BYTES, product->length - offset);
    tile.outputs[0] = product->outputs + output * product->length + offset;

    const uint8_t *weights = product->weights + output * product->source_count;
    for (size_t s = 0; s < product->source_count; s++) {
        if (!weights[s])
            continue;
        tile.weights[tile.source_count][0] = weights[s];
        tile.sources[tile.source_count++] = product->sources[s] + offset;
        if (tile.source_count == GF_TILE_SOURCES) {
            kernel(&tile);
            tile.source_count = 0;
        }
    }
    if (tile.source_count)
        kernel(&tile);
}

static bool is_sparse(const struct gf_product *product)
{
    size_t count = product->output_count * product->source_count, zeros = 0;
    for (size_t i = 0; i < count; i++)
        zeros += !product->weights[i];
    return zeros > count / 2;
}

void gf_multiply(gf_kernel *kernel, const struct gf_product *product)
{
    size_t length = product->length;
    bool sparse = is_sparse(product);
    for (size_t offset = 0; offset < length; offset += STRIP_BYTES) {
        size_t strip_bytes = smaller(STRIP_BYTES, length - offset);
        for (size_t o = 0; o < product->output_count; o++)
            memset(product->outputs + o * length + offset, 0, strip_bytes);
        if (sparse)
            for (size_t o = 0; o < product->output_count; o++)
                add_alone(kernel, product, offset, o);
        else
            for (size_t s = 0; s < product->source_count; s += GF_TILE_SOURCES)
                for (size_t o = 0; o < product->output_count; o += GF_TILE_OUTPUTS)
                    add_tile(kernel, product, offset, s, o);
    }
}
