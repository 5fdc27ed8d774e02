"""The library calls that the flags ask for: their results, and the same calls as Python source."""

from __future__ import annotations

import argparse
import itertools
import math
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import cyclid as cy

from ..spelling import PYTHON, spelled
from .messages import FORMAT_OPTIONS
from .model_words import model_in_words
from .present import Assessed, verdict

if TYPE_CHECKING:
    from ..design.result import Statement


def _given(flags: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Return the flags that were given as keywords, with a list of one as its entry."""
    values = {name: value for name in names if (value := getattr(flags, name)) is not None}
    return {k: v[0] if isinstance(v, list) and len(v) == 1 else v for k, v in values.items()}


def _literal(value: Any) -> str:
    if isinstance(value, list | tuple):
        entries = ", ".join(map(_literal, value))
        return f"[{entries}]" if isinstance(value, list) else f"({entries})"
    return f"float('{value}')" if isinstance(value, float) and math.isinf(value) else repr(value)


class Tuning:
    """One run from a log to a header. Without a design, `refusal` says why there is none."""

    data: cy.IdData
    P: cy.PolytopicSS

    def __init__(self, flags: argparse.Namespace, name: str) -> None:
        self.flags, self.name = flags, name
        self.comparison: cy.Comparison | None = None
        self.design: cy.PIDDesign | None = None
        self.present: Assessed | None = None
        self.header = self.refusal = ""
        self.source = ["import cyclid as cy", ""]

    def _call(self, result: str, function: str, first: str, *rest: Any, **keywords: Any) -> Any:
        """Call a public function on an earlier result, or on the log, and note the call."""
        subject = self.flags.log if first == "log" else getattr(self, first)
        arguments = [repr(subject) if first == "log" else first, *map(_literal, rest)]
        arguments += [f"{key}={_literal(value)}" for key, value in keywords.items()]
        self.source.append(f"{result} = cy.{function}({', '.join(arguments)})")
        return getattr(cy, function)(subject, *rest, **keywords)

    def run(self) -> None:
        """Read, identify, design and export. Only a log that cannot be read raises an error."""
        flags = self.flags
        options = _given(flags, "inputs", "outputs", "time", "dt", "fill", "rows", *FORMAT_OPTIONS)
        if flags.time in ("none", "None"):
            options["time"] = None
        self.data = self._call("data", "readdata", "log", **options)
        limits, present = self._checked_limits(), self._present_gains()
        scale = self._checked_scale()
        try:
            options = _given(flags, "u0", "initial_state", "integrators", "stable", "feedthrough")
            if present:  # in a log of the running loop, its controller would pass for a feedthrough
                options["feedthrough"] = False
            self.P = self._call("P", "cycid", "data", **options)
            # An unstable model drifts from the record even if it is right, so it predicts instead.
            steps = None if self.P.report.fit_kind == "simulation" else 1
            self.comparison = cy.compare(self.data.mended(), self.P, steps=steps)
            plant = "P"
            if flags.run_dt is not None:
                self.resampled = self._call("resampled", "d2d", "P", flags.run_dt, hull=True)
                plant = "resampled"
            self._require_usable_model(getattr(self, plant))
            if scale.get("scale") == "auto":  # as numbers, which the report then shows
                scale["scale"] = [float(f"{each:.3g}") for each in self.P.report.output_std]
            if present:
                self._assess(plant, present, scale)
            options = _given(flags, "Ms", "Mt", "Mks", "errorbound", "notches", "structure") | scale
            self.design = self._call("design", "polypid", plant, flags.kind, **options)
            with spelled(PYTHON):  # the header is the one that the same call gives in Python
                self.header = self._call("header", "ccode", "design", self.name, **limits)
        except cy.CyclidError as error:
            self.design, self.refusal = None, str(error)
        else:
            self.source.append("print(design)")

    def _require_usable_model(self, P: cy.PolytopicSS) -> None:
        """Refuse a model that is none of the plant, or that has no bound unless that is allowed."""
        for finding in self.data._screened()[1]:
            if finding.kind == "follows the output":
                raise cy.DataError(finding.message)
        if self.flags.errorbound is None and P.errorbound is None:
            raise cy.DataError(
                f"There is no error bound, so no gains can be certified. {P._bound.outcome}"
            )

    def _checked_scale(self) -> dict[str, Any]:
        """Return the keyword `scale`. --mks is in the log's units, unless --scale is given too."""
        count, given = len(self.data.output_labels), self.flags.scale
        if given is None:
            return {"scale": "auto"} if count > 1 and self.flags.Mks is None else {}
        if given != ["auto"] and ("auto" in given or len(given) != count):
            raise cy.DataError("Give --scale auto, or --scale CHANGE once per output.")
        return {"scale": "auto" if given == ["auto"] else given}

    def _present_gains(self) -> dict[str, list[float]]:
        """Return the keywords of `certify` for --present, with an entry per loop."""
        if not (loops := self.flags.present):
            return {}
        if len(loops) != len(self.data.input_labels) or not all(
            len(each) in (2, 3)
            and 0 < abs(each[0]) < math.inf
            and each[1] > 0
            and 0 <= sum(each[2:]) < math.inf
            for each in loops
        ):
            raise cy.DataError(
                "Give --present KP TI or --present KP TI TD, once per loop, with the times in "
                "seconds. TI must be positive: for no integral action, give inf."
            )
        columns = zip(*([*each, 0.0][:3] for each in loops), strict=True)
        return dict(zip(("Kp", "Ti", "Td"), map(list, columns), strict=True))

    def _assess(self, plant: str, gains: dict[str, list[float]], scale: dict[str, Any]) -> None:
        """Certify the present gains. A PLC shows them without a sign, so that is the model's."""
        centre = getattr(self, plant).nominal
        for signs in itertools.product((1, -1), repeat=len(gains["Kp"])):
            Kp = [sign * gain for sign, gain in zip(signs, gains["Kp"], strict=True)]
            if cy.certify(centre, **gains | {"Kp": Kp}).gamma < math.inf:  # type: ignore[arg-type]
                gains = gains | {"Kp": Kp}
                break
        options = {k: v[0] if len(v) == 1 else v for k, v in gains.items() if any(v)}
        options |= _given(self.flags, "errorbound") | scale
        self.present = Assessed.of(self._call("present", "certify", plant, **options))

    def _checked_limits(self) -> dict[str, Any]:
        """Refuse now what would fail after the identification, and return `ccode`'s keyword."""
        inputs, outputs = self.data.input_labels, self.data.output_labels
        if len(inputs) != len(outputs):
            raise cy.DataError(
                f"Each loop pairs one input with one output, but the inputs are {inputs} and the "
                f"outputs {outputs}. Give one --input and one --output per loop."
            )
        ranges = self.flags.limits or []
        if len(ranges) not in (0, 1, len(inputs)) or not all(low < high for low, high in ranges):
            raise cy.DataError(
                "Give --limits LOW HIGH with LOW below HIGH, once or once per input."
            )
        if len(ranges) > 1:
            return {"limits": tuple(map(list, zip(*ranges, strict=True)))}
        return {"limits": tuple(ranges[0])} if ranges else {}

    def summary(self) -> str:
        """Return a few sentences on the record and the model."""
        data = self.data
        text = f"{Path(self.flags.log).name} has {len(data)} samples, {data.dt:g} s apart"
        if data.dt == 1 and self.flags.dt is None:
            text += " (assumed if the log gives no sample time: then set --dt)"
        if self.comparison is None:
            return f"{text}."
        fit = ", ".join(f"{value:.1f}%" for value in self.comparison.fit[0])
        text += f". The model's FIT on this record is {fit} ({self.comparison.kind})."
        return f"{text} {model_in_words(self.P)}"

    @cached_property
    def statement(self) -> Statement:
        """The design in words, worked out once for the terminal and the report."""
        assert self.design is not None
        return self.design._statement()

    def verdict(self) -> str:
        """Return the advice on the present gains; empty if none were given."""
        flags = self.flags
        limits = flags.Ms, flags.Mt or flags.Ms, flags.Mks or math.inf
        return verdict(self.present, self.design, limits) if self.present else ""

    def cautions(self) -> list[str]:
        """Return what to watch in the design, beyond the library's warnings."""
        if self.design is None:
            return []
        found = [*self.statement.advice]
        if self.design.info.covers != "plant":
            found.append(
                "The certificate covers the identified models alone, with no error bound. The "
                "real plant is seldom among them, and its loop may be unstable."
            )
        if not self.flags.limits:
            found.append(
                "The C header does not limit the input, and has no anti-windup. Give the "
                "actuator's range with --limits LOW HIGH."
            )
        return found
