"""Random plants that vary along the trial, and their slow twin in dense matrices.

    python tests/varying.py 60      # so many random sweeps, each of 36 points

The twin simulates the plant one sample at a time, and closes the loop by a matrix inverse.
"""

import sys
from dataclasses import dataclass

import numpy as np
import scipy.linalg

import ilcsweep
import machine

DT, TRIALS = 0.05, 5
CONTROLLER = {"num": [0.25, -0.2], "den": [1, -0.95]}


def plant_matrix(matrices_at, delay, times, is_continuous):
    """The outputs at some `times` for a unit input at each. `delay` is in samples."""
    whole, late = int(delay), delay % 1
    a, b, *_ = matrices_at(0)
    (n, m), count = b.shape, len(times)
    inputs = np.eye(count * m).reshape(count, m, -1)
    x, rows = np.zeros((n, count * m)), []
    for k, i in enumerate(times):
        a, b, c, d = matrices_at(i)
        now, before = (inputs[j] * (j >= 0) for j in (k - whole, k - whole - 1))
        rows.append(c @ x + d @ (before if late else now))
        if not is_continuous:
            x = a @ x + b @ now
            continue
        for share, held in ((late, before), (1 - late, now)):
            step = scipy.linalg.expm(np.block([[a, b], [np.zeros((m, n + m))]]) * share * DT)
            x = step[:n] @ np.vstack([x, held])
    return np.vstack(rows)


