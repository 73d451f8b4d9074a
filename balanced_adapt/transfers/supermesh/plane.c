/* What search.c, clip.c and integrate.c need to know of the plane. sphere.c is the alternative. */

#define DIM 2

/* A vector's steps along u and v are its products with these rows, over the determinant. */
static inline void dual_rows(const double *origin, const double *u, const double *v,
                             double rows[DIM][DIM])
{
    rows[0][0] = v[1], rows[0][1] = -v[0];
    rows[1][0] = -u[1], rows[1][1] = u[0];
}

/* How far the surface over a triangle may reach beyond the box of its corners. */
static inline double bulge(const double corners[3][DIM]) { return 0; }

/* A place in a plane, such that points which are near there are near on the surface. */
static inline void flatten(const double *point, double *place)
{
    place[0] = point[0], place[1] = point[1];
}

/* The squared distance to a side from a point at `offset` from its start, and the share of the
 * side at which that is least. */
static inline double to_side(const double *start, const double *side, const double *offset,
                             double *share)
{
    double length = side[0] * side[0] + side[1] * side[1];
    double s = length > 0 ? (offset[0] * side[0] + offset[1] * side[1]) / length : 0;
    *share = s = s > 1 ? 1 : s > 0 ? s : 0;
    double x = offset[0] - s * side[0], y = offset[1] - s * side[1];
    return x * x + y * y;
}
