/* The tables of GF(2^8), with the polynomial 0x11D. Addition is exclusive or. */
#ifndef SWAPMEET_FIELD_H
#define SWAPMEET_FIELD_H

#include <stdint.h>

/* One weight's products with 0x00..0x0F, and with 0x00, 0x10..0xF0. */
struct gf_nibbles {
    uint8_t low[16], high[16];
};

extern uint8_t gf_products[256][256];
extern uint8_t gf_inverses[256];
extern struct gf_nibbles gf_nibbles[256];

/* Must be called before any other gf_ function. */
void gf_fill_tables(void);

#endif
