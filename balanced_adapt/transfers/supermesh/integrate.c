/* Integrals over the overlaps, for any number of fields in one pass. Follows clip.c.
 *
 * A channel is one scalar component. Its arrays hold a row of cells for each node of the lattice
 * in reference.py. The points of the quadrature rule lie across the lanes of a vector. */

#define MOST_DEGREE 10
#define MOST_NODES ((MOST_DEGREE + 1) * (MOST_DEGREE + 2) / 2)
#define NODES(degree) (((degree) + 1) * ((degree) + 2) / 2)

enum { MOMENTS, TRANSPOSE, DISTANCE };

typedef struct {
    int64_t donor_degree, target_degree;
    double *donor, *target;
} channel;

typedef struct { lanes x, y, weight; } rule;

int64_t lane_count(void) { return LANES; }

/* The Lagrange basis, as products of one factor for each barycentric coordinate. */
INLINE void basis(const int degree, const lanes *x, const lanes *y, lanes *values)
{
    lanes factor[3][MOST_DEGREE + 1], coordinate[3] = {1 - *x - *y, *x, *y};
    for (int c = 0; c < 3; c++) {
        factor[c][0] = (lanes){0} + 1;
        for (int i = 0; i < degree; i++)
            factor[c][i + 1] =
                factor[c][i] * ((double)degree * coordinate[c] - (double)i) * (1.0 / (i + 1));
    }
    for (int j = 0, n = 0; j <= degree; j++)
        for (int i = 0; i + j <= degree; i++)
            values[n++] = factor[0][degree - i - j] * factor[1][i] * factor[2][j];
}

INLINE double total(const lanes *v)
{
    double a[LANES];
    memcpy(a, v, sizeof a);
    for (int half = LANES / 2; half > 0; half /= 2)
        for (int k = 0; k < half; k++) a[k] += a[k + half];
    return a[0];
}

/* Quadrature points in one triangle of an overlap, seen from both cells. */
typedef struct {
    lanes weight, donor_x, donor_y, target_x, target_y;
    int64_t donor, donor_count, target, target_count;
} sample;

/* Adds one sample to the sums of `count` channels that share their degrees. */
INLINE void add_sample(const int mode, const int donor_degree, const int target_degree, int count,
                       const channel *channels, const sample *s, lanes *restrict sums)
{
    lanes donor_basis[MOST_NODES], target_basis[MOST_NODES];
    basis(donor_degree, &s->donor_x, &s->donor_y, donor_basis);
    basis(target_degree, &s->target_x, &s->target_y, target_basis);
    for (int c = 0; c < count; c++, sums += NODES(target_degree)) {
        double *donor = channels[c].donor + s->donor, *target = channels[c].target + s->target;
        lanes value = {0};
        if (mode != TRANSPOSE)
            for (int i = 0; i < NODES(donor_degree); i++)
                value += donor[i * s->donor_count] * donor_basis[i];
        if (mode != MOMENTS)
            for (int j = 0; j < NODES(target_degree); j++)
                value -= target[j * s->target_count] * target_basis[j];
        lanes weighted = value * s->weight;
        if (mode == MOMENTS)
            for (int j = 0; j < NODES(target_degree); j++) sums[j] += weighted * target_basis[j];
        else if (mode == DISTANCE)
            sums[0] += weighted * value;
        else
            for (int i = 0; i < NODES(donor_degree); i++) {
                lanes product = weighted * donor_basis[i];
                donor[i * s->donor_count] -= total(&product);
            }
    }
}

static __attribute__((noinline)) void add_any_sample(int mode, int count, const channel *channels,
                                                     const sample *s, lanes *sums)
{
    add_sample(mode, channels->donor_degree, channels->target_degree, count, channels, s, sums);
}

/* Integrals are means over the whole target cell. Channels of equal degrees must be adjacent.
 *   MOMENTS:   target = the donor's moments against the target's basis
 *   TRANSPOSE: donor += the target's moments against the donor's basis
 *   DISTANCE:  squares += (donor - target)^2
 * With `own`, the donor's arrays hold a field on the target's own cells. `covered` becomes the share
 * of each target that donors fill. `sums` is scratch: a vector for each target node of each channel.
 * The overlaps are clipped afresh, since storing them would take more memory than the fields do. */
