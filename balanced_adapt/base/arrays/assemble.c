/* From cells to unknowns and back.
 *
 * `ids` holds a row of cells for each node. A negative id is a node without an unknown. */

#include <stdint.h>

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

/* The first `rows` rows of the sum of the cell matrices sum_k weights[cell][k] * tables[.][.][k],
 * compressed, with their columns in any order. With no terms, `weights` holds the cell matrices
 * themselves. `slots` says where each column was last put, and starts at -1. */
void fill_rows(int64_t nodes, const int32_t *ids, const int32_t *starts, const int32_t (*places)[2],
               const char *coupled, int64_t terms, const double *weights, const double *tables,
               int64_t rows, int32_t *restrict indptr, int32_t *restrict columns,
               double *restrict values, int32_t *restrict slots)
{
    int32_t end = 0;
    for (int32_t row = 0; row < rows; row++) {
        for (int32_t p = starts[row]; p < starts[row + 1]; p++) {
            int64_t cell = places[p][0], node = places[p][1];
            for (int64_t other = 0; other < nodes; other++) {
                int64_t pair = node * nodes + other, column = ids[cell * nodes + other];
                if (column < 0 || !coupled[pair]) continue;
                double entry = terms ? 0 : weights[cell * nodes * nodes + pair];
                for (int k = 0; k < terms; k++)
                    entry += weights[cell * terms + k] * tables[pair * terms + k];
                if (slots[column] < indptr[row]) {
                    slots[column] = end;
                    columns[end] = column;
                    values[end++] = 0;
                }
                values[slots[column]] += entry;
            }
        }
        indptr[row + 1] = end;
    }
}
