"""How often the error bound holds the plant, how often gamma then does, and what that costs.

    python examples/studies/bounds.py [--quick] [--trials 200] [--jobs 2] [--no-design] [--group G]

Each trial draws a process plant and an untidy record of it (see examples/lab_records.py), and gives
`cycid` the record and nothing else. `polymixsyn` designs with and without the bound, for weights
that suit the true plant. The loops are then closed around that plant, and measured on a dense
grid by code that shares nothing with the design. The exit status is 1 if a trial ends in an error
that is not cyclid's own.
"""

import argparse
import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the trials are the parallel part

import control
import numpy as np

import cyclid as cy

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
import lab_records as lab
from markdown_table import print_table

OMEGA = np.r_[np.geomspace(1e-4, 0.3, 900), np.linspace(0.301, np.pi, 900)]
#: The weight on the input, and the gamma on the true plant that the other weight is chosen for.
W2, IDEAL = 0.02, 0.8
#: For each group of trials: the input signals, and what draws a plant and its record.
GROUPS = {
    "designed": (lab.SIGNALS, lab.lab_plant, lab.lab_record),
    "tuning": (lab.TUNING_TESTS, lab.lab_plant, lab.tuning_record),
    "unstable": (lab.LOOP_TESTS, lab.unstable_plant, lab.loop_record),
    "drifting": (lab.HAZARD_TESTS, lab.lab_plant, lab.drifting_record),
    "ringing": (lab.HAZARD_TESTS, lab.ringing_plant, lab.tuning_record),
    "periodic": (("square wave",), lab.unstable_plant, lab.loop_record),
}
#: The groups with one hazard each. They get half as many trials.
HAZARDS = ("drifting", "ringing", "periodic")
PLACES = ("below one cycle per record", "in the input's band", "above 99% of the input's power")


def response(system):
    return np.moveaxis(system(np.exp(1j * OMEGA), squeeze=False), -1, 0)


def sizes(matrices):
    return np.linalg.norm(matrices, 2, axis=(1, 2))


def true_norm(plant, G, K, w1):
    K = control.ss(K.A, K.B, K.C, K.D, 1)
    if max(abs(control.feedback(plant, K).poles())) >= 1:
        return np.inf
    gain = response(K)
    S = np.linalg.inv(np.eye(plant.noutputs) + G @ gain)
    weighted = response(w1.sample(1, "bilinear")) * S, W2 * gain @ S
    return sizes(np.concatenate(weighted, axis=1)).max()


def suited_weight(plant, slowest):
    """Return a weight at which a design that knows the plant reaches about IDEAL, and its gamma."""
    crossover = 1 / slowest
    for _ in range(3):
        w1 = cy.makeweight(100, crossover, 0.5)
        gamma = cy.polymixsyn(plant, w1, W2).gamma
        if abs(gamma - IDEAL) < 0.1:
            break
        # Gamma rises from the weight's 0.5 about in proportion to the crossover.
        crossover = min(crossover * np.clip((IDEAL - 0.5) / max(gamma - 0.5, 0.01), 0.2, 3), 0.5)
    return w1, gamma


def place(omega, data):
    """Name a frequency by what the record holds of it."""
    cycles = omega * len(data) / (2 * np.pi)
    power = np.abs(np.fft.rfft(data.u - data.u.mean(axis=0), axis=0)) ** 2
    if cycles < 1:
        return PLACES[0]
    return PLACES[2] if power[int(cycles) :].sum() < 0.01 * power.sum() else PLACES[1]


def trial(design, group, rng):
    """Return one trial's outcomes by name. Those that do not apply are left out."""
    warnings.simplefilter("ignore", cy.CyclidWarning)
    signals, draw_plant, draw_record = GROUPS[group]
    plant, slowest = draw_plant(rng)
    outcome = {"signal": str(rng.choice(signals)), "noise": str(rng.choice(lab.NOISES))}
    plant = plant[0, 0] if group in ("tuning", "drifting") else plant
    data = draw_record(rng, plant, slowest, **outcome)
    try:
        P = cy.cycid(data)
    except cy.CyclidError:
        return outcome
    G = response(plant)
    if P.errorbound is not None:
        used = sizes(G - response(P.nominal)) / P.errorbound.radius(OMEGA)
        corner = np.searchsorted(OMEGA, 1 / slowest)
        width = P.errorbound.radius(OMEGA[corner]) / sizes(G)[corner]
        outcome.update(inside=used.max() <= 1, width=width, worst=place(OMEGA[used.argmax()], data))
    if design:
        w1, ideal = suited_weight(plant, slowest)
        for errorbound in (False, True):
            try:
                K, _, gamma, info = cy.polymixsyn(P, w1, W2, errorbound=errorbound)
            except cy.CyclidError:
                continue
            if errorbound == (info.covers == "plant"):
                norm = true_norm(plant, G, K, w1)
                outcome[info.covers] = norm <= gamma, np.isfinite(norm), gamma / ideal
    return outcome


def count_of(flags):
    return f"{sum(flags)} of {len(flags)}"


def bound_row(name, outcomes):
    bounded = [each for each in outcomes if "inside" in each]
    width = f"{np.median([each['width'] for each in bounded]):.1%}" if bounded else "-"
    return [name, len(outcomes), count_of([each["inside"] for each in bounded]), width]


def design_row(covers, outcomes):
    designs = [each[covers] for each in outcomes if covers in each]
    holds, stable, price = np.reshape(designs, (-1, 3)).T
    prices = [f"{np.quantile(price, level):.2f}" if designs else "-" for level in (0.5, 0.9)]
    return [covers, len(designs), count_of(holds > 0), count_of(stable > 0), *prices]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one plant for each kind of record")
    parser.add_argument("--trials", type=int, default=200, help="the number of plants")
    parser.add_argument("--jobs", type=int, default=2, help="the number of processes")
    parser.add_argument("--no-design", action="store_true", help="the bound alone")
    parser.add_argument("--group", choices=GROUPS, help="one kind of record alone")
    arguments = parser.parse_args()
    count, design = 1 if arguments.quick else arguments.trials, not arguments.no_design
    with ProcessPoolExecutor(arguments.jobs) as executor:
        for seed, (group, (signals, *_)) in enumerate(GROUPS.items()):
            if arguments.group not in (None, group):
                continue
            study = partial(trial, design, group)
            trials = (count + 1) // 2 if group in HAZARDS else count
            results = cy.montecarlo(study, trials, rng=seed, executor=executor)
            print(f"\n## The {group} records", flush=True)
            print_tables(list(results.successes), signals, design)
            if results.failures:
                sys.exit(f"Trials failed: {results.failures}")


def print_tables(outcomes, signals, design):
    groups = {
        **{f"{name} input": [o for o in outcomes if o["signal"] == name] for name in signals},
        **{f"{name} noise": [o for o in outcomes if o["noise"] == name] for name in lab.NOISES},
        "all": outcomes,
    }
    header = ["records", "trials", "inside at all frequencies", "median radius at the corner"]
    print_table("The bound", header, [bound_row(*group) for group in groups.items()])
    misses = [each["worst"] for each in outcomes if not each.get("inside", True)]
    rows = [[name, misses.count(name)] for name in PLACES]
    print_table("Where plants were furthest outside", ["frequency", "plants"], rows)
    if design:
        header = ["covers", "designs", "gamma holds", "loop stable", "median price", "90% below"]
        rows = [design_row(covers, outcomes) for covers in ("polytope", "plant")]
        print_table("polymixsyn; the price is gamma over that of the plant's own", header, rows)


if __name__ == "__main__":
    main()
