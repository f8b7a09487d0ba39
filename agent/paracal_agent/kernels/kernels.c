/* The functions of portable.py, which documents them, for `real` as float or as double.
 *
 * compiled.py checks every shape, so nothing is checked here. Complex arrays are interleaved, as
 * NumPy holds them. A function returns 1 if it could not get its working memory, and else 0.
 */

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* The loader picks the widest instructions that the processor has. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define KERNEL __attribute__((target_clones("avx512f", "fma", "default"))) int
#else
#define KERNEL int
#endif
#define HELPER static inline __attribute__((always_inline))
#define EACH(index, count) for (long index = 0; index < (count); index++)
/* Over an antenna's places, which are whole vectors and overlap no other array. */
#define PLACES(s) _Pragma("GCC ivdep") EACH(s, ring.width & -16L)

/* Antennas or points that share one sweep over the places. */
#define BATCH 4

/* An array "around the ring" has `span` entries, and goes on with antenna 0 after the last. Then
 * the partners of antenna i are the entries from i + 1 on. */
typedef struct {
    long antennas, width, span;
} Ring;

typedef struct {
    long rows, antennas, ranges, n_flaring, n_foreign;
    const real *data, *weight, *live;
    const uint8_t *range_of;
    const real *by_range, *steady, *flaring, *flare, *foreign;
} Scene;

HELPER Ring ring_of(long antennas) {
    long width = antennas < 2 ? 16 : (antennas / 2 + 15) / 16 * 16;
    return (Ring){antennas, width, (antennas + 15) / 16 * 16 + width + 16};
}

HELPER real *working_memory(Ring ring, long arrays) {
    return aligned_alloc(64, arrays * ring.span * sizeof(real));
}

HELPER void around(Ring ring, const real *values, long stride, real *restrict out) {
    EACH(i, ring.antennas) out[i] = values[i * stride];
    for (long from = 0; from + ring.antennas < ring.span; from++)
        out[from + ring.antennas] = out[from];
}

/* Each complex vector becomes its real parts around the ring, and then its imaginary parts. */
HELPER void vectors_around(Ring ring, const real *vectors, long count, real *out) {
    EACH(part, 2 * count)
        around(ring, vectors + part / 2 * 2 * ring.antennas + part % 2, 2, out + part * ring.span);
}

/* The reverse of `around` for sums, which add up. */
HELPER void fold(Ring ring, real *sums, real *restrict out, long stride) {
    for (long start = ring.antennas; start < ring.span; start += ring.antennas) {
        long count = ring.span - start < ring.antennas ? ring.span - start : ring.antennas;
        _Pragma("GCC ivdep") EACH(i, count) sums[i] += sums[start + i];
    }
    EACH(i, ring.antennas) out[i * stride] = sums[i];
}

HELPER void clear(real *values, long count) { memset(values, 0, count * sizeof(real)); }

/* How many of an antenna's places are baselines. */
HELPER long baselines_of(Ring ring, long i) {
    return (ring.antennas - 1) / 2 + (ring.antennas % 2 == 0 && 2 * i < ring.antennas);
}

/* Add factor x u u^H to antenna i's two planes, for a vector that lies around the ring. */
HELPER void add_outer(Ring ring, const real *vector, long i, real factor, real *planes) {
    const real *re = vector + i + 1, *im = re + ring.span;
    real own_re = factor * re[-1], own_im = factor * im[-1];
    if (own_re == 0 && own_im == 0) return;
    PLACES(s) {
        planes[s] += own_re * re[s] + own_im * im[s];
        planes[ring.width + s] += own_im * re[s] - own_re * im[s];
    }
}

