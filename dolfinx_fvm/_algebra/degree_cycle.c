/* The passes over vectors in a cycle from a higher degree to degree 1. See degree_cycle.py. */
#include <stdint.h>

/* One step of Chebyshev's method, where `product` is the matrix times x. */
void smooth(int64_t n, double keep, double gain, const double *scaling, const double *b,
            const double *product, double *step, double *x) {
  for (int64_t i = 0; i < n; i++) {
    step[i] = keep * step[i] + gain * scaling[i] * (b[i] - product[i]);
    x[i] += step[i];
  }
}

/* The first step, from x = 0. */
void start(int64_t n, double gain, const double *scaling, const double *b, double *step, double *x) {
  for (int64_t i = 0; i < n; i++) x[i] = step[i] = gain * scaling[i] * b[i];
}

/* Add to each vertex its hat function's combination of a - b. `hats` has four columns. The places
 * ascend, and so the nodes come cell by cell. */
void restrict_to_vertices(int64_t n, int32_t corners, int32_t width, const int64_t *places,
                          const int32_t *cells, const double *hats, const double *a,
                          const double *b, double *sums) {
  for (int64_t i = 0; i < n;) {
    int64_t cell = (uint32_t)places[i] / width, first = cell * width;
    double sum[4] = {0, 0, 0, 0};
    for (; i < n && places[i] < first + width; i++)
      for (int k = 0; k < 4; k++) sum[k] += hats[4 * (places[i] - first) + k] * (a[i] - b[i]);
    for (int k = 0; k < corners; k++) sums[cells[cell * corners + k]] += sum[k];
  }
}

/* Add a linear function's values at the nodes to x. */
void add_linear(int64_t n, int32_t corners, int32_t width, const int64_t *places,
                const int32_t *cells, const double *hats, const double *linear, double *x) {
  for (int64_t i = 0; i < n;) {
    int64_t cell = (uint32_t)places[i] / width, first = cell * width;
    double value[4] = {0, 0, 0, 0};
    for (int k = 0; k < corners; k++) value[k] = linear[cells[cell * corners + k]];
    for (; i < n && places[i] < first + width; i++) {
      const double *hat = hats + 4 * (places[i] - first);
      x[i] += hat[0] * value[0] + hat[1] * value[1] + hat[2] * value[2] + hat[3] * value[3];
    }
  }
}
