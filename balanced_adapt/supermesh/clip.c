/* The overlaps of target cells with donor cells. Follows search.c.
 *
 * Each overlap is an anticlockwise polygon in the reference coordinates of its target cell. That
 * keeps every number near one wherever the mesh lies, and puts shared vertices on exact values. */

#define MOST_CORNERS 12 /* six in exact arithmetic; rounding can give nine */

/* Keeps the part of a polygon where side >= 0. A crossing comes out the same from either end of
 * its edge, so neighbouring donor cells leave no gap. Nothing here branches on the data. */
INLINE int cut(int count, const point *in, point *out, const int which)
{
#define SIDE(p) (which == 0 ? (p).x : which == 1 ? (p).y : 1 - (p).x - (p).y)
    int kept = 0;
    point a = in[count - 1];
    double side_a = SIDE(a);
    for (int i = 0; i < count; i++) {
        point b = in[i];
        double side_b = SIDE(b), span = side_a - side_b;
        span += span == 0;
        double along = which == 0 ? (side_a * b.y - side_b * a.y) / span
                                  : (side_a * b.x - side_b * a.x) / span;
        out[kept] = which == 0 ? (point){0, along}
                               : which == 1 ? (point){along, 0} : (point){along, 1 - along};
        kept += side_a * side_b < 0;
        out[kept] = b;
        kept += side_b >= 0;
        a = b;
        side_a = side_b;
    }
    return kept;
#undef SIDE
}

/* Whether a side of `a` has all of `b` outside it. */
INLINE int separates(const point *a, const point *b)
{
    point u = minus(a[1], a[0]), v = minus(a[2], a[0]);
    double det = cross(u, v), sign = copysign(1, det), size = fabs(det);
    int inside_x = 0, inside_y = 0, inside_sum = 0;
    for (int i = 0; i < 3; i++) {
        point d = minus(b[i], a[0]);
        double x = sign * cross(d, v), y = sign * cross(u, d);
        inside_x |= x > 0, inside_y |= y > 0, inside_sum |= x + y < size;
    }
    return !(inside_x & inside_y & inside_sum);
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
        if (o + hits > room) return t;
        for (int64_t k = 0; k < hits; k++) {
            const point *a = targets[t].corner, *b = donors[~found[k]].corner;
            donor_of[o] = ~found[k];
            o += !(separates(a, b) | separates(b, a));
        }
        first[t + 1] = o;
    }
    return stop;
}

/* The overlap of two cells. Returns its number of corners. */
INLINE int clip(const triangle *donor, const triangle *target, point *polygon)
{
    point a[MOST_CORNERS], b[MOST_CORNERS], origin = target->corner[0];
    point u = minus(target->corner[1], origin), v = minus(target->corner[2], origin);
    double det = cross(u, v);
    for (int i = 0; i < 3; i++) {
        point d = minus(donor->corner[i], origin);
        a[i] = (point){cross(d, v) / det, cross(u, d) / det};
    }
    int clockwise = cross(minus(a[1], a[0]), minus(a[2], a[0])) < 0;
    b[0] = a[0], b[1] = a[1 + clockwise], b[2] = a[2 - clockwise];
    int count = cut(3, b, a, 0);
    if (count >= 3) count = cut(count, a, b, 1);
    return count < 3 ? 0 : cut(count, b, polygon, 2);
}