/* Add an antenna's values to its own sum and to its partners'. */
HELPER void add_to_both(Ring ring, const real *values, long i, real *sums) {
    real own = 0;
    PLACES(s) {
        own += values[s];
        sums[i + 1 + s] += values[s];
    }
    sums[i] += own;
}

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
                _Pragma("GCC ivdep") for (int j = 0; j < (int)antennas; j++) {                     \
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
            if (weight) PLACES(s) size[s] *= weight[(row * antennas + i) * ring.width + s];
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
            clear(lines, 2 * BATCH * length);
            for (long b = 0; b < BATCH && first + b < antennas; b++) {
                long at = (row * antennas + first + b) * ring.width;
                real *re = lines + 2 * b * length + first + b + 1 - start, *im = re + length;
                const real *from = half + planes * at;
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
                EACH(b, BATCH) own_re[b] = x_re[first - start + b], own_im[b] = x_im[first - start + b];
                _Pragma("GCC ivdep") EACH(j, length) _Pragma("GCC unroll 4") EACH(b, BATCH) {
                    real re = lines[2 * b * length + j], im = lines[(2 * b + 1) * length + j];
                    to_re[j] += own_re[b] * re - own_im[b] * im;
                    to_im[j] += own_re[b] * im + own_im[b] * re;
                    sum_re[b] += x_re[j] * re + x_im[j] * im;
                    sum_im[b] += x_im[j] * re - x_re[j] * im;
                }
                EACH(b, BATCH) to_re[first - start + b] += sum_re[b], to_im[first - start + b] += sum_im[b];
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
        for (long i = 0; i < antennas; i++, half += 2 * ring.width)
            for (long k = 0; k < count; k += BATCH) {
                const real *x = given + 2 * k * ring.span + i;
                real own_re[BATCH], own_im[BATCH];
                EACH(b, BATCH) {
                    real own = k + b < count ? power[k + b] : 0;
                    own_re[b] = own * x[2 * b * ring.span], own_im[b] = own * x[(2 * b + 1) * ring.span];
                }
                PLACES(s) _Pragma("GCC unroll 4") EACH(b, BATCH) {
                    real re = x[2 * b * ring.span + 1 + s], im = x[(2 * b + 1) * ring.span + 1 + s];
                    half[s] += own_re[b] * re + own_im[b] * im;
                    half[ring.width + s] += own_im[b] * re - own_re[b] * im;
                }
            }
    }
    free(given);
    return 0;
}

/* One row of a scene, and in `data`, `model` and `weight` one antenna of that row. */
typedef struct {
    real *data, *model, *weight, *live, *flaring, *foreign, *spare;
} View;

HELPER View view_of(const Scene *scene, Ring ring, long spare) {
    real *start = working_memory(ring, 6 + 2 * (scene->n_flaring + scene->n_foreign) + spare);
    if (!start) return (View){0};
    real *flaring = start + 6 * ring.span, *foreign = flaring + 2 * scene->n_flaring * ring.span;
    return (View){start,   start + 2 * ring.span, start + 4 * ring.span, start + 5 * ring.span,
                  flaring, foreign,               foreign + 2 * scene->n_foreign * ring.span};
}

HELPER void view_row(const Scene *scene, Ring ring, View view, long row) {
    long first = 2 * row * ring.antennas;
    around(ring, scene->live + row * ring.antennas, 1, view.live);
    vectors_around(ring, scene->flaring + first * scene->n_flaring, scene->n_flaring, view.flaring);
    vectors_around(ring, scene->foreign + first * scene->n_foreign, scene->n_foreign, view.foreign);
}

HELPER void view_antenna(const Scene *scene, Ring ring, View view, long row, long i) {
    long at = (row * ring.antennas + i) * ring.width;
    const real *by_range = scene->by_range + row * scene->ranges;
    const uint8_t *range_of = scene->range_of + i * ring.width;
    PLACES(s) view.weight[s] = by_range[range_of[s]];
    EACH(part, 2) PLACES(s) {
        view.data[part * ring.width + s] = scene->data[2 * at + part * ring.width + s];
        view.model[part * ring.width + s] = scene->steady[2 * at + part * ring.width + s];
    }
    EACH(k, scene->n_foreign) add_outer(ring, view.foreign + 2 * k * ring.span, i, -1, view.data);
    EACH(k, scene->n_flaring)
        add_outer(ring, view.flaring + 2 * k * ring.span, i, scene->flare[row], view.model);
    PLACES(s) view.weight[s] *= view.live[i] * view.live[i + 1 + s];
    if (scene->weight) PLACES(s) view.weight[s] *= scene->weight[at + s];
}

