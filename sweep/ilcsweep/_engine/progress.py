"""Progress on standard error: a bar on a terminal, and elsewhere a plain line now and then."""

from __future__ import annotations

import sys
import time

from tqdm import tqdm

from ilcsweep._common.errors import counted, in_seconds
from ilcsweep._engine.worker import Report

_QUIET_SECONDS = 10
_BAR = "{percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} points{postfix}"


def alert(text: str) -> None:
    """Print a line that is shown even where progress is not. In a log it has the time."""
    stamp = "" if sys.stderr.isatty() else time.strftime("%Y-%m-%d %H:%M:%S ")
    tqdm.write(stamp + text, sys.stderr)
    sys.stderr.flush()


class Progress:
    def __init__(self, total: int, done: int, workers: int, is_shown: bool) -> None:
        self.workers = workers
        self.total, self.done, self.first = total, done, done
        self.started = self.printed = time.monotonic()
        self.working = self.compiling = 0.0
        self.is_shown, self.bar = is_shown, None
        if is_shown and sys.stderr.isatty():
            self.bar = tqdm(
                total=total, initial=done, unit_scale=True, leave=False, bar_format=_BAR
            )
        else:
            self.say(f"computing {total - done:,} of {total:,} points")

    def say(self, text: str) -> None:
        if self.is_shown:
            alert(text)

    def seconds_left(self) -> float:
        """Estimate the time left from the pace so far, without the share of it that went on
        compiling."""
        elapsed = (time.monotonic() - self.started) * self.working / (self.working + self.compiling)
        return elapsed * (self.total - self.done) / (self.done - self.first)

    def advance(self, report: Report) -> None:
        assert report.tally is not None
        points, now = report.tally["points"], time.monotonic()
        self.done += points
        self.working += report.seconds
        self.compiling += report.seconds_compiling
        estimate = (
            f"about {in_seconds(self.seconds_left())} left on {counted(self.workers, 'worker')}"
        )
        if self.bar is not None:
            self.bar.set_postfix_str(estimate, refresh=False)
            self.bar.update(points)
        elif now - self.printed > max(_QUIET_SECONDS, (now - self.started) / 20):
            self.printed = now
            self.say(f"{self.done / self.total:.0%} done, {estimate}")

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
