"""An identified model as an engineer would state it: gains, lags and dead time."""

from __future__ import annotations

from typing import Any

import cyclid as cy

#: A pole this near 1 is an integrator.
_AT_ONE = 1e-9
#: A mode that falls below this in one sample is too fast to have a time constant worth stating.
_FAST = 0.2
#: The slowest modes are named, up to this many of each kind.
_NAMED = 4


def model_in_words(P: cy.PolytopicSS) -> str:
    """Return a few sentences on the centre of an identified model, with times in seconds."""
    import numpy as np  # not before the flags are parsed

    order = P.nstates - P.report.delay_states
    poles = np.linalg.eigvals(P.A[:order, :order]).astype(complex)
    integrates = np.abs(poles - 1) < _AT_ONE
    poles = poles[~integrates & (poles.imag >= 0) & (np.abs(poles) > _FAST)]
    rates = sorted(np.log(poles) / P.dt, key=abs)
    kinds = {
        "an unstable mode that grows with a time constant of": [
            f"{1 / rate.real:.3g} s" for rate in rates if rate.real > 0
        ],
        "a lag of": [f"{-1 / rate.real:.3g} s" for rate in rates if rate.real < 0 == rate.imag],
        "an oscillation at": [
            f"{abs(rate):.3g} rad/s with a damping of {-rate.real / abs(rate):.2g}"
            for rate in rates
            if rate.real <= 0 < rate.imag
        ],
    }
    parts = [f"{kind} {each}" for kind, values in kinds.items() for each in values[:_NAMED]]
    if more := sum(len(values[_NAMED:]) for values in kinds.values()):
        parts.append(f"{more} faster mode(s)")
    delays = ", ".join(f"{samples * P.dt:.4g}" for samples in P.report.delay)
    parts.append(f"a dead time of {delays} s" if any(P.report.delay) else "no dead time")
    listed = f"{', '.join(parts[:-1])} and {parts[-1]}" if len(parts) > 1 else parts[0]
    return f"{_gains(P, bool(integrates.any()))} It has {listed}."


def _gains(P: cy.PolytopicSS, integrates: bool) -> str:
    """State each loop's gain: of an integrating one, that to the output's rate of change."""
    import numpy as np

    step = 1e-7  # from z = 1, where an integrator's gain is infinite
    near, far = (P.nominal(1 + each * integrates, squeeze=False).real for each in (step, 2 * step))
    sentences = []
    for loop, (u, y) in enumerate(zip(P.input_labels, P.output_labels, strict=True)):
        gain: Any = near[loop, loop]
        degree = round(np.log2(abs(gain / far[loop, loop]))) if gain else 0
        unit = {0: "", 1: " per s", 2: " per s squared"}.get(degree, f" per s to the {degree}")
        verb = "integrates with" if degree else "has"
        gain *= (step / P.dt) ** degree
        sentences.append(f"From {u} to {y} it {verb} a gain of {gain:.3g}{unit}.")
    return " ".join(sentences)
