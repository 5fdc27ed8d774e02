"""Accuracy and time of the automatic choices on measured records, beside other tools.

    python examples/benchmarks/measured.py FOLDER [--peers] [--against CHECKOUT] [--only NAME]

FOLDER holds the records that examples/rig_records.py names. CHECKOUT is another version of cyclid,
whose default `cycid` is timed in the same run. FIT is that of a simulation of the held-out record
from its best initial state and offset, averaged over the outputs.
"""

import argparse
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from peers import SINGLE_MODELS, octave_blas
from timing import run_in, timed

import cyclid as cy

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from markdown_table import print_table
from rig_records import rigs

OTHER_VERSION = """
import pickle, sys, time, warnings
import cyclid as cy
warnings.simplefilter("ignore")
data = cy.iddata(*pickle.load(sys.stdin.buffer))
cy.cycid(cy.simdata(cy.plants.third_order(), 300, output_noise=0.1, rng=0))
start = time.perf_counter()
cy.cycid(data)
print(time.perf_counter() - start)
"""
#: Octave gets the best of these orders in hindsight, as far as it has an answer.
HINDSIGHT = (*range(1, 11), 12, 16, 20, 28, 36)


def fit(model, check):
    return cy.compare(check, model, offset=True).fit.mean()


def simulated():
    data = cy.simdata(cy.plants.third_order(), 900, output_noise=0.05, rng=0)
    yield "simulated", data[:600], data[600:]


def seconds_of(checkout, data):
    return float(run_in(checkout, OTHER_VERSION, (data.y, data.u)))


def peer_columns(data, check, P):
    """Return each peer's best FIT in hindsight, its order there, and the seconds of that fit.

    A fit by jax-sysid takes long, so it gets two orders: ours, and the one that suits Octave best.
    """
    columns, direct, order = [], P.report.feedthrough, P.nstates
    for name, peer in SINGLE_MODELS.items():
        highest = 36 if P.nstates > 12 else 10
        orders = [n for n in HINDSIGHT if n <= highest] if "Octave" in name else {P.nstates, order}
        try:
            runs = [(n, *run) for n in orders for run in peer(data, n, direct)]
        except ImportError:
            columns += ["-", "-"]
            continue
        score, order, seconds = max((fit(M, check), n, s) for n, s, M in runs)
        columns += [f"{score:.1f} ({order})", f"{seconds:.2f}"]
    return columns


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?")
    parser.add_argument("--quick", action="store_true", help="one simulated rig, and no folder")
    parser.add_argument("--peers", action="store_true", help="run Octave and jax-sysid too")
    parser.add_argument("--against", metavar="CHECKOUT", help="time another version too")
    parser.add_argument("--only", metavar="NAME", default="", help="rigs whose name holds this")
    arguments = parser.parse_args()
    if not (arguments.folder or arguments.quick):
        parser.error("give the folder of the records")
    warnings.simplefilter("ignore", cy.CyclidWarning)
    header = ["rig", "samples", "chosen", "criterion", "states", "FIT", "s"]
    if arguments.peers:
        print(f"Octave runs on {octave_blas()}.")
        header += [f"{name} {what}" for name in SINGLE_MODELS for what in ("FIT (order)", "s")]
    rows, totals = [], np.zeros(2)
    for name, data, check in simulated() if arguments.quick else rigs(arguments.folder):
        if arguments.only not in name:
            continue
        seconds, P = timed(partial(cy.cycid, data), 3)
        (chosen,) = (row for row in P.report.candidates if row.chosen)
        row = [name, len(data), chosen.structure, chosen.method, P.nstates, f"{fit(P, check):.1f}"]
        row += [f"{seconds:.2f}", *(peer_columns(data, check, P) if arguments.peers else [])]
        other = seconds_of(arguments.against, data) if arguments.against else 0.0
        rows.append(row + [f"{other:.2f}"] * bool(other))
        totals += seconds, other
    print_table("Default cycid", header + ["other version s"] * bool(arguments.against), rows)
    print(f"Total {totals[0]:.1f} s")
    if arguments.against:
        print(f"The other version: {totals[1]:.1f} s, {totals[1] / totals[0]:.1f} times as long")


if __name__ == "__main__":
    main()