KERNEL fuse(const Scene *scene, real *fused, real *energy, real *entries, double *interference) {
    Ring ring = ring_of(scene->antennas);
    View view = view_of(scene, ring, 3);
    if (!view.data) return 1;
    real *energies = view.spare, *weights = energies + ring.span, *size = weights + ring.span;
    long width = ring.width;
    EACH(row, scene->rows) {
        view_row(scene, ring, view, row);
        clear(energies, 2 * ring.span);
        interference[row] = 0;
        for (long i = 0; i < ring.antennas; i++, fused += 3 * width) {
            const real *whole = scene->data + 2 * (row * ring.antennas + i) * width;
            real foreign = 0;
            view_antenna(scene, ring, view, row, i);
            PLACES(s) {
                real weight = view.weight[s], re = view.data[s], im = view.data[width + s];
                real model_re = view.model[s], model_im = view.model[width + s];
                real taken_re = whole[s] - re, taken_im = whole[width + s] - im;
                fused[s] = weight * (re * model_re + im * model_im);
                fused[width + s] = weight * (im * model_re - re * model_im);
                fused[2 * width + s] = weight * (model_re * model_re + model_im * model_im);
                size[s] = weight * (re * re + im * im);
                foreign += weight * (taken_re * taken_re + taken_im * taken_im);
            }
            add_to_both(ring, size, i, energies);
            add_to_both(ring, view.weight, i, weights);
            interference[row] += 2 * foreign;
        }
        fold(ring, energies, energy + row * ring.antennas, 1);
        fold(ring, weights, entries + row * ring.antennas, 1);
    }
    free(view.data);
    return 0;
}

/* `work` holds five arrays around the ring. */
HELPER void row_sums(Ring ring, const real *fused, const real *gain, real *toward_gain,
                     real *toward_power, real *work) {
    real *sums = work + 2 * ring.span;
    vectors_around(ring, gain, 1, work);
    clear(sums, 3 * ring.span);
    for (long i = 0; i < ring.antennas; i++, fused += 3 * ring.width) {
        const real *re = fused, *im = re + ring.width, *power = im + ring.width;
        const real *g_re = work + i + 1, *g_im = g_re + ring.span;
        real *to_re = sums + i + 1, *to_im = to_re + ring.span, *to_power = to_im + ring.span;
        real own_re = g_re[-1], own_im = g_im[-1], own_power = own_re * own_re + own_im * own_im;
        real sum_re = 0, sum_im = 0, sum_power = 0;
        PLACES(s) {
            to_re[s] += re[s] * own_re + im[s] * own_im;
            to_im[s] += re[s] * own_im - im[s] * own_re;
            to_power[s] += power[s] * own_power;
            sum_re += re[s] * g_re[s] - im[s] * g_im[s];
            sum_im += re[s] * g_im[s] + im[s] * g_re[s];
            sum_power += power[s] * (g_re[s] * g_re[s] + g_im[s] * g_im[s]);
        }
        to_re[-1] += sum_re, to_im[-1] += sum_im, to_power[-1] += sum_power;
    }
    fold(ring, sums, toward_gain, 2);
    fold(ring, sums + ring.span, toward_gain + 1, 2);
    fold(ring, sums + 2 * ring.span, toward_power, 1);
}

KERNEL gain_sums(long rows, long antennas, const real *fused, const real *gain, real *toward_gain,
                 real *toward_power) {
    Ring ring = ring_of(antennas);
    real *work = working_memory(ring, 5);
    if (!work) return 1;
    EACH(row, rows) {
        long at = row * antennas;
        row_sums(ring, fused + 3 * at * ring.width, gain + 2 * at, toward_gain + 2 * at,
                 toward_power + at, work);
    }
    free(work);
    return 0;
}

KERNEL rank_one(long rows, long antennas, long plain_steps, long weighted_steps, double damping,
                const real *planes, real *vector, real *toward, real *curvature) {
    Ring ring = ring_of(antennas);
    real *work = working_memory(ring, 5);
    if (!work) return 1;
    EACH(row, rows) {
        for (long step = 0;; step++) {
            double squared = 0;
            EACH(at, 2 * antennas) squared += (double)vector[at] * vector[at];
            real factor = squared > 0 ? 1 / __builtin_sqrt(squared) : 0;
            EACH(at, 2 * antennas) vector[at] *= factor;
            row_sums(ring, planes + 3 * row * antennas * ring.width, vector, toward, curvature, work);
            if (step >= plain_steps + weighted_steps) break;
            real added = 0;
            EACH(i, antennas) added += curvature[i] * (real)(damping / antennas);
            EACH(i, antennas) {
                real damped = curvature[i] + added;
                real by = step < plain_steps ? 1 : damped > 0 ? 1 / damped : 0;
                vector[2 * i] = toward[2 * i] * by, vector[2 * i + 1] = toward[2 * i + 1] * by;
            }
        }
        vector += 2 * antennas, toward += 2 * antennas, curvature += antennas;
    }
    free(work);
    return 0;
}

