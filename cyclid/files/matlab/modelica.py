"""Simulation results of Dymola and OpenModelica, whose names lie apart from their data."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np

from ...arguments import Array
from ...errors import DataError

TRAJECTORY_FIELDS = frozenset({"Aclass", "name", "dataInfo", "data_2"})
#: The first entry of a variable's dataInfo if it lies in data_2. Parameters lie in data_1.
_VARYING = 2


def trajectories(
    fields: dict[str, Any], source: str
) -> tuple[Array, dict[tuple[int, bool], list[str]]]:
    """Return the samples, time first, and the variables by column and by whether they negate it."""
    try:
        names, info, data = fields["name"], fields["dataInfo"].astype(int), fields["data_2"]
        if any(text.startswith("binTrans") for text in fields["Aclass"]):
            rows = [text.ljust(info.shape[1]) for text in names]
            names, info, data = list(map("".join, zip(*rows, strict=True))), info.T, data.T
        variables = defaultdict(list)
        for name, (block, column) in zip(names, info[:, :2].tolist(), strict=True):
            if block == _VARYING and abs(column) > data.shape[1]:
                raise ValueError
            if block == _VARYING and abs(column) > 1:
                variables[abs(column) - 1, column < 0].append(name.strip("\0 "))
        # An event is stored twice, with the values before it and after it.
        return data[np.diff(data[:, 0], append=np.inf) != 0], variables
    except (AttributeError, IndexError, TypeError, ValueError):
        raise DataError(
            f"{source} is a Modelica result whose names do not match its data. Simulate again, or "
            "export the signals as CSV."
        ) from None
