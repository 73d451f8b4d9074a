/* A tree of bounding boxes over triangles, and the searches that use it. Follows plane.c or sphere.c.
 *
 * Triangles are arrays of three corners. A segment is a triangle whose last corner is repeated. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* Vectors wider than the processor's own would be split. The first Zen splits AVX2's too. */
#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX2__) && !defined(__znver1__)
#define LANES 4
#else
#define LANES 2
#endif
#define FANOUT 8
#define STACK 128 /* seven waiting siblings on each of at most eleven levels */
#define INLINE static inline __attribute__((always_inline))

typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8)));
typedef int64_t lane_bits __attribute__((vector_size(8 * LANES), aligned(8)));
typedef struct { double x, y; } point; /* on the reference triangle */
typedef struct { double corner[3][DIM]; } triangle;
typedef struct { double low[DIM], high[DIM]; } box;

/* The boxes of eight children. Leaves are stored first and the root last. A child is a node if
 * its index is positive or zero, and otherwise the triangle ~index. */
typedef struct {
    double low[DIM][FANOUT], high[DIM][FANOUT];
    int32_t child[FANOUT];
} node;

#define EACH_AXIS(a) _Pragma("GCC unroll 3") for (int a = 0; a < DIM; a++)

INLINE double least(double a, double b) { return a < b ? a : b; }
INLINE double most(double a, double b) { return a > b ? a : b; }
INLINE point minus(point a, point b) { return (point){a.x - b.x, a.y - b.y}; }
INLINE double cross(point a, point b) { return a.x * b.y - a.y * b.x; }

#define DOT(a, b) \
    (DIM == 2 ? (a)[0] * (b)[0] + (a)[1] * (b)[1] \
              : (a)[0] * (b)[0] + (a)[1] * (b)[1] + (a)[DIM - 1] * (b)[DIM - 1])

/* A triangle's two sides from its first corner, and what gives a vector's steps along them. */
typedef struct { double u[DIM], v[DIM], rows[DIM][DIM], det; } frame;

INLINE frame frame_of(const triangle *t)
{
    frame f;
    EACH_AXIS(a) {
        f.u[a] = t->corner[1][a] - t->corner[0][a];
        f.v[a] = t->corner[2][a] - t->corner[0][a];
    }
    dual_rows(t->corner[0], f.u, f.v, f.rows);
    f.det = DOT(f.rows[0], f.u);
    return f;
}

INLINE box box_of(const triangle *t)
{
    box b;
    double margin = bulge(t->corner);
    EACH_AXIS(a) {
        b.low[a] = least(t->corner[0][a], least(t->corner[1][a], t->corner[2][a])) - margin;
        b.high[a] = most(t->corner[0][a], most(t->corner[1][a], t->corner[2][a])) + margin;
    }
    return b;
}

INLINE point middle_of(const triangle *t)
{
    double sum[DIM], place[2];
    EACH_AXIS(a) {
        double p = t->corner[0][a], q = t->corner[1][a], r = t->corner[2][a];
        sum[a] = least(p, least(q, r)) + most(p, most(q, r));
    }
    flatten(sum, place);
    return (point){place[0], place[1]};
}

