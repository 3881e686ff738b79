#include "echelon.h"

#include <string.h>

#include "field.h"

enum { WIDEST_REGISTER = 32 };

static size_t first_nonzero(const uint8_t *row, size_t from, size_t width)
{
    while (from < width && !row[from])
        from++;
    return from;
}

static void make_monic(uint8_t *row, size_t pivot, size_t width)
{
    const uint8_t *products = gf_products[gf_inverses[row[pivot]]];
    for (size_t i = pivot; i < width; i++)
        row[i] = products[row[i]];
}

static void swap(uint8_t *a, uint8_t *b, size_t width)
{
    for (size_t i = 0; i < width; i++) {
        uint8_t held = a[i];
        a[i] = b[i];
        b[i] = held;
    }
}

/* Clears the pivot's column in `count` rows, with a row that is 0 before the pivot and 1 on it. */
static void eliminate(gf_kernel *kernel, const uint8_t *pivot_row, size_t pivot, uint8_t *rows,
                      size_t count, size_t width)
{
    size_t start = pivot - pivot % WIDEST_REGISTER;
    struct gf_tile tile;
    tile.output_count = 0;
    tile.source_count = 1;
    tile.length = width - start;
    tile.sources[0] = pivot_row + start;
    for (uint8_t *row = rows; count--; row += width) {
        if (!row[pivot] || row == pivot_row)
            continue;
        tile.weights[0][tile.output_count] = row[pivot];
        tile.outputs[tile.output_count++] = row + start;
        if (tile.output_count == GF_TILE_OUTPUTS) {
            kernel(&tile);
            tile.output_count = 0;
        }
    }
    if (tile.output_count)
        kernel(&tile);
}

size_t gf_row_reduce(gf_kernel *kernel, uint8_t *matrix, size_t height, size_t width)
{
    size_t rank = 0;
    for (size_t column = 0; column < width && rank < height; column++) {
        size_t chosen = rank;
        while (chosen < height && !matrix[chosen * width + column])
            chosen++;
        if (chosen == height)
            continue;
        uint8_t *row = matrix + rank * width;
        if (chosen != rank)
            swap(row, matrix + chosen * width, width);
        make_monic(row, column, width);
        eliminate(kernel, row, column, matrix, height, width);
        rank++;
    }
    return rank;
}

/* No row of a basis touches another's pivot, so several can be subtracted at once. */
bool gf_reduce(gf_kernel *kernel, const uint8_t *basis, size_t rank, size_t width, uint8_t *row)
{
    struct gf_tile tile;
    tile.output_count = 1;
    tile.source_count = 0;
    tile.length = width;
    tile.outputs[0] = row;
    for (size_t pivot = 0; rank--; basis += width) {
        pivot = first_nonzero(basis, pivot, width);
        if (pivot == width || !row[pivot])
            continue;
        tile.weights[tile.source_count][0] = row[pivot];
        tile.sources[tile.source_count++] = basis;
        if (tile.source_count == GF_TILE_SOURCES) {
            kernel(&tile);
            tile.source_count = 0;
        }
    }
    if (tile.source_count)
        kernel(&tile);
    return first_nonzero(row, 0, width) < width;
}

void gf_extend(gf_kernel *kernel, const uint8_t *basis, size_t rank, size_t width,
               const uint8_t *row, uint8_t *extended)
{
    size_t pivot = first_nonzero(row, 0, width), place = 0;
    for (size_t column = 0; place < rank; place++) {
        column = first_nonzero(basis + place * width, column, width);
        if (column > pivot)
            break;
    }
    uint8_t *inserted = extended + place * width;
    memcpy(extended, basis, place * width);
    memcpy(inserted, row, width);
    memcpy(inserted + width, basis + place * width, (rank - place) * width);
    make_monic(inserted, pivot, width);
    eliminate(kernel, inserted, pivot, extended, place, width);
}
