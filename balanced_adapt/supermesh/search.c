/* A tree of bounding boxes over triangles, and the searches that use it.
 *
 * Triangles are arrays of three corners. A segment is a triangle whose last corner is repeated. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* Vectors wider than the processor's own would be split into scalars. */
#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX2__)
#define LANES 4
#else
#define LANES 2
#endif
#define FANOUT 8
#define STACK 128 /* seven waiting siblings on each of at most eleven levels */
#define INLINE static inline __attribute__((always_inline))

typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8)));
typedef int64_t lane_bits __attribute__((vector_size(8 * LANES), aligned(8)));
typedef struct { double x, y; } point;
typedef struct { point corner[3]; } triangle;
typedef struct { point low, high; } box;

/* The boxes of eight children. Leaves are stored first and the root last. A child is a node if
 * its index is positive or zero, and otherwise the triangle ~index. */
typedef struct {
    double low_x[FANOUT], low_y[FANOUT], high_x[FANOUT], high_y[FANOUT];
    int32_t child[FANOUT];
} node;

INLINE double least(double a, double b) { return a < b ? a : b; }
INLINE double most(double a, double b) { return a > b ? a : b; }
INLINE point minus(point a, point b) { return (point){a.x - b.x, a.y - b.y}; }
INLINE double cross(point a, point b) { return a.x * b.y - a.y * b.x; }
INLINE double dot(point a, point b) { return a.x * b.x + a.y * b.y; }

INLINE box box_of(const triangle *t)
{
    const point *p = t->corner;
    return (box){{least(p[0].x, least(p[1].x, p[2].x)), least(p[0].y, least(p[1].y, p[2].y))},
                 {most(p[0].x, most(p[1].x, p[2].x)), most(p[0].y, most(p[1].y, p[2].y))}};
}

/* The position of each triangle along a Hilbert curve, so that sorting groups neighbours. */
void curve_positions(int64_t count, const triangle *triangles, int64_t *positions)
{
    const int bits = 26;
    box all = {{INFINITY, INFINITY}, {-INFINITY, -INFINITY}};
    for (int64_t i = 0; i < count; i++) {
        box b = box_of(triangles + i);
        all = (box){{least(all.low.x, b.low.x), least(all.low.y, b.low.y)},
                    {most(all.high.x, b.high.x), most(all.high.y, b.high.y)}};
    }
    double width = most(all.high.x - all.low.x, all.high.y - all.low.y);
    double scale = width > 0 ? 0.5 * ((1 << bits) - 1) / width : 0;
    for (int64_t first = 0; first < count; first += LANES) {
        int used = count - first < LANES ? count - first : LANES;
        lane_bits x = {0}, y = {0}, position = {0};
        for (int k = 0; k < used; k++) {
            box b = box_of(triangles + first + k);
            x[k] = scale * ((b.low.x - all.low.x) + (b.high.x - all.low.x));
            y[k] = scale * ((b.low.y - all.low.y) + (b.high.y - all.low.y));
        }
        for (int bit = bits - 1; bit >= 0; bit--) {
            lane_bits right = -((x >> bit) & 1), up = -((y >> bit) & 1);
            position = (position << 2) | ((right & 3) ^ (up & 1));
            lane_bits turn = ((x ^ y) ^ right) & ~up;
            x ^= turn;
            y ^= turn;
        }
        memcpy(positions + first, &position, used * sizeof *positions);
    }
}

INLINE void set_child(node *parent, int k, box b, int32_t child)
{
    parent->low_x[k] = b.low.x;
    parent->low_y[k] = b.low.y;
    parent->high_x[k] = b.high.x;
    parent->high_y[k] = b.high.y;
    parent->child[k] = child;
}

void build_tree(int64_t count, const triangle *triangles, const int64_t *order, int64_t size,
                node *tree)
{
    const box nothing = {{INFINITY, INFINITY}, {-INFINITY, -INFINITY}};
    for (int64_t i = 0; i < size * FANOUT; i++) set_child(tree + i / FANOUT, i % FANOUT, nothing, 0);
    for (int64_t i = 0; i < count; i++)
        set_child(tree + i / FANOUT, i % FANOUT, box_of(triangles + order[i]), ~order[i]);
    for (int64_t first = 0, width = (count + FANOUT - 1) / FANOUT; width > 1;) {
        for (int64_t i = 0; i < width; i++) {
            const node *n = tree + first + i;
            box b = nothing;
            for (int k = 0; k < FANOUT; k++)
                b = (box){{least(b.low.x, n->low_x[k]), least(b.low.y, n->low_y[k])},
                          {most(b.high.x, n->high_x[k]), most(b.high.y, n->high_y[k])}};
            set_child(tree + first + width + i / FANOUT, i % FANOUT, b, first + i);
        }
        first += width;
        width = (width + FANOUT - 1) / FANOUT;
    }
}

