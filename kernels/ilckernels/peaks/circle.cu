// F_p = Q (1 - g P L_p) on the unit circle, for the shapes of a `Spectra`.
//
// Macros: the numbers of ZEROS, POLES and FILTER_POLES, and HUGE_GAIN and UNITY.

// How the kernels are given their shapes. `roots` has the zeros, the poles and the filter's poles;
// `powers` has that of P and that of the first tap.
#define SHAPES                                                                                  \
    int shapes, const Complex* nums, int num_count, int num_length, const Complex* roots,       \
    const Complex* all_taps, int tap_count, const Complex* filters, int filter_length,          \
    const int* powers, const double* warps, int top
#define SHAPE(s)                                                                                \
    Shape(Rows(nums, num_count, s), num_length, Rows(roots, shapes, s), Rows(all_taps, shapes, s), \
          tap_count, Rows(filters, shapes, s), filter_length, powers[s], powers[shapes + s], warps[s])

typedef Column<const Complex> Rows;

DEVICE Complex horner(Rows coefficients, int count, Complex w) {
    Complex sum = 0;
    for (int k = count - 1; k >= 0; --k) sum = sum * w + coefficients[k];
    return sum;
}

struct Shape {
    Rows num, taps, filter;
    int num_length, tap_count, filter_length, power, first;
    double warp;
    Complex root[AT_LEAST_ONE(ZEROS + POLES + FILTER_POLES)];

    DEVICE Shape(Rows n, int n_length, Rows roots, Rows t, int t_count, Rows f, int f_length,
                 int plant_power, int first_power, double tangent)
        : num(n), taps(t), filter(f), num_length(n_length), tap_count(t_count),
          filter_length(f_length), power(plant_power), first(first_power), warp(tangent) {
        UNROLL for (int k = 0; k < ZEROS + POLES + FILTER_POLES; ++k) root[k] = roots[k];
    }

    // How many taps L_p has.
    DEVICE int taps_in(int p) const {
        return p < first ? 0 : p - first < tap_count ? p - first + 1 : tap_count;
    }

    // Whether F_p is not simply F_(p-1) again.
    DEVICE bool is_new(int p) const {
        return p == 0 || (taps_in(p) > taps_in(p - 1) && abs2(taps[p - first]) > 0);
    }

    // P z^first. An infinite P comes out as HUGE_GAIN, so that 0 times it is 0.
    DEVICE Complex plant(Complex z) const {
        const Complex w = conjugate(z), one = 1;
        Complex above = horner(num, num_length, w), below = 1;
        UNROLL for (int k = 0; k < ZEROS; ++k) above = above * (one - w * root[k]);
        UNROLL for (int k = ZEROS; k < ZEROS + POLES; ++k) below = below * (one - w * root[k]);
        Complex value = above * conjugate(below) * (1 / abs2(below));
        if (!(abs2(value) < HUGE_GAIN * HUGE_GAIN)) value = HUGE_GAIN;
        Complex base = power + first > 0 ? z : w;
        for (int left = power + first > 0 ? power + first : -power - first; left; left >>= 1) {
            if (left & 1) value = value * base;
            base = base * base;
        }
        return value;
    }

    // G = P L_p.
    DEVICE Complex loop(Complex z, int p) const { return plant(z) * horner(taps, taps_in(p), z); }

    // abs(Q)^2.
    DEVICE double weight(Complex z) const {
        const double square = abs2(horner(filter, filter_length, conjugate(z)));
        if (FILTER_POLES == 0 || !(warp < INFINITE)) return square;
        const double tangent2 = abs2(z - Complex(1)) / (abs2(z + Complex(1)) * warp * warp);
        double raised = 1;
        UNROLL for (int k = 0; k < FILTER_POLES; ++k) raised *= tangent2;
        return square / ((1 + raised) * (1 + raised));
    }
};

// abs(F_p)^2.
DEVICE double squared(double weight, Complex loop, double gain) {
    return weight * abs2(Complex(1) - loop * gain);
}

// The gains that pass so far; low > high if none does.
struct Interval {
    double low, high;

    // Keeps those that also pass where abs(Q)^2 and G are these.
    DEVICE void tighten(double weight, Complex loop) {
        const double a = weight * abs2(loop), b = -2 * weight * loop.re, c = weight - UNITY * UNITY;
        const double discriminant = b * b - 4 * a * c;
        if (discriminant < 0 || (a == 0 && c > 0)) {
            low = INFINITE, high = -INFINITE;
            return;
        }
        const double half = -0.5 * (b + (b < 0 ? -1 : 1) * sqrt(discriminant));
        if (!(fabs(half) > 0)) return;
        low = fmax(low, fmin(half / a, c / half)), high = fmin(high, fmax(half / a, c / half));
    }
};
