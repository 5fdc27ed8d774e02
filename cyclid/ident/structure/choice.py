"""The choice of order, dead time, feedthrough, stability and criterion, by cross-validation."""

from __future__ import annotations

from ...errors import DataError
from ...progress import progress_bar
from ..refinement.regression import Criterion
from ..refinement.starts import SubspaceStarts
from ..scaled_record import PIECE, Scaled
from .candidates import Choice
from .order_search import OrderSearch
from .stability import may_be_unstable, shows_instability, without_gap_effects
from .survey import Survey
from .wishes import Wishes

#: Candidates are compared on this many output values an experiment, or so many samples a state.
#: With that much, what decides is the gain that a state must earn, and no longer the noise.
_VALUES, _SAMPLES_PER_STATE = 15_000, 60
#: Starting models come from at most this many samples.
_WHOLE = 50_000


def choose(record: Scaled, facts: Survey, wishes: Wishes) -> Choice:
    """Return the simplest model that is within noise of the best on held-out samples."""
    length = max(_VALUES // record.noutputs, _SAMPLES_PER_STATE * wishes.orders[0])
    length = min(length * len(record.spans), PIECE)
    starts = SubspaceStarts(
        record.most_excited(_WHOLE), record.most_excited(length), facts.feedback
    )
    with progress_bar("Choosing the model") as bar:
        search = OrderSearch(starts, facts, wishes, Criterion.OUTPUT, Criterion.FILTERED)
        stable, free = search.run(bar.update), None
        unconstrained = wishes.stable is False
        if not wishes.stable and (
            unconstrained or not stable or may_be_unstable(starts, facts, stable.winner, search.top)
        ):
            starts = SubspaceStarts(
                starts.whole, without_gap_effects(starts.record), facts.feedback
            )
            free = OrderSearch(starts, facts, wishes, Criterion.PREDICTION).run(bar.update)
    if free and (not stable or shows_instability(free.winner, stable, facts, unconstrained)):
        return free
    if not stable:
        raise DataError(
            "No model of that order predicts this record without diverging. Try another order, "
            "and look at data.plot() for jumps, saturation or gaps."
        )
    return stable
