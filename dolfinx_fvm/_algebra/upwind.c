/* The order in which a flow passes the unknowns. See upwind.py. */
#include <stdint.h>

/* List the rows so that each comes after the columns that are flagged in it, unless they make a
 * cycle: a depth-first search. `next` is a copy of the rows' offsets, and `seen` is 0 on entry. */
void order_downstream(int64_t n, const int32_t *offsets, const int32_t *columns,
                      const uint8_t *is_upstream, int32_t *next, uint8_t *seen, int32_t *stack,
                      int32_t *order) {
  for (int32_t first = 0; first < n; first++) {
    if (seen[first]) continue;
    int64_t depth = 0;
    stack[0] = first;
    seen[first] = 1;
    while (depth >= 0) {
      int32_t row = stack[depth];
      if (next[row] == offsets[row + 1]) {
        *order++ = row;
        depth--;
        continue;
      }
      int32_t k = next[row]++;
      if (is_upstream[k] && !seen[columns[k]]) {
        int32_t column = columns[k];
        stack[++depth] = column;
        seen[column] = 1;
      }
    }
  }
}
