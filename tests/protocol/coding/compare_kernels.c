/* Checks each kernel that this processor runs against the portable one, and prints its name.
 * Every row has an allocation of its own that ends where the row does, for AddressSanitizer. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "echelon.h"
#include "field.h"
#include "product.h"

enum { GUARD_BYTES = 64, MOST_SOURCES = 20 };

#define REQUIRE(condition)                                          \
    do {                                                            \
        if (!(condition)) {                                         \
            fprintf(stderr, "line %d: %s\n", __LINE__, #condition); \
            exit(1);                                                \
        }                                                           \
    } while (0)

static size_t below(size_t limit)
{
    static uint64_t state;
    state = state * 6364136223846793005u + 1;
    return (size_t)(state >> 33) % limit;
}

/* About one byte in `sparsity` is nonzero. */
static uint8_t *random_bytes(size_t count, size_t sparsity)
{
    uint8_t *bytes = malloc(count);
    REQUIRE(bytes);
    for (size_t i = 0; i < count; i++)
        bytes[i] = below(sparsity) ? 0 : (uint8_t)below(256);
    return bytes;
}

static uint8_t *copy_of(const uint8_t *bytes, size_t count)
{
    return memcpy(random_bytes(count, 1), bytes, count);
}

static void compare_products(gf_kernel *kernel, size_t length)
{
    size_t outputs = below(10), sources = below(MOST_SOURCES + 1);
    uint8_t *weights = random_bytes(outputs * sources, 1 + 5 * below(2));
    uint8_t *allocations[MOST_SOURCES];
    const uint8_t *rows[MOST_SOURCES];
    for (size_t s = 0; s < sources; s++) {
        size_t shift = below(32);
        allocations[s] = random_bytes(shift + length, 1);
        rows[s] = allocations[s] + shift;
    }
    size_t start = GUARD_BYTES + below(32), size = start + outputs * length + GUARD_BYTES;
    uint8_t *expected = random_bytes(size, 1), *found = copy_of(expected, size);

    struct gf_product product = {outputs, sources, length, weights, rows, expected + start};
    gf_multiply(gf_portable, &product);
    product.outputs = found + start;
    gf_multiply(kernel, &product);
    REQUIRE(!memcmp(found, expected, size));

    while (sources)
        free(allocations[--sources]);
    free(weights);
    free(expected);
    free(found);
}

static void compare_eliminations(gf_kernel *kernel, size_t width)
{
    size_t height = below(24), size = height * width;
    uint8_t *matrix = random_bytes(size, 1 + 20 * below(2));
    uint8_t *expected = copy_of(matrix, size), *found = copy_of(matrix, size);
    size_t rank = gf_row_reduce(gf_portable, expected, height, width);
    REQUIRE(gf_row_reduce(kernel, found, height, width) == rank);
    REQUIRE(!memcmp(found, expected, size));

    uint8_t *basis = random_bytes(0, 1);
    size_t added = 0;
    for (size_t i = 0; i < height; i++) {
        uint8_t *row = copy_of(matrix + i * width, width);
        if (gf_reduce(kernel, basis, added, width, row)) {
            uint8_t *extended = random_bytes((added + 1) * width, 1);
            gf_extend(kernel, basis, added++, width, row, extended);
            free(basis);
            basis = extended;
        }
        free(row);
    }
    REQUIRE(added == rank && !memcmp(basis, expected, rank * width));

    free(basis);
    free(matrix);
    free(expected);
    free(found);
}

int main(void)
{
    gf_fill_tables();
    REQUIRE(gf_products[2][0x80] == 0x1D && gf_inverses[2] == 0x8E);
    struct gf_choice choices[GF_MOST_KERNELS];
    size_t count = gf_detect(choices);
    for (size_t i = 0; i < count; i++) {
        for (size_t length = 0; length < 200; length++) {
            compare_products(choices[i].kernel, length);
            compare_eliminations(choices[i].kernel, length);
        }
        for (size_t length = 16380; length < 16450; length += 7)
            compare_products(choices[i].kernel, length);
        puts(choices[i].name);
    }
    return 0;
}
