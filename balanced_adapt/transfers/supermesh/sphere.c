/* What plane.c gives, for flat triangles whose corners lie on a sphere about the origin.
 *
 * Places on one ray from the centre are the same place. So reference coordinates are homogeneous:
 * a third one, along the triangle's first corner, tells by how much to divide the other two. */

#include <math.h>

#define DIM 3

static inline double dot3(const double *a, const double *b)
{
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
}

static inline void cross3(const double *a, const double *b, double *c)
{
    c[0] = a[1] * b[2] - a[2] * b[1];
    c[1] = a[2] * b[0] - a[0] * b[2];
    c[2] = a[0] * b[1] - a[1] * b[0];
}

static inline void dual_rows(const double *origin, const double *u, const double *v,
                             double rows[DIM][DIM])
{
    cross3(v, origin, rows[0]);
    cross3(origin, u, rows[1]);
    cross3(u, v, rows[2]);
}

/* The last term allows for the roughness of two meshes, as in sphere.py. */
static inline double bulge(const double corners[3][DIM])
{
    double longest = 0, furthest = 1e-300;
    for (int i = 0; i < 3; i++) {
        const double *a = corners[i], *b = corners[(i + 1) % 3];
        double side[] = {b[0] - a[0], b[1] - a[1], b[2] - a[2]};
        if (dot3(side, side) > longest) longest = dot3(side, side);
        if (dot3(a, a) > furthest) furthest = dot3(a, a);
    }
    double depth = longest / (3 * furthest);
    return sqrt(furthest) * (depth * (1 + depth) / 2 + 4e-6);
}

/* An octahedron, with its southern faces folded out. */
static inline void flatten(const double *point, double *place)
{
    double size = fabs(point[0]) + fabs(point[1]) + fabs(point[2]) + 1e-300;
    for (int k = 0; k < 2; k++)
        place[k] = point[2] >= 0 ? point[k] / size : copysign(1 - fabs(point[1 - k]) / size, point[k]);
}

/* The side is an arc of a great circle. */
static inline double to_side(const double *start, const double *side, const double *offset,
                             double *share)
{
    double aa = dot3(start, start), as = dot3(start, side), ss = dot3(side, side);
    double oa = dot3(offset, start), os = dot3(offset, side);
    double outwards = (aa + oa) * ss - (as + os) * as, along = os * aa - oa * as;
    double s = *share = !(along > 0) ? 0 : along < outwards ? along / outwards : 1;
    double sunk = s * (2 * as + s * ss) / aa, root = sqrt(1 + sunk);
    double rise = -sunk / (root * (1 + root)), gap[DIM];
    for (int k = 0; k < DIM; k++) gap[k] = offset[k] - s * side[k] / root - rise * start[k];
    return dot3(gap, gap);
}