/* The shares, which add up to 1, of `count` moves whose mean is shortest. */
HELPER void mix(long count, long stride, const double *gram, double ridge, double *share) {
    double matrix[count][count], trace = 0, total = 0;
    EACH(a, count) trace += gram[a * stride + a];
    EACH(a, count) {
        EACH(b, a + 1) matrix[a][b] = matrix[b][a] = gram[a * stride + b] / trace + ridge * (a == b);
        share[a] = 1;
    }
    EACH(a, count) EACH(b, count) if (b != a) {
        double factor = matrix[b][a] / matrix[a][a];
        EACH(c, count) matrix[b][c] -= factor * matrix[a][c];
        share[b] -= factor * share[a];
    }
    EACH(a, count) total += share[a] /= matrix[a][a];
    EACH(a, count) share[a] /= total;
}

KERNEL relax(long rows, long antennas, const real *fused, const double *start, double *gain,
             const double *weight, const double *least, long steps, double ridge) {
    Ring ring = ring_of(antennas);
    long most = steps + 1, size = 2 * antennas;
    real *work = working_memory(ring, 10);
    double *results = malloc(most * (2 * size + most + 1) * sizeof(double));
    if (!work || !results) return free(work), free(results), 1;
    real *given = work + 5 * ring.span, *toward = given + size, *curvature = toward + size;
    double *moves = results + most * size, *gram = moves + most * size, *share = gram + most * most;
    for (long row = 0; row < rows; row++, start += size, gain += size, weight += antennas) {
        memcpy(results, gain, size * sizeof(double));
        for (long step = 0;; step++) {
            const double *from = step ? gain : start, *result = results + step * size;
            EACH(i, antennas) EACH(part, 2)
                moves[step * size + 2 * i + part] =
                    __builtin_sqrt(weight[i]) * (result[2 * i + part] - from[2 * i + part]);
            EACH(other, step + 1) {
                double sum = 0;
                EACH(at, size) sum += moves[step * size + at] * moves[other * size + at];
                gram[step * most + other] = sum;
            }
            if (step) {
                mix(step + 1, most, gram, ridge, share);
                memset(gain, 0, size * sizeof(double));
                EACH(other, step + 1) EACH(at, size) gain[at] += share[other] * results[other * size + at];
            }
            if (step == steps || !(gram[step * most + step] > least[row])) break;

            double overlap = 0, energy = 0, *next = results + (step + 1) * size;
            EACH(at, size) given[at] = gain[at];
            row_sums(ring, fused + 3 * row * antennas * ring.width, given, toward, curvature, work);
            EACH(i, antennas) EACH(part, 2) {
                overlap += gain[2 * i + part] * toward[2 * i + part];
                energy += gain[2 * i + part] * gain[2 * i + part] * curvature[i];
            }
            double scale = overlap > 0 && energy > 0 ? __builtin_sqrt(energy / overlap) : 0;
            EACH(i, antennas) {
                double by = curvature[i] > 0 ? scale / curvature[i] : 0;
                next[2 * i] = toward[2 * i] * by, next[2 * i + 1] = toward[2 * i + 1] * by;
            }
        }
    }
    free(work), free(results);
    return 0;
}

KERNEL leftover(const Scene *scene, const real *gain, long n_templates, const real *templates,
                real *planes, real *energy, double *overlap) {
    Ring ring = ring_of(scene->antennas);
    View view = view_of(scene, ring, 4);
    if (!view.data) return 1;
    real *gains = view.spare, *energies = gains + 2 * ring.span, *size = energies + ring.span;
    long width = ring.width;
    EACH(row, scene->rows) {
        view_row(scene, ring, view, row);
        vectors_around(ring, gain + 2 * row * ring.antennas, 1, gains);
        clear(energies, ring.span);
        for (long i = 0; i < ring.antennas; i++, planes += 3 * width) {
            const real *g_re = gains + i + 1, *g_im = g_re + ring.span;
            real *undone = view.data;
            view_antenna(scene, ring, view, row, i);
            PLACES(s) {
                real both_re = g_re[-1] * g_re[s] + g_im[-1] * g_im[s];
                real both_im = g_im[-1] * g_re[s] - g_re[-1] * g_im[s];
                real model_re = view.model[s], model_im = view.model[width + s];
                real re = view.data[s] - (both_re * model_re - both_im * model_im);
                real im = view.data[width + s] - (both_re * model_im + both_im * model_re);
                real weight = planes[2 * width + s] = view.weight[s];
                size[s] = weight * (re * re + im * im);
                planes[s] = re *= weight, planes[width + s] = im *= weight;
                undone[s] = re * both_re + im * both_im;
                undone[width + s] = im * both_re - re * both_im;
            }
            add_to_both(ring, size, i, energies);
            EACH(t, n_templates) {
                const real *own = templates + 2 * ((row * n_templates + t) * ring.antennas + i) * width;
                real sum = 0;
                PLACES(s) sum += own[s] * undone[s] + own[width + s] * undone[width + s];
                overlap[row * n_templates + t] += 2 * sum;
            }
        }
        fold(ring, energies, energy + row * ring.antennas, 1);
    }
    free(view.data);
    return 0;
}

