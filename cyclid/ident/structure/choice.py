"""The choice of order, dead time, feedthrough, stability and criterion, by cross-validation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...errors import DataError
from ...progress import progress_bar
from ..refinement.levenberg_marquardt import best_fit
from ..refinement.regression import Criterion, Setting
from ..refinement.sections import Sections
from ..refinement.starts import Delays, SubspaceStarts, shrunk
from ..scaled_record import Scaled
from .candidates import Candidate, Choice, Series, simplest
from .cross_validation import WORTHWHILE
from .dead_time import guess_delays
from .stability import may_be_unstable, shows_instability, without_gap_effects
from .survey import Survey

#: The search ends after this many orders in a row that gained nothing, or one high order.
_PATIENCE = 2
#: Up to this order every criterion and dead time is followed, and above it only the leading one.
_LOW_ORDER = 8
#: Even a subspace model needs refined ones, up to this order, to find its dead time.
_DELAY_ORDER = 3
#: An order is passed over while its error is this many times that of a higher one.
_HOPELESS = 2.0
#: Candidates are compared on at most this many output values. With so many, it is the gain that
#: a state must earn which decides, and no longer the noise.
_VALUES = 15_000
#: An input is smooth if its past predicts all but this share of its variance.
_SMOOTH = 0.1
#: A dead time adds states to an order that the user gave only if it cuts the error to this share.
_NEEDS_DELAY = 0.5


@dataclass(frozen=True)
class Wishes:
    """What the user fixed. None leaves it to the data."""

    orders: tuple[int, ...]
    order_given: bool
    delays: Delays | None
    feedthrough: bool | None
    stable: bool | None
    refine: bool = True  # False: only plain subspace models may win
    likelihood: bool = False  # True: plain output error may not win


def choose(record: Scaled, facts: Survey, wishes: Wishes) -> Choice:
    """Return the simplest model that is within noise of the best on held-out samples."""
    starts = SubspaceStarts(
        record.most_excited(max(_VALUES // record.noutputs, 60 * wishes.orders[0])), facts.feedback
    )
    with progress_bar("Choosing the model") as bar:
        search = _Search(starts, facts, wishes, bar.update)
        choice = search.among(Criterion.OUTPUT, Criterion.FILTERED)
        unconstrained = wishes.stable is False or choice is None
        if not wishes.stable and (
            unconstrained or (choice and may_be_unstable(starts, facts, choice.winner, search.top))
        ):
            settled = SubspaceStarts(without_gap_effects(starts.record), facts.feedback)
            free = _Search(settled, facts, wishes, bar.update).among(Criterion.PREDICTION)
            if free and (
                choice is None
                or shows_instability(free.winner, choice, facts.feedback, unconstrained)
            ):
                choice = free
    if choice is None:
        raise DataError(
            "No model of that order predicts this record without diverging. Try another order, "
            "and look at data.plot() for jumps, saturation or gaps."
        )
    return choice


class _Search:
    """Series of fits that share their starting models."""

    def __init__(
        self, starts: SubspaceStarts, facts: Survey, wishes: Wishes, tick: Callable[[], object]
    ) -> None:
        self.starts, self.facts, self.wishes, self.tick = starts, facts, wishes, tick
        self.direct = facts.feedthrough if wishes.feedthrough is None else wishes.feedthrough
        self.base = wishes.delays or (0,) * starts.record.ninputs
        self.guess = wishes.delays or guess_delays(starts.record)
        self.top = starts.visible_order(self.base, wishes.orders)

    def series(self, criterion: Criterion, delays: Delays, direct: bool) -> Series:
        """Begin a series."""
        wishes = self.wishes
        pinning = criterion is not Criterion.PREDICTION and not wishes.stable
        freedom = wishes.delays is None, pinning, not wishes.order_given
        return Series(self.starts, criterion, direct, delays, *freedom)

    def among(self, *criteria: Criterion) -> Choice | None:
        """Raise the order until that gains nothing, and then try the winner's variants."""
        lines = [
            [self.series(criterion, delays, self.direct) for criterion in criteria]
            for delays in dict.fromkeys([self.guess, self.base])
        ]
        found = self._climb(lines, criteria[0])
        if not self._eligible(found):
            return None
        winner = self._winner(found)
        # High orders that were passed over may do as well, now that there is a good start.
        while self.wishes.refine and (lower := self._untried_below(winner, found)):
            found += self._refit(winner, shrunk(winner.fit, lower))
            winner, before = self._winner(found), winner
            if winner.order >= before.order:
                break
        found += self._variants(winner, criteria)
        return Choice(self._winner(found), self._eligible(found))

    def _climb(self, lines: list[list[Series]], first: Criterion) -> list[Candidate]:
        wishes, found, idle = self.wishes, list[Candidate](), 0
        # Lower orders than those asked for are the best starts for them.
        orders = sorted({*wishes.orders, *range(1, min(wishes.orders[0], _LOW_ORDER))})
        leader, lowest, large = None, np.inf, self.top > 2 * _LOW_ORDER
        for order in orders:
            error = leader.errors.size if leader else np.inf
            target = self._screen(self.top, first, self.base) if order < self.top else np.inf
            screens = (self._screen(order, first, line[0].delays) for line in lines)
            if order > _DELAY_ORDER and large:
                hopeless = _HOPELESS * target * (1 if order > _LOW_ORDER else 2)
                if error > hopeless and min(screens) > hopeless:
                    continue
            promising = target < error * (1 - WORTHWHILE * (self.top - order + _PATIENCE))
            if idle >= (_PATIENCE if order <= 2 * _LOW_ORDER else 1) and not promising:
                break
            if order > _LOW_ORDER and leader:
                lines = [[self._leading(lines, leader)]]
            found += self._rung(
                lines, order, np.inf if wishes.likelihood else 2 * _HOPELESS * target
            )
            if len(lines) > 1 and self._is_astray(lines[0][0], lines[1][0], order):
                del lines[0]
            if self._eligible(found):
                winner = self._winner(found)
                lowest, before = min(each.errors.size for each in self._eligible(found)), lowest
                # Low orders are quick, so there even a gain that may be drift is followed up.
                gaining = order <= _LOW_ORDER and lowest < before * (1 - 2 * WORTHWHILE)
                idle, leader = (0 if gaining or winner is not leader else idle + 1), winner
        return found

    def _is_astray(self, delayed: Series, prompt: Series, order: int) -> bool:
        """Tell whether the guess at the dead time has shrunk to none, or is clearly wrong."""
        if order < 2 or order not in prompt.fits:
            return delayed.delays == self.base
        wrong = delayed.fits[order].error_size > _HOPELESS * prompt.fits[order].error_size
        return wrong or delayed.delays == self.base

    def _rung(self, lines: list[list[Series]], order: int, hopeless: float) -> list[Candidate]:
        """Fit one order in every line. Later criteria start from the first one's fit."""
        found, wishes = [], self.wishes
        for first, *others in lines:
            self.tick()
            if wishes.refine or (first.delays != self.base and order <= _DELAY_ORDER):
                found += first.at(order)
            if not wishes.refine:
                found += self._plain(order, first.delays, first.criterion)
            elif order in wishes.orders and first.fits[order].error_size < hopeless:
                for series in others:
                    series.delays = first.delays
                    found += series.at(order, [first.fits[order]], cold=wishes.order_given)
        return found

    def _untried_below(self, winner: Candidate, found: list[Candidate]) -> int:
        lower = max((order for order in self.wishes.orders if order < winner.order - 1), default=0)
        return 0 if any(lower <= each.order < winner.order for each in found) else lower

    def _refit(self, model: Candidate, sections: Sections, **changes: Any) -> list[Candidate]:
        """Fit other sections, or in another setting, at a candidate's dead time."""
        weights = None if "criterion" in changes else model.fit.weights
        fit = best_fit(replace(model.fit.setting, **changes), [sections], weights)
        return [Candidate(fit, model.delays)] if fit.cost < np.inf else []

    def _leading(self, lines: list[list[Series]], leader: Candidate) -> Series:
        line = lines[0] if any(leader.delays) else lines[-1]
        return next((s for s in line if s.criterion is leader.fit.setting.criterion), line[0])

    def _variants(self, winner: Candidate, criteria: tuple[Criterion, ...]) -> list[Candidate]:
        """Return the subspace model, any criterion not yet tried, and the other choice of D."""
        setting, sections, wishes = winner.fit.setting, winner.fit.sections, self.wishes
        place = winner.order, winner.delays, criteria[0]
        # Only a smooth input hides a feedthrough from the survey, and a controller mimics one.
        toggle = wishes.feedthrough is None and not any(winner.delays)
        toggle &= self.direct or not (self.facts.feedback or self.facts.novelty.min() > _SMOOTH)
        if not wishes.refine:
            return self._plain(*place, not self.direct) if toggle else []
        found = self._plain(*place)
        for criterion in criteria if winner.order > _LOW_ORDER else ():
            if criterion is not setting.criterion:
                found += self._refit(winner, sections, criterion=criterion)
        return found + (
            self._refit(winner, sections, feedthrough=not self.direct) if toggle else []
        )

    def _plain(
        self, order: int, delays: Delays, criterion: Criterion, direct: bool | None = None
    ) -> list[Candidate]:
        direct = self.direct if direct is None else direct
        setting = Setting(self.starts.record.delayed(delays), criterion, direct)
        fit = self.starts.plain(setting, delays, order)
        return [Candidate(fit, delays, refined=False)] if fit.cost < np.inf else []

    def _screen(self, order: int, criterion: Criterion, delays: Delays) -> float:
        """Return the error of the plain subspace model, in the sample."""
        setting = Setting(self.starts.record.delayed(delays), criterion, self.direct)
        return self.starts.error(setting, delays, order)

    def _eligible(self, found: list[Candidate]) -> list[Candidate]:
        wishes = self.wishes
        return [
            each
            for each in found
            if (each.order in wishes.orders or not wishes.order_given)
            and (wishes.refine or not each.refined)
            and not (wishes.likelihood and each.method in ("subspace", Criterion.OUTPUT.value))
        ]

    def _winner(self, found: list[Candidate]) -> Candidate:
        found = self._eligible(found)
        winner, undelayed = simplest(found), [each for each in found if each.delays == self.base]
        if self.wishes.order_given and undelayed and winner.delays != self.base:
            rival = simplest(undelayed)
            ratio = np.nanmean(winner.errors.detrended) / np.nanmean(rival.errors.detrended)
            return winner if ratio < _NEEDS_DELAY**2 and max(winner.delays) > rival.order else rival
        return winner
