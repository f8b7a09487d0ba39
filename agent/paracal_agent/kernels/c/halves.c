/* Making, scaling and multiplying halves. */

#include "ring.h"

#define DEFINE_PACK(name, stored)                                                                  \
    KERNEL name(long rows, long antennas, const stored *matrix, const stored *scale,               \
                const stored *limit, real *half, uint8_t *suspect) {                               \
        Ring ring = ring_of(antennas);                                                             \
        real *re = working_memory(ring, 2);                                                        \
        if (!re) return 1;                                                                         \
        real *im = re + ring.span;                                                                 \
        for (long row = 0; row < rows; row++, scale += antennas, limit += antennas) {              \
            int faults = 0;                                                                        \
            for (int i = 0; i < antennas; i++, matrix += 2 * antennas, half += 2 * ring.width) {   \
                APART for (int j = 0; j < (int)antennas; j++) {                                    \
                    stored both = scale[i] * scale[j], most = limit[i] * limit[j];                 \
                    stored x = matrix[2 * j] * both, y = matrix[2 * j + 1] * both;                 \
                    stored size = x * x + y * y;                                                   \
                    faults |= (j != i) & !((size <= most) & ((size > 0) | (most == 0)));           \
                    re[j] = x, im[j] = y;                                                          \
                }                                                                                  \
                long count = baselines_of(ring, i), before_end = antennas - 1 - i;                 \
                long first = count < before_end ? count : before_end;                              \
                EACH(part, 2) {                                                                    \
                    real *from = part ? im : re, *to = half + part * ring.width;                   \
                    memcpy(to, from + i + 1, first * sizeof(real));                                \
                    memcpy(to + first, from, (count - first) * sizeof(real));                      \
                    clear(to + count, ring.width - count);                                         \
                }                                                                                  \
            }                                                                                      \
            suspect[row] = faults;                                                                 \
        }                                                                                          \
        free(re);                                                                                  \
        return 0;                                                                                  \
    }
DEFINE_PACK(pack_complex64, float)
DEFINE_PACK(pack_complex128, double)

KERNEL rescale(long rows, long antennas, real *half, const real *weight, const real *factor,
               real *energy) {
    Ring ring = ring_of(antennas);
    real *factors = working_memory(ring, 3);
    if (!factors) return 1;
    real *sums = factors + ring.span, *size = sums + ring.span;
    EACH(row, rows) {
        around(ring, factor + row * antennas, 1, factors);
        clear(sums, ring.span);
        for (long i = 0; i < antennas; i++, half += 2 * ring.width) {
            PLACES(s) {
                real both = factors[i] * factors[i + 1 + s];
                real re = half[s] *= both, im = half[ring.width + s] *= both;
                size[s] = re * re + im * im;
            }
            if (weight)
                PLACES(s) size[s] *= weight[(row * antennas + i) * ring.width + s];
            add_to_both(ring, size, i, sums);
        }
        fold(ring, sums, energy + row * antennas, 1);
    }
    free(factors);
    return 0;
}

KERNEL multiply(long rows, long antennas, long planes, long count, const real *half,
                const real *weight, const real *vectors, real *products) {
    Ring ring = ring_of(antennas);
    real *given = working_memory(ring, 4 * count + 2 * BATCH);
    if (!given) return 1;
    real *sums = given + 2 * count * ring.span, *lines = sums + 2 * count * ring.span;
    long length = (ring.width + 16) & -16L;
    for (long row = 0; row < rows; row++, products += 2 * count * antennas) {
        vectors_around(ring, vectors + 2 * row * count * antennas, count, given);
        clear(sums, 2 * count * ring.span);
        for (long first = 0; first < antennas; first += BATCH) {
            /* Each antenna's places are moved to where their partners lie within whole vectors. */
            long start = first & -16L;
            if (first + BATCH > antennas) clear(lines, 2 * BATCH * length);
            for (long b = 0; b < BATCH && first + b < antennas; b++) {
                long at = (row * antennas + first + b) * ring.width;
                real *re = lines + 2 * b * length + first + b + 1 - start, *im = re + length;
                const real *from = half + planes * at;
                EACH(part, 2) {
                    clear(lines + (2 * b + part) * length, 16);
                    clear(lines + (2 * b + part + 1) * length - 16, 16);
                }
                PLACES(s) {
                    real own = weight ? weight[at + s] : 1;
                    re[s] = own * from[s], im[s] = own * from[ring.width + s];
                }
                EACH(line, planes * ring.width / 16)
                    __builtin_prefetch(from + BATCH * planes * ring.width + 16 * line);
            }
            EACH(k, count) {
                const real *x_re = given + 2 * k * ring.span + start, *x_im = x_re + ring.span;
                real *to_re = sums + 2 * k * ring.span + start, *to_im = to_re + ring.span;
                real own_re[BATCH], own_im[BATCH], sum_re[BATCH] = {0}, sum_im[BATCH] = {0};
                EACH(b, BATCH)
                    own_re[b] = x_re[first - start + b], own_im[b] = x_im[first - start + b];
                APART EACH(j, length) {
                    real given_re = x_re[j], given_im = x_im[j];
                    real total_re = to_re[j], total_im = to_im[j];
                    BATCHED(b) {
                        real re = lines[2 * b * length + j], im = lines[(2 * b + 1) * length + j];
                        total_re += own_re[b] * re - own_im[b] * im;
                        total_im += own_re[b] * im + own_im[b] * re;
                        sum_re[b] += given_re * re + given_im * im;
                        sum_im[b] += given_im * re - given_re * im;
                    }
                    to_re[j] = total_re, to_im[j] = total_im;
                }
                EACH(b, BATCH)
                    to_re[first - start + b] += sum_re[b], to_im[first - start + b] += sum_im[b];
            }
        }
        EACH(part, 2 * count)
            fold(ring, sums + part * ring.span, products + part / 2 * 2 * antennas + part % 2, 2);
    }
    free(given);
    return 0;
}

