// x' = a x + b u, y = c x + d u, with the coefficients laid out as in `System.coefficients`.

#if IS_COMPLEX
typedef Complex Number;
#else
typedef double Number;
#endif

template <int N, bool IS_COMPANION> struct Recursion {
    static const int COLUMNS = IS_COMPANION ? 1 : N;
    Number a[AT_LEAST_ONE(N * COLUMNS)], b[AT_LEAST_ONE(N)], c[AT_LEAST_ONE(N)], d;

    DEVICE explicit Recursion(Column<const Number> rows) {
        int row = 0;
        UNROLL for (int k = 0; k < N * COLUMNS; ++k) a[k] = rows[row++];
        UNROLL for (int k = 0; k < N; ++k) b[k] = rows[row++];
        UNROLL for (int k = 0; k < N; ++k) c[k] = IS_COMPANION ? Number(0) : rows[row++];
        d = rows[row];
    }

    // Advances x and returns y.
    DEVICE Number step(Number* x, Number u) const {
        Number next[AT_LEAST_ONE(N)], y = d * u;
        UNROLL for (int i = 0; i < N; ++i) {
            next[i] = b[i] * u;
            if (IS_COMPANION && i + 1 < N) next[i] = next[i] + x[i + 1 < N ? i + 1 : 0];
            UNROLL for (int j = 0; j < COLUMNS; ++j) next[i] = next[i] + a[i * COLUMNS + j] * x[j];
            if (!IS_COMPANION) y = y + c[i] * x[i];
        }
        if (IS_COMPANION && N > 0) y = y + x[0];
        UNROLL for (int i = 0; i < N; ++i) x[i] = next[i];
        return y;
    }

    // Pulls weights on (x', y) back to x, in place, and returns the weight on u.
    DEVICE Number adjoint(Number* x, Number y) const {
        Number back[AT_LEAST_ONE(N)], u = conjugate(d) * y;
        UNROLL for (int j = 0; j < N; ++j) {
            u = u + conjugate(b[j]) * x[j];
            back[j] = !IS_COMPANION ? conjugate(c[j]) * y : j == 0 ? y : x[j > 0 ? j - 1 : 0];
        }
        UNROLL for (int j = 0; j < (N > 0 ? COLUMNS : 0); ++j) {
            UNROLL for (int i = 0; i < N; ++i) back[j] = back[j] + conjugate(a[i * COLUMNS + j]) * x[i];
        }
        UNROLL for (int j = 0; j < N; ++j) x[j] = back[j];
        return u;
    }
};
