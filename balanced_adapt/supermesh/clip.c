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

/* Clips donor cells against the target cells from `start` on, and returns the first target cell
 * that there was no room for. Overlaps first[t] to first[t + 1] belong to target t, and corners
 * ring[o] to ring[o + 1] to overlap o. `covered` is the share of each target that they fill. */
int64_t intersect(const node *tree, int64_t size, int32_t *scratch, const triangle *donors,
                  const triangle *targets, int64_t start, int64_t stop, int64_t overlap_room,
                  int64_t corner_room, int64_t *first, int32_t *donor_of, int64_t *ring,
                  point *corners, double *covered)
{
    for (int64_t t = start; t < stop; t++) {
        int32_t *found;
        int64_t hits = search_box(tree, size, box_of(targets + t), scratch, &found), o = first[t];
        if (o + hits > overlap_room || ring[o] + MOST_CORNERS * hits > corner_room) return t;
        point origin = targets[t].corner[0];
        point u = minus(targets[t].corner[1], origin), v = minus(targets[t].corner[2], origin);
        double det = cross(u, v);
        covered[t] = 0;
        for (int64_t k = 0; k < hits; k++) {
            point a[MOST_CORNERS], b[MOST_CORNERS], *polygon = corners + ring[o];
            double most_x = 0, most_y = 0, least_sum = 1;
            for (int i = 0; i < 3; i++) {
                point d = minus(donors[~found[k]].corner[i], origin);
                a[i] = (point){cross(d, v) / det, cross(u, d) / det};
                most_x = most(most_x, a[i].x);
                most_y = most(most_y, a[i].y);
                least_sum = least(least_sum, a[i].x + a[i].y);
            }
            if ((most_x == 0) | (most_y == 0) | (least_sum == 1)) continue;
            int clockwise = cross(minus(a[1], a[0]), minus(a[2], a[0])) < 0;
            b[0] = a[0], b[1] = a[1 + clockwise], b[2] = a[2 - clockwise];
            int count = cut(3, b, a, 0);
            count = cut(count, a, b, 1);
            if (count < 3) continue;
            count = cut(count, b, polygon, 2);
            double share = 0;
            for (int i = 2; i < count; i++)
                share += cross(minus(polygon[i - 1], polygon[0]), minus(polygon[i], polygon[0]));
            if (share <= 0) continue;
            covered[t] += share;
            donor_of[o] = ~found[k];
            ring[o + 1] = ring[o] + count;
            o++;
        }
        first[t + 1] = o;
    }
    return stop;
}
