"""A controller from anywhere, as a design: what the record can certify of it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import control
import numpy as np

from ..analysis.interaction import output_scales
from ..analysis.loop_certificate import chosen_bound
from ..analysis.loops import certifiable
from ..analysis.proofs.lyapunov import Bound
from ..analysis.verdicts import checked_controller
from ..analysis.weights import at_sample_time
from ..arguments import Array, real_array
from ..errors import DataError
from ..models.polytopic import PolytopicSS
from ..statespace.matrices import Matrices, common_dt
from ..threads import one_thread
from .caveats import with_warnings
from .certified import certified
from .error_feedback import error_feedback, warn_of_unclear_sign
from .pid.gains import Gains
from .pid.pid_design import PIDDesign, checked_filter, pid_design
from .requirements import Requirement, peak_requirements, prove
from .result import Design

#: The most states of a controller. A proof for more takes many minutes.
_MAX_STATES = 1000
#: Products of typed gains within this power of ten do not overflow.
_MAX_EXPONENT = 30


@one_thread
def certify(
    P: Any,
    K: Any = None,
    *,
    Kp: Any = None,
    Ki: Any = None,
    Kd: Any = None,
    Tf: Any = None,
    Ti: Any = None,
    Td: Any = None,
    b: Any = None,
    c: Any = None,
    filter: Any = None,
    scale: Any = None,
    errorbound: bool = True,
) -> Design:
    """Certify the peaks of S, T and KS for a controller **u = K (r - y)** that you have.

    Give either K, or the gains of a PID. The result prints, plots, saves and runs as any design.

    Parameters
    ----------
    P : PolytopicSS or discrete python-control model
        The plant.
    K : system, array_like or Design, optional
        With one input per output of the plant, and one output per input. A continuous system is
        sampled by Tustin's rule. An earlier design is certified again, for this plant.
    Kp, Ki, Kd : float or array_like, optional
        The gains of `PIDDesign`'s parallel form, in the record's units: one number, one per
        loop, or a full matrix. They are negative if the output falls as the input rises.
    Tf : float or array_like, optional
        The time constant of the derivative's filter. By default one sample, which is no filter.
    Ti, Td : float or array_like, optional
        The times of the standard form, in the unit of dt, in the place of Ki and Kd.
    b, c : float or array_like, optional
        The set point's weights, as in `polypid`. By default both are 1.
    filter : system or array_like, optional
        A fixed filter after the PID, as in `polypid`.
    scale : array_like or "auto", optional
        The outputs' scales, as in `polypid`. By default those of an earlier design, or none.
    errorbound : bool
        False to certify over the polytope alone.

    Returns
    -------
    Design
        A `PIDDesign` for typed gains. `gamma` is the peak of S, and `peaks` are all three. Without
        a certificate they are infinite, and the printed design says why.

    Examples
    --------
    >>> import cyclid as cy
    >>> P = cy.polyss([(0.8, 0.2, 1, 0), (0.9, 0.12, 1, 0)], dt=1)
    >>> round(cy.certify(P, Kp=2, Ti=5).gamma, 1), cy.certify(P, Kp=20, Ti=5).gamma
    (1.3, inf)
    """
    P = certifiable(P, None)
    typed = {"Kp": Kp, "Ki": Ki, "Kd": Kd, "Tf": Tf, "Ti": Ti, "Td": Td}
    typed = {name: value for name, value in typed.items() if value is not None}
    if (K is None) == (not typed) or not (K is None or b is c is filter is None):
        raise DataError(
            "certify takes either a controller, as in certify(P, K), or the gains of a PID, as in "
            "certify(P, Kp=2.5, Ti=40). b, c and filter go with the gains."
        )
    scale = output_scales(P, K.scale if scale is None and _is_design_for(P, K) else scale)
    if K is None:
        gains = _typed_gains(P, typed)._replace(filter=checked_filter(filter, P))
        b, c = (1 if weight is None else weight for weight in (b, c))
    elif isinstance(K, PIDDesign) and K._is_consistent():
        _fitting(P, K)
        gains, b, c = K._gains(), K.b, K.c
    else:
        K = _fitting(P, K)
        proofs = peak_proofs(P, K, errorbound, scale=scale)
        return with_warnings(certified(Design, "certify", P, K, *proofs))
    proofs = peak_proofs(P, gains.matrices(), errorbound, scale=scale)
    return with_warnings(pid_design("certify", P, gains, *proofs, b, c))


def peak_proofs(
    P: PolytopicSS,
    K: Matrices,
    errorbound: bool,
    limits: Sequence[float] = (np.inf,) * 3,
    scale: Array | None = None,
) -> tuple[Sequence[Requirement], list[Bound]]:
    """Return the requirements on S, T and KS, and their proofs. Those of S and T are tight."""
    requirements, (bound, note) = peak_requirements(P, limits, scale), chosen_bound(P, errorbound)
    return requirements, prove(P, bound, K, requirements, (0, 0, limits[2]), note)


def _is_design_for(P: PolytopicSS, K: Any) -> bool:
    return isinstance(K, Design) and K.plant.D.shape == P.D.shape


def _fitting(P: PolytopicSS, given: Any) -> Matrices:
    """Return a controller of any accepted type, if it suits P."""
    if isinstance(given, Design):
        common_dt(P.dt, given.plant.dt, "The plant and the design")
        if given._feedback == "measurement":
            warn_of_unclear_sign(given)
        K = error_feedback(given).K
    elif isinstance(given, control.InputOutputSystem):
        K = at_sample_time(
            given, "K", P.dt, "Add a fast pole, or type a PID's gains as Kp, Ki, Kd."
        )
    else:
        K = checked_controller(given, P)
    if K.D.shape != P.D.T.shape:
        raise DataError(
            f"K has {K.D.shape[1]} inputs and {len(K.D)} outputs, but the plant has {P.noutputs} "
            f"outputs and {P.ninputs} inputs. Give K one input per output of the plant, and one "
            "output per input. For a gain on the state, use observer."
        )
    if K.order > _MAX_STATES:
        raise DataError(
            f"K has {K.order:,} states, over the limit of {_MAX_STATES:,}. Lower its order."
        )
    return K


def _typed_gains(P: PolytopicSS, typed: dict[str, Any]) -> Gains:
    if P.ninputs != P.noutputs:
        raise DataError(
            f"A PID pairs each input with one output, but P has {P.ninputs} inputs and "
            f"{P.noutputs} outputs. Choose as many of each, as in P[0, 0], or pass a system as K."
        )
    for gain, time in (("Ki", "Ti"), ("Kd", "Td")):
        if time in typed and (gain in typed or "Kp" not in typed):
            raise DataError(f"{time} sets {gain} from Kp. Give Kp with it, and no {gain}.")
    values = {name: _for_each_loop(value, name, P.ninputs) for name, value in typed.items()}
    Kp, dt = values.get("Kp", np.zeros(P.D.shape)), float(P.dt)
    if not (np.all(values.get("Ti", 1) > 0) and np.all(values.get("Td", 0) >= 0)):
        raise DataError(
            "Ti must be positive, and Td positive or zero. For no integral action, leave Ti out or "
            "make it inf. For a plant whose output falls as its input rises, make Kp negative."
        )
    Ki = values.get("Ki", Kp / values.get("Ti", np.inf))
    Kd = values.get("Kd", Kp * values.get("Td", 0))
    # MATLAB's pid has a Tf of 0 for no filter.
    Tf = np.where(Kd.any(axis=0) & (values.get("Tf", 0) != 0), values.get("Tf", dt) / dt, 1.0)
    if (Tf <= 0.5).any():
        raise DataError(
            "Tf filters the derivative, and is stable only above half the sample time, "
            f"{dt / 2:g}. For a filter sampled by backward Euler, add dt to its time constant."
        )
    return Gains(Kp, Ki * dt, Kd / dt, Tf)


def _for_each_loop(value: Any, name: str, loops: int) -> Array:
    """Return a gain as a matrix, and a time as one number per output."""
    values = real_array(value, name, finite=name != "Ti")
    is_gain, sizes = name.startswith("K"), np.abs(values[np.isfinite(values) & (values != 0)])
    if (np.abs(np.log10(sizes)) > _MAX_EXPONENT).any():
        raise DataError(f"{name} is beyond 1e{_MAX_EXPONENT} or its inverse. Check the units.")
    if is_gain and values.shape == (loops, loops):
        return values
    if values.shape not in ((), (1,), (loops,)):
        raise DataError(f"{name} has shape {values.shape}. Give one number, or one per loop.")
    return np.diag(values + np.zeros(loops)) if is_gain else values + np.zeros(loops)
