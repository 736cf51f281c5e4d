"""What to do about a fault. Each remedy is given only where the sweep has its cause."""

from __future__ import annotations

from collections.abc import Mapping

from ilcsweep._problem.status import Status
from ilcsweep._store.fingerprint import Traits

#: What is still decided at a point whose doubt is only of the digits.
STILL_DECIDED = {
    Status.z_peak_doubtful: "whether the z-domain test passes",
    Status.sigma_doubtful: "whether sigma <= 1",
    Status.rho_doubtful: "the region",
    Status.trials_doubtful: "what the trials show",
    Status.residual_doubtful: "the residual's rough size",
}
_BY_POLES = "Give the plant by its poles, in state space or in s: polynomials in z lose digits."


def subject(sweep: Traits) -> str:
    """Name the signal that F maps from trial to trial."""
    if sweep.maps_input:
        return "the input's distance from its limit"
    return "the signal that the error map F iterates" if sweep.is_filtered else "the error"


def settling(settled_at: int) -> str:
    """Say what the error does, given the variable `settled_at`."""
    if not settled_at:
        return "does not settle within its target"
    return f"stays within its target from trial {settled_at:,}"


def on_the_schedule(sweep: Traits) -> list[str]:
    """Say what a schedule does to a verdict and a rate, which are those of the full gain."""
    if not sweep.has_schedule:
        return []
    lines = [
        "That rate holds only at the full gain, and not on trials where the schedule lowers it."
    ]
    return lines + ["With the filter, the limit itself moves as the gain does."] * sweep.is_filtered


def remedy(flag: Status, sweep: Traits) -> str:
    """Return the advice for points that have no answer, or whose verdict is in doubt."""
    by_sigma = "Go by sigma there." if sweep.has_sigma else "Add [eigen], and go by sigma there."
    can_lose_digits = (
        flag in Status.z_peak_doubtful | Status.sigma_doubtful | Status.trials_doubtful
    )
    if can_lose_digits and sweep.has_polynomials:
        return _BY_POLES
    weights = ", or a weight that is not positive" if sweep.has_weights else ""
    return {
        Status.not_finite: f"Look for a division by zero{weights}.",
        Status.z_peak_doubtful: by_sigma,
        Status.sigma_doubtful: (
            "Rounding errors could carry sigma across 1. Leave room, as with --rate 0.9, or lower "
            "the loop's order if that is in the dozens."
        ),
        Status.rho_doubtful: "sigma is above 1 there, so none of them is safe either way.",
        Status.trials_doubtful: "Run fewer trials, so that rounding errors have less time to grow.",
        Status.residual_doubtful: "Go by the error that [tracking] gives.",
        Status.feedback_unstable: "Change the controller, or leave those settings out.",
    }[flag]


def for_the_ends(sweep: Traits, padding: int | None) -> str:
    """Return the advice on boundary effects, with the `padding` that was found to cure them, if
    any.
    """
    remedies, no_skip = [], " and remove trial.skip" * sweep.skips_samples
    if padding:
        longer = ", and record tracking.error for that much longer" * sweep.has_measured_error
        remedies.append(f"Set trial.padding = {padding}{no_skip}{longer}.")
    elif not sweep.maps_input:
        remedies.append(f'To cure that, set trial.map = "input" and a trial.padding{no_skip}.')
    elif no_skip:
        remedies.append("Remove trial.skip, which leaves the first inputs uncorrected.")
    if sweep.uses_filtfilt and (padding or not sweep.is_padded):
        remedies.append('filtfilt passes the end samples through: filter.ends = "zero" does not.')
    return " ".join(remedies)


def worse_at_the_ends(counts: Mapping[str, int]) -> list[tuple[str, int]]:
    """Return each quantity that the boundary effects make worse, with its number of points."""
    keys = {"sigma": "sigma_by_ends", "the noise": "noise_by_ends"}
    return [(what, counts[key]) for what, key in keys.items() if counts.get(key)]
