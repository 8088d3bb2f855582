// Ranked selection under the span test with zero forcing, by hand: a vector lane a draw, on all cores.
// The inverse Cholesky factor of the Gram matrix of those served gives the test and every ZF gain.
#include <math.h>
#include <omp.h>
#include <stdint.h>
#include <string.h>

enum { LANES = 16, MOST_USERS = 64, MOST_ANTENNAS = 64, MOST_SERVED = 16 };

#define EACH _Pragma("omp simd") for (int i = 0; i < LANES; i++)

typedef float Lanes[LANES];
typedef struct { Lanes re, im; } Complex;
typedef struct { uint32_t s[4][LANES]; } Random;

static inline float as_float(int32_t i) { float x; memcpy(&x, &i, 4); return x; }
static inline int32_t as_bits(float x) { int32_t i; memcpy(&i, &x, 4); return i; }

// Blackman and Vigna's xoshiro128+.
static inline uint32_t next(Random *r, int i) {
    uint32_t a = r->s[0][i], b = r->s[1][i], c = r->s[2][i] ^ a, d = r->s[3][i] ^ b;
    uint32_t found = a + r->s[3][i];
    r->s[0][i] = a ^ d, r->s[1][i] = b ^ c, r->s[2][i] = c ^ (b << 9), r->s[3][i] = d << 11 | d >> 21;
    return found;
}

static inline float logarithm(float x) {
    int32_t shift = (as_bits(x) - 0x3f3504f3) & 0xff800000;
    float m = as_float(as_bits(x) - shift), w = (m - 1) / (m + 1), v = w * w;
    return (float)shift * (0.69314718f / 0x800000) + w * (2 + v * (0.6666667f + v * (0.39992f + v * 0.297f)));
}

// Box and Muller's method, with the phase's sine and cosine from those of its half.
static void draw_channel(Random *r, int antennas, Complex *h, float *power) {
    EACH power[i] = 0;
    for (int m = 0; m < antennas; m++) EACH {
        float squared = -logarithm(((int32_t)(next(r, i) >> 9) + 0.5f) * 0x1p-23f);
        float x = (int32_t)next(r, i) * (1.5707963f * 0x1p-31f), v = x * x, radius = sqrtf(squared);
        float sine = x * (0.9999966f + v * (-0.1666483f + v * (0.0083063f - v * 0.0001836f)));
        float cosine = 0.9999933f + v * (-0.4999124f + v * (0.0414877f - v * 0.0012712f));
        h[m].re[i] = radius * (cosine - sine) * (cosine + sine), h[m].im[i] = radius * 2 * sine * cosine;
        power[i] += squared;
    }
}

typedef struct {
    int users, antennas, served, levels;
    float alpha;
    const float *snr, *weights, *thresholds, *rates;
} Cell;

