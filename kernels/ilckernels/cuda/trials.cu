// Direct iteration x[n+1] = Q (I - P L) x[n]. The results are the rows that `Sums.decode` reads.
//
// Macros: IS_COMPLEX; ORDER and COMPANION of the plant, or CONVOLVE for a stored response;
// TAPS, or 0 if there are too many for registers; LOWPASS, the order of T; FILTER_TAPS, 0 or 1.

typedef Column<Number> Vector;
typedef Column<const Number> Coefficients;

// Sample i of sum_k taps[k] x[i + first + k].
DEVICE Number correlate(Coefficients taps, int count, int first, Vector x, int i, int n) {
    Number sum = 0;
    const int stop = count < n - i - first ? count : n - i - first;
    for (int k = i + first < 0 ? -i - first : 0; k < stop; ++k) sum = sum + taps[k] * x[i + first + k];
    return sum;
}

// L x, a sample at a time. With few taps a window in registers reads each sample once.
struct Learning {
    Coefficients taps;
    int count, first, n;
    Number tap[AT_LEAST_ONE(TAPS)], window[AT_LEAST_ONE(TAPS)];

    DEVICE Learning(Coefficients rows, int tap_count, int power, int samples)
        : taps(rows), count(tap_count), first(power), n(samples) {
        UNROLL for (int k = 0; k < TAPS; ++k) tap[k] = rows[k];
    }
    DEVICE Number read(Vector x, int i) const { return i >= 0 && i < n ? x[i] : Number(0); }
    DEVICE void begin(Vector x) {
        UNROLL for (int k = 1; k < TAPS; ++k) window[k] = read(x, first + k - 1);
    }
    DEVICE Number next(Vector x, int i) {
#if TAPS
        Number sum = 0;
        UNROLL for (int k = 0; k < TAPS; ++k) {
            window[k] = k + 1 < TAPS ? window[k + 1 < TAPS ? k + 1 : 0] : read(x, i + first + k);
            sum = sum + tap[k] * window[k];
        }
        return sum;
#else
        return correlate(taps, count, first, x, i, n);
#endif
    }
};

// S as mantissa times 2^power, which is how it survives beyond the range of a double.
struct Size {
    double mantissa, power;
    DEVICE Size(double total, double offset) {
        int exponent = 0;
        mantissa = 2 * frexp(total, &exponent) + 0 * total;  // an overflow becomes NaN
        power = exponent - 1 + offset;
        if (total == 0) mantissa = 1, power = -INFINITE;
    }
    DEVICE double bits() const { return power + log2(mantissa); }
    DEVICE void store(Column<double> rows, Index row) const {
        rows[row] = mantissa, rows[row + 1] = power;
    }
};

extern "C" __global__ void iterate(
    int points, int n, int trials, double level, const Number* seed,
    const Number* plants, int plant_count, int plant_length,
    const Number* all_taps, int tap_count, int first,
    const Number* filters, int filter_count, int filter_length, int filter_first,
    Number* work, double* results, double* history, int keep_history)
{
    const Index point = thread_index();
    if (point >= points) return;
    const Index vector = (Index)n * points;
    Vector x(work, points, point), y(work + vector, points, point);
    const Column<double> out(results, points, point), past(history, points, point);
    Learning learning(Coefficients(all_taps, points, point), tap_count, first, n);
#if CONVOLVE
    const Coefficients response(plants, plant_count, point);  // last sample first
    const Vector drive(work + 2 * vector, points, point);
#else
    const Recursion<ORDER, COMPANION> plant(Coefficients(plants, plant_count, point));
#endif
#if LOWPASS
    const Recursion<LOWPASS, false> lowpass(Coefficients(filters, filter_count, point));
#endif

    double previous = 0;
    for (int i = 0; i < n; ++i) x[i] = seed[i], previous += abs2(seed[i]);
    double offset = -Size(previous, 0).power;
    Size size(previous, offset), top = size;
    size.store(out, 0);
    double start = 0, stop = 0, rate = -INFINITE, lag = 0, worst_lag = 0;

    for (int trial = 1; trial <= trials; ++trial) {
        double total = 0;
#if !CONVOLVE
        Number state[AT_LEAST_ONE(ORDER)] = {};
#endif
        learning.begin(x);
        for (int i = 0; i < n; ++i) {
#if CONVOLVE
            drive[i] = learning.next(x, i);
            const Number error = x[i] - correlate(response, plant_length, 1 - plant_length, drive, i, n);
#else
            const Number error = x[i] - plant.step(state, learning.next(x, i));
#endif
            y[i] = error, total += abs2(error);
        }
#if LOWPASS
        Number forwards[LOWPASS] = {}, backwards[LOWPASS] = {};
        for (int i = 0; i < n; ++i) y[i] = lowpass.step(forwards, y[i]);
        total = 0;
        for (int i = n - 1; i >= 0; --i) {
            const Number smooth = lowpass.step(backwards, y[i]);
            x[i] = smooth, total += abs2(smooth);
        }
#elif FILTER_TAPS
        total = 0;
        for (int i = 0; i < n; ++i) {
            const Number smooth = correlate(Coefficients(filters, filter_count, point), filter_length, filter_first, y, i, n);
            x[i] = smooth, total += abs2(smooth);
        }
#else
        const Vector old = x;
        x = y, y = old;
#endif

        const double before = size.bits();
        size = Size(total, offset);
        if (trial == 1) size.store(out, 2);
        if (keep_history) size.store(past, 2 * (Index)(trial - 1));
        if (start > 0 && stop == 0 && total > previous * (1 + 1e-12)) stop = trial;
        if (start == 0 && total < previous * (1 - 1e-12)) start = trial;
        if (!(size.bits() <= top.bits())) top = size;
        if (previous > 0) {
            rate = fmax(rate, size.bits() - before);
            lag += rate - (size.bits() - before);
            worst_lag = fmax(worst_lag, lag);
        }

        const double drift = level - (size.power - offset);
        if (total > 0 && total < INFINITE && fabs(drift) > 64) {  // by a power of two, so exactly
            const double shift = floor(0.5 * drift), scale = ldexp(1.0, (int)shift);
            for (int i = 0; i < n; ++i) x[i] = x[i] * scale;
            total = total * scale * scale, offset -= 2 * shift;
        }
        previous = total;
    }
    size.store(out, 4), top.store(out, 6);
    out[8] = start, out[9] = stop, out[10] = worst_lag;
}
