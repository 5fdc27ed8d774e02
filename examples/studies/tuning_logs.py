"""From measured tuning logs to a certified PI, beside a cautious SIMC rule.

    python examples/studies/tuning_logs.py FILE [FILE ...] [--only NAME]

Each FILE is a NumPy archive with an array per log, named as in LOGS: the input in column 0 and the
output in column 1, on an even time grid. The logs are from these GitHub repositories:

    air_heater, air_loop, water_level, motor_speed    daniw/rt-l
    flywheel                                          frc971/971-Robot-Code
    espresso                                          LukeChannings/gesha
    hot_end                                           ErwinRieger/ddprint
    brew_pot                                          Andy1978/Brautomat
    box                                               dhill2522/ChE436-project
    gear_motor                                        jmnzzz210/IE0431-proyecto
    extruder                                          felypemaciel/temp_control
    kiln                                              caseyhartnett/TheKilnGod
    reflow                                            pfrapp/reflow-oven
    reactor                                           drbitboy/PLC_steamjacketreactor
    servo_motor, small_heater                         nebisman/UNThermal
"""

import argparse
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import control
import numpy as np

import cyclid as cy

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from markdown_table import print_table


class Log(NamedTuple):
    """A log's sample time, and a least-squares fit to it from rest. Times are in seconds."""

    dt: float
    gain: float
    lags: tuple[float, float]
    delay: float
    u0: float | None = None  # only for a log that begins with its step


LOGS = {
    "air_heater": Log(0.01, 2.1, (0.7, 0.068), 0.135),
    "air_loop": Log(0.01, 2.26, (0.61, 0.144), 0.124),
    "water_level": Log(0.01, 5.75, (101, 0), 0),
    "motor_speed": Log(0.01, 246, (0.2, 0.095), 0.046),
    "flywheel": Log(0.02, 45.8e4, (1e4, 0.416), 0.017),  # it integrates
    "espresso": Log(0.0917, 244, (250, 37.7), 5.1),
    "hot_end": Log(0.0123, 2.15, (110, 2.6), 3.7, u0=0),
    "brew_pot": Log(0.486, 221, (6700, 143), 0),
    "box": Log(2.229, 0.181, (416, 92), 0),
    "gear_motor": Log(0.033, 0.764, (0.368, 0), 0),
    "extruder": Log(0.05317, 32.1, (172, 2.3), 149),
    "kiln": Log(2.0, 7.54, (698, 90), 109, u0=0),
    "reflow": Log(0.5, 5.09, (176, 175), 0),
    "reactor": Log(5.0, 14.9, (32000, 1488), 0),  # it integrates
    "servo_motor": Log(0.02, 3450, (14.0, 0.036), 0.019),
    "small_heater": Log(0.8, 1.29, (49.3, 0), 0),
}
#: A PI is of use from this fraction of the rule's Kp and Ki.
USEFUL = 0.2


def measured(path, only):
    with np.load(path) as arrays:
        for name, log in LOGS.items():
            if only in name and name in arrays:
                u, y = arrays[name].T
                yield name, log, cy.iddata(y, u, log.dt)


def simulated():
    log, s = Log(5.0, 0.5, (100, 20), 0, u0=0), control.tf("s")
    rig = control.ss(log.gain / ((log.lags[0] * s + 1) * (log.lags[1] * s + 1))).sample(log.dt)
    yield "simulated", log, cy.simdata(rig, np.full(150, 40.0), output_noise=0.1, rng=0)


def cautious_rule(log, samples):
    """Return SIMC's Kp and Ki, with a dead time of at least a twentieth of the visible lag."""
    lag = log.lags[0] + log.lags[1] / 2
    visible = min(lag, samples * log.dt / 5)
    delay = max(log.delay + (log.lags[1] + log.dt) / 2, visible / 20)
    Kp = lag / (2 * log.gain * delay)
    return np.array([Kp, Kp / min(lag, 8 * delay)])


def certified_gains(log, data):
    """Return Kp and Ki; NaN if no PI is certified over the error bound."""
    try:
        design = cy.polypid(cy.cycid(data, u0=log.u0), "PI")
    except cy.CyclidError:
        return np.full(2, np.nan)
    return np.where(design.info.covers == "plant", [design.Kp, design.Ki], np.nan)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="*")
    parser.add_argument("--quick", action="store_true", help="one simulated log, and no file")
    parser.add_argument("--only", metavar="NAME", default="", help="logs whose name holds this")
    arguments = parser.parse_args()
    if not (arguments.files or arguments.quick):
        parser.error("give the files of the logs")
    warnings.simplefilter("ignore", cy.CyclidWarning)
    logs = [each for path in arguments.files for each in measured(path, arguments.only)]
    rows, useful = [], 0
    for name, log, data in simulated() if arguments.quick else logs:
        gains = certified_gains(log, data)
        ratios = gains / cautious_rule(log, len(data))
        useful += bool(ratios.min() >= USEFUL)
        rows.append([name, len(data), *(f"{value:.3g}" for value in (*gains, *ratios))])
    header = ["log", "samples", "Kp", "Ki", "Kp over the rule's", "Ki over the rule's"]
    print_table("Default cycid and polypid", header, rows)
    print(f"\n{useful} of {len(rows)} end in a certified PI with {USEFUL:.0%} of the rule's gains")


if __name__ == "__main__":
    main()
