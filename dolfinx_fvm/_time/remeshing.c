/* The loops of the indicator in time. See remeshing.py for the arrays. */
#include <stdint.h>

/* Write the gradient of u, and the mean squared edge of each facet, for one cell. */
static inline __attribute__((always_inline)) void describe(
    int d, const int32_t *cell, const double *x, const double *u, double *gradient, double *sizes) {
  double e[3][3] = {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}}, rise[3] = {0, 0, 0}, normal[3][3];
  for (int i = 0; i < d; i++) {
    rise[i] = u[cell[i + 1]] - u[cell[0]];
    for (int a = 0; a < d; a++) e[i][a] = x[3 * (int64_t)cell[i + 1] + a] - x[3 * (int64_t)cell[0] + a];
  }
  for (int i = 0; i < 3; i++)
    for (int a = 0; a < 3; a++) {
      const double *p = e[(i + 1) % 3], *q = e[(i + 2) % 3];
      normal[i][a] = p[(a + 1) % 3] * q[(a + 2) % 3] - p[(a + 2) % 3] * q[(a + 1) % 3];
    }
  double inverse = 1 / (e[0][0] * normal[0][0] + e[0][1] * normal[0][1] + e[0][2] * normal[0][2]);
  for (int a = 0; a < d; a++)
    gradient[a] = (rise[0] * normal[0][a] + rise[1] * normal[1][a] + rise[2] * normal[2][a]) * inverse;

  for (int f = 0; f <= d; f++) sizes[f] = 0;
  for (int i = 0; i < d; i++)
    for (int j = i + 1; j <= d; j++) {
      double square = 0;
      for (int a = 0; a < d; a++) {
        double along = e[j - 1][a] - (i ? e[i - 1][a] : 0);
        square += along * along;
      }
      for (int f = 0; f <= d; f++) /* an interval's facets take its own length */
        if (d == 1 || (f != i && f != j)) sizes[f] += d == 3 ? square / 3 : square;
    }
}

static inline __attribute__((always_inline)) void add_jumps_in(
    int d, int64_t n, const int32_t *cells, const double *x, const double *u, int64_t m,
    const int32_t *facets, double factor, double *room, double *sums) {
  int width = 2 * d + 1;
  for (int64_t c = 0; c < n; c++)
    describe(d, cells + c * (d + 1), x, u, room + c * width, room + c * width + d);
  for (int64_t f = 0; f < m; f++, facets += 4) {
    const double *first = room + (int64_t)facets[0] * width, *second = room + (int64_t)facets[2] * width;
    double square = 0;
    for (int a = 0; a < d; a++) {
      double jump = factor * (first[a] - second[a]);
      square += jump * jump;
    }
    sums[facets[0]] += square * first[d + facets[1]];
    sums[facets[2]] += square * second[d + facets[3]];
  }
}

/* Add (factor h [grad u])^2 of each interior facet to both of its cells. `room` has 2d + 1 numbers
 * for each cell. */
void add_jumps(int32_t d, int64_t n, const int32_t *cells, const double *x, const double *u,
               int64_t m, const int32_t *facets, double factor, double *room, double *sums) {
  if (d == 3) add_jumps_in(3, n, cells, x, u, m, facets, factor, room, sums);
  else if (d == 2) add_jumps_in(2, n, cells, x, u, m, facets, factor, room, sums);
  else add_jumps_in(1, n, cells, x, u, m, facets, factor, room, sums);
}

/* Lower the value of each vertex to those of its cells. */
void lower_vertices(int32_t d, int64_t n, const int32_t *cells, const double *by_cell,
                    double *by_vertex) {
  for (int64_t c = 0; c < n; c++)
    for (int i = 0; i <= d; i++, cells++)
      by_vertex[*cells] = by_cell[c] < by_vertex[*cells] ? by_cell[c] : by_vertex[*cells];
}

/* Write the least and the mean of the values at each cell's vertices. */
void gather_cells(int32_t d, int64_t n, const int32_t *cells, const double *by_vertex,
                  double *least, double *mean) {
  for (int64_t c = 0; c < n; c++, cells += d + 1) {
    double low = by_vertex[cells[0]], sum = low;
    for (int i = 1; i <= d; i++) {
      low = by_vertex[cells[i]] < low ? by_vertex[cells[i]] : low;
      sum += by_vertex[cells[i]];
    }
    least[c] = low;
    mean[c] = sum / (d + 1);
  }
}
