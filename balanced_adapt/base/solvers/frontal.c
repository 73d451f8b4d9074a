/* Multifrontal L D U' of a matrix with a symmetric pattern, in the order given and without pivots.
 *
 * Columns with nearly the same pattern form a front. Front s has the columns first[s] to
 * first[s + 1], and the rows rows[starts[s]] onwards, which begin with those columns. Its parts of
 * L and U are dense, column by column, from offsets[s]. Each holds D on its diagonal.
 * Only the first `inner` unknowns are eliminated. What remains of the others is a dense matrix. */

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define WIDEST 64
#define FRONTS int64_t count, const int32_t *first, const int64_t *starts, const int32_t *rows

typedef void gemm(const char *, const char *, const int *, const int *, const int *, const double *,
                  const double *, const int *, const double *, const int *, const double *,
                  double *, const int *);

static int ascending(const void *a, const void *b) { return *(const int32_t *)a - *(const int32_t *)b; }

/* The fronts that pass their remainders to column j are child[j], then sibling[] of each in turn.
 * Returns the number of fronts, or -1 if `room` is too small. child and mark start as -1. */
int64_t find_fronts(int64_t n, int64_t inner, const int32_t *indptr, const int32_t *indices,
                    int64_t room, int32_t *first, int64_t *starts, int32_t *rows, int32_t *child,
                    int32_t *sibling, int32_t *mark)
{
    int32_t s = 0;
    int64_t end = 0;
    for (int32_t j = 0; j < inner; s++) {
        first[s] = j, starts[s] = end;
        if (end + n > room) return -1;
        for (int64_t zeros = 0, width = 0; j < inner && width < WIDEST; j++, width++) {
            if (width && mark[j] != s) break;
            int64_t before = end;
#define ADD(row) if ((row) >= j && mark[row] != s) mark[row] = s, rows[end++] = (row)
            for (int32_t k = indptr[j]; k < indptr[j + 1]; k++) ADD(indices[k]);
            ADD(j);
            for (int32_t c = child[j]; c >= 0; c = sibling[c])
                for (int64_t k = starts[c]; k < starts[c + 1]; k++) ADD(rows[k]);
            /* A few stored zeros buy wider, and so quicker, blocks. */
            zeros += width * (end - before);
            if (20 * zeros > (width + 1) * (end - starts[s]) + 60) {
                while (end > before) mark[rows[--end]] = -1;
                break;
            }
        }
        qsort(rows + starts[s], end - starts[s], sizeof *rows, ascending);
        int64_t rest = starts[s] + j - first[s];
        if (rest < end) sibling[s] = child[rows[rest]], child[rows[rest]] = s;
    }
    first[s] = inner, starts[s] = end;
    return s;
}

static void subtract(int64_t size, double scale, const double *restrict x, double *restrict y)
{
    for (int64_t i = 0; i < size; i++) y[i] -= scale * x[i];
}

static double dot(int64_t size, const double *x, const double *y)
{
    double sums[4] = {0, 0, 0, 0};
    int64_t i = 0;
    for (; i + 4 <= size; i += 4)
        for (int k = 0; k < 4; k++) sums[k] += x[i + k] * y[i + k];
    for (; i < size; i++) sums[0] += x[i] * y[i];
    return sums[0] + sums[1] + sums[2] + sums[3];
}

/* Adds a child's remainder, whose r rows lie at these places of a front of m rows and w columns. */
static void extend(int r, const int32_t *at, const double *block, int m, int w, double *l, double *u,
                   double *rest)
{
    for (int64_t b = 0; b < r; b++, block += r) {
        int a = 0;
        for (; a < r && at[a] < w && a <= b; a++) u[(int64_t)at[a] * m + at[b]] += block[a];
        double *column = at[b] < w ? l + (int64_t)at[b] * m : rest + (int64_t)(at[b] - w) * (m - w);
        int shift = at[b] < w ? 0 : w;
        for (a = at[b] < w ? b : a; a < r; a++) column[at[a] - shift] += block[a];
    }
}

