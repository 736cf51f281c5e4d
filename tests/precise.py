"""sigma of a stiff loop under the inverse law, in 600-bit arithmetic from the sweep's own numbers.

The plant is a sum of modes in s behind a hold, the controller is sampled by Tustin's rule, and the
filter is a zero-phase Butterworth. Nothing here comes from the product.
"""

import flint
import numpy as np
from flint import acb, acb_poly, arb, arb_mat

flint.ctx.prec = 600
Z = acb_poly([0, 1])


def _product(factors):
    result = acb_poly([1])
    for factor in factors:
        result *= factor
    return result


def _held(modes, dt):
    """sum of c / (s^2 + damping s + stiffness), behind a hold, as (num, den) in z."""
    terms = []
    for c, damping, stiffness in modes:
        root = (acb(damping) ** 2 - 4 * acb(stiffness)).sqrt()
        for sign in (1, -1):
            s = (sign * root - damping) / 2
            terms.append((c / (sign * root) * (s * dt).expm1() / s, (s * dt).exp()))
    poles = [Z - pole for _, pole in terms]
    parts = (r * _product(poles[:k] + poles[k + 1 :]) for k, (r, _) in enumerate(terms))
    return sum(parts, acb_poly([])), _product(poles)


def _tustin(gain, zeros, poles, dt):
    above, below = ([2 / acb(dt) * (Z - 1) - r * (Z + 1) for r in rs] for rs in (zeros, poles))
    return gain * _product(above + [Z + 1] * (len(poles) - len(zeros))), _product(below)


def _toeplitz(num, den, n):
    """Of num / den, in powers of 1/z. It may start early."""
    ahead, (b, a) = num.degree() - den.degree(), (p.coeffs()[::-1] for p in (num, den))
    h = []
    for k in range(n + max(ahead, 0)):
        past = sum((a[j] * h[k - j] for j in range(1, min(k + 1, len(a)))), acb(0))
        h.append((((b[k] if k < len(b) else 0) - past) / a[0]).mid())
    rows = [[h[k].real if (k := i - j + ahead) >= 0 else 0 for j in range(n)] for i in range(n)]
    return arb_mat(rows)


def response(num, den, n):
    """Of num / den, in descending powers, from its first sample that is not zero."""
    (num, den), h = ([arb(float(c)) for c in part] for part in (num, den)), []
    for k in range(n):
        past = sum(den[j] * h[k - j] for j in range(1, min(k + 1, len(den))))
        h.append((((num[k] if k < len(num) else 0) - past) / den[0]).mid())
    return np.array(list(map(float, h)))


def sigma(plant, model, controller, dt, gains, cutoff_hz, order, n):
    """For each gain. The closed loop's delay is one sample."""
    top, bottom = _tustin(*controller, dt)
    (num, den), (believed, believed_den) = (_held(modes, arb(dt)) for modes in (plant, model))
    p = _toeplitz(Z * num * bottom, den * bottom + num * top, n)
    zeros = [root.mid() for root in acb_poly([c.mid() for c in believed.coeffs()]).roots(tol=1e-80)]
    left = [z for z in zeros if abs(z) > 1 or (z.real < 0 and abs(z) > 0.9)]
    inverted = _product(Z - z for z in zeros if all(z is not other for other in left))
    undone = _product((1 - z.conjugate() * Z) * (1 / abs(1 - z) ** 2) for z in left)
    below = Z ** (1 + len(left)) * believed.coeffs()[-1] * inverted * bottom
    law = _toeplitz((believed_den * bottom + believed * top) * undone, below, n)
    warp = (arb.pi() * cutoff_hz * dt).tan()
    poles = [-(acb(2 * k + 1 - order) / (2 * order)).exp_pi_i() * warp for k in range(order)]
    t = _toeplitz(*_tustin(warp**order, [], poles, 2), n)
    q = (t.transpose() * t).mid()
    loop = (q * (law * p).mid()).mid()
    each = (np.array([float(x) for x in (q - g * loop).entries()]).reshape(n, n) for g in gains)
    return np.array([np.linalg.norm(f, 2) ** 2 for f in each])
