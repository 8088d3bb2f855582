// The sum rate of mus with ZF at two antennas, by hand: a vector lane a scenario, on all cores.
// The trapezoid rule in t, with x = x0 exp(t - exp(-t)), spans each scenario's own users.
#include <omp.h>
#include <stdint.h>
#include <string.h>
#ifdef __SSE__
#include <xmmintrin.h>
#endif

enum { USERS = 10, NODES = 32, LANES = 128 };
#define EACH _Pragma("omp simd") for (int i = 0; i < LANES; i++)
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

static inline float as_float(int32_t i) { float x; memcpy(&x, &i, 4); return x; }
static inline int32_t as_bits(float x) { int32_t i; memcpy(&i, &x, 4); return i; }

static inline float power_of_two(float x) {
    float whole = __builtin_rintf(x), r = x - whole;
    float series = 1 + r * (0.69314718f + r * (0.24022349f + r * (0.05550381f
                     + r * (0.00966637f + r * 0.00133813f))));
    return as_float(as_bits(series) + (int32_t)((uint32_t)(int32_t)whole << 23));
}

// log(above / below) / gap, where gap = above - below is given without cancellation.
static inline float log_secant(float above, float below, float gap) {
    int32_t shift = (as_bits(above) - as_bits(below) + 0x400000) & 0xff800000;
    float raised = as_float(as_bits(below) + shift), sum = above + raised;
    float over = shift ? gap : 1, inverse = 1 / (sum * over);
    float w = (above - raised) * over * inverse, v = w * w;
    float series = 2 + v * (0.66666667f + v * (0.39992f + v * 0.297f));
    return inverse * (shift ? (float)shift * (0.69314718f / 0x800000) * sum + series * (above - raised) : series);
}

static inline float logarithm(float x) { return log_secant(x, 1, x - 1) * (x - 1); }

static void block(const float *gains, const float *alpha, const float *snr_db, float *rates) {
    float inverse[USERS][LANES], a[LANES], alone[LANES], anchor[LANES], step[LANES];
    float squeeze[LANES], shrink[LANES], total[LANES];
    const float first_t = -2.4f, log2_e = 1.44269504f;
    for (int i = 0; i < LANES; i++)
        for (int k = 0; k < USERS; k++) inverse[k][i] = gains[i * USERS + k];
    EACH {
        float snr = power_of_two(snr_db[i] * 0.33219281f - 1), lowest = 1e30f, highest = 0;
        a[i] = alpha[i] * alpha[i], alone[i] = 1, total[i] = 0, squeeze[i] = 11.023176f;
        for (int k = 0; k < USERS; k++) {
            float scale = snr * inverse[k][i];
            lowest = MIN(lowest, scale), highest = MAX(highest, scale);
            inverse[k][i] = -log2_e / scale;
            alone[i] *= k ? 1 - a[i] : 1;
        }
        anchor[i] = MIN(1, lowest);
        step[i] = (logarithm(17 * highest / anchor[i]) - first_t) / (NODES - 1);
        shrink[i] = power_of_two(-log2_e * step[i]);
    }
    for (int node = 0; node < NODES; node++) {
        float x[LANES], none[LANES], unpaired[LANES];
        EACH {
            x[i] = anchor[i] * power_of_two(log2_e * (first_t + node * step[i] - squeeze[i]));
            none[i] = 1, unpaired[i] = 0;
        }
        for (int k = 0; k < USERS; k++) EACH {
            float exponent = MAX(x[i] * inverse[k][i], -100);
            float above = (1 - 0.69314718f * exponent) * power_of_two(exponent);
            unpaired[i] += (none[i] - a[i] * unpaired[i]) * above;
            none[i] -= none[i] * above;
        }
        EACH {
            float first = 1 - none[i], gap = a[i] * x[i];
            float paired = 1 - log_secant(1 + x[i], 1 + (1 - a[i]) * x[i], gap);
            float term = alone[i] * first * x[i] / (0.5f + x[i])
                         + paired * ((2 - alone[i]) * first - unpaired[i]);
            total[i] += term * (1 + squeeze[i]);
            squeeze[i] *= shrink[i];
        }
    }
    EACH rates[i] = total[i] * step[i] * log2_e;
}

// The count is a multiple of LANES.
void sum_rates(int count, const float *gains, const float *alpha, const float *snr_db, float *rates) {
#pragma omp parallel
    {
#ifdef __SSE__
        unsigned usual = _mm_getcsr();
        _mm_setcsr(usual | 0x8040);  // Flush subnormals.
#endif
#pragma omp for schedule(dynamic, 16)
        for (int i = 0; i < count; i += LANES)
            block(gains + (int64_t)i * USERS, alpha + i, snr_db + i, rates + i);
#ifdef __SSE__
        _mm_setcsr(usual);
#endif
    }
    omp_pause_resource_all(omp_pause_soft);  // Spinning threads would slow the next to be timed.
}
