/* Compares every table that this CPU can run with plain loops, and prints their names. It needs no Python,
   so it can be cross-compiled and emulated. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "primitives.h"

/* The sizes up to SHORT meet each mix of whole blocks, single vectors and leftover entries. Doubling from there
   reaches dense lines that are read as two streams. */
enum { SHORT = 128, MOST = 8400, ROWS = 2 * MOST + BCD_GRAIN };

static const bcd_table *table;
static int format, size, rows;

static double x[MOST], step; /* the entries that the line stands for, which are those it holds times the step */
static int row[MOST];
static double h[ROWS], v[ROWS * BCD_PANEL];

/* Exact as a float, so that one reference serves both precisions. */
static double draw(void) { return (float)(2.0 * rand() / RAND_MAX - 1); }

static int is_sparse(void) { return format >= BCD_SPARSE_F64_I32; }
static int is_quantised(void) { return format == BCD_DENSE_I16; }

static void expect(const char *what, double found, double wanted, double tolerance) {
    if (fabs(found - wanted) <= tolerance) return;
    fprintf(stderr, "%s, format %d, size %d: %s is %.17g, not %.17g\n", table->name, format, size, what, found, wanted);
    exit(1);
}

/* A 16-bit line has the table's own layout, so the table writes it and reads it back. x becomes what it holds. */
static bcd_line round_line(const bcd_format *ops, const bcd_line *line) {
    static int16_t values[MOST];
    const bcd_line rounded = {values, NULL, (size + BCD_GRAIN - 1) / BCD_GRAIN * BCD_GRAIN, 0, 0};
    float held[MOST] = {0};
    double peak = 0;
    step = ops->quantise(line, values, line);
    table->formats[BCD_DENSE_I16].axpy(&rounded, 1, NULL, held, &rounded);
    for (int i = 0; i < size; i++) peak = fmax(peak, fabs(x[i]));
    for (int i = 0; i < size; i++) {
        expect("quantise", step * held[i], x[i], peak * (0.5 / 32766 + 0x1p-24)); /* to 16 bits, then to a float */
        x[i] = step * held[i];
    }
    for (int i = size; i < rounded.size; i++) expect("padding", held[i], 0, 32768); /* half a step */
    return rounded;
}

static bcd_line make_line(void) {
    static union { double f64[MOST]; float f32[MOST]; int8_t i8[MOST]; uint8_t codes[MOST]; } values;
    static union { int32_t i32[MOST]; int64_t i64[MOST]; } indices;
    const bcd_line line = {&values, is_sparse() ? &indices : NULL, size, is_sparse() ? 0 : draw(), draw()};
    for (int i = 0; i < size; i++) {
        const double value = 100 * draw();
        switch (format) {
        case BCD_DENSE_I8: x[i] = values.i8[i] = (int8_t)value; break;
        case BCD_PACKED: {
            const int code = rand() % 4;
            values.codes[i / 4] = (uint8_t)((values.codes[i / 4] & ~(3 << 2 * (i % 4))) | code << 2 * (i % 4));
            x[i] = code == 0 ? 2 : code == 1 ? line.fill : 3 - code;
            break;
        }
        case BCD_DENSE_F32:
        case BCD_SPARSE_F32_I32:
        case BCD_SPARSE_F32_I64: x[i] = values.f32[i] = (float)value; break;
        default: x[i] = values.f64[i] = value;
        }
        x[i] -= line.centre;
        row[i] = is_sparse() ? 2 * i + rand() % 2 : i;
        if (format == BCD_SPARSE_F64_I64 || format == BCD_SPARSE_F32_I64) indices.i64[i] = row[i];
        else indices.i32[i] = row[i];
    }
    step = 1, rows = 2 * size + BCD_GRAIN;
    return is_quantised() ? round_line(&table->formats[BCD_DENSE_F64], &line) : line;
}

static void check_common(const bcd_format *ops, const bcd_line *line, int weighted) {
    const double unit = is_quantised() ? 1e-4 : 1e-13; /* rounding error in a term of about 100 */
    double v64[ROWS], moved[ROWS], moments[3];
    long double dot = 0, first = 0, second = 0, product = 0; /* one running total rounds more than lanes do */
    float h32[ROWS], v32[ROWS];
    for (int i = 0; i < rows; i++) h32[i] = (float)h[i], v32[i] = (float)v[i], v64[i] = moved[i] = v[i];
    for (int i = 0; i < size; i++) {
        const double hx = (weighted ? h[row[i]] : 1) * x[i];
        dot += hx * v[row[i]], first += hx, second += hx * x[i], product += x[i] * v[row[i]];
        moved[row[i]] += 0.75 * hx;
    }
    const void *weights = !weighted ? NULL : is_quantised() ? (void *)h32 : (void *)h;
    void *vector = is_quantised() ? (void *)v32 : (void *)v64;

    expect("dot", step * ops->dot(line, weights, vector, line), dot, size * unit);
    ops->moments(line, weights, vector, moments, line);
    expect("first moment", step * moments[0], first, size * unit);
    /* Its terms never cancel, so on a long line the total grows, and with it each rounding. */
    expect("second moment", step * step * moments[1], second, 100 * size * unit * fmax(1, size / SHORT));
    expect("product", step * moments[2], product, size * unit);
    ops->axpy(line, 0.75 * step, weights, vector, line);
    for (int i = 0; i < rows; i++) expect("axpy", is_quantised() ? v32[i] : v64[i], moved[i], unit);
}

