/* Galerkin projection between two sets of layers in one column, for many columns.
 *
 * Arrays hold a row of columns for each interface, or for each Legendre mode of each layer. Beyond
 * either end the old field goes on as its mirror image, tilted to the mean slope of the nearest
 * quarter of the layers. That continues a straight line. A more local slope would feed on noise. */

static inline void legendre(int degree, double x, double *values)
{
    values[0] = 1;
    for (int n = 0; n < degree; n++)
        values[n + 1] = n ? ((2 * n + 1) * x * values[n] - n * values[n - 1]) / (n + 1) : x;
}

typedef struct {
    int layer, mirrored, end; /* the end is 0 at the first interface, and 1 at the last */
    double from, to;
} segment;

/* The old layers and their images count from -layers to 2 layers - 1. */
static inline segment old_segment(int index, int layers, const double *z)
{
    if (index >= 0 && index < layers) return (segment){index, 0, 0, z[index], z[index + 1]};
    int end = index > 0, layer = 2 * layers * end - 1 - index;
    return (segment){layer, 1, end, 2 * z[end * layers] - z[layer + 1], 2 * z[end * layers] - z[layer]};
}

/* The slope that best fits the modes near one end. Or else, add its transpose to them. */
static void fit_slope(int transposed, int end, int layers, int width, const double *z,
                      double *modes, double *slope)
{
    int count = (layers + 3) / 4, first = end * (layers - count);
    double span = z[first + count] - z[first], middle = z[first] + span / 2;
    double scale = 12 / (span * span * span);
    for (int k = first; k < first + count; k++) {
        double h = z[k + 1] - z[k], *own = modes + k * width;
        double of_mean = scale * h * (z[k] + h / 2 - middle), of_tilt = scale * h * h / 6;
        if (transposed)
            own[0] += of_mean * *slope, own[1] += of_tilt * *slope;
        else
            *slope += of_mean * own[0] + of_tilt * own[1];
    }
}

INLINE void remap_column(const int transposed, int layers, const int old_degree,
                         const int new_degree, int points, const double *rule, const double *z,
                         const double *new_z, double *old, double *new)
{
    const int old_width = old_degree + 1, new_width = new_degree + 1;
    double slopes[2] = {0, 0}, old_basis[old_width], new_basis[new_width];
    for (int end = 0; !transposed && end < 2; end++)
        fit_slope(0, end, layers, old_width, z, old, slopes + end);
    int index = 0;
    while (index > -layers && old_segment(index, layers, z).from > new_z[0]) index--;
    for (int k = 0; k < layers; k++) {
        double low = new_z[k], high = new_z[k + 1], scale = 1 / (high - low);
        for (double *modes = new + k * new_width;; index++) {
            segment s = old_segment(index, layers, z);
            double from = s.from > low ? s.from : low, to = s.to < high ? s.to : high;
            double *own = old + s.layer * old_width, stretch = 2 / (s.to - s.from);
            for (int q = 0; to > from && q < points; q++) {
                double offset = rule[q] * (to - from), x = (from - s.from + offset) * stretch - 1;
                double weight = rule[points + q] * (to - from) * scale, value = 0;
                double lever = 2 * s.mirrored * (from - z[s.end * layers] + offset);
                legendre(old_degree, s.mirrored ? -x : x, old_basis);
                legendre(new_degree, 2 * (from - low + offset) * scale - 1, new_basis);
                for (int j = 0; j < new_width; j++) new_basis[j] *= (2 * j + 1) * weight;
                if (transposed) {
                    for (int j = 0; j < new_width; j++) value += new_basis[j] * modes[j];
                    for (int i = 0; i < old_width; i++) own[i] += old_basis[i] * value;
                    slopes[s.end] += lever * value;
                } else {
                    value = lever * slopes[s.end];
                    for (int i = 0; i < old_width; i++) value += old_basis[i] * own[i];
                    for (int j = 0; j < new_width; j++) modes[j] += new_basis[j] * value;
                }
            }
            if (s.to >= high || index == 2 * layers - 1) break;
        }
    }
    for (int end = 0; transposed && end < 2; end++)
        fit_slope(1, end, layers, old_width, z, old, slopes + end);
}

/* Heights must rise, and the old degree be 1 or more. `rule` holds `points` places from 0 to 1,
 * then their weights. */
void remap(int64_t transposed, int64_t columns, int64_t layers, int64_t old_degree,
           int64_t new_degree, int64_t points, const double *rule, const double *old_heights,
           const double *new_heights, const double *given, double *result)
{
    const int counts[2] = {layers * (old_degree + 1), layers * (new_degree + 1)};
    double z[layers + 1], new_z[layers + 1], old[counts[0]], new[counts[1]];
    double *in = transposed ? new : old, *out = transposed ? old : new;
    for (int64_t c = 0; c < columns; c++) {
        for (int k = 0; k <= layers; k++)
            z[k] = old_heights[k * columns + c], new_z[k] = new_heights[k * columns + c];
        for (int i = 0; i < counts[transposed]; i++) in[i] = given[i * columns + c];
        memset(out, 0, counts[!transposed] * sizeof *out);
        /* Constant degrees let the compiler unroll the common case. */
        if (!transposed && old_degree == 1 && new_degree == 1)
            remap_column(0, layers, 1, 1, 2, rule, z, new_z, old, new);
        else
            remap_column(transposed, layers, old_degree, new_degree, points, rule, z, new_z, old, new);
        for (int i = 0; i < counts[!transposed]; i++) result[i * columns + c] = out[i];
    }
}
