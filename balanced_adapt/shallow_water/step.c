/* The work of a Crank-Nicolson step within each cell. Vectors are complex numbers.
 *
 * A cell has `n` velocity nodes and `m` elevation nodes. `ids` holds a row of cells for each
 * of the latter, with its place among the unknowns. All else is stored cell by cell. */

#include <complex.h>
#include <stdint.h>

#define INLINE static inline __attribute__((always_inline))
typedef double complex vector;

/* forces is dt (i L + drag), inverse is that of 1 + forces / 2, and transport is dt times the mass
 * matrix weighted by the depth. axes are the gradients of the two reference coordinates. */
#define TABLES \
    int64_t cells, const double *derivative, const vector *axes, const double *g_dt, \
        const vector *forces, const vector *inverse, const double *transport
#define PASS cells, derivative, axes, g_dt, forces, inverse, transport
/* Constant sizes let the compiler unroll the usual pair of elements. */
#define DISPATCH(name, ...) (n == 3 ? name(3, 6, PASS, __VA_ARGS__) : name(n, m, PASS, __VA_ARGS__))

INLINE void gradient(int n, int m, const double *derivative, const vector *axes, double scale,
                     const double *scalar, vector *result)
{
    for (int i = 0; i < n; i++) {
        double along[2] = {0, 0};
        for (int r = 0; r < 2; r++)
            for (int j = 0; j < m; j++) along[r] += derivative[(r * n + i) * m + j] * scalar[j];
        result[i] = scale * (along[0] * axes[0] + along[1] * axes[1]);
    }
}

/* C's own product checks for infinities, which is slow. */
INLINE void add_product(int n, double scale, const vector *matrix, const vector *x, vector *sum)
{
    for (int i = 0; i < n; i++) {
        double re = 0, im = 0;
        for (int j = 0; j < n; j++) {
            vector a = matrix[i * n + j];
            re += creal(a) * creal(x[j]) - cimag(a) * cimag(x[j]);
            im += creal(a) * cimag(x[j]) + cimag(a) * creal(x[j]);
        }
        sum[i] += scale * CMPLX(re, im);
    }
}

/* The integrals of dt H u . grad v. */
INLINE void convergence(int n, int m, const double *derivative, const vector *axes,
                        const double *transport, const vector *u, double *result)
{
    for (int j = 0; j < m; j++) result[j] = 0;
    for (int i = 0; i < n; i++) {
        vector flux = 0;
        for (int k = 0; k < n; k++) flux += transport[i * n + k] * u[k];
        for (int r = 0; r < 2; r++) {
            double along = creal(axes[r]) * creal(flux) + cimag(axes[r]) * cimag(flux);
            for (int j = 0; j < m; j++) result[j] += derivative[(r * n + i) * m + j] * along;
        }
    }
}

INLINE void predict_with(const int n, const int m, TABLES, const int32_t *ids, const double *eta,
                         const vector *push, vector *u, double *inflow)
{
    for (int64_t c = 0; c < cells; c++, u += n) {
        vector force[n], change[n], middle[n];
        double heights[m], load[m];
        for (int j = 0; j < m; j++) heights[j] = eta[ids[j * cells + c]];
        gradient(n, m, derivative, axes + 2 * c, *g_dt, heights, force);
        add_product(n, 1, forces + c * n * n, u, force);
        if (push)
            for (int i = 0; i < n; i++) force[i] -= push[c * n + i];
        for (int i = 0; i < n; i++) change[i] = 0;
        add_product(n, -1, inverse + c * n * n, force, change);
        for (int i = 0; i < n; i++) middle[i] = u[i] + 0.5 * change[i], u[i] += change[i];
        convergence(n, m, derivative, axes + 2 * c, transport + c * n * n, middle, load);
        for (int j = 0; j < m; j++) inflow[ids[j * cells + c]] += load[j];
    }
}

INLINE void correct_with(const int n, const int m, TABLES, const int32_t *ids, const double *change,
                         vector *u)
{
    for (int64_t c = 0; c < cells; c++) {
        vector force[n];
        double heights[m];
        for (int j = 0; j < m; j++) heights[j] = change[ids[j * cells + c]];
        gradient(n, m, derivative, axes + 2 * c, *g_dt, heights, force);
        add_product(n, -0.5, inverse + c * n * n, force, u + c * n);
    }
}

INLINE void add_waves_with(const int n, const int m, TABLES, double *matrices)
{
    for (int64_t c = 0; c < cells; c++)
        for (int j = 0; j < m; j++) {
            vector force[n], middle[n];
            double basis[m], load[m];
            for (int k = 0; k < m; k++) basis[k] = k == j;
            gradient(n, m, derivative, axes + 2 * c, *g_dt, basis, force);
            for (int i = 0; i < n; i++) middle[i] = 0;
            add_product(n, 0.25, inverse + c * n * n, force, middle);
            convergence(n, m, derivative, axes + 2 * c, transport + c * n * n, middle, load);
            for (int k = 0; k < m; k++) matrices[(c * m + k) * m + j] += load[k];
        }
}

/* Steps u under a surface that stands still, and adds up the water that this would bring.
 * push is dt times the weather's acceleration, or NULL. */
void predict(int64_t n, int64_t m, TABLES, const int32_t *ids, const double *eta,
             const vector *push, vector *u, double *inflow)
{
    DISPATCH(predict_with, ids, eta, push, u, inflow);
}

/* Adds to u the push of the surface's change. */
void correct(int64_t n, int64_t m, TABLES, const int32_t *ids, const double *change, vector *u)
{
    DISPATCH(correct_with, ids, change, u);
}

/* Adds to each cell's mass matrix the water that this push takes away. */
void add_waves(int64_t n, int64_t m, TABLES, double *matrices)
{
    DISPATCH(add_waves_with, matrices);
}
