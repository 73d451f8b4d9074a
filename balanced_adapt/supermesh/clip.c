/* The overlaps of target cells with donor cells. Follows search.c.
 *
 * Each overlap is an anticlockwise polygon in the reference coordinates of its target cell. That
 * keeps every number near one wherever the mesh lies, and puts shared vertices on exact values. */

#define MOST_CORNERS 9 /* six in exact arithmetic; rounding can give more */

/* One polygon in each lane. Slots beyond a polygon's count repeat its last corner. */
typedef struct {
    lanes x[MOST_CORNERS], y[MOST_CORNERS];
    lane_bits count;
} polygons;

#define CHOOSE(mask, a, b) ((lanes)(((mask) & (lane_bits)(a)) | (~(mask) & (lane_bits)(b))))

/* Where `wanted`, appends a corner. No more than `slots` can be in use. */
INLINE void append(polygons *p, const int slots, const lane_bits *wanted, const lanes *x,
                   const lanes *y)
{
#pragma GCC unroll 9
    for (int k = 0; k < slots; k++) {
        lane_bits here = *wanted & (p->count <= k);
        p->x[k] = CHOOSE(here, *x, p->x[k]);
        p->y[k] = CHOOSE(here, *y, p->y[k]);
    }
    p->count -= *wanted;
}

/* Keeps the part inside one side of the reference triangle. A crossing comes out the same from
 * either end of its edge, so neighbouring donor cells leave no gap. */
INLINE void cut(const polygons *in, const int slots, const int side, polygons *out)
{
#define DEPTH(i) (side == 0 ? in->x[i] : side == 1 ? in->y[i] : 1 - in->x[i] - in->y[i])
    const lanes zero = {0}, *along = side == 0 ? in->y : in->x;
    *out = (polygons){0};
#pragma GCC unroll 6
    for (int b = 0; b < slots; b++) {
        int a = (b + slots - 1) % slots;
        lanes depth_a = DEPTH(a), depth_b = DEPTH(b);
        lane_bits crosses = depth_a * depth_b < 0, stays = (depth_b >= 0) & (in->count > b);
        lanes at = (depth_a * along[b] - depth_b * along[a]) /
                   CHOOSE(crosses, depth_a - depth_b, zero + 1);
        lanes x = side == 0 ? zero : at, y = side == 0 ? at : side == 1 ? zero : 1 - at;
        append(out, slots * 3 / 2, &crosses, &x, &y);
        append(out, slots * 3 / 2, &stays, in->x + b, in->y + b);
    }
#undef DEPTH
}

#if LANES == 8
#define ACROSS(f) {f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7)}
#elif LANES == 4
#define ACROSS(f) {f(0), f(1), f(2), f(3)}
#else
#define ACROSS(f) {f(0), f(1)}
#endif

/* Up to LANES donors, anticlockwise in the target's reference coordinates. */
INLINE void seen_from(const triangle *target, const triangle *donors, const int32_t *which,
                      int64_t count, polygons *p)
{
    point origin = target->corner[0];
    point u = minus(target->corner[1], origin), v = minus(target->corner[2], origin);
    double det = cross(u, v);
    lanes x[3], y[3];
    for (int i = 0; i < 3; i++) {
#define X(k) donors[which[k < count ? k : 0]].corner[i].x
#define Y(k) donors[which[k < count ? k : 0]].corner[i].y
        lanes dx = (lanes)ACROSS(X) - origin.x, dy = (lanes)ACROSS(Y) - origin.y;
#undef X
#undef Y
        x[i] = (dx * v.y - dy * v.x) / det;
        y[i] = (u.x * dy - u.y * dx) / det;
    }
    lane_bits flip = (x[1] - x[0]) * (y[2] - y[0]) < (y[1] - y[0]) * (x[2] - x[0]);
    p->x[0] = x[0], p->x[1] = CHOOSE(flip, x[2], x[1]), p->x[2] = CHOOSE(flip, x[1], x[2]);
    p->y[0] = y[0], p->y[1] = CHOOSE(flip, y[2], y[1]), p->y[2] = CHOOSE(flip, y[1], y[2]);
    p->count = (lane_bits){0} + 3;
}

/* Triangles overlap unless a side of one has all of the other outside it. */
INLINE lane_bits overlap_reference(const polygons *p)
{
    lane_bits beyond_x = {0}, beyond_y = {0}, below_sum = {0}, inside = ~(lane_bits){0};
    for (int i = 0; i < 3; i++) {
        lanes x = p->x[i], y = p->y[i], dx = p->x[(i + 1) % 3] - x, dy = p->y[(i + 1) % 3] - y;
        beyond_x |= x > 0, beyond_y |= y > 0, below_sum |= x + y < 1;
        inside &= (dy * x > dx * y) | (dy * (x - 1) > dx * y) | (dy * x > dx * (y - 1));
    }
    return inside & beyond_x & beyond_y & below_sum;
}

/* Lists the donors that overlap each target from `start` on: those of target t run from
 * donor_of[first[t]] up to donor_of[first[t + 1]]. Returns the first target left out. */
int64_t find_overlaps(const node *tree, int64_t size, int32_t *scratch, const triangle *donors,
                      const triangle *targets, int64_t start, int64_t stop, int64_t room,
                      int64_t *first, int32_t *donor_of)
{
    for (int64_t t = start; t < stop; t++) {
        int32_t *found;
        int64_t hits = search_box(tree, size, box_of(targets + t), scratch, &found), o = first[t];
        if (o + hits + LANES > room) return t;
        for (int64_t k = 0; k < hits; k++) found[k] = ~found[k];
        for (int64_t k = 0; k < hits; k += LANES) {
            polygons p;
            seen_from(targets + t, donors, found + k, hits - k, &p);
            lane_bits overlaps = overlap_reference(&p);
            for (int i = 0; i < LANES; i++) {
                donor_of[o] = found[k + i];
                o += overlaps[i] & (k + i < hits);
            }
        }
        first[t + 1] = o;
    }
    return stop;
}

/* Clips up to LANES donors against one target, all at once and without a branch. */
static __attribute__((noinline)) void clip(const triangle *donors, const int32_t *which,
                                           int64_t count, const triangle *target, polygons *result)
{
    polygons a, b;
    seen_from(target, donors, which, count, &a);
    cut(&a, 3, 0, &b);
    cut(&b, 4, 1, &a);
    cut(&a, 6, 2, &b);
    *result = b;
}
