/* Find the cells of one rank that hold some points. See location.py for the arrays.
 *
 * The points are sorted into a k-d tree, which each cell then descends. So a few points cost one
 * pass over the cells, and neither grading nor slender cells slow the search. Space has three
 * coordinates here, of which those beyond d are 0. */
#include <float.h>
#include <math.h>
#include <stdint.h>

typedef struct { double low[3], high[3]; } Box;

/* Node k has the children 2 k + 1 and 2 k + 2, which halve its range of `order`. */
typedef struct {
  const double *points;
  int64_t *order;
  Box *boxes;
  int64_t leaf;
} Tree;

typedef struct {
  int32_t d, index;
  const double *corner[4];
  double gradient[4][3]; /* Of the barycentric coordinates. */
  double steepness[4];   /* Their lengths. */
  double slack, height;
  Box box;
} Cell;

typedef struct {
  int32_t *cell;
  double *depth, *height, *barycentric;
} Found;

static const Box EMPTY = {{DBL_MAX, DBL_MAX, DBL_MAX}, {-DBL_MAX, -DBL_MAX, -DBL_MAX}};

static inline void enclose(Box *box, const double *point) {
  for (int k = 0; k < 3; k++) {
    box->low[k] = point[k] < box->low[k] ? point[k] : box->low[k];
    box->high[k] = point[k] > box->high[k] ? point[k] : box->high[k];
  }
}

static inline int are_apart(const Box *box, const double *low, const double *high) {
  for (int k = 0; k < 3; k++)
    if (high[k] < box->low[k] || low[k] > box->high[k]) return 1;
  return 0;
}

/* Reorder order[first..last] so that no point before `middle` lies above one after it. */
static void split(const double *coordinate, int64_t *order, int64_t first, int64_t last,
                  int64_t middle) {
  uint64_t random = 1;
  while (first < last) {
    random = random * 6364136223846793005u + 1442695040888963407u;
    double pivot = coordinate[3 * order[first + (random >> 16) % (last - first + 1)]];
    int64_t i = first, j = last;
    while (i <= j) {
      while (coordinate[3 * order[i]] < pivot) i++;
      while (coordinate[3 * order[j]] > pivot) j--;
      if (i > j) break;
      int64_t kept = order[i];
      order[i++] = order[j];
      order[j--] = kept;
    }
    if (middle >= i) first = i;
    else if (middle <= j) last = j;
    else return;
  }
}

static void build(const Tree *tree, int64_t node, int64_t start, int64_t stop) {
  Box box = EMPTY;
  for (int64_t i = start; i < stop; i++) enclose(&box, tree->points + 3 * tree->order[i]);
  tree->boxes[node] = box;
  if (stop - start <= tree->leaf) return;

  int axis = 0;
  for (int k = 1; k < 3; k++)
    if (box.high[k] - box.low[k] > box.high[axis] - box.low[axis]) axis = k;
  int64_t middle = (start + stop) / 2;
  split(tree->points + axis, tree->order, start, stop - 1, middle);
  build(tree, 2 * node + 1, start, middle);
  build(tree, 2 * node + 2, middle, stop);
}

static void find_gradients(Cell *cell) {
  int d = cell->d;
  double edge[3][3] = {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}};
  for (int i = 0; i < d; i++)
    for (int k = 0; k < 3; k++) edge[i][k] = cell->corner[i + 1][k] - cell->corner[0][k];

  double normal[3][3], determinant = 0;
  for (int i = 0; i < 3; i++) {
    const double *a = edge[(i + 1) % 3], *b = edge[(i + 2) % 3];
    for (int k = 0; k < 3; k++)
      normal[i][k] = a[(k + 1) % 3] * b[(k + 2) % 3] - a[(k + 2) % 3] * b[(k + 1) % 3];
  }
  for (int k = 0; k < 3; k++) determinant += edge[0][k] * normal[0][k];

  for (int k = 0; k < 3; k++) {
    cell->gradient[0][k] = 0;
    for (int i = 0; i < d; i++) {
      cell->gradient[i + 1][k] = normal[i][k] / determinant;
      cell->gradient[0][k] -= cell->gradient[i + 1][k];
    }
  }
  for (int i = 0; i <= d; i++) {
    const double *g = cell->gradient[i];
    cell->steepness[i] = sqrt(g[0] * g[0] + g[1] * g[1] + g[2] * g[2]);
  }
}

