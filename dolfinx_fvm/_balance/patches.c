/* The loops over the cells at each vertex. See patches.py for the arrays.
 *
 * A corner is a cell times (d + 1) plus one of its vertices, and a side is the facet opposite that
 * corner. `resistance` has a row for each corner: that of the edge to each vertex of its cell. */
#include <stdint.h>
#include <string.h>

/* With a constant width, the compiler unrolls the loops over a cell and spares the divisions. */
#define INLINE static inline __attribute__((always_inline))
#define FOR_WIDTH(function, ...) \
  (width == 4 ? function(4, __VA_ARGS__) : width == 3 ? function(3, __VA_ARGS__) \
                                                      : function(2, __VA_ARGS__))

/* On each side with a twin, write the mean of both sides' outflows, weighted by their resistances.
 * Each cell has a row of `stride` moments, which starts with `count` for each facet. */
INLINE void average_in(int width, int64_t n, int32_t count, int32_t stride, const int32_t *twins,
                       const double *resistance, const double *own, double *mean) {
  for (int64_t side = 0; side < n * width; side++) {
    int64_t twin = twins[side];
    if (twin < 0) continue;
    double ours = 0, theirs = 0;
    for (int a = 0; a < width; a++)
      ours += resistance[side * width + a], theirs += resistance[twin * width + a];
    int64_t here = (uint32_t)side / width * (int64_t)stride + (uint32_t)side % width * count;
    int64_t there = (uint32_t)twin / width * (int64_t)stride + (uint32_t)twin % width * count;
    for (int i = 0; i < count; i++)
      mean[here + i] = (ours * own[here + i] - theirs * own[there + i]) / (ours + theirs);
  }
}

void average(int32_t width, int64_t n, int32_t count, int32_t stride, const int32_t *twins,
             const double *resistance, const double *own, double *mean) {
  FOR_WIDTH(average_in, n, count, stride, twins, resistance, own, mean);
}

/* Return a distance after one more edge. It grows even if the edge is too short to count, and the
 * edge keeps 24 bits, so that round-off breaks no tie. */
static inline double further(double distance, double edge) {
  uint64_t bits;
  memcpy(&bits, &edge, 8);
  bits = (bits + (1u << 27)) >> 28 << 28;
  memcpy(&edge, &bits, 8);
  return distance * (1 + 1e-15) + edge;
}

typedef struct { double distance; int64_t vertex; } Entry;

static inline void rise(Entry *heap, int64_t at, Entry entry) {
  for (; at > 0 && heap[(at - 1) / 2].distance > entry.distance; at = (at - 1) / 2)
    heap[at] = heap[(at - 1) / 2];
  heap[at] = entry;
}

/* Lower the distances of the first `owned` vertices along paths from the seeds (Dijkstra). The heap
 * has room for the seeds and for each pair of corners of a cell. */
INLINE void spread_in(int width, const int32_t *cells, const int32_t *start, const int32_t *corners,
                      const double *resistance, int64_t owned, int64_t count, const int64_t *seeds,
                      double *room, double *distance) {
  Entry *heap = (Entry *)room;
  int64_t size = 0;
  for (int64_t i = 0; i < count; i++) rise(heap, size++, (Entry){distance[seeds[i]], seeds[i]});
  while (size) {
    Entry nearest = heap[0];
    int64_t hole = 0;
    size--;
    for (int64_t child = 1; child < size; hole = child, child = 2 * hole + 1) {
      child += heap[child + 1].distance < heap[child].distance;
      heap[hole] = heap[child];
    }
    rise(heap, hole, heap[size]);
    if (nearest.distance > distance[nearest.vertex]) continue;
    for (int32_t k = start[nearest.vertex]; k < start[nearest.vertex + 1]; k++) {
      const int32_t *cell = cells + (uint32_t)corners[k] / width * width;
      for (int b = 0; b < width; b++) {
        double through = further(nearest.distance, resistance[(int64_t)corners[k] * width + b]);
        if (through < distance[cell[b]] && cell[b] < owned)
          rise(heap, size++, (Entry){distance[cell[b]] = through, cell[b]});
      }
    }
  }
}

void spread(int32_t width, const int32_t *cells, const int32_t *start, const int32_t *corners,
            const double *resistance, int64_t owned, int64_t count, const int64_t *seeds,
            double *room, double *distance) {
  FOR_WIDTH(spread_in, cells, start, corners, resistance, owned, count, seeds, room, distance);
}

/* For each owned vertex that is nearer by an edge than by its own `exit`, write that edge as the
 * corners at both ends. The cells' heights break ties. */
void choose_edges(int32_t width, int64_t n, const int32_t *cells, const double *resistance,
                  const double *heights, int64_t owned, const double *distance, const double *exit,
                  int32_t *from, int32_t *to) {
  for (int64_t c = 0; c < n; c++)
    for (int64_t a = c * width; a < (c + 1) * width; a++) {
      int32_t v = cells[a];
      if (v >= owned || distance[v] >= exit[v]) continue;
      for (int b = width - 1; b >= 0; b--) {
        int64_t other = c * width + b;
        if (other == a || further(distance[cells[other]], resistance[a * width + b]) > distance[v])
          continue;
        if (from[v] < 0 || heights[c] <= heights[from[v] / width]) from[v] = a, to[v] = other;
      }
    }
}

