// The supremum of abs(F_p) over the circle, on the piecewise polynomials of panels.py and by the
// search of bernstein.py. A thread streams through its panels and stores none.
//
// Macros: those of circle.cu, and the constants of panels.py. `tables` has the nodes in [-1, 1],
// and then the matrices to Chebyshev, to Bernstein and to power coefficients.

#define PI 3.141592653589793

struct Top {
    double value, theta;
    DEVICE void offer(double other, double at) {
        if (other > value) value = other, theta = at;
    }
};

DEVICE Complex on_circle(double theta) {
    Complex z;
    sincos(theta, &z.im, &z.re);
    return z;
}

DEVICE void transform(const double* matrix, const double* in, double* out) {
    UNROLL for (int j = 0; j < NODES; ++j) {
        double sum = 0;
        UNROLL for (int k = NODES - 1; k >= 0; --k) sum += in[k] * matrix[k * NODES + j];
        out[j] = sum;
    }
}

// Bernstein coefficients on [0, 1] become those on [from, to], by de Casteljau's rule.
DEVICE void restrict_to(double* c, double from, double to) {
    UNROLL for (int k = 1; k < NODES; ++k) {
        UNROLL for (int j = NODES - 1; j >= k; --j) c[j] = c[j - 1] + to * (c[j] - c[j - 1]);
    }
    const double cut = from / to;
    UNROLL for (int k = 1; k < NODES; ++k) {
        UNROLL for (int j = 0; j < NODES - k; ++j) c[j] += cut * (c[j + 1] - c[j]);
    }
}

// The one maximum of a polynomial in [low, high]: Newton's method, kept within the bracket.
DEVICE Top climb(const double* powers, double low, double high, double x) {
    Top best = {0, x};
    for (int steps = 0; steps < 60; ++steps) {
        double value = 0, slope = 0, curve = 0;
        UNROLL for (int k = NODES - 1; k >= 0; --k) {
            curve = curve * x + slope, slope = slope * x + value, value = value * x + powers[k];
        }
        best.offer(value, x);
        if (slope > 0) low = x; else high = x;
        const double step = -0.5 * slope / curve;
        const bool newton = curve < 0 && x + step >= low && x + step <= high;
        if ((newton && slope * step <= 1e-14 * value) || high - low < 1e-9) break;
        x = newton ? x + step : 0.5 * (low + high);
    }
    return best;
}

// Walks the halves of a panel in order, going deeper only where two maxima may lie.
DEVICE void search(const double* tables, const double* chebyshev, double left, double half, Top& best) {
    int depth = 0, piece = 0;
    do {
        const double from = ldexp((double)piece, -depth), to = ldexp(piece + 1.0, -depth);
        double c[NODES];
        transform(tables + NODES + NODES * NODES, chebyshev, c);
        if (depth > 0) restrict_to(c, from, to);
        best.offer(c[0], left + 2 * half * from), best.offer(c[NODES - 1], left + 2 * half * to);
        double bound = c[0];
        int rises = 0;
        bool fell = false, again = false;
        UNROLL for (int k = 1; k < NODES; ++k) {
            bound = fmax(bound, c[k]);
            again = again || (fell && c[k] > c[k - 1]);
            fell = fell || c[k] < c[k - 1];
            rises += !fell;
        }
        if (bound > best.value * BETTER) {
            if (again && depth < DEPTH) {
                ++depth, piece *= 2;
                continue;
            }
            transform(tables + NODES + 2 * NODES * NODES, chebyshev, c);
            const double guess = from + (to - from) * rises / (NODES - 1);
            const Top found = climb(c, 2 * from - 1, 2 * to - 1, 2 * guess - 1);
            best.offer(found.value, left + half * (found.theta + 1));
        }
        for (++piece; depth > 0 && piece % 2 == 0; --depth) piece /= 2;
    } while (depth > 0);
}

// The largest abs(F_p)^2 for theta from `start` to pi.
DEVICE Top supremum(const Shape& shape, int p, double gain, const double* tables, double start, int degree) {
    Top best = {-1, start};
    for (double left = start; left < PI;) {
        const Complex edge = on_circle(left);
        double nearest = 0, rate = PER_DEGREE * degree + AT_LEAST;
        for (int k = 0; k < shape.pole_count; ++k) {
            const double nearness = sqrt(sqrt(sqrt(abs2(shape.poles[k]))) / abs2(edge - shape.poles[k]));
            nearest = fmax(nearest, nearness), rate += nearness;
        }
        const double right = fmin(left + 2 / (rate + PER_NEAREST * nearest), PI), half = 0.5 * (right - left);
        double chebyshev[NODES] = {}, base = 0;
        ROLLED for (int k = 0; k < NODES; ++k) {
            const Complex z = edge * on_circle(half * (1 + tables[k]));
            const double value = squared(shape.terms(z, p), gain);
            if (k == 0) base = value;  // taken out, so that a constant stays exactly constant
            UNROLL for (int j = 0; j < NODES; ++j) chebyshev[j] += (value - base) * tables[NODES + k * NODES + j];
        }
        chebyshev[0] += base;
        search(tables, chebyshev, left, half, best);
        left = right;
    }
    return best;
}

extern "C" __global__ void exact_peaks(
    SHAPES, const double* tables, double start, int degree,
    const double* gains, int gain_count, double* peaks)
{
    const Index point = thread_index(), points = (Index)shapes * gain_count;
    if (point >= points) return;
    const Index s = point / gain_count;
    const Shape shape = SHAPE(s);
    double peak = 0;
    for (int p = 0; p <= top; ++p) {
        if (shape.is_new(p)) peak = sqrt(fmax(supremum(shape, p, gains[point], tables, start, degree).value, 0.0));
        peaks[p * points + point] = peak;
    }
}

// A thread for each shape. The squared peak is convex in the gain, so moving each end of the
// interval to where its own worst theta just passes never overshoots.
extern "C" __global__ void exact_passing(SHAPES, const double* tables, double start, int degree, double* passing)
{
    const Index s = thread_index();
    if (s >= shapes) return;
    const Shape shape = SHAPE(s);
    Interval gains = {passing[s], passing[shapes + s]};
    for (int task = 0; task < 2 * (top + 1); ++task) {
        const int p = task / 2, upper = task % 2;
        for (int steps = 0; steps < 200 && shape.is_new(p) && gains.low <= gains.high; ++steps) {
            const double gain = upper ? gains.high : gains.low, width = gains.high - gains.low;
            const Top worst = supremum(shape, p, gain, tables, start, degree);
            if (worst.value <= UNITY * UNITY) break;
            const Complex z = on_circle(worst.theta);
            gains.tighten(shape.terms(z, p));
            if (fabs((upper ? gains.high : gains.low) - gain) <= 1e-10 * width) break;
        }
    }
    passing[s] = gains.low, passing[shapes + s] = gains.high;
}
