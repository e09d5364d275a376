/* Matrices in CSR format. See sparse.py for the arrays. */
#include <stdint.h>

/* Find the sorted columns of each row, for cells of d + 1 unknowns. `start` must be zero and `mark`
 * -1 on entry; `around` has room for each unknown of each cell. Returns the number of entries. */
int64_t find_pattern(int32_t d, int64_t n, const int32_t *cells, int64_t rows, int32_t *start,
                     int32_t *around, int32_t *mark, int32_t *offsets, int32_t *columns) {
  for (int64_t i = 0; i < n * (d + 1); i++) start[cells[i] + 2]++;
  for (int64_t v = 0; v < rows; v++) start[v + 2] += start[v + 1];
  for (int64_t c = 0; c < n; c++)
    for (int i = 0; i <= d; i++) around[start[cells[c * (d + 1) + i] + 1]++] = (int32_t)c;
  int32_t end = offsets[0] = 0;
  for (int32_t v = 0; v < rows; v++) {
    for (int32_t k = start[v]; k < start[v + 1]; k++)
      for (int i = 0; i <= d; i++) {
        int32_t other = columns[end] = cells[(int64_t)around[k] * (d + 1) + i];
        end += mark[other] != v;
        mark[other] = v;
      }
    for (int32_t i = offsets[v] + 1, j; i < end; i++) {
      int32_t column = columns[i];
      for (j = i; j > offsets[v] && columns[j - 1] > column; j--) columns[j] = columns[j - 1];
      columns[j] = column;
    }
    offsets[v + 1] = end;
  }
  return end;
}

static inline __attribute__((always_inline)) void add_matrices_in(
    int d, const int32_t *cells, int64_t n, const int32_t *which, const double *matrices,
    const int32_t *offsets, const int32_t *columns, double *values) {
  for (int64_t e = 0; e < n; e++) {
    const int32_t *cell = cells + (int64_t)which[e] * (d + 1);
    int32_t wanted[4] = {cell[0], cell[1], cell[d > 1 ? 2 : 1], cell[d]};
    for (int i = 0; i <= d; i++) {
      int32_t first = offsets[cell[i]], below[4] = {0, 0, 0, 0};
      for (int32_t k = first; k < offsets[cell[i] + 1]; k++) /* counting beats a search's branches */
        for (int j = 0; j < 4; j++) below[j] += columns[k] < wanted[j];
      for (int j = 0; j <= d; j++) values[first + below[j]] += *matrices++;
    }
  }
}

/* Add the element matrices of the listed cells, which have two to four unknowns. */
void add_matrices(int32_t d, const int32_t *cells, int64_t n, const int32_t *which,
                  const double *matrices, const int32_t *offsets, const int32_t *columns,
                  double *values) {
  if (d == 3) add_matrices_in(3, cells, n, which, matrices, offsets, columns, values);
  else if (d == 2) add_matrices_in(2, cells, n, which, matrices, offsets, columns, values);
  else add_matrices_in(1, cells, n, which, matrices, offsets, columns, values);
}

/* Likewise for any width. `place` has room for each column. */
void add_wide_matrices(int32_t width, const int32_t *cells, int64_t n, const int32_t *which,
                       const double *matrices, const int32_t *offsets, const int32_t *columns,
                       double *values, int32_t *place) {
  for (int64_t e = 0; e < n; e++) {
    const int32_t *cell = cells + (int64_t)which[e] * width;
    for (int i = 0; i < width; i++) {
      for (int32_t k = offsets[cell[i]]; k < offsets[cell[i] + 1]; k++) place[columns[k]] = k;
      for (int j = 0; j < width; j++) values[place[cell[j]]] += *matrices++;
    }
  }
}

/* Add a value to the sorted row that stands at first .. end - 1, and return its new end. */
static inline int32_t insert(int32_t *columns, double *values, int32_t first, int32_t end,
                             int32_t column, double value) {
  int32_t at = end;
  while (at > first && columns[at - 1] > column) at--;
  if (at > first && columns[at - 1] == column) {
    values[at - 1] += value;
    return end;
  }
  for (int32_t k = end; k > at; k--) {
    columns[k] = columns[k - 1];
    values[k] = values[k - 1];
  }
  columns[at] = column;
  values[at] = value;
  return end + 1;
}

/* Copy the columns 0 .. width - 1 of n rows, and add m entries that are sorted by row. The rows come
 * out sorted. Returns the number of entries. */
int64_t copy_block(int64_t n, int32_t width, const int32_t *offsets, const int32_t *columns,
                   const double *values, int64_t m, const int32_t *more_rows,
                   const int32_t *more_columns, const double *more_values, int32_t *new_offsets,
                   int32_t *new_columns, double *new_values) {
  int32_t end = new_offsets[0] = 0;
  for (int64_t row = 0, e = 0; row < n; new_offsets[++row] = end) {
    int32_t first = end;
    for (int32_t k = offsets[row]; k < offsets[row + 1]; k++)
      if (columns[k] >= 0 && columns[k] < width)
        end = insert(new_columns, new_values, first, end, columns[k], values[k]);
    for (; e < m && more_rows[e] == row; e++)
      end = insert(new_columns, new_values, first, end, more_columns[e], more_values[e]);
  }
  return end;
}

/* Add the element vectors of the listed cells to the sums of their unknowns. */
void add_vectors(int32_t width, const int32_t *cells, int64_t n, const int32_t *which,
                 const double *vectors, double *sums) {
  for (int64_t e = 0; e < n; e++)
    for (int i = 0; i < width; i++) sums[cells[(int64_t)which[e] * width + i]] += *vectors++;
}

/* Write the sum of a_ij (u_j - u_i) for each row i. */
void multiply_differences(int64_t rows, const int32_t *offsets, const int32_t *columns,
                          const double *values, const double *u, double *sums) {
  for (int64_t i = 0; i < rows; i++) {
    double sum = 0;
    for (int32_t k = offsets[i]; k < offsets[i + 1]; k++) sum += values[k] * (u[columns[k]] - u[i]);
    sums[i] = sum;
  }
}

/* Write where each entry of each cell's matrix stands. Cells have at most four unknowns. */
void find_places(int32_t width, int64_t n, const int32_t *cells, const int32_t *offsets,
                 const int32_t *columns, int32_t *places) {
  for (int64_t c = 0; c < n; c++, cells += width) {
    int32_t wanted[4] = {cells[0], cells[1], cells[width > 2 ? 2 : 1], cells[width - 1]};
    for (int i = 0; i < width; i++) {
      int32_t first = offsets[cells[i]], below[4] = {0, 0, 0, 0};
      for (int32_t k = first; k < offsets[cells[i] + 1]; k++)
        for (int j = 0; j < 4; j++) below[j] += columns[k] < wanted[j];
      for (int j = 0; j < width; j++) *places++ = first + below[j];
    }
  }
}

/* Write left_i a_ij right_j. */
void scale_entries(int64_t rows, const int32_t *offsets, const int32_t *columns,
                   const double *values, const double *left, const double *right, double *scaled) {
  for (int64_t i = 0; i < rows; i++)
    for (int32_t k = offsets[i]; k < offsets[i + 1]; k++)
      scaled[k] = left[i] * values[k] * right[columns[k]];
}
