/* Share the old amounts of each group among its new corners. See conservation.py, and matching.c
 * for the cells. A group has the row of its first old cell. */
#include <stdint.h>

#include "codes.h"

typedef struct {
  double amount, least, greatest; /* the total, and the range of the densities */
} Old;

typedef struct {
  double amount, weight, corners, room_above, room_below; /* totals, after clipping */
} New;

static inline Old describe(int64_t corners, const double *amounts, const double *weights) {
  Old group = {0, 0, 0};
  for (int64_t a = 0, has_range = 0; a < corners; a++) {
    group.amount += amounts[a];
    if (weights[a] <= 0) continue;
    double density = amounts[a] / weights[a];
    if (!has_range || density < group.least) group.least = density;
    if (!has_range || density > group.greatest) group.greatest = density;
    has_range = 1;
  }
  return group;
}

/* Give unchanged cells their old amounts, and clip those of the others into their group's range.
 * Each cell has w corners, and `at` tells where its Maubach vertices stand among them. `totals` is
 * 0 on entry. */
void clip_amounts(int64_t w, int32_t width, const uint64_t *old, int64_t n, const uint64_t *new,
                  const int32_t *first, const uint8_t *old_at, const double *old_amounts,
                  const double *old_weights, const uint8_t *at, const double *weights,
                  double *amounts, double *groups, double *totals) {
  for (int64_t j = 0; j < n; j++, new += width, at += w, weights += w, amounts += w) {
    int64_t i = first[j];
    int gain = depth_of(new) - depth_of(old + width * i);
    if (gain == 0) {
      for (int a = 0; a < w; a++) amounts[at[a]] = old_amounts[w * i + old_at[w * i + a]];
      continue;
    }
    Old *group = (Old *)groups + i;
    New *total = (New *)totals + i;
    if (j == 0 || first[j - 1] != i) {
      int64_t cells = gain > 0 ? 1 : first[j + 1] - i;
      *group = describe(w * cells, old_amounts + w * i, old_weights + w * i);
    }
    for (int a = 0; a < w; a++) {
      double low = group->least * weights[a], high = group->greatest * weights[a];
      if (amounts[a] < low) amounts[a] = low;
      if (amounts[a] > high) amounts[a] = high;
      total->amount += amounts[a];
      total->weight += weights[a];
      total->corners += 1;
      total->room_above += high - amounts[a];
      total->room_below += amounts[a] - low;
    }
  }
}

/* Add what each group lacks, given its totals over all ranks. `overflow` is 0 on entry. */
void share_defects(int64_t w, int32_t width, const uint64_t *old, int64_t n, const uint64_t *new,
                   const int32_t *first, const double *groups, const double *totals,
                   const double *weights, double *amounts, double *overflow) {
  for (int64_t j = 0; j < n; j++, new += width, weights += w, amounts += w, overflow += w) {
    int64_t i = first[j];
    if (depth_of(new) == depth_of(old + width * i)) continue;
    const Old *group = (const Old *)groups + i;
    const New *total = (const New *)totals + i;
    double defect = group->amount - total->amount;
    double bound = defect > 0 ? group->greatest : group->least;
    double room = defect > 0 ? total->room_above : -total->room_below;
    int fits = defect > 0 ? defect < room : defect > room;
    for (int a = 0; a < w; a++) {
      double full = bound * weights[a];
      if (fits) {
        amounts[a] += defect / room * (full - amounts[a]);
        continue;
      }
      double share = total->weight > 0 ? weights[a] / total->weight : 1 / total->corners;
      overflow[a] = share * (defect - room);
      amounts[a] = full + overflow[a];
    }
  }
}
