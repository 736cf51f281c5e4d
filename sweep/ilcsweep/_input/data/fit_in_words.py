"""A fitted model as an engineer reads it: its modes, and how far it can be trusted."""

from __future__ import annotations

import numpy as np

from ilcsweep._common.errors import counted, named_frequency
from ilcsweep._input.estimation.basis import Model
from ilcsweep._input.estimation.uncertainty import STRETCH, Misfit

#: A pole this small has died out within a sample.
_INSTANT = 0.01


def modes(model: Model, is_real: bool, dt: float | None) -> str:
    """List a model's poles, but for its integrators, by their frequency and their damping."""
    poles = model.poles[(model.poles != 1) & (np.abs(model.poles) > _INSTANT)]
    roots = np.log(poles[poles.imag >= 0] if is_real else poles)
    parts = []
    for root in roots[np.argsort(np.abs(roots))]:
        if not root.imag:
            parts.append(f"a lag at {named_frequency(-root.real, dt)}")
        elif is_real:
            damping = -root.real / abs(root)
            parts.append(
                f"a mode at {named_frequency(abs(root), dt)} with a damping of {damping:.2g}"
            )
        else:
            width = named_frequency(-root.real, dt)
            parts.append(f"a mode at {named_frequency(root.imag, dt)} with a half width of {width}")
    return "; ".join(parts)


def description(
    model: Model, misfit: Misfit, spikes: int, name: str, is_real: bool, dt: float | None
) -> list[str]:
    integrators = counted(int(np.count_nonzero(model.poles == 1)), "integrator")
    less = f", less {counted(spikes, 'lone spike')}" * bool(spikes)
    how = f" for {STRETCH} samples at a time, since it integrates a disturbance" * misfit.restarts
    held = "" if misfit.held_out is None else f" ({misfit.held_out:.2%} on rows held out)"
    noise = f"; its noise is coloured, and whitened leaves {misfit.whitened:.2%}"
    percent = float(f"{100 * misfit.of_model:.2g}")
    lines = [
        f"a model of order {len(model.poles)}{f', with {integrators},' * (1 in model.poles)} and a "
        f"delay of {counted(min(model.delays), 'sample')} is fitted to {name}{less}. Its own error "
        f"is about {percent:g}% where the input has power. Simulated{how}, it has "
        f"a misfit of {misfit.whole:.2%}{held}{noise * misfit.is_coloured}"
    ]
    return lines + [
        f"the model of {name} has {listed}" for listed in [modes(model, is_real, dt)] if listed
    ]