/* Returns 0, or 1 for a zero pivot, or 2 for a lack of memory. The factors start as zeros. */
int64_t factorise(FRONTS, const int64_t *offsets, const int32_t *child, const int32_t *sibling,
                  const int32_t *indptr, const int32_t *indices, const double *by_row,
                  const int32_t *column_starts, const int32_t *column_rows, const double *by_column,
                  int64_t blas, int32_t *place, int32_t *at, double *scaled, double *lower,
                  double *upper, int64_t others, double *remains)
{
    double **rests = calloc(count + 1, sizeof *rests), one = 1, minus_one = -1;
    int64_t status = rests ? 0 : 2;
    for (int64_t s = 0; s < count && !status; s++) {
        int m = starts[s + 1] - starts[s], w = first[s + 1] - first[s], r = m - w;
        double *l = lower + offsets[s], *u = upper + offsets[s];
        if (!(rests[s] = calloc((size_t)r * r + 1, sizeof(double)))) { status = 2; break; }
        for (int i = 0; i < m; i++) place[rows[starts[s] + i]] = i;
        for (int64_t k = 0, j = first[s]; k < w; k++, j++) {
            for (int32_t e = indptr[j]; e < indptr[j + 1]; e++)
                if (indices[e] >= j) u[k * m + place[indices[e]]] += by_row[e];
            for (int32_t e = column_starts[j]; e < column_starts[j + 1]; e++)
                if (column_rows[e] >= j) l[k * m + place[column_rows[e]]] += by_column[e];
            for (int32_t c = child[j]; c >= 0; c = sibling[c]) {
                int size = 0;
                for (int64_t e = starts[c] + first[c + 1] - first[c]; e < starts[c + 1]; e++)
                    at[size++] = place[rows[e]];
                extend(size, at, rests[c], m, w, l, u, rests[s]);
                free(rests[c]), rests[c] = NULL;
            }
        }
        for (int64_t k = 0; k < w; k++) {
            double *lk = l + k * m, *uk = u + k * m;
            for (int64_t p = 0; p < k; p++) {
                subtract(m - k, l[p * m + p] * u[p * m + k], l + p * m + k, lk + k);
                subtract(m - k, l[p * m + p] * l[p * m + k], u + p * m + k, uk + k);
            }
            double inverse = 1 / (uk[k] = lk[k]);
            if (inverse - inverse != 0) status = 1;
            memcpy(scaled + k * r, uk + w, r * sizeof(double));
            for (int i = k + 1; i < m; i++) lk[i] *= inverse, uk[i] *= inverse;
        }
        if (r) ((gemm *)blas)("N", "T", &r, &r, &w, &minus_one, l + w, &m, scaled, &r, &one, rests[s], &r);
    }
    for (int64_t inner = first[count], j = inner; j < inner + others && !status; j++)
        for (int32_t c = child[j]; c >= 0; c = sibling[c]) {
            const int32_t *left = rows + starts[c] + first[c + 1] - first[c];
            for (int64_t r = rows + starts[c + 1] - left, b = 0; b < r; b++)
                for (int64_t a = 0; a < r; a++)
                    remains[(left[b] - inner) * others + left[a] - inner] += rests[c][b * r + a];
        }
    for (int64_t s = 0; rests && s < count; s++) free(rests[s]);
    free(rests);
    return status;
}

/* The two halves of a solve, in place. With the factors swapped, they solve the transposed system. */
void forward(FRONTS, const int64_t *offsets, double *local, const double *lower, double *x)
{
    for (int64_t s = 0; s < count; s++) {
        int64_t m = starts[s + 1] - starts[s], w = first[s + 1] - first[s];
        const int32_t *own = rows + starts[s];
        const double *l = lower + offsets[s];
        for (int64_t i = 0; i < m; i++) local[i] = x[own[i]];
        for (int64_t k = 0; k < w; k++, l += m) {
            subtract(m - k - 1, local[k], l + k + 1, local + k + 1);
            local[k] /= l[k];
        }
        for (int64_t i = 0; i < m; i++) x[own[i]] = local[i];
    }
}

void backward(FRONTS, const int64_t *offsets, double *local, const double *upper, double *x)
{
    for (int64_t s = count - 1; s >= 0; s--) {
        int64_t m = starts[s + 1] - starts[s], w = first[s + 1] - first[s];
        const int32_t *own = rows + starts[s];
        for (int64_t i = 0; i < m; i++) local[i] = x[own[i]];
        for (int64_t k = w - 1; k >= 0; k--)
            x[own[k]] = local[k] -= dot(m - k - 1, upper + offsets[s] + k * m + k + 1, local + k + 1);
    }
}