/* Return the greatest value in a box of barycentric coordinate i, which is 0 at the next corner. */
static inline double coordinate_in(const Cell *cell, int i, const double *low, const double *high) {
  const double *g = cell->gradient[i], *zero = cell->corner[i == 0];
  double sum = 0;
  for (int k = 0; k < 3; k++) sum += g[k] * ((g[k] > 0 ? high[k] : low[k]) - zero[k]);
  return sum;
}

/* Give a point to the cell, if it lies deeper in it than in any so far. */
static void offer(const Cell *cell, const double *point, int64_t row, const Found *found) {
  if (are_apart(&cell->box, point, point)) return;
  double barycentric[4], depth = DBL_MAX;
  for (int i = 0; i <= cell->d; i++) {
    barycentric[i] = coordinate_in(cell, i, point, point);
    double distance = barycentric[i] / cell->steepness[i];
    depth = distance < depth ? distance : depth;
  }
  if (depth < -cell->slack || depth < found->depth[row]) return;
  if (depth == found->depth[row] && cell->height <= found->height[row]) return;
  found->cell[row] = cell->index;
  found->depth[row] = depth;
  found->height[row] = cell->height;
  for (int i = 0; i <= cell->d; i++) found->barycentric[(cell->d + 1) * row + i] = barycentric[i];
}

static void descend(const Tree *tree, int64_t node, int64_t start, int64_t stop, const Cell *cell,
                    const Found *found) {
  const Box *box = tree->boxes + node;
  if (are_apart(&cell->box, box->low, box->high)) return;
  for (int i = 0; i <= cell->d; i++)
    if (coordinate_in(cell, i, box->low, box->high) < -2 * cell->slack * cell->steepness[i]) return;

  if (stop - start <= tree->leaf) {
    for (int64_t i = start; i < stop; i++)
      offer(cell, tree->points + 3 * tree->order[i], tree->order[i], found);
    return;
  }
  int64_t middle = (start + stop) / 2;
  descend(tree, 2 * node + 1, start, middle, cell, found);
  descend(tree, 2 * node + 2, middle, stop, cell, found);
}

/* Search for the `count` points that `order` lists. A cell takes those that are within `reach` of
 * it, or within the round-off of its coordinates. */
void locate(int32_t d, int64_t n, const int32_t *cells, const double *x, const double *heights,
            const double *points, int64_t count, int64_t *order, int64_t leaf, double *boxes,
            double reach, int32_t *holder, double *depth, double *height, double *barycentric) {
  Tree tree = {points, order, (Box *)boxes, leaf};
  Found found = {holder, depth, height, barycentric};
  build(&tree, 0, 0, count);

  for (int64_t c = 0; c < n; c++, cells += d + 1) {
    Cell cell;
    cell.d = d;
    cell.index = (int32_t)c;
    cell.box = EMPTY;
    cell.height = 0;
    for (int i = 0; i <= d; i++) {
      cell.corner[i] = x + 3 * (int64_t)cells[i];
      cell.height += heights[cells[i]];
      enclose(&cell.box, cell.corner[i]);
    }
    double size = 0;
    for (int k = 0; k < 3; k++) size += fabs(cell.box.low[k]) + fabs(cell.box.high[k]);
    cell.slack = reach + 4 * DBL_EPSILON * size;
    for (int k = 0; k < 3; k++) {
      cell.box.low[k] -= cell.slack;
      cell.box.high[k] += cell.slack;
    }
    if (are_apart(&cell.box, tree.boxes->low, tree.boxes->high)) continue;
    find_gradients(&cell);
    descend(&tree, 0, 0, count, &cell, &found);
  }
}
