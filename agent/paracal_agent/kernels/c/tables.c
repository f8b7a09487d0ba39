/* Reading the Galaxy's visibilities from tables. */

#include "ring.h"

/* A table's cell: two complex terms. */
typedef float Cell __attribute__((vector_size(16), aligned(4)));

typedef struct {
    long half, below, n_taps, n_coefficients;
    const Cell *taps, *coefficients;
    float cells_per_wavelength, largest_w, least_w;
} Series;

HELPER float between(float value, float lowest, float highest) {
    return value > lowest ? (value < highest ? value : highest) : lowest; /* Also for a NaN. */
}

/* Tables are always in single precision. `basis` points to each table's first cell. */
KERNEL add_visibilities(long rows, long antennas, long n_templates, long n_basis, float *halves,
                        const float *const *basis, const float *mixtures, const Series *series,
                        const float *baseline_m, const float *to_wavelengths,
                        const float *per_metre, const float *fading, float *largest) {
    Ring ring = ring_of(antennas);
    int line = 2 * series->half + 1, lines = series->half + series->below + 1;
    int per_cell = series->n_taps, shift = __builtin_ctz(per_cell);
    long cells = (long)line * lines, width = ring.width;
    float *mixed = malloc((4 * n_templates * cells + 8 * width) * sizeof(float));
    if (!mixed) return 1;
    float *factor = mixed + 4 * n_templates * cells, *sign = factor + width, *read = sign + width;
    int *u_step = (int *)(read + 2 * width), *v_step = u_step + width, *w_step = v_step + width;
    float steps = series->cells_per_wavelength * per_cell, last_w = series->n_coefficients - 1;
    float u_origin = (series->half - 0.5f) * per_cell, last_u = (line - 2) * per_cell - 1;
    float v_origin = (series->below - 0.5f) * per_cell, last_v = (lines - 2) * per_cell - 1;
    float per_w = last_w / (2 * series->largest_w), per_fading = 1 / (fading[1] - fading[0]);
    for (long row = 0; row < rows; row++, to_wavelengths += 9) {
        /* In pieces that stay in the fastest cache. */
        for (long start = 0; start < 4 * cells; start += 1024)
            EACH(t, n_templates) {
                long count = 4 * cells - start < 1024 ? 4 * cells - start : 1024;
                float *restrict to = mixed + 4 * t * cells + start;
                memset(to, 0, count * sizeof(float));
                EACH(b, n_basis) {
                    float share = mixtures[(row * n_templates + t) * n_basis + b];
                    const float *restrict from = basis[b] + start;
                    if (share != 0)
                        EACH(c, count) to[c] += share * from[c];
                }
            }
        const float *turn = to_wavelengths;
        int highest = 0; /* Positive floats are in the order of their bits. */
        EACH(i, antennas) {
            const float *x = baseline_m + 4 * i * width, *y = x + width, *z = y + width;
            PLACES(s) {
                float u = turn[0] * x[s] + turn[1] * y[s] + turn[2] * z[s];
                float v = turn[3] * x[s] + turn[4] * y[s] + turn[5] * z[s];
                float w = turn[6] * x[s] + turn[7] * y[s] + turn[8] * z[s];
                float faded =
                    between((z[width + s] * per_metre[row] - fading[0]) * per_fading, 0, 1);
                union {
                    float size;
                    int bits;
                } height = {faded < 1 ? __builtin_fabsf(w) : 0};
                highest = height.bits > highest ? height.bits : highest;
                factor[s] = height.size > series->least_w ? 1 - faded * faded * (3 - 2 * faded) : 0;
                float side = sign[s] = v < 0 ? -1 : 1;
                u_step[s] = between(side * u * steps + u_origin, 0, last_u);
                v_step[s] = between(side * v * steps + v_origin, 0, last_v);
                w_step[s] = between((side * w + series->largest_w) * per_w + 0.5f, 0, last_w);
            }
            EACH(t, n_templates) {
                const Cell *table = (const Cell *)mixed + t * cells;
                float *half = halves + 2 * ((row * n_templates + t) * antennas + i) * width;
                EACH(s, width) {
                    Cell terms = {0, 0, 0, 0}, across = {0, 0, 0, 0};
                    if (factor[s] != 0) {
                        const Cell *at = table + (v_step[s] >> shift) * line + (u_step[s] >> shift);
                        const float *u =
                            (const float *)(series->taps + (u_step[s] & (per_cell - 1)));
                        const float *v =
                            (const float *)(series->taps + (v_step[s] & (per_cell - 1)));
                        Cell sum = {0, 0, 0, 0}, by = series->coefficients[w_step[s]];
                        for (int j = 0; j < 3; j++, at += line)
                            sum += v[j] * (u[0] * at[0] + u[1] * at[1] + u[2] * at[2]);
                        terms = sum * (Cell){by[0], by[0], by[2], by[2]};
                        across = (Cell){sum[1], sum[0], sum[3], sum[2]} *
                                 (Cell){by[1], by[1], by[3], by[3]};
                    }
                    terms += across * (Cell){-1, 1, -1, 1};
                    terms += (Cell){terms[2], terms[3], terms[0], terms[1]};
                    memcpy(read + 2 * s, &terms, 2 * sizeof(float));
                }
                PLACES(s) {
                    half[s] += factor[s] * read[2 * s];
                    half[width + s] += factor[s] * sign[s] * read[2 * s + 1];
                }
            }
        }
        memcpy(largest + row, &highest, sizeof(float));
    }
    free(mixed);
    return 0;
}
