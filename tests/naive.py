"""Slow, obvious twins of the kernels. Nothing here comes from the product."""

import flint
import mpmath
import numpy as np
import scipy.optimize
import scipy.signal


def band(taps, n):
    """The matrix of (L x)[i] = sum_k taps[k] x[i + k]."""
    return sum((value * np.eye(n, k=power) for power, value in taps.items()), np.zeros((n, n)))


def lower(h, n):
    return band({-k: value for k, value in enumerate(h[:n])}, n)


def shifted(h, shift, n):
    """P[i, j] = h[shift + i - j]."""
    return band({shift - k: value for k, value in enumerate(h[: shift + n])}, n)


def impulse(num, den, n):
    """h of num/den, given in descending powers of z."""
    padded = np.concatenate([np.zeros(len(den) - len(num)), num])
    return scipy.signal.lfilter(padded, den, np.eye(1, n)[0])


def markov(a, b, c, d, n):
    h, x = [d], np.asarray(b)
    for _ in range(n - 1):
        h.append(np.dot(c, x))
        x = np.asarray(a) @ x
    return np.array(h)


def butterworth(cutoff, order, n):
    sections = scipy.signal.butter(order, cutoff, output="sos")
    t = lower(scipy.signal.sosfilt(sections, np.eye(1, n)[0]), n)
    return t.T @ t


def filtfilt(cutoff, order, n):
    return scipy.signal.filtfilt(*scipy.signal.butter(order, cutoff), np.eye(n), axis=0)


def matrix(h, taps, n, q=None):
    f = np.eye(n) - lower(h, n) @ band(taps, n)
    return f if q is None else q @ f


def sigma(f):
    return np.linalg.svd(f, compute_uv=False)[0] ** 2


def residual(f, q, seed):
    if np.allclose(
        q @ seed, seed, 0, 1e-14
    ):  # as filtfilt passes a constant; I - F may be singular
        return 0.0
    fixed = np.linalg.solve(np.eye(len(f)) - f, seed - q @ seed)
    return np.linalg.norm(fixed) / np.linalg.norm(seed)


def history(f, seed, trials):
    """log10 S[n]/S[0], renormalising as it goes."""
    x, logs = seed / np.linalg.norm(seed), [0.0]
    for _ in range(trials):
        x = f @ x
        size = np.linalg.norm(x)
        logs.append(logs[-1] + 2 * np.log10(size) if size else -np.inf)
        x = x / (size or 1)
    return np.array(logs)


def precise_history(a, b, taps, seed, trials):
    """The same for the plant a z / (z - b), with unbounded exponents and 200 bits."""
    with mpmath.workprec(200):
        x, n = [mpmath.mpf(float(value)) for value in seed], len(seed)
        sums = [mpmath.fdot(x, x)]
        for _ in range(trials):
            y, following = 0, []
            for i in range(n):
                y = b * y + a * sum(v * x[i + k] for k, v in taps.items() if 0 <= i + k < n)
                following.append(x[i] - y)
            x = following
            sums.append(mpmath.fdot(x, x))
        return np.array([float(mpmath.log10(total / sums[0])) for total in sums])


def turns(logs):
    with np.errstate(invalid="ignore"):
        change = np.diff(logs) * np.log(10)
    start = next((n + 1 for n, step in enumerate(change) if step < -1e-12), 0)
    stop = next((n + 1 for n, step in enumerate(change) if step > 1e-12 and n >= start), 0)
    return start, stop if start else 0


def precise_radius(f):
    """The spectral radius of a real matrix, from its exact characteristic polynomial."""
    exact = flint.fmpq_mat([[flint.fmpq(*float(v).as_integer_ratio()) for v in row] for row in f])
    return max(float(abs(root)) for root, _ in exact.charpoly().numer().complex_roots())


def symbol(plant, taps, p, q=lambda z: 1):
    """theta -> abs(F_p), for a plant and a filter that are functions of z."""

    def size(theta):
        z = np.exp(1j * np.asarray(theta))
        learning = sum(value * z**k for k, value in taps.items() if k <= p)
        return np.abs(q(z) * (1 - plant(z) * learning))

    return size


def supremum(size, poles=(), samples=4001):
    """Dense samples, denser near the poles, then a polish of the best local maxima."""
    spread = np.sinh(np.linspace(-9, 9, 721))
    near = [np.angle(pole) + (1 - abs(pole)) * spread for pole in poles if abs(pole) > 0.9]
    theta = np.unique(np.concatenate([np.linspace(-3.2, 3.2, samples), *near]))
    values = size(theta)
    tops = np.flatnonzero((values[1:-1] >= values[:-2]) & (values[1:-1] >= values[2:])) + 1
    best = values.max()
    for i in tops[np.argsort(-values[tops])[:8]]:
        left, width = theta[i - 1], theta[i + 1] - theta[i - 1]
        found = scipy.optimize.minimize_scalar(
            lambda t, left=left, width=width: -size(left + t * width),
            bounds=(0, 1),
            method="bounded",
            options={"xatol": 1e-9},
        )
        best = max(best, -found.fun)
    return best


def parseval(size, n, samples=1 << 17):
    """The trapezoid rule, which converges geometrically round a circle."""
    square = size(2 * np.pi * np.arange(samples) / samples) ** 2
    weights = (square / square.max()) ** (n - 1)
    return (weights * square).sum() / weights.sum()
