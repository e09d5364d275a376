/* Maubach's bisection rule for intervals, triangles and tetrahedra, and its conforming closure.
 *
 * The only state is the set of cut edges. The children of a cell are never stored: they follow
 * from that set by recursion. See bisection.py for the arrays. */
#include <math.h>
#include <stdint.h>

typedef struct {
  int32_t vertex[4];
  int32_t label[4]; /* of the facet opposite each vertex */
  int g;            /* the bisection edge joins vertex[0] and vertex[g] */
} Simplex;

typedef struct {
  int32_t ends[2];    /* the edge that this vertex halves, lower index first */
  int32_t anchors[2]; /* two coarse vertices of every coarse cell that holds it */
  int32_t first;      /* a midpoint of an edge whose higher end is this vertex, or -1 */
  int32_t next;       /* the next midpoint with the same higher end, or -1 */
} Vertex;

typedef struct {
  int d;
  Vertex *vertex;
  int32_t *touched; /* per coarse vertex: the newest vertex that it anchors */
  int64_t count, room;
} Cuts;

static inline int32_t midpoint(const Vertex *vertex, int32_t a, int32_t b) {
  int32_t low = a < b ? a : b, m = vertex[a < b ? b : a].first;
  while (m >= 0 && vertex[m].ends[0] != low) m = vertex[m].next;
  return m;
}

/* Return the midpoint of the edge, which is made if it is new; -1 if there is no room for it. */
static inline int32_t cut(Cuts *cuts, int32_t a, int32_t b) {
  Vertex *vertex = cuts->vertex;
  int32_t m = midpoint(vertex, a, b), low = a < b ? a : b, high = a < b ? b : a;
  if (m >= 0 || cuts->count == cuts->room) return m;
  m = (int32_t)cuts->count++;
  int32_t p = vertex[low].anchors[0], *others = vertex[high].anchors;
  int32_t q = others[0] != p ? others[0] : others[1];
  vertex[m] = (Vertex){{low, high}, {p, q}, -1, vertex[high].first};
  vertex[high].first = cuts->touched[p] = cuts->touched[q] = m;
  return m;
}

static inline int has_cut_edge(const Cuts *cuts, const Simplex *s) {
  for (int i = 0; i < cuts->d; i++)
    for (int j = i + 1; j <= cuts->d; j++)
      if (midpoint(cuts->vertex, s->vertex[i], s->vertex[j]) >= 0) return 1;
  return 0;
}

/* [v0 .. vg ..] becomes [v0 .. v(g-1), m ..] and [v1 .. vg, m ..]. */
static inline void split(int d, const Simplex *s, int32_t m, Simplex child[2]) {
  int g = s->g;
  child[0] = child[1] = *s;
  for (int i = 0; i < g; i++) {
    child[1].vertex[i] = s->vertex[i + 1];
    child[1].label[i] = s->label[i + 1];
  }
  child[0].vertex[g] = child[1].vertex[g] = m;
  child[1].label[g] = s->label[0];
  child[0].label[0] = child[1].label[g - 1] = 0; /* the facet between the two */
  child[0].g = child[1].g = g > 1 ? g - 1 : d;
}

/* Bisect `times` times, and further while a vertex hangs. Count the leaves; -1 if out of room. */
static int32_t refine(Cuts *cuts, const Simplex *s, int times) {
  if (times <= 0 && !has_cut_edge(cuts, s)) return 1;
  int32_t m = cut(cuts, s->vertex[0], s->vertex[s->g]);
  if (m < 0) return -1;
  Simplex child[2];
  split(cuts->d, s, m, child);
  int32_t left = refine(cuts, child, times - 1), right = refine(cuts, child + 1, times - 1);
  return left < 0 || right < 0 ? -1 : left + right;
}

/* Sweep over the coarse cells, to and fro, until none has a hanging vertex. A cell is entered again
 * only if an edge in it may have been cut since it was last `seen`. Returns the number of vertices;
 * if that is `room`, the work is unfinished. */
int64_t close_cuts(int32_t d, int64_t n, const int32_t *simplices, const int8_t *g,
                   const int8_t *times, int32_t *seen, int32_t *leaves, int32_t *vertices,
                   int32_t *touched, int64_t count, int64_t room) {
  Cuts cuts = {d, (Vertex *)vertices, touched, count, room};
  for (int64_t before = -1, back = 0; before != cuts.count; back = !back) {
    before = cuts.count;
    for (int64_t k = 0; k < n; k++) {
      int64_t c = back ? n - 1 - k : k;
      const int32_t *corner = simplices + (d + 1) * c;
      int news = 0;
      for (int i = 0; i <= d; i++) news += touched[corner[i]] >= seen[c];
      if (news < 2) continue;
      Simplex s = {.g = g[c]};
      for (int i = 0; i <= d; i++) s.vertex[i] = corner[i];
      int32_t now = (int32_t)cuts.count, found = refine(&cuts, &s, times[c]);
      if (found < 0) return room;
      seen[c] = now;
      leaves[c] = found;
    }
  }
  return cuts.count;
}

