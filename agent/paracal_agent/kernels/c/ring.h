/* What the kernels share. They are the functions of portable.py, which documents them, and are
 * compiled with `real` as float and as double.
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
/* Marks a loop whose arrays do not overlap, so that it may be run on whole vectors. */
#ifdef __clang__
#define APART _Pragma("clang loop vectorize(assume_safety)")
#else
#define APART _Pragma("GCC ivdep")
#endif
/* Over an antenna's places, which are whole vectors. */
#define PLACES(s) APART EACH(s, ring.width & -16L)

/* Antennas or points that share one sweep over the places. */
#define BATCH 4
#define BATCHED(b) _Pragma("GCC unroll 4") EACH(b, BATCH)

/* An array "around the ring" has `span` entries, and goes on with antenna 0 after the last. Then
 * the partners of antenna i are the entries from i + 1 on. */
typedef struct {
    long antennas, width, span;
} Ring;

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
        APART EACH(i, count) sums[i] += sums[start + i];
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

HELPER long partner_of(long i, long step, long antennas) {
    long j = i + 1 + step;
    while (j >= antennas) j -= antennas;
    return j;
}
