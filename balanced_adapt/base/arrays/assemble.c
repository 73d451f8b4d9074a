/* From cells to unknowns and back.
 *
 * `ids` holds a row of cells for each node. A negative id is a node without an unknown. */

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

void gather(int64_t rows, int64_t count, int64_t size, const int32_t *ids, const double *from,
            double *to)
{
    for (; rows--; from += size, to += count)
        for (int64_t i = 0; i < count; i++) to[i] = ids[i] < 0 ? 0 : from[ids[i]];
}

void scatter_add(int64_t rows, int64_t count, int64_t size, const int32_t *ids, const double *from,
                 double *to)
{
    for (; rows--; from += count, to += size)
        for (int64_t i = 0; i < count; i++)
            if (ids[i] >= 0) to[ids[i]] += from[i];
}

void last_places(int64_t count, const int32_t *ids, int32_t *places)
{
    for (int64_t i = 0; i < count; i++)
        if (ids[i] >= 0) places[ids[i]] = i;
}

static inline int32_t root_of(int32_t *parent, int32_t i)
{
    for (; parent[i] != i; i = parent[i]) parent[i] = parent[parent[i]];
    return i;
}

/* Labels the sets of unknowns that cells connect, and counts them. No id may be negative. */
int64_t label_components(int64_t nodes, int64_t cells, const int32_t *ids, int64_t unknowns,
                         int32_t *labels)
{
    for (int32_t j = 0; j < unknowns; j++) labels[j] = j;
    for (int64_t i = cells; i < nodes * cells; i++) {
        int32_t a = root_of(labels, ids[i - cells]), b = root_of(labels, ids[i]);
        labels[a > b ? a : b] = a > b ? b : a;
    }
    int64_t count = 0; /* a parent comes before its children, so it is labelled first */
    for (int32_t j = 0; j < unknowns; j++) labels[j] = labels[j] == j ? count++ : labels[labels[j]];
    return count;
}

/* Lists where each unknown appears: places starts[j] to starts[j + 1], each as (cell, node).
 * Here and below `ids` has a row of nodes for each cell, which keeps a cell in one cache line. */
void list_places(int64_t cells, int64_t nodes, const int32_t *ids, int64_t unknowns,
                 int32_t *starts, int32_t (*places)[2])
{
    for (int64_t i = 0; i < cells * nodes; i++)
        if (ids[i] >= 0) starts[ids[i]]++;
    for (int64_t j = 0; j < unknowns; j++) starts[j + 1] += starts[j];
    for (int64_t cell = cells - 1; cell >= 0; cell--)
        for (int node = 0; node < nodes; node++)
            if (ids[cell * nodes + node] >= 0) {
                int32_t *place = places[--starts[ids[cell * nodes + node]]];
                place[0] = cell, place[1] = node;
            }
}

typedef double four __attribute__((vector_size(32), aligned(8)));
typedef int32_t eight __attribute__((vector_size(32), aligned(4)));
typedef struct { int32_t *starts, *columns; double *values; } block;

static int ascending(const void *a, const void *b) { return *(int32_t *)a - *(int32_t *)b; }

/* Most rows are short, and counting each column's predecessors sorts them without a branch. */
static inline void sort_columns(int count, int32_t *from, int32_t *to)
{
    if (count > 64) {
        memcpy(to, from, count * sizeof *to);
        qsort(to, count, sizeof *to, ascending);
        return;
    }
    for (int first = 0; first < count; first += 8) {
        eight these, ranks = {0};
        memcpy(&these, from + first, sizeof these);
        for (int j = 0; j < count; j++) ranks -= these > from[j];
        for (int k = 0; k < 8; k++) to[first + k < count ? ranks[k] : count] = these[k];
    }
}

/* The first `rows` rows of the sum of the cell matrices sum_k weights[cell][k] * tables[.][k][.],
 * whose last axis is padded to a multiple of four. `partners` lists for each node the nodes that it
 * couples to, ending in -1, and the tables have their entries in that order. With no terms,
 * `weights` holds the cell matrices themselves. Columns from `rows` on go to the second block.
 * The scratch arrays have room for every unknown and eight more;
 * `seen` starts at -1, and `sums` at zero. */
static inline __attribute__((always_inline)) void
fill(const int width, int64_t nodes, const int32_t *ids, const int32_t *starts,
     const int32_t (*places)[2], const int32_t *partners, int64_t terms, const double *weights,
     const four *tables, int64_t rows, block own, block rest, int32_t *restrict seen,
     double *restrict sums, int32_t *restrict found)
{
    for (int32_t row = 0; row < rows; row++) {
        int count = 0;
        seen[-1] = row; /* nodes without an unknown add up here, and are never listed */
        for (int32_t p = starts[row]; p < starts[row + 1]; p++) {
            int64_t cell = places[p][0], node = places[p][1];
            four entries[width];
            for (int i = 0; i < width; i++) entries[i] = (four){0};
            for (int k = 0; k < terms; k++)
                for (int i = 0; i < width; i++)
                    entries[i] += weights[cell * terms + k] * tables[(node * terms + k) * width + i];
            const double *entry = terms ? (double *)entries : weights + (cell * nodes + node) * nodes;
            const int32_t *partner = partners + node * (nodes + 1);
            for (int i = 0; partner[i] >= 0; i++) {
                int32_t column = ids[cell * nodes + partner[i]];
                column = column < 0 ? -1 : column;
                found[count] = column;
                count += seen[column] != row;
                seen[column] = row;
                sums[column] += entry[i];
            }
        }
        int32_t *sorted = own.columns + own.starts[row], here = count;
        sort_columns(count, found, sorted);
        for (int i = 0; i < count; i++) {
            own.values[own.starts[row] + i] = sums[sorted[i]];
            sums[sorted[i]] = 0;
        }
        while (here > 0 && sorted[here - 1] >= rows) here--;
        own.starts[row + 1] = own.starts[row] + here;
        rest.starts[row + 1] = rest.starts[row] + count - here;
        for (int i = here; i < count; i++) {
            rest.columns[rest.starts[row] + i - here] = sorted[i] - rows;
            rest.values[rest.starts[row] + i - here] = own.values[own.starts[row] + i];
        }
    }
}

void fill_rows(int64_t width, int64_t nodes, const int32_t *ids, const int32_t *starts,
               const int32_t (*places)[2], const int32_t *partners, int64_t terms,
               const double *weights, const four *tables, int64_t rows, int32_t *own_starts,
               int32_t *own_columns, double *own_values, int32_t *rest_starts,
               int32_t *rest_columns, double *rest_values, int32_t *seen, double *sums,
               int32_t *found)
{
    block own = {own_starts, own_columns, own_values}, rest = {rest_starts, rest_columns, rest_values};
#define FILL(width) \
    fill(width, nodes, ids, starts, places, partners, terms, weights, tables, rows, own, rest, \
         seen + 1, sums + 1, found)
    /* A constant width lets the compiler keep the entries of P1 and P2 in registers. */
    if (width == 1) FILL(1);
    else if (width == 2) FILL(2);
    else FILL(width);
}