HELPER long partner_of(long i, long step, long antennas) {
    long j = i + 1 + step;
    while (j >= antennas) j -= antennas;
    return j;
}

/* Add u_i conj(u_j), for each of some interleaved vectors, to the planes of a sample. */
HELPER void add_fringes(const real *vectors, long count, long antennas, long samples,
                        const int32_t *first, const int32_t *second, real *restrict planes) {
    for (long k = 0; k < count; k++, vectors += 2 * antennas) EACH(at, samples) {
        const real *a = vectors + 2 * first[at], *b = vectors + 2 * second[at];
        planes[at] += a[0] * b[0] + a[1] * b[1];
        planes[samples + at] += a[1] * b[0] - a[0] * b[1];
    }
}

/* `sums` is (row, range, 8): the count, the data's energy, and the upper triangle of the Gram.
 * Samples are fetched in the order of memory, and put down in the order of their ranges. */
KERNEL moments(const Scene *scene, const real *gain, long samples, const int32_t *first,
               const int32_t *step, double *sums) {
    long n = scene->antennas, width = ring_of(n).width, ends[257] = {0};
    int32_t *slot = malloc((3 * samples + 1) * sizeof(int32_t)), *one = slot + samples;
    real *weight = malloc((11 * samples + 1) * sizeof(real));
    if (!slot || !weight) return free(slot), free(weight), 1;
    int32_t *other = one + samples;
    real *whole = weight + samples, *sky = whole + 2 * samples, *both = sky + 2 * samples;
    real *flaring = both + 2 * samples, *foreign = flaring + 2 * samples;
    EACH(at, samples) ends[scene->range_of[first[at] * width + step[at]] + 1]++;
    EACH(range, 256) ends[range + 1] += ends[range];
    EACH(at, samples) {
        slot[at] = ends[scene->range_of[first[at] * width + step[at]]]++;
        one[slot[at]] = first[at], other[slot[at]] = partner_of(first[at], step[at], n);
    }
    clear(flaring, 4 * samples);
    EACH(row, scene->rows) {
        const real *live = scene->live + row * n, *own = gain + 2 * row * n;
        const real *data = scene->data + 2 * row * n * width;
        const real *steady = scene->steady + 2 * row * n * width;
        EACH(at, samples) {
            long i = first[at], place = 2 * i * width + step[at], to = slot[at], j = other[to];
            long ahead = 2 * width * (i + 8) + step[at];
            EACH(part, 2) {
                __builtin_prefetch(data + ahead + part * width);
                __builtin_prefetch(steady + ahead + part * width);
                whole[part * samples + to] = data[place + part * width];
                sky[part * samples + to] = steady[place + part * width];
            }
            both[to] = own[2 * i] * own[2 * j] + own[2 * i + 1] * own[2 * j + 1];
            both[samples + to] = own[2 * i + 1] * own[2 * j] - own[2 * i] * own[2 * j + 1];
            weight[to] = live[i] * live[j];
            if (scene->weight) weight[to] *= scene->weight[(row * n + i) * width + step[at]];
        }
        if (scene->n_flaring + scene->n_foreign) clear(flaring, 4 * samples);
        add_fringes(scene->flaring + 2 * row * scene->n_flaring * n, scene->n_flaring, n, samples,
                    one, other, flaring);
        add_fringes(scene->foreign + 2 * row * scene->n_foreign * n, scene->n_foreign, n, samples,
                    one, other, foreign);
        for (long range = 0; range < scene->ranges; range++, sums += 8) {
            double to[8] = {0};
            for (long at = range ? ends[range - 1] : 0; at < ends[range]; at++) {
                long im = samples + at;
                double w = weight[at], re_d = whole[at] - foreign[at], im_d = whole[im] - foreign[im];
                double re_s = sky[at], im_s = sky[im], re_f = flaring[at], im_f = flaring[im];
                /* The gains are moved from the sky onto the data. */
                double re_u = w * (re_d * both[at] + im_d * both[im]);
                double im_u = w * (im_d * both[at] - re_d * both[im]);
                double power = w * ((double)both[at] * both[at] + (double)both[im] * both[im]);
                to[0] += w > 0 ? 1.0 : 0.0;
                to[1] += w * (whole[at] * whole[at] + whole[im] * whole[im]);
                to[2] += power * (re_s * re_s + im_s * im_s);
                to[3] += power * (re_s * re_f + im_s * im_f);
                to[4] += re_s * re_u + im_s * im_u;
                to[5] += power * (re_f * re_f + im_f * im_f);
                to[6] += re_f * re_u + im_f * im_u;
                to[7] += w * (re_d * re_d + im_d * im_d);
            }
            memcpy(sums, to, sizeof to);
        }
    }
    free(slot), free(weight);
    return 0;
}

