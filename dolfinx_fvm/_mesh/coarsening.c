/* One sweep of coarsening over cells in tree order. See coarsening.py for the arrays.
 *
 * Two siblings come from a parent with the bisection edge from vertex 0 to vertex q. They are
 * [v0 .. v(q-1), z ..] and [v1 .. vq, z ..], where z is their newest vertex. */
#include <stdint.h>

#include "codes.h"

enum { WANTED = 1, VETOED = 2 };

static inline int is_left_half(const uint64_t *code) {
  int level = depth_of(code) - 1;
  return level >= 0 && half_at(code, level) == 0;
}

/* Tell whether no tag lies between two siblings, and the halves of each facet have one label. */
static inline int labels_agree(int d, int q, const int32_t *left, const int32_t *right) {
  if (left[0] != 0 || right[q - 1] != 0) return 0;
  for (int i = 1; i <= d; i++)
    if (i != q && left[i] != right[i < q ? i - 1 : i]) return 0;
  return 1;
}

static inline double determinant(int d, const double *x, const int32_t *vertex) {
  double e[3][3] = {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}};
  for (int i = 0; i < d; i++)
    for (int k = 0; k < d; k++)
      e[i][k] = x[3 * (int64_t)vertex[i + 1] + k] - x[3 * (int64_t)vertex[0] + k];
  return e[0][0] * (e[1][1] * e[2][2] - e[1][2] * e[2][1]) -
         e[0][1] * (e[1][0] * e[2][2] - e[1][2] * e[2][0]) +
         e[0][2] * (e[1][0] * e[2][1] - e[1][1] * e[2][0]);
}

/* Tell whether the parent is turned like its left half. A projection may have spoilt that. */
static inline int is_upright(int d, int q, const double *x, const int32_t *left, int32_t far_end) {
  int32_t parent[4];
  for (int i = 0; i <= d; i++) parent[i] = i == q ? far_end : left[i];
  return determinant(d, x, parent) / determinant(d, x, left) >= 1e-6;
}

/* Flag the left one of each two siblings that could merge, and cast the cells' votes on removing
 * their vertices. Both outputs are 0 on entry. */
void cast_votes(int32_t d, int64_t n, const int32_t *simplices, const int8_t *g,
                const int32_t *labels, const int32_t *region, int32_t width, const uint64_t *codes,
                const int8_t *allowance, const double *x, uint8_t *is_pair, uint8_t *votes) {
  int w = d + 1;
  for (int64_t c = 0; c < n; c++) {
    const int32_t *left = simplices + w * c, *right = left + w;
    const uint64_t *code = codes + width * c;
    int q = g[c] == d ? 1 : g[c] + 1;
    is_pair[c] = c + 1 < n && allowance[c] > 0 && allowance[c + 1] > 0 && is_left_half(code) &&
                 depth_of(code + width) == depth_of(code) && region[c] == region[c + 1] &&
                 labels_agree(d, q, labels + w * c, labels + w * c + w) &&
                 is_upright(d, q, x, left, right[q - 1]);
    for (int i = 0; i <= d; i++) votes[left[i]] |= is_pair[c] && i == q ? WANTED : VETOED;
    if (is_pair[c]) {
      votes[right[q - 1]] |= VETOED;
      c++;
    }
  }
}

/* Replace each pair whose newest vertex has no veto by its parent, and close the gaps. Returns the
 * number of cells. */
int64_t merge_pairs(int32_t d, int64_t n, int32_t *simplices, int8_t *g, int32_t *labels,
                    int32_t *region, int32_t width, uint64_t *codes, int8_t *allowance,
                    const uint8_t *is_pair, const uint8_t *votes) {
  int w = d + 1;
  int64_t count = 0;
  for (int64_t c = 0; c < n; c++, count++) {
    for (int i = 0; i <= d; i++) {
      simplices[w * count + i] = simplices[w * c + i];
      labels[w * count + i] = labels[w * c + i];
    }
    for (int i = 0; i < width; i++) codes[width * count + i] = codes[width * c + i];
    g[count] = g[c];
    region[count] = region[c];
    allowance[count] = allowance[c];

    int q = g[c] == d ? 1 : g[c] + 1;
    if (!is_pair[c] || votes[simplices[w * c + q]] != WANTED) continue;
    int64_t right = ++c;
    simplices[w * count + q] = simplices[w * right + q - 1];
    labels[w * count] = labels[w * right + q];
    codes[width * count]--; /* The depth. The last bit of a left half's path is 0 already. */
    g[count] = (int8_t)q;
    if (allowance[right] < allowance[count]) allowance[count] = allowance[right];
    allowance[count]--;
  }
  return count;
}