/* The position of each triangle along a Hilbert curve, so that sorting groups neighbours. */
void curve_positions(int64_t count, const triangle *triangles, int64_t *positions)
{
    const int bits = 26;
    point low = {INFINITY, INFINITY}, high = {-INFINITY, -INFINITY};
    for (int64_t i = 0; i < count; i++) {
        point p = middle_of(triangles + i);
        low = (point){least(low.x, p.x), least(low.y, p.y)};
        high = (point){most(high.x, p.x), most(high.y, p.y)};
    }
    double width = most(high.x - low.x, high.y - low.y);
    double scale = width > 0 ? ((1 << bits) - 1) / width : 0;
    for (int64_t first = 0; first < count; first += LANES) {
        int used = count - first < LANES ? count - first : LANES;
        lane_bits x = {0}, y = {0}, position = {0};
        for (int k = 0; k < used; k++) {
            point p = minus(middle_of(triangles + first + k), low);
            x[k] = scale * p.x, y[k] = scale * p.y;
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
    EACH_AXIS(a) parent->low[a][k] = b.low[a], parent->high[a][k] = b.high[a];
    parent->child[k] = child;
}

void build_tree(int64_t count, const triangle *triangles, const int64_t *order, int64_t size,
                node *tree)
{
    box nothing;
    EACH_AXIS(a) nothing.low[a] = INFINITY, nothing.high[a] = -INFINITY;
    for (int64_t i = 0; i < size * FANOUT; i++) set_child(tree + i / FANOUT, i % FANOUT, nothing, 0);
    for (int64_t i = 0; i < count; i++)
        set_child(tree + i / FANOUT, i % FANOUT, box_of(triangles + order[i]), ~order[i]);
    for (int64_t first = 0, width = (count + FANOUT - 1) / FANOUT; width > 1;) {
        for (int64_t i = 0; i < width; i++) {
            const node *n = tree + first + i;
            box b = nothing;
            for (int k = 0; k < FANOUT; k++)
                EACH_AXIS(a) {
                    b.low[a] = least(b.low[a], n->low[a][k]);
                    b.high[a] = most(b.high[a], n->high[a][k]);
                }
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
            lane_bits hit = ~(lane_bits){0};
            EACH_AXIS(a) hit &= (AT(low[a]) < b.high[a]) & (AT(high[a]) > b.low[a]);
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
static double closest(const triangle *t, const double *p, point *where)
{
    const point reference[3] = {{0, 0}, {1, 0}, {0, 1}};
    frame f = frame_of(t);
    double side[DIM], offset[DIM], best = INFINITY, s;
    if (f.det != 0) {
        EACH_AXIS(a) offset[a] = p[a] - t->corner[0][a];
        double det = DIM == 2 ? f.det : f.det + DOT(f.rows[DIM - 1], offset);
        *where = (point){DOT(f.rows[0], offset) / det, DOT(f.rows[1], offset) / det};
        int is_in_front = (det > 0) == (f.det > 0);
        if (is_in_front && where->x >= 0 && where->y >= 0 && where->x + where->y <= 1) return 0;
    }
    for (int i = 0; i < 3; i++) {
        int j = (i + 1) % 3;
        EACH_AXIS(a) side[a] = t->corner[j][a] - t->corner[i][a], offset[a] = p[a] - t->corner[i][a];
        double distance = to_side(t->corner[i], side, offset, &s);
        if (distance < best) {
            best = distance;
            *where = (point){(1 - s) * reference[i].x + s * reference[j].x,
                             (1 - s) * reference[i].y + s * reference[j].y};
        }
    }
    return best;
}

/* Finds the triangle nearest to each scout, and in it the place nearest to the scout's point.
 * A scout stands beside its point, to pick one side of an edge that runs through the point. */
void nearest(const node *tree, int64_t size, const triangle *triangles, int64_t count,
             const double *points, const double *scouts, int32_t *cells, point *places,
             double *distances)
{
    for (int64_t i = 0; i < count; i++) {
        struct { int32_t index; double distance; } stack[STACK], swap;
        const double *p = scouts + DIM * i;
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
                double gap[DIM];
                EACH_AXIS(a) gap[a] = most(0, most(n->low[a][k] - p[a], p[a] - n->high[a][k]));
                if (!(DOT(gap, gap) < best)) continue;
                stack[top].index = n->child[k];
                stack[top].distance = DOT(gap, gap);
                if (top > bottom && stack[top].distance > stack[top - 1].distance)
                    swap = stack[top], stack[top] = stack[top - 1], stack[top - 1] = swap;
                top++;
            }
        }
        distances[i] = sqrt(best);
        if (cells[i] >= 0) closest(triangles + cells[i], points + DIM * i, places + i);
    }
}
