/* Carry functions between two meshes of a family, along the paths of their cells.
 *
 * Old and new cells are in tree order, and new cell j starts in old cell first[j]. If that is the
 * deeper one, then j consists of the old cells up to first[j + 1]. See matching.py. */
#include <stdint.h>
#include <string.h>

#include "codes.h"

/* Return Maubach's g for the cells that are so many bisections deeper than one with this g. */
static inline int g_after(int d, int g, int bisections) {
  return ((g - 1 - bisections) % d + d) % d + 1;
}

/* Turn what stands at a cell's vertices into that of one half, given it for the midpoint. */
static inline void take_half(double *at, int g, int half, double midpoint) {
  if (half)
    for (int i = 0; i < g; i++) at[i] = at[i + 1];
  at[g] = midpoint;
}

/* Write k linear functions at the vertices of the new cells. `table` is (old cells, d + 1, k). */
void interpolate_vertices(int32_t d, int32_t width, const uint64_t *old, int64_t n,
                          const uint64_t *new, const int32_t *first, const int8_t *new_g,
                          const int32_t *simplices, int64_t k, const double *table,
                          double *values) {
  int64_t w = d + 1;
  for (int64_t j = 0; j < n; j++, new += width, simplices += w) {
    int64_t i = first[j];
    int depth = depth_of(new), old_depth = depth_of(old + width * i);
    if (old_depth <= depth) {
      int old_g = old_depth == depth ? new_g[j] : g_after(d, new_g[j], old_depth - depth);
      for (int64_t c = 0; c < k; c++) {
        double u[4];
        for (int a = 0; a <= d; a++) u[a] = table[(w * i + a) * k + c];
        for (int level = old_depth, g = old_g; level < depth; level++, g = g > 1 ? g - 1 : d)
          take_half(u, g, half_at(new, level), 0.5 * (u[0] + u[g]));
        for (int a = 0; a <= d; a++) values[simplices[a] * k + c] = u[a];
      }
      continue;
    }
    for (; i < first[j + 1]; i++) {
      const uint64_t *part = old + width * i;
      double corner[4] = {0, 1, 2, 3}; /* Which vertex of the new cell each is, or -1. */
      for (int level = depth, g = new_g[j]; level < depth_of(part); level++, g = g > 1 ? g - 1 : d)
        take_half(corner, g, half_at(part, level), -1);
      for (int a = 0; a <= d; a++)
        for (int64_t c = 0; c < k && corner[a] >= 0; c++)
          values[simplices[(int)corner[a]] * k + c] = table[(w * i + a) * k + c];
    }
  }
}

/* Add matrix (m, m) times coefficients (m, k) to a sum. */
static inline void add_product(int64_t m, int64_t k, const double *matrix, const double *factor,
                               double *sum) {
  for (int64_t a = 0; a < m; a++)
    for (int64_t b = 0; b < m; b++)
      if (matrix[m * a + b] != 0)
        for (int64_t c = 0; c < k; c++) sum[k * a + c] += matrix[m * a + b] * factor[k * b + c];
}

/* Write the tables (m, k) of the new cells that lie in an old one. `matrices` (d, 2, m, m) lead
 * from a cell with each g to its halves. `stack` has room for a table at each depth. */
void restrict_tables(int32_t d, int32_t width, const uint64_t *old, int64_t n, const uint64_t *new,
                     const int32_t *first, const int8_t *new_g, int64_t m, int64_t k,
                     const double *matrices, const double *table, double *stack, double *result) {
  int64_t size = m * k, bytes = size * sizeof(double);
  for (int64_t j = 0; j < n; j++, new += width) {
    int depth = depth_of(new), level = depth_of(old + width * (int64_t)first[j]);
    if (level > depth) continue;
    if (j > 0 && first[j - 1] == first[j]) /* The stack is right down to the last right turn. */
      for (level = depth - 1; !half_at(new, level);) level--;
    else
      memcpy(stack + size * level, table + size * first[j], bytes);
    for (int g = g_after(d, new_g[j], level - depth); level < depth; level++) {
      double *parent = stack + size * level;
      memset(parent + size, 0, bytes);
      add_product(m, k, matrices + m * m * (2 * (g - 1) + half_at(new, level)), parent,
                  parent + size);
      g = g > 1 ? g - 1 : d;
    }
    memcpy(result + size * j, stack + size * depth, bytes);
  }
}

/* Write the tables of the new cells that consist of several old ones. Here `matrices` lead from
 * the halves to their shares of the parent's table. */
void merge_tables(int32_t d, int32_t width, const uint64_t *old, int64_t n, const uint64_t *new,
                  const int32_t *first, const int8_t *new_g, int64_t m, int64_t k,
                  const double *matrices, const double *table, double *stack, double *result) {
  int64_t size = m * k, bytes = size * sizeof(double);
  for (int64_t j = 0; j < n; j++, new += width) {
    int depth = depth_of(new);
    if (depth_of(old + width * (int64_t)first[j]) <= depth) continue;
    for (int64_t i = first[j]; i < first[j + 1]; i++) {
      const uint64_t *part = old + width * i;
      memcpy(stack + size * depth_of(part), table + size * i, bytes);
      /* A left half starts its parent's sum, and a right half completes it. */
      for (int level = depth_of(part) - 1, half = 1; level >= depth && half; level--) {
        double *parent = stack + size * level;
        int g = g_after(d, new_g[j], level - depth);
        half = half_at(part, level);
        if (!half) memset(parent, 0, bytes);
        add_product(m, k, matrices + m * m * (2 * (g - 1) + half), parent + size, parent);
      }
    }
    memcpy(result + size * j, stack + size * depth, bytes);
  }
}

/* Follow a point with barycentric coordinates `at` from the cell of this depth down to `part`, and
 * tell whether it arrives. A point between two halves belongs to the left one. */
static inline int follow(int d, int g, int depth, const uint64_t *part, double *at) {
  for (int level = depth; level < depth_of(part); level++, g = g > 1 ? g - 1 : d) {
    int half = at[g] > at[0];
    if (half != half_at(part, level)) return 0;
    double lesser = half ? at[0] : at[g];
    at[half ? g : 0] -= lesser;
    take_half(at, g, half, 2 * lesser);
  }
  return 1;
}

/* For each new cell that consists of several old ones, and each of m points (m, d + 1) in it, write
 * the old cell that holds the point, and its barycentric coordinates there. */
void locate_points(int32_t d, int32_t width, const uint64_t *old, int64_t n, const uint64_t *new,
                   const int32_t *first, const int8_t *new_g, int64_t m, const double *points,
                   int32_t *cells, double *barycentric) {
  int64_t w = d + 1;
  for (int64_t j = 0; j < n; j++, new += width) {
    if (depth_of(old + width * (int64_t)first[j]) <= depth_of(new)) continue;
    for (int64_t p = 0; p < m; p++, cells++, barycentric += w)
      for (*cells = first[j]; *cells < first[j + 1]; ++*cells) {
        memcpy(barycentric, points + w * p, w * sizeof(double));
        if (follow(d, new_g[j], depth_of(new), old + width * (int64_t)*cells, barycentric)) break;
      }
  }
}