/* The bunch is one line, less a different centre each time where the format has centres. */
static void check_bunch(const bcd_format *ops, const bcd_line *line, int weighted, int own) {
    const double unit = (is_quantised() ? 1e-4 : 1e-13) * size * fmax(1, size / SHORT);
    double v64[ROWS], sums[BCD_BUNCH][BCD_SUMS], shift[BCD_BUNCH], factors[BCD_BUNCH];
    float h32[ROWS], v32[ROWS];
    bcd_line lines[BCD_BUNCH];
    for (int i = 0; i < rows; i++) h32[i] = (float)h[i], v64[i] = v32[i] = (float)v[i];
    for (int a = 0; a < BCD_BUNCH; a++) {
        lines[a] = *line, shift[a] = is_quantised() ? 0 : a, factors[a] = step * (a - 2) / 4;
        lines[a].centre -= shift[a];
    }
    const void *weights = !weighted ? NULL : is_quantised() ? (void *)h32 : (void *)h;
    void *vector = is_quantised() ? (void *)v32 : (void *)v64;

    ops->bunch_dot(lines, weights, vector, own, sums, lines);
    for (int a = 0; a < BCD_BUNCH; a++)
        for (int b = a + !own; b < BCD_SUMS - !own; b++) {
            long double wanted = 0;
            for (int i = 0; i < size; i++) {
                const double other = (weighted ? h[i] : 1) * (b < BCD_BUNCH ? x[i] + shift[b] : 1);
                wanted += (x[i] + shift[a]) * (b == BCD_WITH_V ? v[i] : other);
            }
            if (b < BCD_BUNCH) expect("bunch_dot", step * step * sums[a][b], wanted, 100 * unit);
            else expect("bunch_dot", step * sums[a][b], wanted, unit);
        }
    ops->bunch_axpy(lines, factors, weights, vector, lines);
    for (int i = 0; i < rows; i++) {
        double t = 0;
        for (int a = 0; a < BCD_BUNCH && i < size; a++) t += (x[i] + shift[a]) * (a - 2) / 4;
        const double tolerance = is_quantised() ? 1e-4 : 1e-13;
        expect("v after bunch_axpy", is_quantised() ? v32[i] : v64[i], v[i] + (weighted ? h[i] : 1) * t, tolerance);
    }
}

static void check_tally(const bcd_format *ops, const bcd_line *line) {
    double sums[3 * ROWS], t[ROWS] = {0};
    for (int i = 0; i < size; i++) t[row[i]] = x[i];
    for (int i = 0; i < 3 * rows; i++) sums[i] = 1;
    ops->tally(line, 0.5, -2, sums, line);
    for (int i = 0; i < rows; i++) {
        expect("tally of h t", sums[3 * i], 1 + 0.5 * t[i], 1e-13);
        expect("tally of h t^2", sums[3 * i + 1], 1 + 0.5 * t[i] * t[i], 1e-11);
        expect("tally of v t", sums[3 * i + 2], 1 - 2 * t[i], 1e-13);
    }
}

static void check_panel(const bcd_format *ops, const bcd_line *line) {
    double found[BCD_PANEL];
    ops->dot_panel(line, v, found);
    for (int k = 0; k < BCD_PANEL; k++) {
        double wanted = 0;
        for (int i = 0; i < size; i++) wanted += x[i] * v[row[i] * BCD_PANEL + k];
        expect("dot_panel", found[k], wanted, size * 1e-13);
    }
}

static void check_vectors(const bcd_format *ops, const bcd_line *line, int count) {
    const bcd_line lines[BCD_BUNCH] = {*line, *line, *line, *line};
    double found[BCD_BUNCH][BCD_VECTORS] = {{0}};
    ops->scan_vectors(lines, v, ROWS, count, found);
    for (int m = 0; m < BCD_VECTORS; m++) {
        double wanted = 0;
        for (int i = 0; i < size && m < count; i++) wanted += x[i] * v[m * ROWS + i];
        expect("scan_vectors", found[0][m], wanted, size * 1e-14);
        for (int a = 1; a < BCD_BUNCH; a++) expect("scan_vectors at another place", found[a][m], found[0][m], 0);
    }
}

