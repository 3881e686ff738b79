#include "field.h"

enum { POLYNOMIAL = 0x11D };

uint8_t gf_products[256][256];
uint8_t gf_inverses[256];
struct gf_nibbles gf_nibbles[256];

void gf_fill_tables(void)
{
    for (unsigned a = 1; a < 256; a++) {
        uint8_t *products = gf_products[a];
        for (unsigned b = 1; b < 256; b++) {
            /* a * b = 2 * (a * (b >> 1)) + a * (b & 1) */
            unsigned half = products[b >> 1];
            products[b] = (uint8_t)((half << 1) ^ (half >> 7) * POLYNOMIAL ^ (b & 1) * a);
            if (products[b] == 1)
                gf_inverses[a] = (uint8_t)b;
        }
        for (unsigned nibble = 0; nibble < 16; nibble++) {
            gf_nibbles[a].low[nibble] = products[nibble];
            gf_nibbles[a].high[nibble] = products[nibble << 4];
        }
    }
}
