/* Small dense tables, applied to eight cells side by side. See lanes.py for the arrays. */
#include <stdint.h>

#define LANES 8 /* as in kernels/kernel.c */
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 4")

typedef double Half __attribute__((vector_size(4 * LANES), aligned(8)));
typedef struct { Half low, high; } Lanes;

INLINE void multiply_rows(int rows, int64_t columns, const double *table, const Lanes *in,
                          Lanes *out) {
  Half low[5] = {{0}}, high[5] = {{0}};
  for (int64_t j = 0; j < columns; j++)
    for (int i = 0; i < rows; i++) {
      low[i] += table[i * columns + j] * in[j].low;
      high[i] += table[i * columns + j] * in[j].high;
    }
  for (int i = 0; i < rows; i++) out[i].low = low[i], out[i].high = high[i];
}

/* out = table in. Five rows at a time fill the registers. */
static void multiply(int64_t rows, int64_t columns, const double *table, const Lanes *in,
                     Lanes *out) {
  for (; rows >= 5; rows -= 5, table += 5 * columns, out += 5)
    multiply_rows(5, columns, table, in, out);
  if (rows == 4) multiply_rows(4, columns, table, in, out);
  if (rows == 3) multiply_rows(3, columns, table, in, out);
  if (rows == 2) multiply_rows(2, columns, table, in, out);
  if (rows == 1) multiply_rows(1, columns, table, in, out);
}

INLINE int lanes_in_use(int64_t n, int64_t first) { return n - first < LANES ? n - first : LANES; }

/* Add the table's product with the samples of each of n cells to that cell's row of `out`. */
void contract(int64_t n, int64_t rows, int64_t columns, const double *table, const double *samples,
              double *scratch, double *out) {
  for (int64_t first = 0; first < n; first += LANES) {
    multiply(rows, columns, table, (const Lanes *)(samples + first * columns), (Lanes *)scratch);
    for (int l = 0; l < lanes_in_use(n, first); l++)
      for (int64_t i = 0; i < rows; i++) out[(first + l) * rows + i] += scratch[i * LANES + l];
  }
}

/* Like `contract`, but add each result to its unknown. */
void add_loads(int64_t n, int64_t width, int64_t columns, const double *table,
               const double *samples, const int32_t *cells, const int32_t *unknowns,
               double *scratch, double *sums) {
  for (int64_t first = 0; first < n; first += LANES) {
    multiply(width, columns, table, (const Lanes *)(samples + first * columns), (Lanes *)scratch);
    for (int l = 0; l < lanes_in_use(n, first); l++)
      for (int64_t i = 0; i < width; i++)
        sums[unknowns[cells[first + l] * width + i]] += scratch[i * LANES + l];
  }
}

/* Like `contract` for square matrices, of which each row's 1-norm is added to its unknown. */
void add_row_norms(int64_t n, int64_t width, int64_t columns, const double *table,
                   const double *samples, const int32_t *cells, const int32_t *unknowns,
                   double *scratch, double *sums) {
  for (int64_t first = 0; first < n; first += LANES)
    for (int64_t i = 0; i < width; i++) {
      const Lanes *in = (const Lanes *)(samples + first * columns);
      multiply(width, columns, table + i * width * columns, in, (Lanes *)scratch);
      double norm[LANES] = {0};
      for (int64_t j = 0; j < width; j++)
        _Pragma("GCC unroll 1") for (int l = 0; l < LANES; l++)
          norm[l] += __builtin_fabs(scratch[j * LANES + l]);
      for (int l = 0; l < lanes_in_use(n, first); l++)
        sums[unknowns[cells[first + l] * width + i]] += norm[l];
    }
}

/* At each point, multiply the trial function's n components by the sample, which has m rows. It is
 * a column if n is 1, and otherwise the upper triangle of a symmetric matrix, row by row. */
INLINE void weigh(int m, int n, int64_t points, const Lanes *samples, int64_t step, const Lanes *in,
                  Lanes *out) {
  for (int64_t q = 0; q < points; q++, samples += step, in += n, out += m)
    for (int a = 0; a < m; a++) {
      Half low = {0}, high = {0};
      for (int b = 0; b < n; b++) {
        int row = a < b ? a : b, column = a < b ? b : a;
        int at = n == 1 ? a : row * n - row * (row + 1) / 2 + column;
        low += samples[at].low * in[b].low;
        high += samples[at].high * in[b].high;
      }
      out[a].low = low, out[a].high = high;
    }
}