@dataclass
class Case:
    """A plant whose matrices are constant + v moving(t) and whose gain is 1 + v time / 3."""

    seed: int = 0
    law: str = "taps"
    channels: int = 1
    is_complex: bool = False
    is_continuous: bool = True
    inject: str | None = None
    delay: float = 0
    shift: int | None = None
    padding: int = 0
    skip: int = 0
    samples: int = 24
    is_model_frozen: bool = False

    def __post_init__(self):
        rng, n, m = np.random.default_rng(self.seed), 3, self.channels
        steady = np.block(
            [[np.diag([-3, -8, -30.0]), 9 * np.eye(n, m)], [np.eye(m, n), 0 * np.eye(m)]]
        )
        if not self.is_continuous:
            steady[:n] = DT * steady[:n] / 2 + 0.8 * np.eye(n, n + m)
        drawn = rng.normal(size=(2, n + m, n + m, 2)) @ [1, 1j * self.is_complex]
        drawn = (
            np.real_if_close(drawn) * 0.15 * np.abs(steady).max(axis=1, keepdims=True).clip(0, 9)
        )
        drawn[:, n:, n:] *= self.inject is None and self.seed % 2
        self.constant, self.moving = (steady + drawn[0] / 2).round(4), drawn[1].round(4)

    @classmethod
    def drawn(cls, seed):
        rng = np.random.default_rng(seed)

        def pick(*choices):
            return choices[rng.integers(len(choices))]

        is_continuous = pick(True, True, False)
        return cls(
            seed, pick("taps", "gradient", "optimal"), pick(1, 1, 2), pick(False, False, True),
            is_continuous, pick(None, "input", "reference"),
            pick(0, 1, 3, *[0.4, 2.5] * is_continuous), pick(None, None, 0, 2, 5), pick(0, 4),
            pick(0, 0, 2), pick(9, 24, 50), pick(False, True),
        )  # fmt: skip

    def sweep(self, v=(0.3, 1), g=(0.3, 0.8), **analyses):
        entries = np.vectorize("{} + v * {} * sin(5 * t)".format)(self.constant, self.moving)
        entries[(self.constant == 0) & (self.moving == 0)] = "0"
        parts = [part for rows in np.split(entries, [3]) for part in np.split(rows, [3], axis=1)]
        plant = {key: part.tolist() for key, part in zip("abcd", parts, strict=True)}
        plant |= {"continuous": self.is_continuous, "dt": DT, "gain": "1 + v * time / 3"}
        plant["delay"] = self.delay * (DT if self.is_continuous else 1)
        weights = {"change_weight": 0.3, "input_weight": 0.01} if self.law == "optimal" else {}
        sweep = {
            "axes": {"v": list(v), "g": list(g)},
            "plant": plant | ({} if self.shift is None else {"shift": self.shift}),
            "learning": {"law": self.law, "gain": "g", **weights},
            "trial": {
                "samples": self.samples,
                "map": "input",
                "padding": self.padding,
                "skip": self.skip,
            },
            "tracking": {
                "reference": ["smooth(1.5 * t)", "t**2"][: self.channels],
                "disturbance": ["0.2 * t"] * self.channels,
                "iterations": TRIALS,
            },
        }
        if self.inject:
            sweep["controller"] = CONTROLLER | {"inject": self.inject}
        if self.is_model_frozen and self.law != "taps":
            sweep["model"] = {"at": {"t": 0.5}}
        return sweep | {"eigen": {}} | analyses

    def _open_loop(self, v, times, is_frozen):
        def matrices_at(i):
            i = (self.samples - 1) / 2 if is_frozen else np.clip(i, 0, self.samples - 1)
            whole = self.constant + v * self.moving * np.sin(5 * i / (self.samples - 1))
            whole[3:] *= 1 + v * i * DT / 3
            return whole[:3, :3], whole[:3, 3:], whole[3:, :3], whole[3:, 3:]

        return plant_matrix(matrices_at, self.delay, times, self.is_continuous)

    def twin(self, v, g, shift):
        """The loop with u and e over the padded trial, its first error, and the rows of the
        trial."""
        n, k, m = self.samples, self.padding, self.channels
        times, size = range(-k, n + k + shift), (n + 2 * k) * m
        c = np.kron(
            machine.toeplitz(machine.response(CONTROLLER.values(), len(times)), len(times)),
            np.eye(m),
        )

        def closed(plant):
            s = np.linalg.inv(np.eye(len(c)) + plant @ c * bool(self.inject))
            learned = s @ plant @ c if self.inject == "reference" else s @ plant
            return learned[shift * m :, :size], s

        plant = self._open_loop(v, times, False)
        p, s = closed(plant)
        model = closed(self._open_loop(v, times, self.is_model_frozen))[0]
        model = model * np.kron(np.tri(n + 2 * k), np.ones((m, m)))
        laws = {"taps": (np.eye(size), np.eye(size)), "gradient": (model.conj().T, np.eye(size))}
        learning, q = laws.get(self.law) or machine.optimal(model, 0.3, 0.01)
        t = np.clip(np.array(times) / (n - 1), 0, 1)
        x = np.minimum(1.5 * t, 1)
        r = np.c_[x**3 * (10 - 15 * x + 6 * x**2), t**2][:, :m].ravel()
        e0 = (s @ (r - plant @ (0.2 * t).repeat(m)))[shift * m :]
        e0[: k * m] = 0
        trial, kept = slice(k * m, (k + n) * m), np.eye(size)[k * m : (k + n) * m]
        loop = machine.Loop(p @ kept.T, g * learning, kept @ q, kept.T, (k + self.skip) * m)
        return loop, e0, trial

    def expected(self, v, g, shift):
        loop, e0, trial = self.twin(v, g, shift)
        f, u = loop.f("input"), np.zeros(loop.p.shape[1])
        for _ in range(TRIALS):
            u = loop.q @ (loop.r @ u + loop.learning @ loop.counted() @ (e0 - loop.p @ u))
        left = (e0 - loop.p @ u)[loop.skipped : trial.stop]
        return {"sigma": np.linalg.norm(f, 2) ** 2, "error_final": np.sqrt(np.mean(abs(left) ** 2))}

    @property
    def delay_at_the_start(self):
        is_direct = self.constant[3:, 3:].any()
        return int(self.delay) + (1 if self.delay % 1 else not is_direct)

    def differences(self, maps):
        """The relative error of each variable, at the points that have an answer and no flag."""
        shift = self.delay_at_the_start if self.shift is None else self.shift
        errors = []
        for v in maps.v.values:
            for g in maps.g.values:
                point = maps.sel(v=v, g=g)
                if not point.status & ~8:  # which is only the doubt of rho
                    expected = self.expected(v, g, shift)
                    errors.append([abs(float(point[k]) / x - 1) for k, x in expected.items()])
        return np.reshape(errors, (-1, 2))


if __name__ == "__main__":
    every = []
    for seed in range(int(sys.argv[1])):
        case = Case.drawn(seed)
        sweep = case.sweep(np.linspace(0, 1, 6), np.linspace(0.1, 1.5, 6), eigen={"radius": False})
        every.append(errors := case.differences(ilcsweep.run(sweep)))
        if len(errors) < 36 or errors.max() > 1e-8:
            print(case, len(errors), errors.max(axis=0, initial=0), flush=True)
    every = np.concatenate(every)
    print(f"{len(every):,} points; worst errors of sigma and error_final: {every.max(axis=0)}")
