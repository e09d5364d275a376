/* The loops of the limited flux. See limiter.py for the arrays and docs/transport.md for the
 * formulas. An edge runs from its vertex i, which has a_ij >= a_ji, to j. */
#include <stdint.h>

static inline double least(double a, double b) { return a < b ? a : b; }
static inline double greatest(double a, double b) { return a > b ? a : b; }
static inline double clip(double value, double low, double high) {
  return least(greatest(value, low), high);
}

/* For each end of each edge, write Gamma: how far an affine function can go along the edge, over how
 * far it goes the other way among the end's neighbours. `slopes` are the hat functions' gradients. */
void find_reaches(int32_t d, int64_t n, const int32_t *ends, const double *x, const int32_t *start,
                  const int32_t *corners, const double *slopes, double *reaches) {
  for (int64_t end = 0; end < 2 * n; end++) {
    int64_t here = ends[end], there = ends[end ^ 1];
    double most = 1;
    for (int32_t k = start[here]; k < start[here + 1]; k++) {
      double along = 0;
      for (int a = 0; a < d; a++)
        along += slopes[(int64_t)corners[k] * d + a] * (x[3 * there + a] - x[3 * here + a]);
      most = greatest(most, along);
    }
    reaches[end] = 1 + most;
  }
}

/* What the limiter knows of a vertex: the volume-weighted sum of the gradients around it, and the
 * extremes of u over it and its neighbours. */
typedef struct { double gradient[3], lowest, highest; } Around;

static inline __attribute__((always_inline)) void survey_in(
    int d, int64_t n, const int32_t *cells, const double *slopes, const double *volumes,
    const double *u, Around *around) {
  for (int64_t c = 0; c < n; c++, cells += d + 1, slopes += (d + 1) * d) {
    double first = u[cells[0]], lowest = first, highest = first, gradient[3] = {0, 0, 0};
    for (int i = 1; i <= d; i++) {
      lowest = least(lowest, u[cells[i]]), highest = greatest(highest, u[cells[i]]);
      for (int a = 0; a < d; a++) gradient[a] += (u[cells[i]] - first) * slopes[i * d + a];
    }
    for (int i = 0; i <= d; i++) {
      Around *at = around + cells[i];
      at->lowest = least(at->lowest, lowest), at->highest = greatest(at->highest, highest);
      for (int a = 0; a < d; a++) at->gradient[a] += volumes[c] * gradient[a];
    }
  }
}

/* Write an `Around` for each vertex to `room`. */
void survey(int32_t d, int64_t n, const int32_t *cells, const double *slopes, const double *volumes,
            int64_t vertices, const double *u, double *room) {
  Around *around = (Around *)room;
  for (int64_t v = 0; v < vertices; v++) around[v] = (Around){{0, 0, 0}, u[v], u[v]};
  if (d == 3) survey_in(3, n, cells, slopes, volumes, u, around);
  else if (d == 2) survey_in(2, n, cells, slopes, volumes, u, around);
  else survey_in(1, n, cells, slopes, volumes, u, around);
}

/* Write the flux F of each edge, and add it to what its two boxes send. `steps` are the edges over
 * the volume of the cells at i, and `entries` are a_ij and a_ji. */
void limit(int64_t n, const int32_t *ends, const double *steps, const double *entries,
           const double *reaches, const uint8_t *is_given, const double *u, const double *room,
           double *fluxes, double *sent) {
  const Around *around = (const Around *)room;
  for (int64_t e = 0; e < n; e++) {
    int64_t i = ends[2 * e], j = ends[2 * e + 1];
    double forth = entries[2 * e], back = entries[2 * e + 1];
    double p = greatest(back, 0), q = forth - p, rise = u[j] - u[i], slope = rise, even = rise;
    if (!is_given[i]) {
      double low = reaches[2 * e] * (u[i] - around[i].highest);
      double high = reaches[2 * e] * (u[i] - around[i].lowest);
      const double *gradient = around[i].gradient, *step = steps + 3 * e;
      slope = clip(gradient[0] * step[0] + gradient[1] * step[1] + gradient[2] * step[2], low, high);
      even = clip(even, low, high);
    }
    if (p > 0 && !is_given[j])
      even = clip(even, reaches[2 * e + 1] * (around[j].lowest - u[j]),
                  reaches[2 * e + 1] * (around[j].highest - u[j]));

    /* Van Albada's mean, in a form that cannot underflow. */
    double large = __builtin_fabs(rise) > __builtin_fabs(slope) ? rise : slope;
    double ratio = large == 0 ? 0 : greatest((large == rise ? slope : rise) / large, 0);
    double mean = large * ratio * (1 + ratio) / (1 + ratio * ratio);
    double most = (forth - back) * __builtin_fabs(rise);
    fluxes[e] = clip(q * mean, -most, most) + p * even;
    sent[i] += fluxes[e];
    sent[j] -= fluxes[e];
  }
}
