/* The passes over the vectors in a step of CG. See descent.py. */
#include <stdint.h>

/* Take the step, and write the residual's squared norm with the scaling to `size`. */
void advance(int64_t n, double length, const double *p, const double *product,
             const double *scaling, double *x, double *residual, double *size) {
  double sum = 0;
  for (int64_t i = 0; i < n; i++) {
    x[i] += length * p[i];
    residual[i] -= length * product[i];
    sum += scaling[i] * residual[i] * residual[i];
  }
  *size = sum;
}

/* Turn the direction towards the scaled residual. */
void turn(int64_t n, double keep, const double *scaling, const double *residual, double *p) {
  for (int64_t i = 0; i < n; i++) p[i] = keep * p[i] + scaling[i] * residual[i];
}
