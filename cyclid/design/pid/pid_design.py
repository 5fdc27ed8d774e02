"""What `polypid` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..result import Design


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PIDDesign(Design):
    """A `Design` by `polypid`, with u = K (r - y) and the gains of K in parallel form.

    K(z) = Kp + Ki dt / (z - 1) + Kd / (Tf + dt / (z - 1)), which is MATLAB's
    ``pid(Kp, Ki, Kd, Tf, dt)``. Gains and times are in the record's units. Each is a float for one
    loop, and an array with one entry a loop otherwise.

    Attributes
    ----------
    K : control.StateSpace
        The controller.
    CL : PolytopicSS
        The sensitivity S at each vertex.
    gamma : float
        The certified peak of S.
    info : Certificate
        The proof of `gamma`.
    method : str
        "polypid".
    plant : PolytopicSS
        The polytope that was passed, with its operating point.
    weights : tuple
        (1, None, None) as systems: the mixed sensitivity that is S alone.
    Kp, Ki, Kd : float or ndarray
        The gains; zero for a term that is absent.
    Tf : float or ndarray
        The time constant of the derivative's filter; zero without a derivative.
    peaks : (float, float, float)
        The certified peaks of S, T and KS. That of KS is infinite if it has no certificate.
    limits : (float, float, float)
        Ms, Mt and Mks as they were asked for; infinite for no limit.
    """

    Kp: Any
    Ki: Any
    Kd: Any
    Tf: Any
    peaks: tuple[float, float, float]
    limits: tuple[float, float, float]

    @property
    def kind(self) -> str:
        """One of "P", "PI", "PD" and "PID"."""
        return "P" + "I" * bool(np.any(self.Ki)) + "D" * bool(np.any(self.Kd))

    @property
    def Ti(self) -> Any:
        """The integral time Kp / Ki of the standard form; infinite without integral action."""
        return self.Kp / self.Ki if "I" in self.kind else abs(self.Kp) * np.inf

    @property
    def Td(self) -> Any:
        """The derivative time Kd / Kp of the standard form."""
        return abs(self.Kd / self.Kp)

    def _headline(self) -> str:
        return f"{self.kind}: peak of S {self.gamma:.3g}"

    def _claims(self) -> list[str]:
        P, kind = self.plant, self.kind
        integral, derivative = "I" in kind, "D" in kind
        forms = {
            "parallel": ["Kp", *["Ki"] * integral, *["Kd", "Tf"] * derivative],
            "standard": ["Kp", *["Ti"] * integral, *["Td", "Tf"] * derivative],
        }
        unit = "samples" if P.dt is True else f"the unit of dt = {P.dt:g}"
        lines = [f"{kind} controller u = K (r - y), with times in {unit}"]
        for loop, (u, y) in enumerate(zip(P.input_labels, P.output_labels, strict=True)):
            lines.append(f"{u} from {y}:")
            for form, names in forms.items():
                values = (f"{n} = {np.ravel(getattr(self, n))[loop]:.5g}" for n in names)
                lines.append(f"  {form} form: {', '.join(values)}")
        peaks = (
            f"{name} {peak:.4g}" + (f" (limit {limit:g})" if np.isfinite(limit) else "")
            for name, peak, limit in zip(("S", "T", "KS"), self.peaks, self.limits, strict=True)
            if np.isfinite(peak)
        )
        # The loop stays 1 / Ms away from -1. Both margins are rounded down.
        gain = self.gamma / (self.gamma - 1) if self.gamma > 1 else np.inf
        phase = np.degrees(2 * np.arcsin(min(1.0, 0.5 / self.gamma)))
        return [
            *lines,
            f"Certified peaks: {', '.join(peaks)}.",
            f"So the gain margin is at least {np.floor(100 * gain) / 100:g}, and the phase margin "
            f"at least {np.floor(phase):g} degrees.",
        ]
