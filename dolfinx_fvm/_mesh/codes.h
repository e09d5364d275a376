/* Read the code of a cell in its bisection tree. See tree.py for the bits. */
#include <stdint.h>

static inline int depth_of(const uint64_t *code) { return code[0] & 0xffff; }

/* Return the half, 0 or 1, that a path takes at its cell of this depth. */
static inline int half_at(const uint64_t *code, int depth) {
  return code[1 + depth / 64] >> (63 - depth % 64) & 1;
}
