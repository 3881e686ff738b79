/* Gauss-Jordan elimination, of a whole matrix or of one more row. Rows are `width` bytes, one after
 * another. A basis is the nonzero rows of a reduced row echelon form. */
#ifndef SWAPMEET_ECHELON_H
#define SWAPMEET_ECHELON_H

#include <stdbool.h>

#include "kernel.h"

/* Brings the matrix to reduced row echelon form, and returns its rank. */
size_t gf_row_reduce(gf_kernel *kernel, uint8_t *matrix, size_t height, size_t width);

/* Subtracts from `row` its part in the span of `basis`. Returns whether anything is left. */
bool gf_reduce(gf_kernel *kernel, const uint8_t *basis, size_t rank, size_t width, uint8_t *row);

/* Writes to `extended` the rank + 1 rows of the basis that also spans `row`, for which gf_reduce
 * returned true. */
void gf_extend(gf_kernel *kernel, const uint8_t *basis, size_t rank, size_t width,
               const uint8_t *row, uint8_t *extended);

#endif
