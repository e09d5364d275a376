/* The loop around FFCx's kernels. See kernel.py for the arrays. */
#include <stdint.h>

#define LANES 8 /* entities that a batch takes side by side; see batch.py */

typedef void Batch(double *results, const double *coefficients, const double *constants,
                   const double *coordinates, const int *facets);

typedef struct {
  const double *values; /* (rows, block) */
  const int32_t *rows;  /* (cells, width), or NULL if row c belongs to cell c */
  int64_t width, block;
} Field;

typedef struct {
  Batch *batch;
  int corners, stride, count, in_lanes;
  const double *x, *constants;
  const int32_t *cells, *entities;
  const Field *fields;
  int64_t size;
  double *scratch, *out;
} Job;

/* Copy a field's values on one cell for each lane, and return the end of what was written. */
static inline double *gather(const Field *field, const int64_t cell[LANES], double *to) {
  int64_t width = field->width, block = field->block;
  for (int64_t j = 0; j < width; j++) {
    const double *from[LANES];
    for (int l = 0; l < LANES; l++)
      from[l] = field->values + block * (field->rows ? field->rows[cell[l] * width + j] : cell[l]);
    for (int64_t k = 0; k < block; k++, to += LANES)
      for (int l = 0; l < LANES; l++) to[l] = from[l][k];
  }
  return to;
}

static void run_batch(const Job *job, const int64_t chosen[LANES]) {
  int sides = job->stride == 4 ? 2 : 1, facets[2] = {0, 0};
  int64_t cell[2][LANES];
  double coordinates[24 * LANES], *next = coordinates;
  const Field x = {job->x, job->cells, job->corners, 3};
  for (int s = 0; s < sides; s++) {
    for (int l = 0; l < LANES; l++) cell[s][l] = job->entities[chosen[l] * job->stride + 2 * s];
    if (job->stride > 1) facets[s] = job->entities[chosen[0] * job->stride + 2 * s + 1];
    next = gather(&x, cell[s], next);
  }
  double *results = job->scratch, *coefficients = next = results + job->size * LANES;
  for (int k = 0; k < job->count; k++)
    for (int s = 0; s < sides; s++) next = gather(job->fields + k, cell[s], next);
  if (job->in_lanes) results = job->out + chosen[0] * job->size;
  job->batch(results, coefficients, job->constants, coordinates, facets);
  if (job->in_lanes) return;
  for (int l = 0; l < LANES; l++)
    for (int64_t i = 0; i < job->size; i++)
      job->out[chosen[l] * job->size + i] = results[i * LANES + l];
}

/* Write the kernel's `size` numbers for each entity. An entity is `stride` integers: a cell, a cell
 * and a local facet, or two of those. Entities wait until a batch with their local facets is full;
 * the last batches are filled with repeats, so that each entity is rounded alike on any partition. */
void tabulate(uint64_t batch, int32_t d, const double *x, const int32_t *cells, int64_t n,
              int32_t stride, const int32_t *entities, int32_t count, const int64_t *fields,
              const double *constants, double *scratch, int64_t size, int32_t in_lanes,
              double *out) {
  const Job job = {(Batch *)batch, d + 1, stride, count, in_lanes, x, constants, cells, entities,
                   (const Field *)fields, size, scratch, out};
  int64_t waiting[16][LANES];
  int filled[16] = {0};
  for (int64_t e = 0; e < n; e++, entities += stride) {
    int kind = stride == 1 ? 0 : stride == 2 ? entities[1] : 4 * entities[1] + entities[3];
    waiting[kind][filled[kind]++] = e;
    if (filled[kind] == LANES) run_batch(&job, waiting[kind]), filled[kind] = 0;
  }
  for (int kind = 0; kind < 16; kind++) {
    if (filled[kind] == 0) continue;
    for (int l = filled[kind]; l < LANES; l++) waiting[kind][l] = waiting[kind][0];
    run_batch(&job, waiting[kind]);
  }
}