/* Cut the given edges, for which there must be room. Returns the number of vertices. */
int64_t cut_edges(int64_t n, const int32_t *edges, int32_t *vertices, int32_t *touched,
                  int64_t count) {
  Cuts cuts = {0, (Vertex *)vertices, touched, count, count + n};
  for (int64_t e = 0; e < n; e++) cut(&cuts, edges[2 * e], edges[2 * e + 1]);
  return cuts.count;
}

typedef struct {
  int d;
  const Vertex *vertex;
  int32_t *simplices, *labels;
  int8_t *g;
  uint32_t *path;
} Output;

static void write_leaves(Output *out, const Simplex *s, uint32_t path) {
  int32_t m = midpoint(out->vertex, s->vertex[0], s->vertex[s->g]);
  if (m >= 0) {
    Simplex child[2];
    split(out->d, s, m, child);
    write_leaves(out, child, 2 * path);
    write_leaves(out, child + 1, 2 * path + 1);
    return;
  }
  for (int i = 0; i <= out->d; i++) {
    *out->simplices++ = s->vertex[i];
    *out->labels++ = s->label[i];
  }
  *out->g++ = (int8_t)s->g;
  *out->path++ = path;
}

/* Write the children of the coarse cells, which are taken in the given order. */
void write_children(int32_t d, int64_t n, const int32_t *order, const int32_t *simplices,
                    const int32_t *labels, const int8_t *g, const int32_t *vertices,
                    int32_t *new_simplices, int32_t *new_labels, int8_t *new_g, uint32_t *path) {
  Output out = {d, (const Vertex *)vertices, new_simplices, new_labels, new_g, path};
  for (int64_t k = 0; k < n; k++) {
    int64_t c = order[k];
    Simplex s = {.g = g[c]};
    for (int i = 0; i <= d; i++) {
      s.vertex[i] = simplices[(d + 1) * c + i];
      s.label[i] = labels[(d + 1) * c + i];
    }
    write_leaves(&out, &s, 1);
  }
}

static inline uint64_t scramble(uint64_t z) { /* the finaliser of SplitMix64 */
  z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9u;
  z = (z ^ (z >> 27)) * 0x94d049bb133111ebu;
  return z ^ (z >> 31);
}

/* Derive what every rank must agree on about the midpoints start .. stop - 1 from their ends.
 * The top bit keeps their keys apart from those of coarse vertices. */
void describe_midpoints(int64_t start, int64_t stop, const int32_t *vertices, double *x,
                        uint64_t *key, int32_t *home, uint64_t *sharers) {
  const Vertex *vertex = (const Vertex *)vertices;
  for (int64_t m = start; m < stop; m++) {
    int64_t a = vertex[m].ends[0], b = vertex[m].ends[1];
    int64_t low = key[a] < key[b] ? a : b, high = a + b - low;
    for (int k = 0; k < 3; k++) x[3 * m + k] = 0.5 * (x[3 * a + k] + x[3 * b + k]);
    key[m] = scramble(scramble(key[low] + 0x9e3779b97f4a7c15u) + key[high]) | (uint64_t)1 << 63;
    home[m] = home[low];
    sharers[m] = sharers[a] & sharers[b];
  }
}

/* Return a midpoint whose edge is shorter than `relative` times its coordinates plus `absolute`,
 * or -1. */
int64_t find_short_edge(int64_t start, int64_t stop, const int32_t *vertices, const double *x,
                        double relative, double absolute) {
  const Vertex *vertex = (const Vertex *)vertices;
  for (int64_t m = start; m < stop; m++) {
    const double *a = x + 3 * (int64_t)vertex[m].ends[0], *b = x + 3 * (int64_t)vertex[m].ends[1];
    double length = 0, size = 0;
    for (int k = 0; k < 3; k++) length += fabs(a[k] - b[k]), size += fabs(a[k] + b[k]) / 2;
    if (length < relative * size + absolute) return m;
  }
  return -1;
}

/* Write each vertex as a mean of at most d + 1 coarse vertices, named by their keys. Both outputs
 * must be zero on entry. */
void trace_ancestors(int32_t d, int64_t coarse, int64_t count, const int32_t *vertices,
                     const uint64_t *key, int64_t *ancestors, float *weights) {
  const Vertex *vertex = (const Vertex *)vertices;
  int64_t w = d + 1;
  for (int64_t v = 0; v < coarse; v++) ancestors[w * v] = (int64_t)key[v], weights[w * v] = 1;
  for (int64_t m = coarse; m < count; m++)
    for (int side = 0; side < 2; side++) {
      int64_t end = w * vertex[m].ends[side];
      for (int64_t i = end; i < end + w && weights[i] > 0; i++) {
        int64_t j = w * m;
        while (j < w * m + d && weights[j] > 0 && ancestors[j] != ancestors[i]) j++;
        ancestors[j] = ancestors[i];
        weights[j] += 0.5f * weights[i];
      }
    }
}
