#ifndef SWAPMEET_PRODUCT_H
#define SWAPMEET_PRODUCT_H

#include "kernel.h"

struct gf_product {
    size_t output_count, source_count, length;
    const uint8_t *weights;        /* output_count x source_count */
    const uint8_t *const *sources; /* source_count rows of length bytes, anywhere */
    uint8_t *outputs;              /* output_count x length */
};

/* outputs = weights * sources. */
void gf_multiply(gf_kernel *kernel, const struct gf_product *product);

#endif
