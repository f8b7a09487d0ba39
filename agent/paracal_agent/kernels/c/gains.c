/* Passes over three planes, which solve for a vector of gains. */

#include "ring.h"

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
            row_sums(ring, planes + 3 * row * antennas * ring.width, vector, toward, curvature,
                     work);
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
        EACH(b, a + 1)
            matrix[a][b] = matrix[b][a] = gram[a * stride + b] / trace + ridge * (a == b);
        share[a] = 1;
    }
    EACH(a, count)
        EACH(b, count)
            if (b != a) {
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
            EACH(i, antennas)
                EACH(part, 2)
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
                EACH(other, step + 1)
                    EACH(at, size) gain[at] += share[other] * results[other * size + at];
            }
            if (step == steps || !(gram[step * most + step] > least[row])) break;

            double overlap = 0, energy = 0, *next = results + (step + 1) * size;
            EACH(at, size) given[at] = gain[at];
            row_sums(ring, fused + 3 * row * antennas * ring.width, given, toward, curvature, work);
            EACH(i, antennas)
                EACH(part, 2) {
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