typedef struct {
  int64_t points, width, trial_components, tests, test_components;
  int64_t sampled_points, sample_components, is_gradient;
} Shape;

/* Add a term's action on x to y: trial table, samples, test table. Each cell reads its row of
 * `unknowns`, and adds to its row of `targets`. */
void apply(int64_t n, const int32_t *cells, const int64_t *sizes, const double *trial,
           const double *samples, const double *test, const int32_t *unknowns, const double *x,
           const int32_t *targets, double *y, double *scratch) {
  const Shape s = *(const Shape *)sizes;
  int64_t step = s.sampled_points == 1 ? 0 : s.sample_components;
  int64_t columns = s.width - s.is_gradient;
  Lanes *at_points = (Lanes *)scratch + s.width + s.tests;
  Lanes *weighed = at_points + s.points * s.trial_components;
  for (int64_t first = 0; first < n; first += LANES) {
    int used = lanes_in_use(n, first);
    for (int l = 0; l < used; l++) {
      /* A gradient acts on the differences to the first unknown, which keep their digits. */
      const int32_t *row = unknowns + cells[first + l] * s.width;
      double level = s.is_gradient ? x[*row++] : 0;
      UNROLLED for (int64_t j = 0; j < columns; j++) scratch[j * LANES + l] = x[row[j]] - level;
    }
    multiply(s.points * s.trial_components, columns, trial, (Lanes *)scratch, at_points);

    const Lanes *own = (const Lanes *)(samples + first * s.sampled_points * s.sample_components);
    if (s.trial_components == 3) weigh(3, 3, s.points, own, step, at_points, weighed);
    else if (s.trial_components == 2) weigh(2, 2, s.points, own, step, at_points, weighed);
    else weigh(s.test_components, 1, s.points, own, step, at_points, weighed);

    multiply(s.tests, s.points * s.test_components, test, weighed, (Lanes *)scratch);
    for (int l = 0; l < used; l++) {
      const int32_t *row = targets + cells[first + l] * s.tests;
      UNROLLED for (int64_t i = 0; i < s.tests; i++) y[row[i]] += scratch[i * LANES + l];
    }
  }
}

/* For each entity, write the sums of w R^2 and of w (R - basis moments R)^2 over its points. Each
 * point has `slots` samples, of which the first two are w R and w. */
void squares(int64_t n, int64_t points, int64_t slots, int64_t modes, const double *samples,
             const double *moments, const double *basis, double *scratch, double *whole,
             double *varying) {
  double *R = scratch, *projected = R + points * LANES, *by_mode = projected + points * LANES;
  for (int64_t first = 0; first < n; first += LANES, samples += points * slots * LANES) {
    for (int64_t q = 0; q < points; q++)
      _Pragma("GCC unroll 1") for (int l = 0; l < LANES; l++)
        R[q * LANES + l] = samples[q * slots * LANES + l] / samples[(q * slots + 1) * LANES + l];
    multiply(modes, points, moments, (Lanes *)R, (Lanes *)by_mode);
    multiply(points, modes, basis, (Lanes *)by_mode, (Lanes *)projected);
    double sum[LANES] = {0}, rest[LANES] = {0};
    for (int64_t q = 0; q < points; q++)
      _Pragma("GCC unroll 1") for (int l = 0; l < LANES; l++) {
        double w = samples[(q * slots + 1) * LANES + l], value = R[q * LANES + l];
        double difference = value - projected[q * LANES + l];
        sum[l] += w * value * value;
        rest[l] += w * difference * difference;
      }
    for (int l = 0; l < lanes_in_use(n, first); l++)
      whole[first + l] = sum[l], varying[first + l] = rest[l];
  }
}

/* Write the product of each cell's matrix with its table (width, block). The matrices are given by
 * the entries that are not 0, as most cells only have their values copied. */
void multiply_each(int64_t n, int64_t width, int64_t block, const int32_t *offsets,
                   const int32_t *columns, const double *values, const int32_t *index,
                   const double *tables, double *out) {
  for (int64_t c = 0; c < n; c++, tables += width * block) {
    const int32_t *row = offsets + index[c] * width;
    for (int64_t i = 0; i < width; i++)
      for (int64_t k = 0; k < block; k++) {
        double sum = values[row[i]] * tables[columns[row[i]] * block + k];
        for (int32_t e = row[i] + 1; e < row[i + 1]; e++)
          sum += values[e] * tables[columns[e] * block + k];
        *out++ = sum;
      }
  }
}