// Adds LANES draws to sums[k] and squares[k] of each user's rate, with the sum rate at k = users.
static void block(const Cell *cell, Random *r, double *sums, double *squares) {
    int K = cell->users, M = cell->antennas, N = cell->served;
    Complex h[MOST_USERS][MOST_ANTENNAS], chosen[MOST_SERVED][MOST_ANTENNAS], inverse[MOST_SERVED][MOST_SERVED];
    Lanes power[MOST_USERS], metric[MOST_USERS], diagonal[MOST_SERVED] = {0};
    int32_t order[MOST_USERS][LANES], user[MOST_SERVED][LANES], count[LANES] = {0};
    for (int k = 0; k < K; k++) {
        draw_channel(r, M, h[k], power[k]);
        EACH metric[k][i] = cell->weights[k] * power[k][i];
    }
    for (int k = 0; k < K; k++) {
        int32_t rank[LANES] = {0};
        for (int j = 0; j < k; j++) EACH rank[i] += metric[j][i] >= metric[k][i];
        for (int j = k + 1; j < K; j++) EACH rank[i] += metric[j][i] > metric[k][i];
        for (int i = 0; i < LANES; i++) order[rank[i]][i] = k;
    }
    memset(inverse, 0, N * sizeof inverse[0]);

    for (int rank = 0, most = 0, fewest = 0; rank < K && fewest < N; rank++) {
        Complex own[MOST_ANTENNAS], overlap[MOST_SERVED], along[MOST_SERVED], row[MOST_SERVED];
        Lanes norm, inside = {0}, scale;
        int32_t joins[LANES];
        for (int i = 0; i < LANES; i++) {
            int k = order[rank][i];
            norm[i] = power[k][i];
            for (int m = 0; m < M; m++) own[m].re[i] = h[k][m].re[i], own[m].im[i] = h[k][m].im[i];
        }
        // Where a lane has fewer served, the rows of its inverse are 0.
        for (int j = 0; j < most; j++) {
            Complex sum = {0};
            for (int m = 0; m < M; m++) EACH {
                sum.re[i] += own[m].re[i] * chosen[j][m].re[i] + own[m].im[i] * chosen[j][m].im[i];
                sum.im[i] += own[m].im[i] * chosen[j][m].re[i] - own[m].re[i] * chosen[j][m].im[i];
            }
            overlap[j] = sum, sum = (Complex){0};
            for (int l = 0; l <= j; l++) EACH {
                sum.re[i] += overlap[l].re[i] * inverse[j][l].re[i] + overlap[l].im[i] * inverse[j][l].im[i];
                sum.im[i] += overlap[l].im[i] * inverse[j][l].re[i] - overlap[l].re[i] * inverse[j][l].im[i];
            }
            along[j] = sum;
            EACH inside[i] += sum.re[i] * sum.re[i] + sum.im[i] * sum.im[i];
        }
        EACH {
            joins[i] = count[i] < N && inside[i] <= cell->alpha * cell->alpha * norm[i];
            scale[i] = joins[i] ? 1 / sqrtf(norm[i] - inside[i]) : 0;
        }
        int top = most < N ? most + 1 : N;
        for (int l = 0; l < top; l++) {
            Complex sum = {0};
            for (int j = l; j < most; j++) EACH {
                sum.re[i] += along[j].re[i] * inverse[j][l].re[i] - along[j].im[i] * inverse[j][l].im[i];
                sum.im[i] += along[j].re[i] * inverse[j][l].im[i] + along[j].im[i] * inverse[j][l].re[i];
            }
            EACH {
                row[l].re[i] = ((count[i] == l) - sum.re[i]) * scale[i], row[l].im[i] = -sum.im[i] * scale[i];
                diagonal[l][i] += row[l].re[i] * row[l].re[i] + row[l].im[i] * row[l].im[i];
            }
        }
        for (int j = fewest; j < top; j++) {
            int32_t here[LANES];
            EACH here[i] = joins[i] && count[i] == j;
            if (j == most) memcpy(chosen[j], own, M * sizeof own[0]);
            else for (int m = 0; m < M; m++) EACH {
                chosen[j][m].re[i] = here[i] ? own[m].re[i] : chosen[j][m].re[i];
                chosen[j][m].im[i] = here[i] ? own[m].im[i] : chosen[j][m].im[i];
            }
            for (int l = 0; l <= j; l++) EACH {
                inverse[j][l].re[i] += here[i] * row[l].re[i], inverse[j][l].im[i] += here[i] * row[l].im[i];
            }
            EACH if (here[i]) user[j][i] = order[rank][i];
        }
        fewest = N;
        for (int i = 0; i < LANES; i++) {
            count[i] += joins[i];
            most = count[i] > most ? count[i] : most, fewest = count[i] < fewest ? count[i] : fewest;
        }
    }

    Lanes total = {0};
    for (int j = 0; j < N; j++) {
        Lanes sinr, rate = {0};
        for (int i = 0; i < LANES; i++)
            sinr[i] = j < count[i] ? cell->snr[user[j][i]] / (count[i] * diagonal[j][i]) : 0;
        if (!cell->levels) { EACH rate[i] = 1.44269504f * logarithm(1 + sinr[i]); }
        for (int t = 0; t < cell->levels; t++) EACH rate[i] = sinr[i] > cell->thresholds[t] ? cell->rates[t] : rate[i];
        for (int i = 0; i < LANES; i++) if (j < count[i])
            sums[user[j][i]] += rate[i], squares[user[j][i]] += rate[i] * rate[i], total[i] += rate[i];
    }
    for (int i = 0; i < LANES; i++) sums[K] += total[i], squares[K] += total[i] * total[i];
}

// The draws are a multiple of LANES. With no levels, rates are Shannon's. Results are users + 1 long.
void simulate(int draws, int users, int antennas, int served, int levels, float alpha, const float *snr,
              const float *weights, const float *thresholds, const float *rates, double *sums, double *squares) {
    Cell cell = {users, antennas, served, levels, alpha, snr, weights, thresholds, rates};
#pragma omp parallel reduction(+ : sums[:users + 1], squares[:users + 1])
    {
        Random random;
        uint64_t state = omp_get_thread_num() + 1;
        for (int n = 0; n < 4 * LANES; n++) {
            state = state * 6364136223846793005u + 1442695040888963407u;
            random.s[n / LANES][n % LANES] = state >> 32;
        }
#pragma omp for schedule(static)
        for (int n = 0; n < draws; n += LANES) block(&cell, &random, sums, squares);
    }
    omp_pause_resource_all(omp_pause_soft);  // Spinning threads would slow the next to be timed.
}
