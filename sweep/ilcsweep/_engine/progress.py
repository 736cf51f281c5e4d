"""Progress on standard error: a bar on a terminal, and elsewhere a plain line now and then."""

from __future__ import annotations

import sys
import time

from ilcsweep._errors import in_seconds

_QUIET_SECONDS = 10


class Progress:
    def __init__(self, total: int, done: int, shown: bool) -> None:
        self.total, self.done, self.first = total, done, done
        self.started = self.printed = time.monotonic()
        self.shown, self.bar = shown, None
        if shown and sys.stderr.isatty():
            from tqdm import tqdm

            self.bar = tqdm(total=total, initial=done, unit=" points", unit_scale=True, leave=False)
        elif shown:
            print(f"computing {total - done:,} of {total:,} points", file=sys.stderr, flush=True)

    def advance(self, points: int) -> None:
        self.done += points
        now = time.monotonic()
        if self.bar is not None:
            self.bar.update(points)
        elif self.shown and now - self.printed > max(_QUIET_SECONDS, (now - self.started) / 20):
            left = (now - self.started) * (self.total - self.done) / (self.done - self.first)
            share, self.printed = self.done / self.total, now
            print(f"{share:.0%} done, about {in_seconds(left)} left", file=sys.stderr, flush=True)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