static void check_axpy_panel(const bcd_format *ops, const bcd_line *line) {
    static double moved[ROWS * BCD_PANEL];
    double t[ROWS] = {0};
    for (int i = 0; i < size; i++) t[row[i]] = x[i];
    for (int i = 0; i < rows * BCD_PANEL; i++) moved[i] = v[i];
    ops->axpy_panel(line, h, moved);
    for (int i = 0; i < rows * BCD_PANEL; i++)
        expect("axpy_panel", moved[i], v[i] + t[i / BCD_PANEL] * h[i % BCD_PANEL], 1e-13);
}

/* Threads split a scan anywhere, so a line must get the same bits at every place in a bunch. */
static void check_scan(const bcd_format *ops, const bcd_line *line, int weighted, int all) {
    const bcd_line lines[BCD_BUNCH] = {*line, *line, *line, *line};
    double found[BCD_BUNCH][3], wanted[3];
    ops->scan_columns(lines, weighted ? h : NULL, v, all, found);
    ops->moments(line, weighted ? h : NULL, v, wanted, line);
    for (int b = all ? 0 : 2; b < 3; b++) {
        expect("scan_columns", found[0][b], wanted[b], (b == 1 ? 1e-11 * fmax(1, size / SHORT) : 1e-13) * size);
        for (int a = 1; a < BCD_BUNCH; a++) expect("scan_columns at another place", found[a][b], found[0][b], 0);
    }
}

static void check_format(const bcd_format *ops) {
    if (is_quantised() && size % BCD_GRAIN) return;
    const bcd_line line = make_line();
    check_common(ops, &line, 0);
    check_common(ops, &line, 1);
    for (int k = 0; ops->bunch_dot && k < 4; k++) check_bunch(ops, &line, k % 2, k / 2);
    if (is_quantised()) return;
    if (is_sparse()) check_tally(ops, &line), check_panel(ops, &line), check_axpy_panel(ops, &line);
    for (int k = 0; ops->scan_columns && k < 4; k++) check_scan(ops, &line, k % 2, k / 2);
    if (ops->quantise) round_line(ops, &line);
    for (int count = 1; ops->scan_vectors && count <= BCD_VECTORS; count++) check_vectors(ops, &line, count);
}

static void check_logistic(double scale) {
    double y[MOST], z[MOST], found[MOST], slope[MOST], curvature[MOST];
    for (int i = 0; i < size; i++) y[i] = rand() % 2 ? 1 : -1, z[i] = scale * draw();
    table->sigmoid(z, h, found, size, z, sizeof(double));
    for (int i = 0; i < size; i++) expect("sigmoid", found[i], 1 / (1 + exp(-z[i])) - h[i], 1e-15);
    table->softplus(y, z, found, slope, curvature, size);
    for (int i = 0; i < size; i++) {
        const double margin = y[i] * z[i], e = exp(-fabs(margin)), value = fmax(margin, 0) + log1p(e);
        expect("softplus", found[i], value, 1e-15 * (1 + value));
        expect("slope of softplus", slope[i], y[i] / (1 + exp(-margin)), 1e-15);
        expect("curvature of softplus", curvature[i], e / (1 + e) / (1 + e), 1e-15);
    }
}

/* Folds share calls, so what one line and one vector get must not depend on the others. */
enum { LINES = 7, VECTORS = 5 };
static void check_many(void) {
    static double numbers[LINES + 2 * VECTORS][MOST];
    double *x[LINES], *u[VECTORS], *sums[VECTORS], products[VECTORS * LINES], alone;
    for (int j = 0; j < LINES + 2 * VECTORS; j++)
        for (int i = 0; i < size; i++) numbers[j][i] = j < LINES + VECTORS ? draw() / 3 : numbers[j - VECTORS][i];
    for (int j = 0; j < LINES; j++) x[j] = numbers[j];
    for (int m = 0; m < VECTORS; m++) u[m] = numbers[LINES + m], sums[m] = numbers[LINES + VECTORS + m];
    const bcd_scattered lines = {x, LINES};

    table->dots(&lines, &(bcd_scattered){u, VECTORS}, size, products, LINES);
    table->combine(&lines, &(bcd_scattered){sums, VECTORS}, size, h, LINES);
    for (int m = 0; m < VECTORS; m++) {
        const bcd_scattered vector = {u + m, 1};
        for (int j = 0; j < LINES; j++) {
            double wanted = 0;
            for (int i = 0; i < size; i++) wanted += x[j][i] * u[m][i];
            table->dots(&(bcd_scattered){x + j, 1}, &vector, size, &alone, 1);
            expect("dots", alone, wanted, size * 1e-16);
            expect("dots among others", products[m * LINES + j], alone, 0);
        }
        for (int i = 0; i < size; i++) {
            double wanted = u[m][i];
            for (int j = 0; j < LINES; j++) wanted += h[m * LINES + j] * x[j][i];
            expect("combine", sums[m][i], wanted, 1e-15);
        }
        table->combine(&lines, &vector, size, h + m * LINES, LINES);
        for (int i = 0; i < size; i++) expect("combine among others", sums[m][i], u[m][i], 0);
    }
}