KERNEL add_points(long rows, long antennas, long count, real *half, const real *vectors,
                  const real *power) {
    Ring ring = ring_of(antennas);
    real *given = working_memory(ring, 2 * (count + BATCH));
    if (!given) return 1;
    clear(given + 2 * count * ring.span, 2 * BATCH * ring.span);
    for (long row = 0; row < rows; row++, power += count) {
        vectors_around(ring, vectors + 2 * row * count * antennas, count, given);
        for (long i = 0; i < antennas; i++, half += 2 * ring.width) {
            for (long k = 0; k < count; k += BATCH) {
                const real *x = given + 2 * k * ring.span + i;
                real own_re[BATCH], own_im[BATCH];
                EACH(b, BATCH) {
                    real own = k + b < count ? power[k + b] : 0;
                    own_re[b] = own * x[2 * b * ring.span],
                    own_im[b] = own * x[(2 * b + 1) * ring.span];
                }
                PLACES(s)
                    BATCHED(b) {
                        real re = x[2 * b * ring.span + 1 + s],
                             im = x[(2 * b + 1) * ring.span + 1 + s];
                        half[s] += own_re[b] * re + own_im[b] * im;
                        half[ring.width + s] += own_im[b] * re - own_re[b] * im;
                    }
            }
            for (long s = baselines_of(ring, i); s < ring.width; s++)
                half[s] = half[ring.width + s] = 0;
        }
    }
    free(given);
    return 0;
}

/* For a difference of two places that each lie from 0 to `size`. */
HELPER int nearest_cell(real difference, int size) {
    int cell = (int)(difference + (real)(size + 0.5));
    cell -= cell >= size ? size : 0;
    return cell >= size ? cell - size : cell;
}

KERNEL add_to_grid(long rows, long antennas, long planes, long size, const real *half,
                   const real *vectors, const real *cells, real *grid) {
    Ring ring = ring_of(antennas);
    real *given = working_memory(ring, 8);
    if (!given) return 1;
    real *places = given + 2 * ring.span, *re = places + 2 * ring.span, *im = re + ring.span;
    int32_t *column = (int32_t *)(im + ring.span), *line = column + ring.width;
    int wrap = size, width = size / 2 + 1;
    EACH(row, rows) {
        vectors_around(ring, vectors + 2 * row * antennas, 1, given);
        vectors_around(ring, cells + 2 * row * antennas, 1, places);
        for (long i = 0; i < antennas; i++, half += planes * ring.width) {
            const real *x = given + i + 1, *y = x + ring.span;
            const real *east = places + i + 1, *north = east + ring.span;
            PLACES(s) {
                real both_re = x[-1] * x[s] + y[-1] * y[s], both_im = y[-1] * x[s] - x[-1] * y[s];
                int u = nearest_cell(east[-1] - east[s], wrap);
                int v = nearest_cell(north[-1] - north[s], wrap), mirrored = u >= width;
                real value_im = half[s] * both_im - half[ring.width + s] * both_re;
                re[s] = half[s] * both_re + half[ring.width + s] * both_im;
                im[s] = mirrored ? -value_im : value_im;
                column[s] = mirrored ? wrap - u : u;
                line[s] = mirrored & (v > 0) ? wrap - v : v;
            }
            EACH(s, baselines_of(ring, i)) {
                real *at = grid + 2 * (line[s] * width + column[s]);
                at[0] += re[s], at[1] += im[s];
                if (column[s] && 2 * column[s] != wrap) continue;
                /* These two columns are their own mirror images. */
                at = grid + 2 * ((line[s] ? wrap - line[s] : 0) * width + column[s]);
                at[0] += re[s], at[1] -= im[s];
            }
        }
    }
    free(given);
    return 0;
}