/* Lists the triangles whose boxes overlap b. The list needs room for every node and triangle:
 * it is also the queue, and since all leaves are equally deep its tail holds triangles only. */
INLINE int64_t search_box(const node *tree, int64_t size, box b, int32_t *list, int32_t **found)
{
    int64_t head = 0, tail = 0;
    list[tail++] = size - 1;
    while (head < tail && list[head] >= 0) {
        const node *n = tree + list[head++];
        for (int k = 0; k < FANOUT; k += LANES) {
#define AT(side) *(const lanes *)(n->side + k)
            lane_bits hit = (AT(low_x) < b.high.x) & (AT(high_x) > b.low.x) &
                            (AT(low_y) < b.high.y) & (AT(high_y) > b.low.y);
#undef AT
            for (int i = 0; i < LANES; i++) {
                list[tail] = n->child[k + i];
                tail -= hit[i]; /* a comparison that holds is -1 */
            }
        }
    }
    *found = list + head;
    return tail - head;
}

/* Writes pairs (box, triangle) while there is room, and returns how many there are in all. */
int64_t box_pairs(const node *tree, int64_t size, int32_t *scratch, int64_t count,
                  const box *boxes, int64_t room, int32_t (*pairs)[2])
{
    int64_t total = 0;
    for (int64_t i = 0; i < count; i++) {
        int32_t *found;
        int64_t hits = search_box(tree, size, boxes[i], scratch, &found);
        for (int64_t k = 0; k < hits; k++, total++)
            if (total < room) {
                pairs[total][0] = i;
                pairs[total][1] = ~found[k];
            }
    }
    return total;
}

/* The squared distance from p to t, and the reference coordinates of t's nearest point. */
static double closest(const triangle *t, point p, point *where)
{
    const point reference[3] = {{0, 0}, {1, 0}, {0, 1}};
    point u = minus(t->corner[1], t->corner[0]), v = minus(t->corner[2], t->corner[0]);
    point d = minus(p, t->corner[0]);
    double det = cross(u, v), best = INFINITY;
    if (det != 0) {
        *where = (point){cross(d, v) / det, cross(u, d) / det};
        if (where->x >= 0 && where->y >= 0 && where->x + where->y <= 1) return 0;
    }
    for (int i = 0; i < 3; i++) {
        int j = (i + 1) % 3;
        point side = minus(t->corner[j], t->corner[i]), offset = minus(p, t->corner[i]);
        double length = dot(side, side);
        double s = length > 0 ? least(1, most(0, dot(offset, side) / length)) : 0;
        point gap = {offset.x - s * side.x, offset.y - s * side.y};
        if (dot(gap, gap) < best) {
            best = dot(gap, gap);
            *where = (point){(1 - s) * reference[i].x + s * reference[j].x,
                             (1 - s) * reference[i].y + s * reference[j].y};
        }
    }
    return best;
}

/* Finds the triangle nearest to each scout, and in it the place nearest to the scout's point.
 * A scout stands beside its point, to pick one side of an edge that runs through the point. */
void nearest(const node *tree, int64_t size, const triangle *triangles, int64_t count,
             const point *points, const point *scouts, int32_t *cells, point *places,
             double *distances)
{
    for (int64_t i = 0; i < count; i++) {
        struct { int32_t index; double distance; } stack[STACK], swap;
        point p = scouts[i];
        double best = INFINITY;
        int top = 1;
        stack[0].index = size - 1;
        stack[0].distance = 0;
        cells[i] = -1;
        while (top > 0) {
            int32_t index = stack[--top].index;
            if (stack[top].distance >= best) continue;
            if (index < 0) {
                double distance = closest(triangles + ~index, p, places + i);
                if (distance < best) best = distance, cells[i] = ~index;
                continue;
            }
            const node *n = tree + index;
            for (int k = 0, bottom = top; k < FANOUT; k++) {
                double dx = most(0, most(n->low_x[k] - p.x, p.x - n->high_x[k]));
                double dy = most(0, most(n->low_y[k] - p.y, p.y - n->high_y[k]));
                if (!(dx * dx + dy * dy < best)) continue;
                stack[top].index = n->child[k];
                stack[top].distance = dx * dx + dy * dy;
                if (top > bottom && stack[top].distance > stack[top - 1].distance)
                    swap = stack[top], stack[top] = stack[top - 1], stack[top - 1] = swap;
                top++;
            }
        }
        distances[i] = sqrt(best);
        if (cells[i] >= 0) closest(triangles + cells[i], points[i], places + i);
    }
}
