// Bounds on the largest eigenvalue of F^H F, by bisection on the Riccati recursion that
// cpu/riccati.py derives.
//
// Macros: IS_COMPLEX, the attributes of `Windows`, and BRACKET, SMALLEST, FAR and UNITY.

#define OUTPUTS (1 + FILTERED)
#define SIZE (STATES + OUTPUTS)
#if STATES <= 8  // beyond this the matrix does not fit in registers anyway
#define EACH UNROLL
#else
#define EACH ROLLED
#endif

struct Loop {
    Recursion<ORDER, COMPANION> plant;
    Number tap[TAPS];
#if LOWPASS
    Recursion<LOWPASS, false> lowpass;
#else
    Number filter[AT_LEAST_ONE(FILTER_TAPS)];
#endif

    DEVICE Loop(Column<const Number> plants, Column<const Number> taps, Column<const Number> q)
#if LOWPASS
        : plant(plants), lowpass(q) {
#else
        : plant(plants) {
        UNROLL for (int k = 0; k < FILTER_TAPS; ++k) filter[k] = q[k];
#endif
        UNROLL for (int k = 0; k < TAPS; ++k) tap[k] = taps[k];
    }

    // Pulls weights on (next state, error, filtered y) back to (state, new x, new y), in place.
    DEVICE void adjoint(Number* v) const {
        Number x[X_WINDOW + 1] = {}, error = v[STATES];
        Number* const state = v + X_WINDOW + Y_WINDOW;
        UNROLL for (int k = 0; k < X_WINDOW; ++k) x[k] = v[k];
#if FILTERED
        Number y[Y_WINDOW + 1] = {};
        UNROLL for (int k = 0; k < Y_WINDOW; ++k) y[k] = v[X_WINDOW + k];
#if LOWPASS
        error = lowpass.adjoint(state + ORDER, error);
        y[0] = lowpass.adjoint(state + ORDER + LOWPASS, v[STATES + 1]);
#else
        UNROLL for (int k = 0; k < FILTER_TAPS; ++k) {
            y[Y_AHEAD + FILTER_FIRST + k] = y[Y_AHEAD + FILTER_FIRST + k] + filter[k] * v[STATES + 1];
        }
#endif
        UNROLL for (int k = 0; k < Y_WINDOW; ++k) v[X_WINDOW + k] = y[k + 1];
        v[STATES + 1] = y[0];
#endif
        const Number u = plant.adjoint(state, error * -1.0);
        x[X_AHEAD] = x[X_AHEAD] + error;
        UNROLL for (int k = 0; k < TAPS; ++k) {
            x[X_AHEAD - FIRST - k] = x[X_AHEAD - FIRST - k] + conjugate(tap[k]) * u;
        }
        UNROLL for (int k = 0; k < X_WINDOW; ++k) v[k] = x[k + 1];
        v[STATES] = x[0];
    }
};

// The largest of the gains, which are all below s exactly when sigma < s; their sum; and the
// largest but for the last.
DEVICE void probe(const Loop& loop, int n, double s, double& most, double& total, double& earlier) {
    Number h[SIZE][SIZE] = {};  // Hermitian; between samples only its lower triangle counts
    most = total = earlier = 0;
    for (int i = n - 1; i >= -(X_AHEAD > Y_AHEAD ? X_AHEAD : Y_AHEAD); --i) {
        // Before the trial only the windows hold anything, and nothing is measured.
        const int live = i >= 0 ? STATES : X_WINDOW + Y_WINDOW;
        EACH for (int r = 0; r < SIZE; ++r) {
            UNROLL for (int c = 0; c < SIZE; ++c) {
                if (c > r) continue;
                h[r][c] = r >= live ? Number(0) : c == r ? Number(real_part(h[r][c])) : h[r][c];
                h[c][r] = conjugate(h[r][c]);
            }
        }
        h[STATES][SIZE - 1] = h[SIZE - 1][STATES] = i >= 0 ? 1.0 : 0.0;

        Number v[SIZE];  // W^H h W: first the rows, then the columns
        EACH for (int r = 0; r < SIZE; ++r) {
            UNROLL for (int c = 0; c < SIZE; ++c) v[c] = conjugate(h[r][c]);
            loop.adjoint(v);
            UNROLL for (int c = 0; c < SIZE; ++c) h[r][c] = conjugate(v[c]);
        }
        EACH for (int c = 0; c < SIZE; ++c) {
            UNROLL for (int r = 0; r < SIZE; ++r) v[r] = h[r][c];
            loop.adjoint(v);
            UNROLL for (int r = 0; r < SIZE; ++r) h[r][c] = v[r];
        }

        UNROLL for (int input = SIZE - 1; input >= STATES; --input) {
            const int sample = i + (input == STATES ? X_AHEAD : Y_AHEAD);
            if (sample < 0 || sample >= n) continue;  // that input is held at zero
            const double gain = real_part(h[input][input]), weight = input == STATES ? s : 1.0;
            const double inverse = 1 / (weight - gain), scaled = input == STATES ? gain : gain * s;
            earlier = most, most = fmax(most, scaled), total += scaled;
            EACH for (int r = 0; r < input; ++r) {
                const Number factor = conjugate(h[input][r]) * inverse;
                UNROLL for (int c = 0; c < SIZE; ++c) {
                    if (c <= r) h[r][c] = h[r][c] + factor * h[input][c];
                }
            }
        }
    }
}

extern "C" __global__ void bracket_sigma(
    int points, int n, const Number* plants, int plant_count, const Number* taps,
    const Number* filters, int filter_count, double* bounds)
{
    const Index point = thread_index();
    if (point >= points) return;
    typedef Column<const Number> Rows;
    const Loop loop(Rows(plants, plant_count, point), Rows(taps, points, point), Rows(filters, filter_count, point));
    double low = 0, high = INFINITE, s = FAR, pivot = 1;
    for (int probes = 0; probes < 120; ++probes) {
        double most, total, earlier;
        probe(loop, n, s, most, total, earlier);
        if (probes == 0) {
            if (!(total < FAR * 1e-20)) break;
            low = fmax(most, SMALLEST), high = fmax(total, low);
        } else if (most < s && total < INFINITE) {
            high = s, pivot = 1 - earlier / s;
        } else {
            low = s;
        }
        // Probing at the threshold puts the bracket on the right side of it.
        const bool astride = low < UNITY && high > UNITY;
        if (!astride && high <= low * BRACKET) break;
        s = astride ? UNITY : sqrt(low) * sqrt(high);
    }
    bounds[point] = low, bounds[points + point] = high, bounds[2 * (Index)points + point] = pivot;
}
