/* Data against a real sky. */

#include "ring.h"

typedef struct {
    long rows, antennas, ranges, n_flaring, n_foreign;
    const real *data, *weight, *live;
    const uint8_t *range_of;
    const real *by_range, *steady, *flaring, *flare, *foreign;
} Scene;

/* One row of a scene, and in `data`, `model` and `weight` one antenna of that row. */
typedef struct {
    real *data, *model, *weight, *live, *flaring, *foreign, *spare;
} View;

HELPER View view_of(const Scene *scene, Ring ring, long spare) {
    real *start = working_memory(ring, 6 + 2 * (scene->n_flaring + scene->n_foreign) + spare);
    if (!start) return (View){0};
    real *flaring = start + 6 * ring.span, *foreign = flaring + 2 * scene->n_flaring * ring.span;
    return (View){start,
                  start + 2 * ring.span,
                  start + 4 * ring.span,
                  start + 5 * ring.span,
                  flaring,
                  foreign,
                  foreign + 2 * scene->n_foreign * ring.span};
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
    EACH(part, 2)
        PLACES(s) {
            view.data[part * ring.width + s] = scene->data[2 * at + part * ring.width + s];
            view.model[part * ring.width + s] = scene->steady[2 * at + part * ring.width + s];
        }
    EACH(k, scene->n_foreign) add_outer(ring, view.foreign + 2 * k * ring.span, i, -1, view.data);
    EACH(k, scene->n_flaring)
        add_outer(ring, view.flaring + 2 * k * ring.span, i, scene->flare[row], view.model);
    PLACES(s) view.weight[s] *= view.live[i] * view.live[i + 1 + s];
    if (scene->weight)
        PLACES(s) view.weight[s] *= scene->weight[at + s];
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
                const real *own =
                    templates + 2 * ((row * n_templates + t) * ring.antennas + i) * width;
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

/* Add u_i conj(u_j), for each of some interleaved vectors, to the planes of a sample. */
HELPER void add_fringes(const real *vectors, long count, long antennas, long samples,
                        const int32_t *first, const int32_t *second, real *restrict planes) {
    for (long k = 0; k < count; k++, vectors += 2 * antennas)
        EACH(at, samples) {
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
                double w = weight[at], re_d = whole[at] - foreign[at],
                       im_d = whole[im] - foreign[im];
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

/* `planes` is (row, antenna, 4, point): a response's two parts, and its two rates. Without
 * `directions` the rates are not used. */
KERNEL derivatives(long rows, long antennas, long count, long n_templates, long samples,
                   long directions, const real *planes, const real *gain, const real *templates,
                   const int32_t *first, const int32_t *step, const real *root, real *columns) {
    long width = ring_of(antennas).width, moving = directions ? count : 0, of_points = count + 2 * moving;
    long unknowns = of_points + n_templates;
    EACH(row, rows)
        for (long sample = 0; sample < samples; sample++, columns += 2 * unknowns) {
            long i = first[sample], j = partner_of(i, step[sample], antennas);
            const real *a = planes + 4 * count * (row * antennas + i), *b = a + 4 * count * (j - i);
            real *re = columns, *im = re + unknowns, weight = root[row * samples + sample];
            APART EACH(k, count) {
                re[k] = weight * (a[k] * b[k] + a[count + k] * b[count + k]);
                im[k] = weight * (a[count + k] * b[k] - a[k] * b[count + k]);
            }
            APART EACH(k, moving) {
                real x = re[k], y = im[k];
                real by_l = a[2 * count + k] - b[2 * count + k],
                     by_m = a[3 * count + k] - b[3 * count + k];
                re[count + k] = -y * by_l, im[count + k] = x * by_l;
                re[2 * count + k] = -y * by_m, im[2 * count + k] = x * by_m;
            }
            const real *g = gain + 2 * (row * antennas + i), *h = g + 2 * (j - i);
            real both[2] = {g[0] * h[0] + g[1] * h[1], g[1] * h[0] - g[0] * h[1]};
            EACH(t, n_templates) {
                const real *own = templates + 2 * width * ((row * n_templates + t) * antennas + i);
                real x = weight * own[step[sample]], y = weight * own[width + step[sample]];
                re[of_points + t] = x * both[0] - y * both[1];
                im[of_points + t] = x * both[1] + y * both[0];
            }
        }
    return 0;
}
