/* The overlaps of target cells with donor cells. Follows search.c.
 *
 * Each overlap is an anticlockwise polygon in the reference coordinates of its target cell. That
 * keeps every number near one wherever the mesh lies, and puts shared vertices on exact values.
 * On the sphere the coordinates are x / w and y / w, and the division waits until the polygon is
 * clipped, since w may be negative before. In the plane w is one, and is not stored. */

#define MOST_CORNERS 9 /* six in exact arithmetic; rounding can give more */

/* One polygon in each lane. Slots beyond a polygon's count repeat its last corner. */
typedef struct {
    lanes x[MOST_CORNERS], y[MOST_CORNERS];
    lane_bits count;
    lanes w[DIM == 2 ? 0 : MOST_CORNERS];
} polygons;

#define W(p, i) (DIM == 2 ? (lanes){0} + 1 : (p)->w[i])

#define CHOOSE(mask, a, b) ((lanes)(((mask) & (lane_bits)(a)) | (~(mask) & (lane_bits)(b))))

/* Where `wanted`, appends a corner. It can fall in the first `slots` only. */
INLINE void append(polygons *p, const int slots, const lane_bits *wanted, const lanes *x,
                   const lanes *y, const lanes *w)
{
#pragma GCC unroll 9
    for (int k = 0; k < slots; k++) {
        lane_bits here = *wanted & (p->count <= k);
        p->x[k] = CHOOSE(here, *x, p->x[k]);
        p->y[k] = CHOOSE(here, *y, p->y[k]);
        if (DIM == 3) p->w[k] = CHOOSE(here, *w, p->w[k]);
    }
    p->count -= *wanted;
}

/* Keeps the part inside one side of the reference triangle. A crossing comes out the same from
 * either end of its edge, so neighbouring donor cells leave no gap. */
INLINE void cut(const polygons *in, const int slots, const int side, polygons *out)
{
#define DEPTH(i) (side == 0 ? in->x[i] : side == 1 ? in->y[i] : W(in, i) - in->x[i] - in->y[i])
    const lanes zero = {0}, *along = side == 0 ? in->y : in->x;
    const int room = slots * 3 / 2;
    *out = (polygons){0};
#pragma GCC unroll 6
    for (int b = 0; b < slots; b++) {
        int a = (b + slots - 1) % slots;
        lanes depth_a = DEPTH(a), depth_b = DEPTH(b);
        lane_bits crosses = depth_a * depth_b < 0, stays = (depth_b >= 0) & (in->count > b);
        lanes span = CHOOSE(crosses, depth_a - depth_b, zero + 1), kept = W(in, b);
        lanes at = (depth_a * along[b] - depth_b * along[a]) / span;
        lanes w = DIM == 2 ? kept : (depth_a * kept - depth_b * W(in, a)) / span;
        lanes x = side == 0 ? zero : at, y = side == 0 ? at : side == 1 ? zero : w - at;
        const int before = (3 * b + 1) / 2; /* at most every other edge gives two corners */
        append(out, before < room ? before + 1 : room, &crosses, &x, &y, &w);
        append(out, before + 1 < room ? before + 2 : room, &stays, in->x + b, in->y + b, &kept);
    }
#pragma GCC unroll 9
    for (int k = 1; k < room; k++) {
        lane_bits beyond = out->count <= k;
        out->x[k] = CHOOSE(beyond, out->x[k - 1], out->x[k]);
        out->y[k] = CHOOSE(beyond, out->y[k - 1], out->y[k]);
        if (DIM == 3) out->w[k] = CHOOSE(beyond, out->w[k - 1], out->w[k]);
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
    frame f = frame_of(target);
    lanes x[3], y[3], w[3];
    for (int i = 0; i < 3; i++) {
        lanes offset[DIM];
#define AT(k) donors[which[k < count ? k : 0]].corner[i][a]
        EACH_AXIS(a) offset[a] = (lanes)ACROSS(AT) - target->corner[0][a];
#undef AT
        x[i] = DOT(f.rows[0], offset) / f.det;
        y[i] = DOT(f.rows[1], offset) / f.det;
        if (DIM == 3) w[i] = 1 + DOT(f.rows[DIM - 1], offset) / f.det;
    }
    lanes x1 = x[1] - x[0], x2 = x[2] - x[0], y1 = y[1] - y[0], y2 = y[2] - y[0];
    lanes turn = x1 * y2 - y1 * x2;
    if (DIM == 3)
        turn = w[0] * turn + (w[1] - w[0]) * (y[0] * x2 - x[0] * y2) +
               (w[2] - w[0]) * (x[0] * y1 - y[0] * x1);
    lane_bits flip = turn < 0;
#define IN_ORDER(c) \
    p->c[0] = c[0], p->c[1] = CHOOSE(flip, c[2], c[1]), p->c[2] = CHOOSE(flip, c[1], c[2])
    IN_ORDER(x), IN_ORDER(y);
    if (DIM == 3) IN_ORDER(w);
#undef IN_ORDER
    p->count = (lane_bits){0} + 3;
}

/* Triangles overlap unless a side of one has all of the other outside it. */
INLINE lane_bits overlap_reference(const polygons *p)
{
    lane_bits beyond_x = {0}, beyond_y = {0}, below_sum = {0}, inside = ~(lane_bits){0};
    for (int i = 0; i < 3; i++) {
        lanes x = p->x[i], y = p->y[i], dx = p->x[(i + 1) % 3] - x, dy = p->y[(i + 1) % 3] - y;
        lanes w = W(p, i), dw = W(p, (i + 1) % 3) - w;
        beyond_x |= x > 0, beyond_y |= y > 0, below_sum |= x + y < w;
        inside &= (dy * x > dx * y) | (dy * (x - w) > (dx - dw) * y) | ((dy - dw) * x > dx * (y - w));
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
    int64_t has_six = 0; /* only by rounding */
    for (int k = 0; k < LANES; k++) has_six |= a.count[k] > 5;
    if (has_six) cut(&a, 6, 2, &b);
    else cut(&a, 5, 2, &b);
    for (int k = 0; DIM == 3 && k < MOST_CORNERS; k++) {
        lanes w = CHOOSE(b.w[k] > 0, b.w[k], (lanes){0} + 1);
        b.x[k] /= w, b.y[k] /= w;
    }
    *result = b;
}
