/* The reference kernel. */
#include "field.h"
#include "kernel.h"

void gf_portable(const struct gf_tile *tile)
{
    size_t length = tile->length;
    for (size_t s = 0; s < tile->source_count; s++) {
        for (size_t o = 0; o < tile->output_count; o++) {
            const uint8_t *products = gf_products[tile->weights[s][o]];
            const uint8_t *source = tile->sources[s];
            uint8_t *output = tile->outputs[o];
            for (size_t i = 0; i < length; i++)
                output[i] ^= products[source[i]];
        }
    }
}