void integrate(int64_t mode, int64_t own, int64_t donor_count, const triangle *donors,
               int64_t target_count, const triangle *targets, const int64_t *first,
               const int32_t *donor_of, int64_t rule_count, const rule *rules,
               int64_t channel_count, const channel *channels, lanes *sums, double *covered,
               double *squares)
{
    int group_size[channel_count + 1], sum_count = 0;
    for (int c = channel_count - 1; c >= 0; c--) {
        int alike = c + 1 < channel_count &&
                    channels[c].donor_degree == channels[c + 1].donor_degree &&
                    channels[c].target_degree == channels[c + 1].target_degree;
        group_size[c] = alike ? group_size[c + 1] + 1 : 1;
        sum_count += NODES(channels[c].target_degree);
    }
    sample s = {.donor_count = own ? target_count : donor_count, .target_count = target_count};
    for (s.target = 0; s.target < target_count; s.target++) {
        const triangle *t = targets + s.target;
        frame ours = frame_of(t);
        memset(sums, 0, sum_count * sizeof *sums);
        covered[s.target] = 0;
        polygons clipped;
        for (int64_t o = first[s.target], end = first[s.target + 1]; o < end; o++) {
            int lane = (o - first[s.target]) % LANES;
            if (lane == 0) clip(donors, donor_of + o, end - o, targets + s.target, &clipped);
            point apex = {clipped.x[0][lane], clipped.y[0][lane]};
            s.donor = own ? s.target : donor_of[o];
            const triangle *d = own ? t : donors + s.donor;
            frame theirs = frame_of(d);
            double scale = 1 / theirs.det, shift[DIM], map[DIM][3];
            EACH_AXIS(a) shift[a] = t->corner[0][a] - d->corner[0][a];
            EACH_AXIS(a) {
                map[a][0] = DOT(theirs.rows[a], shift) * scale;
                map[a][1] = DOT(theirs.rows[a], ours.u) * scale;
                map[a][2] = DOT(theirs.rows[a], ours.v) * scale;
            }
            for (int i = 2; i < clipped.count[lane]; i++) {
                point a = minus((point){clipped.x[i - 1][lane], clipped.y[i - 1][lane]}, apex);
                point b = minus((point){clipped.x[i][lane], clipped.y[i][lane]}, apex);
                covered[s.target] += cross(a, b);
                for (const rule *r = rules; r < rules + rule_count; r++) {
                    s.weight = cross(a, b) * r->weight;
                    s.target_x = apex.x + a.x * r->x + b.x * r->y;
                    s.target_y = apex.y + a.y * r->x + b.y * r->y;
#define MAPPED(k) (map[k][0] + map[k][1] * s.target_x + map[k][2] * s.target_y)
                    s.donor_x = MAPPED(0), s.donor_y = MAPPED(1);
                    if (DIM == 3) {
                        lanes shrink = 1 / (1 + MAPPED(DIM - 1));
                        s.donor_x *= shrink, s.donor_y *= shrink;
                    }
#undef MAPPED
                    lanes *sum = sums;
                    for (int c = 0; c < channel_count; c += group_size[c]) {
                        const channel *group = channels + c;
                        int same = mode == MOMENTS && group->donor_degree == group->target_degree;
                        /* Constant degrees let the compiler unroll the common cases. */
                        if (same && group->donor_degree == 1)
                            add_sample(MOMENTS, 1, 1, group_size[c], group, &s, sum);
                        else if (same && group->donor_degree == 2)
                            add_sample(MOMENTS, 2, 2, group_size[c], group, &s, sum);
                        else
                            add_any_sample(mode, group_size[c], group, &s, sum);
                        sum += group_size[c] * NODES(group->target_degree);
                    }
                }
            }
        }
        const lanes *sum = sums;
        for (int c = 0; c < channel_count; sum += NODES(channels[c].target_degree), c++)
            if (mode == DISTANCE)
                squares[s.target] += total(sum);
            else if (mode == MOMENTS)
                for (int j = 0; j < NODES(channels[c].target_degree); j++)
                    channels[c].target[j * target_count + s.target] = total(sum + j);
    }
}
