/* From cells to unknowns and back.
 *
 * `ids` holds a row of cells for each node. A negative id is a node without an unknown. */

#include <stdint.h>

void gather(int64_t count, const int32_t *ids, const double *from, double *to)
{
    for (int64_t i = 0; i < count; i++) to[i] = ids[i] < 0 ? 0 : from[ids[i]];
}

void scatter_add(int64_t count, const int32_t *ids, const double *from, double *to)
{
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

typedef struct { int32_t column, end; } row_cursor;

/* The first `rows` rows, between two columns, of the sum of the cell matrices
 * sum_k weights[k][cell] * tables[k], which are symmetric. `partners` lists for each node the nodes
 * that it couples to, ending in -1. Walking through the columns in order fills each row already
 * sorted. Without `values` this only counts, into each cursor's `end`. */
void fill_rows(int64_t cells, int64_t nodes, const int32_t *ids, const int32_t *starts,
               const int32_t (*places)[2], const int32_t *partners, int64_t terms,
               const double *weights, const double *tables, int64_t rows, int64_t first_column,
               int64_t last_column, row_cursor *cursors, int32_t *columns, double *values)
{
    for (int32_t j = first_column; j < last_column; j++)
        for (int32_t p = starts[j]; p < starts[j + 1]; p++) {
            int64_t cell = places[p][0], node = places[p][1];
            for (const int32_t *i = partners + node * (nodes + 1); *i >= 0; i++) {
                int32_t row = ids[cell * nodes + *i];
                if (row < 0 || row >= rows) continue;
                row_cursor *cursor = cursors + row;
                cursor->end += cursor->column != j;
                cursor->column = j;
                if (!values) continue;
                double entry = 0;
                for (int k = 0; k < terms; k++)
                    entry += weights[k * cells + cell] * tables[(node * nodes + *i) * terms + k];
                columns[cursor->end - 1] = j - first_column;
                values[cursor->end - 1] += entry;
            }
        }
}