/* Order the owned vertices so that each comes before its parent. `children` is 0 on entry. */
void leaves_first(int64_t owned, const int32_t *parents, int32_t *children, int32_t *order) {
  for (int64_t v = 0; v < owned; v++)
    if (parents[v] >= 0 && parents[v] < owned) children[parents[v]]++;
  for (int64_t first = 0; first < owned; first++)
    for (int32_t v = first; v >= 0 && v < owned && children[v] == 0;) {
      children[v] = -1;
      *order++ = v;
      v = parents[v];
      if (v >= 0 && v < owned) children[v]--;
    }
}

/* Hand each amount on to the parent, and add it to the flow along that edge. */
void push(int64_t owned, const int32_t *order, const int32_t *parents, double *amounts,
          double *flows) {
  for (int64_t i = 0; i < owned; i++) {
    int32_t v = order[i];
    if (parents[v] < 0) continue;
    amounts[parents[v]] += amounts[v];
    flows[v] += amounts[v];
    amounts[v] = 0;
  }
}

/* Solve a network of m nodes for its potentials, which replace the sources. `links` holds the
 * conductances above the diagonal. No pivot is found by subtraction, so none loses digits. */
static inline void solve_network(int64_t m, double *links, double *ground, double *sources) {
  double largest = 0;
  for (int i = 0; i < m; i++) {
    double *row = links + i * m, pivot = ground[i];
    for (int j = i + 1; j < m; j++) pivot += row[j];
    largest = pivot > largest ? pivot : largest;
    int is_last = pivot == ground[i];
    row[i] = is_last && pivot <= 1e-15 * largest ? 0 : 1 / pivot;
    for (int j = i + 1; j < m; j++) {
      if (row[j] == 0) continue;
      double share = row[j] * row[i];
      ground[j] += share * ground[i];
      sources[j] += share * sources[i];
      for (int k = j + 1; k < m; k++) links[j * m + k] += share * row[k];
    }
  }
  for (int i = m - 1; i >= 0; i--) {
    for (int j = i + 1; j < m; j++) sources[i] += links[i * m + j] * sources[j];
    sources[i] *= links[i * m + i];
  }
}

/* At each vertex of the first n cells, find the cheapest flows through its facets that carry off
 * the surplus of each corner. Write those of the n cells, by side and by vertex. A side with an
 * `exit` resistance of at least 0 leads to the ground, and so does a cell's leak. `place` has room
 * for each cell, and `room` for a network of the most cells at a vertex. */
INLINE void solve_patches_in(int width, int64_t n, int64_t vertices, const int32_t *start,
                             const int32_t *corners, const int32_t *twins,
                             const double *resistance, const double *exit, const double *leaks,
                             const double *surplus, int32_t *place, double *room, double *flows) {
  for (int64_t v = 0; v < vertices; v++) {
    const int32_t *around = corners + start[v];
    int64_t m = start[v + 1] - start[v];
    if (m == 0 || around[0] >= n * width) continue;
    double *links = room, *ground = links + m * m, *potential = ground + m;
    double *conductance = potential + m;
    int32_t *neighbour = (int32_t *)(conductance + m * width);
    memset(links, 0, m * m * sizeof *links);
    for (int i = 0; i < m; i++) place[(uint32_t)around[i] / width] = i;

    for (int i = 0; i < m; i++) {
      int64_t corner = around[i], c = (uint32_t)corner / width;
      ground[i] = leaks[c] / width;
      potential[i] = surplus[corner];
      for (int f = 0; f < width; f++) {
        int64_t side = c * width + f, at = i * width + f;
        conductance[at] = 0, neighbour[at] = -1;
        if (side == corner) continue;
        if (exit[side] >= 0) {
          ground[i] += conductance[at] = 1 / (resistance[corner * width + f] + exit[side]);
        } else if (twins[side] >= 0) {
          int j = neighbour[at] = place[(uint32_t)twins[side] / width];
          double theirs = resistance[(int64_t)around[j] * width + (uint32_t)twins[side] % width];
          links[i * m + j] = conductance[at] = 1 / (resistance[corner * width + f] + theirs);
        }
      }
    }
    solve_network(m, links, ground, potential);

    for (int i = 0; i < m && around[i] < n * width; i++) {
      int64_t c = (uint32_t)around[i] / width, a = around[i] - c * width;
      for (int f = 0; f < width; f++) {
        int j = neighbour[i * width + f];
        double drop = potential[i] - (j < 0 ? 0 : potential[j]);
        flows[(c * width + f) * width + a] = conductance[i * width + f] * drop;
      }
    }
  }
}

void solve_patches(int32_t width, int64_t n, int64_t vertices, const int32_t *start,
                   const int32_t *corners, const int32_t *twins,
                   const double *resistance, const double *exit, const double *leaks,
                   const double *surplus, int32_t *place, double *room, double *flows) {
  FOR_WIDTH(solve_patches_in, n, vertices, start, corners, twins, resistance, exit, leaks,
            surplus, place, room, flows);
}
