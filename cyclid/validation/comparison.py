"""`compare`: the simulated or predicted outputs of several models on one record, and their FIT."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import control
import numpy as np

from ..arguments import Array, read_only, whole_number
from ..data.iddata import IdData, as_record
from ..errors import DataError, warn
from ..estimation.fit import fit_percent, format_fit
from ..estimation.predictor import growth_rate
from ..models.base import preformatted
from ..progress import progress_bar
from ..spelling import argument, in_python
from ..statespace.unit_circle import ON_CIRCLE
from .measures import warn_of_constant_outputs
from .response import ValidationCase, fitted_response, response_with_offsets, validation_case

#: A model that reaches this FIT once the means are removed had only the wrong operating point.
_OFFSET_FIT = 50


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """How well some models reproduce a record. `compare` returns it.

    Attributes
    ----------
    fit : (models, q) ndarray
        FIT in percent, model by output; -inf where a simulation overflowed.
    outputs : (models, T, q) ndarray
        Each model's output, in the record's units, also where samples are missing.
    initial_states : tuple of ndarray
        The state from which each model started, in its own coordinates. On a merged record,
        one row per experiment.
    steps : int or None
        How far ahead the outputs were predicted; None for simulation.
    names : tuple of str
        The models' names.
    data : IdData
        The record.
    offsets : (models, q) ndarray or None
        The constant that was fitted to each output and is part of `outputs`; on a merged record,
        (models, experiments, q). None unless `offset` was set.
    """

    fit: Array
    outputs: Array
    initial_states: tuple[Array, ...]
    steps: int | None
    names: tuple[str, ...]
    data: IdData
    offsets: Array | None = None

    @property
    def kind(self) -> str:
        """What the outputs are: "simulation", or for instance "5-step prediction"."""
        return "simulation" if self.steps is None else f"{self.steps}-step prediction"

    def plot(
        self, *, ax: Any = None, title: str | None = None, label: Sequence[str] | None = None
    ) -> control.ControlPlot:
        """Plot the models' outputs over the measured ones.

        Parameters
        ----------
        ax : array of matplotlib.axes.Axes, optional
            One for each output.
        title : str, optional
            The figure's title.
        label : str or list of str, optional
            A name for each model in the legend.

        Returns
        -------
        control.ControlPlot
            The lines, axes and figure.
        """
        from ..plots.records import plot_comparison

        data, scores = self.data, [list(map(format_fit, fit)) for fit in self.fit]
        return plot_comparison(
            data.y,
            self.outputs,
            data.dt,
            data._breaks,
            outputs=data.output_labels,
            models=self.names,
            scores=scores,
            kind=self.kind,
            ax=ax,
            title=title,
            label=label,
        )

    def __repr__(self) -> str:
        rows = [(f"FIT % ({self.kind})", *self.data.output_labels)]
        for name, fit in zip(self.names, self.fit, strict=True):
            rows.append((name, *map(format_fit, fit)))
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        return "\n".join(
            "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows
        )

    def _repr_html_(self) -> str:
        return preformatted(repr(self))


def compare(data: Any, *models: Any, steps: int | None = None, offset: bool = False) -> Comparison:
    """Run models on a record and score them.

    Each model starts from the state that fits the record best, and runs about its operating
    point `u0`, `y0` if it has one. Each experiment of a merged record has its own initial state,
    and FIT is taken over the measured samples of all.

    Parameters
    ----------
    data : IdData
        The record; best one that the models were not identified from.
    *models : discrete python-control models
        A `PolytopicSS` runs as its centre; pass ``*P.vertices`` for its vertices, about zero. A
        `CyclicSS` runs as the periodic plant, from phase 0, on the uncycled record.
    steps : int, optional
        Predict this many samples ahead instead of simulating, as an unstable or integrating
        model needs. Models carry no noise model, so an observer and an autoregression of each
        model's errors are fitted to this record. Even a poor model predicts a smooth output well
        one step ahead: prefer simulation where it is possible.
    offset : bool
        Also fit a constant to each output, in each experiment. That scores the dynamics alone
        where the level has drifted since the identification, or a model has no operating point.
        It is fitted to the simulation, and is zero in the prediction by an unstable model.

    Returns
    -------
    Comparison
        With `fit` (model by output), `outputs`, `initial_states`, `kind` and `plot`.

    Examples
    --------
    >>> import cyclid as cy
    >>> plant = cy.plants.third_order()
    >>> compare(cy.simdata(plant, 200, rng=0)[50:], plant)
    FIT % (simulation)    y[0]    y[1]
    third_order         100.00  100.00
    """
    if isinstance(data, control.LTI):
        raise DataError("The record comes first: call compare(data, model, ...).")
    data = as_record(data)
    if len(models) == 1 and isinstance(models[0], list | tuple):
        models = tuple(models[0])
    if not models:
        raise DataError("There is nothing to compare. Call compare(data, model, ...).")
    if isinstance(models[-1], int | float | np.integer):
        raise DataError(f"Give the horizon by name: compare(data, model, steps={models[-1]}).")
    # MATLAB spells simulation as an infinite horizon.
    simulating = steps is None or (isinstance(steps, float) and steps == np.inf)
    steps = None if simulating else whole_number(steps, "steps")
    if not isinstance(offset, bool | np.bool_):
        raise DataError(f"offset must be True or False, not {offset!r}.")
    outputs, offsets = np.empty((len(models), *data.y.shape)), []
    fit, states = np.empty((len(models), data.y.shape[1])), []
    with progress_bar("compare", len(models)) as bar:
        for index, model in enumerate(models):
            name = f"Model {index}" if len(models) > 1 else "The model"
            case = validation_case(model, data, name)
            if offset:
                response, state, constants = response_with_offsets(case, steps)
                offsets.append(constants)
            else:
                response, state = fitted_response(case.phases, case.u, case.y, steps, case.breaks)
            outputs[index], fit[index] = response + case.y0, fit_percent(case.y, response)
            states.append(read_only(state))
            if steps is None and fit[index].min() < 0:
                _explain_poor_simulation(case, fit[index], name)
            bar.update()
    warn_of_constant_outputs(fit[0], data.output_labels)
    names = tuple(_name(model, index) for index, model in enumerate(models))
    fitted = read_only(np.array(offsets)) if offset else None
    return Comparison(read_only(fit), read_only(outputs), tuple(states), steps, names, data, fitted)


def _name(model: Any, index: int) -> str:
    """Return the name that the user gave a model, if any."""
    return f"model {index}" if model.name.startswith("sys[") else model.name


def _explain_poor_simulation(case: ValidationCase, fit: Array, name: str) -> None:
    with np.errstate(all="ignore"):
        growth = growth_rate(case.phases.A)
    if growth > 1 - ON_CIRCLE:
        warn(
            f"{name} is unstable or integrates (pole magnitude {growth:.4g}), and its simulation "
            "diverges from the record. Judge it by prediction: "
            f"{in_python('compare(data, model, steps=1)')}."
        )
        return
    u, y = (signal - np.nanmean(signal, axis=0) for signal in (case.u, case.y))
    response, _ = fitted_response(case.phases, u, y, breaks=case.breaks)
    if (fit_percent(y, response)[fit < 0] > _OFFSET_FIT).any():
        warn(
            f"{name} is off the record by a constant. Give it the record's operating point with "
            f"{in_python('polyss(model, u0=..., y0=...)')}, or pass {argument('offset', True)}."
        )
