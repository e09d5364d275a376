/* The nodes of a higher degree in the sorted cells of one rank. See nodes.py for the arrays. */
#include <stdint.h>

/* A vertex, an edge, a face or a tetrahedron of the reference cell. Its `count` nodes start at
 * `node`, and its first three vertices are `corners`, in which the last may repeat. */
typedef struct { int32_t dim, node, count, corners[3]; } Part;

/* Number the nodes by first use, and return how many there are. An edge or a face waits in a list
 * at its first vertex; `heads` holds the lists' starts, and must be -1 on entry. `places` gets, for
 * each node, a position in `nodes` that holds it. */
int64_t number_nodes(int32_t d, int64_t n, const int32_t *cells, int32_t count,
                     const int32_t *parts, int32_t width, int32_t *heads, int32_t *entries,
                     int32_t *nodes, int64_t *places) {
  typedef struct { int32_t second, third, node, next; } Entry;
  Entry *entry = (Entry *)entries;
  int32_t used = 0, total = 0;
  for (int64_t c = 0; c < n; c++, cells += d + 1)
    for (const Part *part = (const Part *)parts; part < (const Part *)parts + count; part++) {
      int32_t node = total;
      if (part->dim < d) {
        int32_t *head = heads + 3 * (int64_t)cells[part->corners[0]] + part->dim;
        if (part->dim == 0) {
          if (*head < 0) *head = total;
          node = *head;
        } else {
          int32_t second = cells[part->corners[1]], third = cells[part->corners[2]], e = *head;
          while (e >= 0 && (entry[e].second != second || entry[e].third != third)) e = entry[e].next;
          if (e >= 0) {
            node = entry[e].node;
          } else {
            entry[used] = (Entry){second, third, total, *head};
            *head = used++;
          }
        }
      }
      int64_t place = c * width + part->node;
      for (int i = 0; i < part->count; i++) nodes[place + i] = node + i;
      if (node == total)
        for (int i = 0; i < part->count; i++) places[total++] = place + i;
    }
  return total;
}
