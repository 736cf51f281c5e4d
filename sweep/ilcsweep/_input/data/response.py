"""A measured unit-sample response: its delay, and what is suspect about it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._common.errors import counted
from ilcsweep._input.estimation.delay import Delay, find_delay, first_clear
from ilcsweep._input.estimation.noise import RARE, is_steady, white_noise
from ilcsweep._problem.notes import Notes, Sketch

#: This many exact zeros before a response of one sign show its delay.
_CLEAN_ZEROS = 8
#: So do this many, before a steady rise.
_FEW_ZEROS = 2
#: The share of its peak that may be left at the end of h.
_DECAYED = 0.01
#: The share of its peak by which a step response may still move at its end.
_SETTLED = 3e-3
_NOISY = 0.1  # the error in the frequency response, beside its peak
_SLOW_RISE = 20  # samples from a tenth to a half of the way


@dataclass(frozen=True)
class Response:
    """A measured impulse response.

    `noise` is white on h, or if `is_step` on its running sum. The onset is sought in `onset`, a
    version of the same with `onset_noise`. A response of `size` stands in the sketch at `time`.
    """

    h: Array
    is_step: bool
    noise: float
    onset: Array
    onset_noise: float
    time: Array | None
    size: complex
    sketch: Sketch | None = None
    name: str = ""
    key: str = "plant"
    #: Plausible errors of h, where they are known, one to a row.
    changes: Array | None = None

    @property
    def seen(self) -> Array:
        return self.h.cumsum() if self.is_step else self.h

    @property
    def zeros(self) -> int:
        """The number of samples at its start that are exactly zero."""
        return int(self.h.reshape(len(self.h), -1).any(axis=1).argmax())

    @property
    def above_noise(self) -> Array:
        """Mark the samples of h at which the record stands out from its noise."""
        has_one_channel = self.h.ndim == 1
        noise = self.onset_noise if has_one_channel else np.apply_along_axis(white_noise, 0, self.h)
        return np.asarray(np.abs(self.onset) > RARE * noise)

    @cached_property
    def delay(self) -> Delay | None:
        """The delay as estimated against the noise, or None if the zeros at the start show it."""
        clear = first_clear(self.onset, self.onset_noise) if self.onset_noise else None
        if clear is None or clear == self.zeros:
            return None
        # Noise leaves neither a run of zeros, nor a steady rise after a few.
        rise = (self.onset[self.zeros : clear + 1] * np.conj(self.onset[clear])).real
        if self.zeros >= _CLEAN_ZEROS and (rise > 0).all():
            return None
        if self.zeros >= _FEW_ZEROS and clear > self.zeros and (np.diff(rise, prepend=0) > 0).all():
            return None
        return find_delay(self.onset, self.onset_noise, clear, self.is_step)

    def from_its_onset(self, notes: Notes) -> Array:
        """Return h without the noise before it starts."""
        if (delay := self.delay) is None:
            if (
                self.onset_noise
                and not self.zeros
                and first_clear(self.onset, self.onset_noise) is None
            ):
                notes.warnings.append(
                    f"the delay in {self.name} is uncertain, since no response stands out from the "
                    f"noise. Set {self.key}.shift."
                )
            return self.h
        first = self.seen[delay.best]
        notes.facts.append(
            f"{self.name} has a noise of {self.noise:.2g} rms, from which the response emerges at "
            f"h[{delay.best}] with {first:.3g}; the samples before that are taken as zero"
        )
        self.warn_if_uncertain(delay, notes)
        return np.concatenate([np.zeros(delay.best), [first], self.h[delay.best + 1 :]])

    def warn_if_uncertain(self, delay: Delay, notes: Notes) -> None:
        if not delay.is_unflagged:
            notes.warnings.append(
                f"the delay in {self.name} is uncertain: it is taken as "
                f"{counted(delay.best, 'sample')}, but the noise allows {delay.earliest} to "
                f"{delay.latest}. Set {self.key}.shift to the machine's own alignment."
            )

    def _has_decayed(self) -> bool:
        seen, peak = self.seen, np.abs(self.seen).max()
        if not self.is_step:
            end = np.abs(seen[-max(len(seen) // 20, 1) :]).max()
            return bool(end <= _DECAYED * peak or end <= min((RARE + 0.5) * self.noise, 0.3 * peak))
        tail = seen[-max(len(seen) // 10, 2) :]
        steps = np.abs(np.diff(tail))
        quantum = steps[steps > 0].min() if (steps == 0).mean() > 0.5 and steps.any() else 0
        return is_steady(tail, self.noise, _SETTLED * peak + quantum)

    def warn(self, samples: int | None, notes: Notes) -> None:
        """Warn of what is suspect in a response that is used without a fit.

        `samples` is the trial's length, if no sample time was given.
        """
        if not self._has_decayed():
            notes.warnings.append(
                f"{self.name} ends before the response has decayed, and h is taken as zero from "
                f"there on. Record for longer; or if the plant integrates, set {self.key}.fit = "
                '"auto".'
            )
        spread = self.noise * np.sqrt(len(self.h)) * (2 if self.is_step else 1)
        if spread > _NOISY * np.abs(np.fft.fft(self.h)).max() and self.delay is not None:
            notes.warnings.append(
                f"the noise in {self.name} blurs its response at high frequencies. "
                f'{self.key}.fit = "auto" would take it out.'
            )
        rise = np.abs(self.h.cumsum())
        tenth, half, nine_tenths = (
            int(np.argmax(rise >= share * rise.max())) for share in (0.1, 0.5, 0.9)
        )
        if samples and half - tenth >= _SLOW_RISE and nine_tenths - tenth > samples:
            notes.warnings.append(
                f"{self.name} looks oversampled: its rise takes {nine_tenths - tenth:,} rows, "
                f"and the trial has {samples:,} samples. Give the sample time as {self.key}.dt."
            )

    def draw(self, label: str, h: Array) -> None:
        if self.sketch and self.time is not None:
            curve = (self.sketch.baseline or 0) + self.size * (h.cumsum() if self.is_step else h)
            self.sketch.curves[label] = self.time, curve
            self.mark_onset(int(np.argmax(h != 0)))

    def mark_onset(self, delay: int) -> None:
        if self.sketch and self.time is not None:
            self.sketch.marks["first response"] = self.time[min(delay, len(self.time) - 1)]
