/* The codes of cells in their bisection trees. See tree.py for their bits. */
#include <stdint.h>

#include "codes.h"

/* Compare the places in tree order at which two cells start: -1, 0 or 1. */
static inline int compare(int width, const uint64_t *a, const uint64_t *b) {
  if (a[0] >> 16 != b[0] >> 16) return a[0] < b[0] ? -1 : 1;
  for (int w = 1; w < width; w++)
    if (a[w] != b[w]) return a[w] < b[w] ? -1 : 1;
  return 0;
}

/* Tell whether the place at which `other` starts lies in the cell. */
static inline int holds(const uint64_t *cell, const uint64_t *other) {
  if (cell[0] >> 16 != other[0] >> 16) return 0;
  for (int w = 1, bits = depth_of(cell); bits > 0; w++, bits -= 64)
    if ((cell[w] ^ other[w]) >> (bits < 64 ? 64 - bits : 0)) return 0;
  return 1;
}

/* Return the greatest depth that `append_paths` would give. */
int64_t deepest_child(int64_t n, int32_t width, const uint64_t *codes, const uint32_t *path) {
  int deepest = 0;
  for (int64_t c = 0; c < n; c++) {
    int depth = depth_of(codes + width * c) + 31 - __builtin_clz(path[c]);
    if (depth > deepest) deepest = depth;
  }
  return deepest;
}

/* Turn the parents' codes into their children's. A path has a leading 1, and then its bits. */
void append_paths(int64_t n, int32_t width, uint64_t *codes, const uint32_t *path) {
  for (int64_t c = 0; c < n; c++, codes += width) {
    int count = 31 - __builtin_clz(path[c]);
    if (count == 0) continue;
    int word = 1 + depth_of(codes) / 64, used = depth_of(codes) % 64;
    uint64_t bits = (uint64_t)path[c] << (64 - count);
    codes[word] |= bits >> used;
    if (used + count > 64) codes[word + 1] = bits << (64 - used);
    codes[0] += count;
  }
}

/* For the start of each of m other cells, count the ordered cells that have ended there, and those
 * that have begun before it. */
void count_before(int64_t n, int32_t width, const uint64_t *codes, int64_t m,
                  const uint64_t *others, int64_t *ended, int64_t *begun) {
  for (int64_t k = 0; k < m; k++, others += width) {
    int64_t low = 0, high = n;
    while (low < high) {
      int64_t middle = (low + high) / 2;
      if (compare(width, codes + width * middle, others) < 0) low = middle + 1;
      else high = middle;
    }
    begun[k] = low;
    ended[k] = low - (low > 0 && holds(codes + width * (low - 1), others));
  }
}

/* For each new cell, find the old cell in which it starts. Both are ordered, and there is one. */
void find_starts(int32_t width, int64_t m, const uint64_t *old, int64_t n, const uint64_t *new,
                 int32_t *first) {
  int64_t i = 0;
  for (int64_t j = 0; j < n; j++, new += width) {
    while (i + 1 < m && compare(width, old + width * (i + 1), new) <= 0) i++;
    first[j] = (int32_t)i;
  }
  first[n] = (int32_t)m;
}
