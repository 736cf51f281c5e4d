"""The slow twin of a machine's loop: dense matrices, straight from the manual's equations.

Responses are (samples, outputs, inputs), and signals are stacked sample by sample.
"""

from dataclasses import dataclass

import numpy as np
import scipy.signal


def toeplitz(h, n):
    h = np.reshape(h, (len(h), 1, 1)) if np.ndim(h) == 1 else h
    return sum(np.kron(np.eye(n, k=-k), block) for k, block in enumerate(h[:n]))


def sampled(num, den, dt, method="zoh"):
    """A model in s as (num, den) in z, of equal lengths."""
    num, den, _ = scipy.signal.cont2discrete((num, den), dt, method)
    return np.ravel(num), den


def pid(kp, ki, kd, tf, dt):
    num = np.polyadd(np.polymul([kp, ki], [tf, 1]), [kd, 0, 0])
    return sampled(num, [tf, 1, 0], dt, "bilinear")


def response(model, n):
    return scipy.signal.lfilter(*model, np.eye(1, n)[0])


def closed(g, c, inject, n):
    """The matrices of P, not yet shifted, and of S, from the responses of G and C."""
    g = toeplitz(g, n)
    if c is None:
        return g, np.eye(len(g))
    c = toeplitz(c, n)
    c = np.kron(c, np.eye(len(g) // n)) if len(c) < g.shape[1] else c
    s = np.linalg.inv(np.eye(len(g)) + g @ c)
    return s @ g @ c if inject == "reference" else s @ g, s


def shifted(matrix, d, n, longer):
    """The n x n blocks P[i, j] = h[d + i - j], from the lower Toeplitz matrix of h."""
    p, m = len(matrix) // longer, matrix.shape[1] // longer
    return matrix[d * p : (d + n) * p, : n * m]


def optimal(m, r, s):
    gram, eye = m.conj().T @ m, np.eye(m.shape[1])
    return np.linalg.solve(gram + r * eye, m.conj().T), np.linalg.solve(
        gram + (r + s) * eye, gram + r * eye
    )


def inverse(num, den, d, n, limit=0.9):
    """The matrix of the zero-phase-error inverse, from L(z) on a circle outside its poles."""
    num = np.trim_zeros(np.where(abs(num) > 1e-11 * abs(num).max(), num, 0), "f")
    zeros = np.roots(num)
    left = (abs(zeros) > 1 + 1e-7) | ((zeros.real < 0) & (abs(zeros) > limit))
    size, radius = 1 << 13, 1.005
    z = radius * np.exp(2j * np.pi * np.arange(size) / size)
    undone = np.prod(1 / z[:, None] - zeros[left], 1) / abs(np.prod(1 - zeros[left])) ** 2
    law = z**-d * np.polyval(den, z) * undone / (num[0] * np.prod(z[:, None] - zeros[~left], 1))
    lags = np.subtract.outer(np.arange(n), np.arange(n))
    return np.fft.ifft(law).real[lags] * radius**lags


@dataclass
class Loop:
    p: np.ndarray
    learning: np.ndarray
    q: np.ndarray
    r: np.ndarray
    skipped: int  # rows of the error

    def counted(self):
        return np.diag(np.arange(len(self.p)) >= self.skipped).astype(float)

    def f(self, of):
        if of == "input":
            return self.q @ (self.r - self.learning @ self.counted() @ self.p)
        return (self.q @ (self.r - self.p @ self.learning))[self.skipped :, self.skipped :]

    def noise_gain(self, updates):
        term, total = self.q @ self.learning @ self.counted(), 0
        for _ in range(updates):
            total += np.linalg.norm((self.p @ term)[self.skipped :]) ** 2
            term = self.f("input") @ term
        return np.sqrt(1 + total / (len(self.p) - self.skipped))

    def track(self, e0, updates, limit=np.inf, target=0.1):
        u, errors, peak = np.zeros(self.p.shape[1]), [], 0
        for n in range(updates + 1):
            e = self.counted() @ (e0 - self.p @ u)
            errors.append(np.sqrt(np.mean(abs(e[self.skipped :]) ** 2)))
            if n < updates:
                u = self.q @ (self.r @ u + self.learning @ e)
                u = u * np.minimum(1, limit / np.maximum(abs(u), 1e-300)) if limit < np.inf else u
                peak = max(peak, abs(u).max())
        stays = [max(errors[n:]) <= target * errors[0] for n in range(len(errors))]
        return {
            "error_start": errors[0],
            "error_final": errors[-1],
            "error_max": max(errors),
            "input_peak": peak,
            "settled_at": int(np.argmax(stays)),
            "error_history": errors,
        }


def first_error(s, reference, d, longer):
    """`reference` is (samples, outputs)."""
    held = np.pad(reference, ((0, longer - len(reference)), (0, 0)), mode="edge")
    return (s @ held.ravel()).reshape(held.shape)[d : d + len(reference)].ravel()


def two_sided(function, n, size=1 << 13):
    """T[i, j] is the coefficient of z^(j - i) in a function on the unit circle."""
    series = np.fft.ifft(function(np.exp(2j * np.pi * np.arange(size) / size)))
    return np.real_if_close(series[np.subtract.outer(np.arange(n), np.arange(n))], 1e6)


def run_trials(update, plant, controller, r, w, u, trials, shift, padding=0):
    """The last trial's errors, sample by sample as a law's opening comment says. The plant, which
    is strictly proper, and the controller are (a, b, c, d) of one channel."""
    extra = shift + padding
    r, w = (np.pad(np.broadcast_to(x, len(u)), (0, extra), "edge") for x in (r, w))
    (a, b, c, _), (ac, bc, cc, dc) = (
        [np.atleast_2d(x) for x in one] for one in (plant, controller)
    )
    for trial in range(trials + 1):
        x, xc, e = np.zeros(len(a)), np.zeros(len(ac)), []
        for reference, added in zip(r, w + np.pad(u, (0, extra)), strict=True):
            e.append(reference - c[0] @ x)
            x = a @ x + b[:, 0] * (cc[0] @ xc + dc[0, 0] * e[-1] + added)
            xc = ac @ xc + bc[:, 0] * e[-1]
        if trial < trials:
            u = update(u, np.array(e[shift:]))
    return np.array(e[shift : shift + len(u)])
