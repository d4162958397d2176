/* The other losses that take exponentials, on a vector. They use the parts in sigmoid.h. */

/* x where `sign` is negative, and otherwise 0. Compilers do not all vectorise a comparison. */
static inline double if_negative(double sign, double x) { return from_bits(bits_of(x) & (0 - (bits_of(sign) >> 63))); }

/* log(1 + x) for x >= 0, about the power of two below 1 + x. */
static inline double log_one_plus(double x) {
    const uint64_t exponent = bits_of(1 + x) >> 52;
    const double power = from_bits(exponent << 52), count = from_bits(exponent | 0x4330000000000000u) - (0x1p52 + 1023);
    return count * 0.6931471805599453 + twice_atanh((x + (1 - power)) / (x + (1 + power)));
}

/* The probabilities of the wrong classes are summed apart, so that no digits are lost where they are tiny. */
static void softmax(const double *restrict y, const double *restrict z, double *restrict value,
                    double *restrict slope, double *restrict p, int64_t n, int64_t classes, int64_t stride) {
    for (int64_t start = 0; start < n; start += RUN) {
        const int64_t size = start + RUN < n ? RUN : n - start, stop = classes * stride;
        double top[RUN], wrong[RUN] = {0}, right[RUN] = {0}, behind[RUN] = {0}, inverse[RUN];
        memcpy(top, z + start, size * sizeof(double));
        for (int64_t k = start; k < stop; k += stride)
            for (int64_t i = 0; i < size; i++) top[i] = z[k + i] > top[i] ? z[k + i] : top[i];
        for (int64_t k = start; k < stop; k += stride) {
            uint64_t large = 0;
            for (int64_t i = 0; i < size; i++) {
                const fraction e = decay(top[i] - z[k + i]);
                large |= size_flag(top[i] - z[k + i]);
                p[k + i] = e.above / e.below;
            }
            for (int64_t i = 0; large >> 63 && i < size; i++) p[k + i] = exp(z[k + i] - top[i]);
            for (int64_t i = 0; i < size; i++) {
                wrong[i] += (1 - y[k + i]) * p[k + i];
                right[i] += y[k + i] * p[k + i];
                behind[i] += y[k + i] * (top[i] - z[k + i]);
            }
        }
        for (int64_t i = 0; i < size; i++) {
            inverse[i] = 1 / (wrong[i] + right[i]);
            value[start + i] = behind[i] + log_one_plus(fabs(wrong[i] + (right[i] - 1)));
        }
        for (int64_t k = start; k < stop; k += stride)
            for (int64_t i = 0; i < size; i++) {
                slope[k + i] = ((1 - y[k + i]) * p[k + i] - y[k + i] * wrong[i]) * inverse[i];
                p[k + i] *= inverse[i];
            }
    }
}

static void poisson(const double *restrict y, const double *restrict logs, const double *restrict z,
                    double *restrict value, double *restrict slope, double *restrict mean, int64_t n, double ceiling) {
    for (int64_t start = 0; start < n; start += RUN) {
        const int64_t stop = start + RUN < n ? start + RUN : n;
        uint64_t large = 0;
        for (int64_t i = start; i < stop; i++) {
            const double r = z[i] - logs[i], s = r * r, zero = if_negative(from_bits((bits_of(y[i]) << 1 >> 1) - 1), 1);
            const fraction e = decay(-r);
            /* exp(r) - 1 - r, by its series where the terms would cancel */
            const double series = s * (0.5 + r * (1 / 6.0) + s * (1 / 24.0 + r * (1 / 120.0) + s * (1 / 720.0)));
            const double ratio = e.above / e.below, near = if_negative(s - 1e-4, 1);
            large |= size_flag(r) | bits_of(ceiling - z[i]);
            mean[i] = (y[i] + zero) * ratio;
            slope[i] = mean[i] - y[i];
            value[i] = zero * ratio + y[i] * (near * series + (1 - near) * (ratio - 1 - r));
        }
        for (int64_t i = start; large >> 63 && i < stop; i++) {
            const double beyond = z[i] > ceiling ? z[i] - ceiling : 0, r = (beyond ? ceiling : z[i]) - logs[i];
            mean[i] = (y[i] > 0 ? y[i] : 1) * exp(r);
            slope[i] = mean[i] * (1 + beyond) - y[i];
            value[i] = (y[i] > 0 ? y[i] * (expm1(r) - r - beyond) : mean[i]) + mean[i] * beyond * (1 + beyond / 2);
        }
    }
}

static void exponentials(double *restrict x, int64_t n) {
    for (int64_t i = 0; i < n; i++) {
        const fraction e = decay(-x[i]);
        x[i] = e.above / e.below;
    }
}

static void logs_of_one_plus(double *restrict x, int64_t n) {
    for (int64_t i = 0; i < n; i++) x[i] = log_one_plus(fabs(x[i]));
}
