"""Logs of a known heater, for the command."""

import control
import numpy as np

DT = 4.0
HEATER = control.ss(control.tf(0.5, [1500, 110, 1])).sample(DT)
CHANNELS = ("--input", "heater", "--output", "temperature")


def columns(seed=0):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.choice([-15.0, 15.0], 30), 10)
    y = control.forced_response(HEATER, U=u).outputs + 0.05 * rng.standard_normal(len(u))
    return np.column_stack([DT * np.arange(len(u)), 40 + u, 35 + y])


def write_log(name="step.csv", table=None, header="time,heater,temperature"):
    table = columns() if table is None else table
    np.savetxt(name, table, "%.4f", ",", header=header, comments="", encoding="utf-8")