/* `planes` is (row, antenna, 4, point): a response's two parts, and its two rates. */
KERNEL derivatives(long rows, long antennas, long count, long n_templates, long samples,
                   const real *planes, const real *gain, const real *templates,
                   const int32_t *first, const int32_t *step, const real *root, real *columns) {
    long width = ring_of(antennas).width, unknowns = 3 * count + n_templates;
    EACH(row, rows) for (long sample = 0; sample < samples; sample++, columns += 2 * unknowns) {
        long i = first[sample], j = partner_of(i, step[sample], antennas);
        const real *a = planes + 4 * count * (row * antennas + i), *b = a + 4 * count * (j - i);
        real *re = columns, *im = re + unknowns, weight = root[row * samples + sample];
        _Pragma("GCC ivdep") EACH(k, count) {
            real x = re[k] = weight * (a[k] * b[k] + a[count + k] * b[count + k]);
            real y = im[k] = weight * (a[count + k] * b[k] - a[k] * b[count + k]);
            real by_l = a[2 * count + k] - b[2 * count + k], by_m = a[3 * count + k] - b[3 * count + k];
            re[count + k] = -y * by_l, im[count + k] = x * by_l;
            re[2 * count + k] = -y * by_m, im[2 * count + k] = x * by_m;
        }
        const real *g = gain + 2 * (row * antennas + i), *h = g + 2 * (j - i);
        real both[2] = {g[0] * h[0] + g[1] * h[1], g[1] * h[0] - g[0] * h[1]};
        EACH(t, n_templates) {
            const real *own = templates + 2 * width * ((row * n_templates + t) * antennas + i);
            real x = weight * own[step[sample]], y = weight * own[width + step[sample]];
            re[3 * count + t] = x * both[0] - y * both[1];
            im[3 * count + t] = x * both[1] + y * both[0];
        }
    }
    return 0;
}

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
        for (long start = 0; start < 4 * cells; start += 1024) EACH(t, n_templates) {
            long count = 4 * cells - start < 1024 ? 4 * cells - start : 1024;
            float *restrict to = mixed + 4 * t * cells + start;
            memset(to, 0, count * sizeof(float));
            EACH(b, n_basis) {
                float share = mixtures[(row * n_templates + t) * n_basis + b];
                const float *restrict from = basis[b] + start;
                if (share != 0) EACH(c, count) to[c] += share * from[c];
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
                float faded = between((z[width + s] * per_metre[row] - fading[0]) * per_fading, 0, 1);
                union { float size; int bits; } height = {faded < 1 ? __builtin_fabsf(w) : 0};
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
                        const float *u = (const float *)(series->taps + (u_step[s] & (per_cell - 1)));
                        const float *v = (const float *)(series->taps + (v_step[s] & (per_cell - 1)));
                        Cell sum = {0, 0, 0, 0}, by = series->coefficients[w_step[s]];
                        for (int j = 0; j < 3; j++, at += line)
                            sum += v[j] * (u[0] * at[0] + u[1] * at[1] + u[2] * at[2]);
                        terms = sum * (Cell){by[0], by[0], by[2], by[2]};
                        across = (Cell){sum[1], sum[0], sum[3], sum[2]} * (Cell){by[1], by[1], by[3], by[3]};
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
