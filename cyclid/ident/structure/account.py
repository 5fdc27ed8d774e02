"""The choice of a model, as the report tells it."""

from __future__ import annotations

from ..refinement.regression import Criterion
from ..report import CandidateRow
from .candidates import Candidate, Choice


def account_of(choice: Choice) -> tuple[tuple[CandidateRow, ...], str]:
    """Return a row for each candidate, simplest first, and why the winner won."""
    winner = choice.winner
    ranked = sorted(choice.candidates, key=lambda each: (each.size, each.errors.size))
    rows = {each: _row(each, each is winner) for each in ranked}
    predicting = winner.fit.setting.criterion is Criterion.PREDICTION
    reason = (
        f"The simplest of {len(rows)} candidates that no other beats beyond noise on held-out "
        f"samples, where its FIT is {rows[winner].fit:.1f}%"
        + (" in one-step prediction, since the record shows an unstable plant." * predicting or ".")
    )
    simpler = [each for each in ranked if each.size < winner.size]
    best = max(ranked, key=lambda each: rows[each].fit)
    if simpler:
        below = max(simpler, key=lambda each: rows[each].fit)
        reason += f" The best simpler one reaches {rows[below].fit:.1f}%."
    if best is not winner:
        reason += (
            f" The highest, {rows[best].fit:.1f}% for {rows[best].structure}, gains too little, "
            "or only by following drift."
        )
    if winner.refined and winner.drifts:
        reason += " The record's level drifts: a state follows that, cut off from the inputs."
    return tuple(rows.values()), reason


def _row(candidate: Candidate, chosen: bool) -> CandidateRow:
    fit = candidate.fit
    structure = candidate.order, candidate.delays, fit.sections.integrators, fit.setting.feedthrough
    return CandidateRow(*structure, candidate.method, 100 * (1 - candidate.errors.size), chosen)
