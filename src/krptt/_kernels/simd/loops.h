/* Loops over runs of real numbers. The flag `wide` selects double precision. */

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define BOTH(...) \
    if (wide) { typedef double T; __VA_ARGS__ } else { typedef float T; __VA_ARGS__ }
#define EACH for (ptrdiff_t i = 0; i < count; i++)

/* Independent sums let the compiler vectorise without reordering any. */
static double lane_squares(const void *x, ptrdiff_t count, int wide) {
    double total = 0;
    ptrdiff_t i = 0;
    BOTH(
        const T *p = x;
        if (count >= 16) {
            double lanes[16] = {0};
            for (; i + 16 <= count; i += 16)
                ROLLED for (int j = 0; j < 16; j++)
                    lanes[j] += (double)p[i + j] * p[i + j];
            for (int j = 0; j < 16; j++) total += lanes[j];
        }
        for (; i < count; i++) total += (double)p[i] * p[i];
    )
    return total;
}

/* By halves: one long sum drops every square below its own last digit. */
static double run_squares(const void *x, ptrdiff_t count, int wide) {
    ptrdiff_t half = count / 32 * 16;
    if (count <= 4096) return lane_squares(x, count, wide);
    return run_squares(x, half, wide)
        + run_squares((const char *)x + half * (wide ? 8 : 4), count - half, wide);
}

static void add_squares(double *restrict out, const void *x, ptrdiff_t count, int wide) {
    BOTH(EACH out[i] += (double)((const T *)x)[i] * ((const T *)x)[i];)
}

/* The bits of a magnitude order as the magnitude does, with NaN above infinity. */
static inline int64_t magnitude_bits(double value) {
    int64_t bits;
    memcpy(&bits, &value, 8);
    return bits & INT64_MAX;
}

/* The largest magnitude, or NaN if there is one. */
static double run_largest(const void *x, ptrdiff_t count, int wide) {
    int64_t top = 0;
    double value;
    BOTH(EACH {
        int64_t bits = magnitude_bits(((const T *)x)[i]);
        top = bits > top ? bits : top;
    })
    memcpy(&value, &top, 8);
    return value;
}

static void keep_largest(double *restrict out, const void *x, ptrdiff_t count, int wide) {
    BOTH(EACH {
        int64_t bits = magnitude_bits(((const T *)x)[i]), top = magnitude_bits(out[i]);
        top = bits > top ? bits : top;
        memcpy(out + i, &top, 8);
    })
}

/* The smallest magnitude, or infinity. Zeros are passed over if `nonzero` is 1. */
static double run_smallest(const void *x, ptrdiff_t count, int nonzero, int wide) {
    uint64_t low = magnitude_bits(INFINITY) - nonzero;
    double value;
    BOTH(EACH {
        uint64_t bits = (uint64_t)magnitude_bits(((const T *)x)[i]) - nonzero;
        low = bits < low ? bits : low;
    })
    low += nonzero;
    memcpy(&value, &low, 8);
    return value;
}

/* Two factors, because their product may be out of range. */
static void run_scale(void *x, ptrdiff_t count, double first, double second, int wide) {
    BOTH(EACH ((T *)x)[i] = (T)(((T *)x)[i] * first * second);)
}

/* out = (re + i im) x, or that added to out. With im != 0 the run holds complex numbers. */
static void run_add(void *restrict out, const void *restrict x, ptrdiff_t count, double re,
                    double im, int add, int wide) {
    BOTH(
        T *o = out; const T *p = x; const T a = (T)re; const T b = (T)im;
        if (b == 0 && add) EACH o[i] += a * p[i];
        else if (b == 0) EACH o[i] = a * p[i];
        else {
            if (!add) memset(o, 0, count * sizeof(T));
            for (ptrdiff_t i = 0; i < count; i += 2) {
                o[i] += a * p[i] - b * p[i + 1];
                o[i + 1] += a * p[i + 1] + b * p[i];
            }
        }
    )
}

/* out[r, :] = weights[r, :] * x[r, :] for several rows; x_offsets shift the rows of x. */
static void weigh_rows(void *restrict out, ptrdiff_t out_step, const void *restrict x,
                       ptrdiff_t x_step, const ptrdiff_t *x_offsets, ptrdiff_t offset_step,
                       ptrdiff_t offset_unit, const void *restrict weights,
                       ptrdiff_t weight_step, ptrdiff_t rows, ptrdiff_t count, int wide) {
    BOTH(for (ptrdiff_t r = 0; r < rows; r++) {
        const T *p = (const T *)x + r * x_step + x_offsets[r * offset_step] * offset_unit;
        const T *w = (const T *)weights + r * weight_step;
        EACH ((T *)out)[r * out_step + i] = w[i] * p[i];
    })
}

#undef BOTH
#undef EACH
