"""Records, models' outputs on them, and residual correlations."""

from __future__ import annotations

from typing import Any

import control
import numpy as np

from ..arguments import Array
from ..estimation.fit import format_fit
from .canvas import Canvas, legend_labels, name_in_legend

#: A longer signal is drawn by the extremes of this many stretches, which keeps every spike.
_STRETCHES = 20_000


def plot_record(data: Any, ax: Any = None, title: str | None = None) -> control.ControlPlot:
    """Plot each output, then each input, in its own axes."""
    signals = [*data.y.T, *data.u.T]
    canvas = Canvas(ax, (len(signals), 1), "Record")
    for row, signal in enumerate(signals):
        is_input = row >= data.y.shape[1]
        style = {"color": "C1", "drawstyle": "steps-post"} if is_input else {"color": "C0"}
        canvas.plot((row, 0), *_against_time(signal, data.dt), linewidth=0.9, **style)
    canvas.label_axes("Time [s]", data.output_labels + data.input_labels)
    return canvas.finish(title, "Outputs and inputs")


def plot_comparison(
    result: Any, ax: Any = None, title: str | None = None, label: Any = None
) -> control.ControlPlot:
    """Plot each measured output with the models' over it, and their FITs in the legend."""
    data, names = result.data, legend_labels(label, result.names)
    canvas = Canvas(ax, (data.y.shape[1], 1), "Comparison")
    legends = np.empty(canvas.axes.shape, dtype=object)
    for row, measured in enumerate(data.y.T):
        canvas.plot((row, 0), *_against_time(measured, data.dt), color="0.55", label="measured")
        # A diverging model runs out of the view instead of flattening the record.
        span = np.ptp(measured) or np.abs(measured[0]) or 1.0
        low, high = measured.min() - span, measured.max() + span
        outputs = np.clip(result.outputs[:, :, row], low - 1e3 * span, high + 1e3 * span)
        for index, (name, output) in enumerate(zip(names, outputs, strict=True)):
            text = f"{name}: {format_fit(result.fit[index, row])}%"
            curve = _against_time(output, data.dt)
            canvas.plot((row, 0), *curve, color=f"C{index}", linewidth=0.9, label=text)
        bottom, top = canvas.axes[row, 0].get_ylim()
        canvas.axes[row, 0].set_ylim(max(bottom, low), min(top, high))
        legends[row, 0] = canvas.legend((row, 0), "above", ncols=3)
    canvas.label_axes("Time [s]", data.output_labels)
    return canvas.finish(title, f"Measured output and {result.kind}, with FIT", legends)


def plot_residuals(result: Any, ax: Any = None, title: str | None = None) -> control.ControlPlot:
    """Plot each output's autocorrelation and its correlation with each input, over the band."""
    data, lags = result.data, result.lags
    # Lag 0 of an autocorrelation is 1 by definition, and would dwarf the rest.
    auto = np.where(lags == 0, np.nan, result.autocorrelation)
    table = np.concatenate([auto[:, None], result.crosscorrelation], axis=1)
    canvas = Canvas(ax, (table.shape[0], table.shape[1]), "Residuals", sharey="row")
    for (row, column), axes in np.ndenumerate(canvas.axes):
        band = axes.axhspan(-result.band, result.band, color="C0", alpha=0.18, linewidth=0)
        band.sticky_edges.y.clear()
        name_in_legend(band, f"{100 * result.confidence:g}% band")
        axes.vlines(lags, 0, table[row, column], color="C0", linewidth=0.8)
        canvas.plot((row, column), lags, table[row, column], ".", color="C0", markersize=4)
    canvas.label_axes(
        "Lag [samples]",
        [f"Residual of {output}" for output in data.output_labels],
        ["Autocorrelation", *(f"Correlation with {name}" for name in data.input_labels)],
    )
    default = f"Residual test: {'passed' if result.passed else 'failed'}"
    return canvas.finish(title, default, canvas.legend((0, 0), "upper right"))


def _against_time(signal: Array, dt: float) -> tuple[Array, Array]:
    samples = np.arange(len(signal))
    if (width := len(signal) // _STRETCHES) > 4:
        firsts = samples[: len(signal) - width + 1 : width]
        table = signal[: len(firsts) * width].reshape(-1, width)
        extremes = firsts + table.argmin(axis=1), firsts + table.argmax(axis=1)
        samples = np.unique(np.concatenate([[0], *extremes, samples[-width:]]))
    return samples * dt, signal[samples]