/* The counts leave every kind of partial tile, and the longer vectors take two panels. */
static void check_products(int count, int length, int lower) {
    static _Alignas(64) double room[BCD_PRODUCTS_ROOM];
    static double out[SHORT * SHORT];
    const bcd_vectors A = {v, count, length + 1}, B = {v + 3, count + 2, length + 5};
    for (int i = 0; i < SHORT * SHORT; i++) out[i] = 1;
    table->products(&A, &B, length, lower, out, SHORT, room);
    for (int a = 0; a < count; a++)
        for (int j = lower ? a : 0; j < B.count; j++) {
            double wanted = 1;
            for (int i = 0; i < length; i++) wanted += A.values[a * A.stride + i] * B.values[j * B.stride + i];
            expect("products", lower ? out[j * SHORT + a] : out[a * SHORT + j], wanted, length * 1e-15);
        }
}

static int code_at(const uint8_t *codes, int i) { return codes[i / 4] >> 2 * (i % 4) & 3; }

static void check_counts(void) {
    uint8_t codes[MOST / 4 + 1];
    int64_t found[4], wanted[4] = {0};
    for (int i = 0; i <= size / 4; i++) codes[i] = (uint8_t)rand();
    for (int i = 0; i < size; i++) wanted[code_at(codes, i)]++;
    table->count_codes(codes, size, found);
    for (int code = 0; code < 4; code++) expect("count_codes", (double)found[code], (double)wanted[code], 0);
}

/* With an `extreme` of 127 or -127, every product is as large as it may be. With 0 they are random. */
enum { MOST_BLOCKS = 2048 };
static void check_integer_products(int blocks, int count, int extreme) {
    static uint8_t codes[MOST_BLOCKS * BCD_BLOCK];
    static int8_t V[MOST_BLOCKS * BCD_INTEGER_VECTORS * 4 * BCD_BLOCK];
    uint8_t values[4], tables[32];
    double found[BCD_INTEGER_VECTORS] = {0};
    for (int code = 0; code < 4; code++) values[code] = extreme ? BCD_LARGEST_VALUE : rand() % (BCD_LARGEST_VALUE + 1);
    for (int k = 0; k < 16; k++) tables[k] = values[k & 3], tables[16 + k] = values[k >> 2];
    for (int i = 0; i < blocks * BCD_BLOCK; i++) codes[i] = (uint8_t)rand();
    for (int i = 0; i < blocks * count * 4 * BCD_BLOCK; i++) V[i] = (int8_t)(extreme ? extreme : rand() % 255 - 127);
    table->integer_products(codes, tables, blocks, V, count, found, codes);
    for (int m = 0; m < count; m++) {
        int64_t wanted = 0;
        for (int i = 0; i < 4 * blocks * BCD_BLOCK; i++) {
            const int block = i / 4 / BCD_BLOCK, byte = i / 4 % BCD_BLOCK;
            wanted += values[code_at(codes, i)] * V[((block * count + m) * 4 + i % 4) * BCD_BLOCK + byte];
        }
        expect("integer_products", found[m], (double)wanted, 0);
    }
}

/* Past SHORT, odd sizes take turns with those that 16-bit lines can have. */
static int next_size(void) { return size < SHORT ? size + 1 : size % BCD_GRAIN ? size - 3 + BCD_GRAIN : 2 * size + 3; }

int main(void) {
    for (int i = 0; i < ROWS; i++) h[i] = fabs(draw());
    for (int i = 0; i < ROWS * BCD_PANEL; i++) v[i] = draw();
    for (int i = 0; (table = bcd_supported(i)); i++) {
        for (size = 0; size <= MOST; size = next_size()) {
            for (format = 0; format < BCD_FORMATS; format++)
                if (size <= SHORT || !is_sparse()) check_format(&table->formats[format]);
            check_logistic(1), check_logistic(40), check_logistic(1000);
            check_counts(), check_many();
        }
        for (int count = 1; table->integer_products && count <= BCD_INTEGER_VECTORS; count++) {
            check_integer_products(1, count, 0), check_integer_products(37, count, 0);
            check_integer_products(MOST_BLOCKS, count, count % 2 ? 127 : -127);
        }
        for (size = 1; table->products && size < 60; size += 3)
            check_products(size, 9, 0), check_products(size, 9, 1), check_products(size, 515, size % 2);
        printf("%s%s", i ? " " : "", table->name);
    }
    puts("");
    return 0;
}
