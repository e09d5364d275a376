/* Linear-time passes over the cells of one rank. See topology.py for the arrays. */
#include <stdint.h>

/* Sort the vertices of each cell by height, and equal heights by key. */
void sort_cells(int32_t d, int64_t n, const int32_t *cells, const double *height,
                const uint64_t *key, int32_t *sorted) {
  for (int64_t c = 0; c < n; c++, cells += d + 1, sorted += d + 1) {
    int place[4] = {0, 0, 0, 0};
    for (int i = 0; i < d; i++)
      for (int j = i + 1; j <= d; j++) {
        int32_t a = cells[i], b = cells[j];
        int above = height[a] == height[b] ? key[a] > key[b] : height[a] > height[b];
        place[i] += above;
        place[j] += !above;
      }
    for (int i = 0; i <= d; i++) sorted[place[i]] = cells[i];
  }
}

/* Find where each vertex of a cell stands in another ordering of that cell. */
void find_positions(int32_t d, int64_t n, const int32_t *cells, const int32_t *others,
                    uint8_t *at) {
  for (int64_t c = 0; c < n; c++, cells += d + 1, others += d + 1, at += d + 1)
    for (int i = 0; i <= d; i++) {
      int found = 0;
      for (int j = 1; j <= d; j++) found += j * (others[j] == cells[i]);
      at[i] = (uint8_t)found;
    }
}

/* List the distinct entries in the order in which they first occur, and count them. `found` needs
 * one spare place. */
int64_t list_vertices(int64_t n, const int32_t *entries, uint8_t *seen, int32_t *found) {
  int64_t count = 0;
  for (int64_t i = 0; i < n; i++) {
    found[count] = entries[i];
    count += !seen[entries[i]];
    seen[entries[i]] = 1;
  }
  return count;
}

/* Replace each entry by its new index, in place. */
void renumber(int64_t n, int32_t *entries, const int32_t *index) {
  for (int64_t i = 0; i < n; i++) entries[i] = index[entries[i]];
}

/* List the cells with at least so many flagged vertices, and count them. */
int64_t select_cells(int32_t d, int64_t n, const int32_t *cells, const uint8_t *flags,
                     int32_t at_least, int32_t *found) {
  int64_t count = 0;
  for (int64_t c = 0; c < n; c++, cells += d + 1) {
    int flagged = 0;
    for (int i = 0; i <= d; i++) flagged += flags[cells[i]];
    if (flagged >= at_least) found[count++] = (int32_t)c;
  }
  return count;
}

/* List the places in `cells` of each vertex. `start` is 0 on entry, and has two spare places. */
void list_corners(int64_t n, const int32_t *cells, int64_t vertices, int32_t *start,
                  int32_t *corners) {
  for (int64_t i = 0; i < n; i++) start[cells[i] + 2]++;
  for (int64_t v = 0; v < vertices; v++) start[v + 2] += start[v + 1];
  for (int64_t i = 0; i < n; i++) corners[start[cells[i] + 1]++] = (int32_t)i;
}

/* Pair the facets of sorted cells. A facet waits in a list at its first vertex until its twin comes.
 * Pairs with an owned cell are written as (cell, facet, cell, facet), and counted. On return,
 * waiting[4 c + f] is 1 if facet f of cell c has no twin, and `first` is spent. */
int64_t pair_facets(int32_t d, int64_t n, int64_t owned, const int32_t *cells, int32_t *first,
                    int32_t *entries, uint8_t *waiting, int32_t *pairs) {
  typedef struct { int32_t second, last, cell, facet, next; } Entry;
  Entry *entry = (Entry *)entries;
  int32_t used = 0, spare = -1;
  int64_t count = 0;
  for (int64_t c = 0; c < n; c++, cells += d + 1)
    for (int f = 0; f <= d; f++) {
      int32_t last = cells[f == d ? d - 1 : d], second = d == 1 ? last : cells[f <= 1 ? 2 : 1];
      int32_t *link = first + cells[f == 0];
      while (*link >= 0 && (entry[*link].second != second || entry[*link].last != last))
        link = &entry[*link].next;
      int32_t e = *link;
      if (e < 0) {
        if (spare < 0) {
          e = used++;
        } else {
          e = spare;
          spare = entry[e].next;
        }
        *link = e;
        entry[e] = (Entry){second, last, (int32_t)c, f, -1};
        waiting[4 * c + f] = 1;
        continue;
      }
      if (entry[e].cell < owned) {
        int32_t *pair = pairs + 4 * count++;
        pair[0] = entry[e].cell, pair[1] = entry[e].facet, pair[2] = (int32_t)c, pair[3] = f;
      }
      waiting[4 * (int64_t)entry[e].cell + entry[e].facet] = 0;
      *link = entry[e].next;
      entry[e].next = spare;
      spare = e;
    }
  return count;
}

static inline int32_t root_of(int32_t *root, int32_t v) {
  while (root[v] != v) v = root[v] = root[root[v]];
  return v;
}

/* Give the vertices of each connected part one root. On entry, each vertex is its own. */
void join_cells(int32_t d, int64_t n, const int32_t *cells, int64_t vertices, int32_t *root) {
  for (int64_t c = 0; c < n; c++, cells += d + 1)
    for (int i = 1; i <= d; i++) {
      int32_t a = root_of(root, cells[0]), b = root_of(root, cells[i]);
      root[a < b ? b : a] = a < b ? a : b;
    }
  for (int32_t v = 0; v < vertices; v++) root[v] = root_of(root, v);
}
