// F_p = Q (R - g P L_p) on the unit circle, for the shapes of a `Spectra`.
//
// Macros: HUGE_GAIN and UNITY, and the numbering of symbols and arrays in spectra.py.

// How the kernels are given their shapes. `numbers` and `places` are a `Packed`; `powers` has that
// of z in front of the first tap, and that of the first tap itself.
#define SHAPES                                                                                  \
    int shapes, const Complex* numbers, const Index* places, int symbols, const Complex* poles, \
    int pole_count, const Complex* all_taps, int tap_count, const int* powers, int top
#define SHAPE(s)                                                                                \
    Shape{s, numbers, places, symbols, Rows(poles, shapes, s), pole_count,                      \
          Rows(all_taps, shapes, s), tap_count, powers[s], powers[shapes + s]}

typedef Column<const Complex> Rows;

template <typename Array> DEVICE Complex horner(Array coefficients, int count, Complex w) {
    Complex sum = 0;
    for (int k = count - 1; k >= 0; --k) sum = sum * w + coefficients[k];
    return sum;
}

// Q R, and Q P z^first, at one point.
struct Terms {
    Complex kept, through;
};

struct Shape {
    Index shape;
    const Complex* numbers;
    const Index* places;
    int symbols;
    Rows poles;
    int pole_count;
    Rows taps;
    int tap_count, power, first;

    // How many taps L_p has.
    DEVICE int taps_in(int p) const {
        return p < first ? 0 : p - first < tap_count ? p - first + 1 : tap_count;
    }

    // Whether F_p is not simply F_(p-1) again.
    DEVICE bool is_new(int p) const {
        return p == 0 || (taps_in(p) > taps_in(p - 1) && abs2(taps[p - first]) > 0);
    }

    DEVICE Index place(int symbol, int fact, int array) const { return places[(3 * symbol + fact) * (ORDERS + 1) + array]; }
    DEVICE int length(int symbol, int array) const { return (int)place(symbol, 2, array); }
    DEVICE const Complex* row(int symbol, int array) const {
        return numbers + place(symbol, 0, array) + shape * place(symbol, 1, array);
    }

    // prod(1 - roots w).
    DEVICE Complex product(int symbol, int array, Complex w) const {
        Complex value = 1;
        for (int k = 0; k < length(symbol, array); ++k) value = value * (Complex(1) - w * row(symbol, array)[k]);
        return value;
    }

    // A symbol without its power of z. An infinite one comes out as HUGE_GAIN, so that 0 times it is 0.
    DEVICE Complex evaluate(int symbol, Complex z) const {
        const Complex w = conjugate(z);
        Complex above = horner(row(symbol, NUM), length(symbol, NUM), w);
        above = above * product(symbol, ZEROS, w) * conjugate(product(symbol, BACK_ZEROS, w));
        const Complex below = product(symbol, POLES, w) * conjugate(product(symbol, BACK_POLES, w));
        double divisor = abs2(below);
        for (int k = 0; k < length(symbol, WARPS); ++k) {
            const double warp = row(symbol, WARPS)[k].re;
            const double tangent2 = abs2(z - Complex(1)) / (abs2(z + Complex(1)) * warp * warp);
            double raised = 1;
            for (int j = 0; j < row(symbol, ORDERS)[k].re; ++j) raised *= tangent2;
            if (warp < INFINITE) divisor *= 1 + raised;
        }
        const Complex value = above * conjugate(below) * (1 / divisor);
        return abs2(value) < HUGE_GAIN * HUGE_GAIN ? value : Complex(HUGE_GAIN);
    }

    DEVICE Terms terms(Complex z) const {
        Terms found = {1, 1};
        ROLLED for (int symbol = 0; symbol < symbols; ++symbol) {
            const Complex value = evaluate(symbol, z);
            if (symbol != MEMORY) found.through = found.through * value;
            if (symbol != PLANT) found.kept = found.kept * value;
        }
        Complex base = power > 0 ? z : conjugate(z);
        for (int left = power > 0 ? power : -power; left; left >>= 1) {
            if (left & 1) found.through = found.through * base;
            base = base * base;
        }
        return found;
    }

    // With L_p in `through`.
    DEVICE Terms terms(Complex z, int p) const {
        const Terms found = terms(z);
        return {found.kept, found.through * horner(taps, taps_in(p), z)};
    }
};

// abs(F_p)^2.
DEVICE double squared(Terms terms, double gain) { return abs2(terms.kept - terms.through * gain); }

// The gains that pass so far; low > high if none does.
struct Interval {
    double low, high;

    // Keeps those that also pass with these terms.
    DEVICE void tighten(Terms terms) {
        const double a = abs2(terms.through), c = abs2(terms.kept) - UNITY * UNITY;
        const double b = -2 * (conjugate(terms.kept) * terms.through).re;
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
