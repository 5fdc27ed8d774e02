"""Time of the designs, with their accuracy beside it.

    python examples/benchmarks/design.py [--quick] [OTHER_CHECKOUT]

First single loops, identified from lab-like records: `polymixsyn` with and without the error bound,
and `polypid`. Given the folder of another checkout of cyclid, its `polymixsyn` is timed on the same
vertices. Then `polyhinf` on 48 vertices against one plain PICOS problem over all of them. Then each
function as the model grows. "bound / found" is the certified bound on the polytope over the largest
norm found in it, so 1 means that the certificate gives nothing away.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import control
import numpy as np
import picos
from timing import race, timed

import cyclid as cy

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from random_plants import random_plant

WEIGHTS = cy.makeweight(50, 0.05, 0.5), 0.1
JOBS = {
    "polyhinf": cy.polyhinf,
    "polyhinf, vertex": lambda P: cy.polyhinf(P, lyapunov="vertex"),
    "polyh2": cy.polyh2,
    "polynorm": cy.polynorm,
    "polymixsyn": lambda P: cy.polymixsyn(P, *WEIGHTS),
}

#: The plant's lags and dead time in samples, the model's order, and the crossover of w1.
LOOPS = [
    ((30, 2), 0, 1, 0.1),
    ((25, 6, 1), 0, 2, 0.1),
    ((12, 10, 8, 1), 0, 3, 0.06),
    ((10, 8, 6, 4, 2), 0, 4, 0.05),
    ((10, 8, 6, 4, 2, 1), 0, 6, 0.05),
    ((20, 8), 100, 2, 0.005),
]
#: What the other checkout runs. It reads the vertices, and prints the median time.
OTHER = """
import json, statistics, sys, timeit, warnings
import cyclid as cy
warnings.simplefilter("ignore")
vertices, crossover, repeats = json.load(sys.stdin)
P, w1 = cy.polyss(vertices, dt=1), cy.makeweight(100, crossover, 0.5)
cy.polyhinf(P.nominal)  # imports the solver
times = timeit.repeat(lambda: cy.polymixsyn(P, w1, 0.02), number=1, repeat=repeats)
print(statistics.median(times))
"""


def lab_model(lags, delay, order):
    """Return the model from a record with a slow input and noise of a tenth of the output."""
    plant = control.ss(control.tf(1, np.poly([-1 / lag for lag in lags]) * np.prod(lags))).sample(1)
    u = cy.idinput(1500 + 15 * delay, hold=15, rng=0)
    y = cy.simdata(plant, np.pad(u, ((delay, 0), (0, 0)))[: len(u)]).y
    y = y + 0.1 * y.std() * np.random.default_rng(0).standard_normal(y.shape)
    return cy.cycid(cy.iddata(y, u), order, delay=delay)


def other_checkout(folder, P, crossover, repeats):
    """Return the time of another checkout's `polymixsyn` on P's vertices."""
    vertices = [[M.tolist() for M in each] for each in zip(*P.vertex_matrices, strict=True)]
    run = subprocess.run(
        [sys.executable, "-c", OTHER],
        input=json.dumps([vertices, crossover, repeats]),
        env={**os.environ, "PYTHONPATH": str(folder)},
        cwd=folder,
        capture_output=True,
        text=True,
        check=False,
    )
    return np.nan if run.returncode else float(run.stdout)


def single_loops(loops, repeats, other):
    print("Seconds for one loop. The error bound is worked out once, before any design.")
    print(
        "order  delay   bound  polymixsyn  without     PI    PID   other  with/without  other/with"
    )
    cy.polyhinf(cy.plants.third_order())  # imports the solver
    for lags, delay, order, crossover in loops:
        P, w1 = lab_model(lags, delay, order), cy.makeweight(100, crossover, 0.5)
        bound, _ = timed(partial(getattr, P, "errorbound"), 1)
        calls = [partial(cy.polymixsyn, P, w1, 0.02, errorbound=flag) for flag in (True, False)]
        calls += [partial(cy.polypid, P, kind) for kind in ("PI", "PID")]
        results = race({call: partial(timed, call, 1) for call in calls}, repeats).values()
        ours, without, pi, pid = (seconds for seconds, _ in results)
        theirs = other_checkout(other, P, crossover, repeats) if other and not delay else np.nan
        print(
            f"{order:5}  {delay:5}  {bound:6.2f}  {ours:10.2f}  {without:7.2f}  {pi:5.2f}  "
            f"{pid:5.2f}  {theirs:6.2f}  {ours / without:12.2f}  {theirs / ours:10.1f}",
            flush=True,
        )


def plain_picos(P):
    """Solve the paper's LMI at every vertex, with PICOS's defaults, and return gamma."""
    n, m = P.B.shape
    X, Y = picos.SymmetricVariable("X", n), picos.RealVariable("Y", (m, n))
    square, unit, zero = picos.RealVariable("square"), picos.I(n), picos.O(n, n)
    problem = picos.Problem()
    problem.set_objective("min", square)
    for A, B in zip(*P.vertex_matrices[:2], strict=True):
        step = picos.Constant(A) * X + picos.Constant(B) * Y
        rows = [
            [X, step.T, zero, X],
            [step, X, unit, zero],
            [zero, unit, unit, zero],
            [X, zero, zero, square * unit],
        ]
        problem.add_constraint(picos.block(rows) >> 0)
    problem.solve(solver="cvxopt")
    return np.sqrt(square.value)


def many_vertices(repeats):
    data = cy.simdata(
        cy.plants.third_order(), 30_000, process_noise=0.05, output_noise=0.025, rng=0
    )
    P = cy.cycid(data, 3, 48, method="subspace")
    cy.polyhinf(P)  # imports the solver
    jobs = {job: partial(timed, partial(job, P), 1) for job in (cy.polyhinf, plain_picos)}
    (ours, design), (plain, gamma) = race(jobs, repeats).values()
    print("\n48 vertices of the third-order plant")
    print(f"  polyhinf     {ours:7.3f} s   gamma {design.gamma:.5f}")
    print(f"  plain PICOS  {plain:7.3f} s   gamma {gamma:.5f}")
    print(f"  ratio        {plain / ours:7.1f}")


def identified(order, channels, period):
    """Return the polytope from 50,000 samples of a random plant."""
    plant = random_plant(0, order, channels, channels, weakest=0.02)
    data = cy.simdata(plant, 50_000, process_noise=0.05, output_noise=0.025, rng=0)
    return cy.cycid(data, order, period, method="subspace")


def growth(sizes):
    print("\norder  channels  vertices  function           seconds      bound  bound / found")
    for size in sizes:
        P = identified(*size)
        _ = P.errorbound  # worked out here, so that the first job does not pay for it
        for name, job in JOBS.items():
            start = time.perf_counter()
            try:
                result = job(P)
                bound = result.upper if name == "polynorm" else result.gamma
                seconds, info = time.perf_counter() - start, result.info
                outcome = f"{bound:9.4f}  {info.polytope_gamma / info.lower:13.4f}"
            except cy.CyclidError as error:
                seconds, outcome = time.perf_counter() - start, str(error).split(". ")[0]
            print(
                "{:5}  {:8}  {:8}".format(*size),
                f" {name:17} {seconds:8.2f}  {outcome}",
                flush=True,
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="the smallest size only")
    parser.add_argument("other", nargs="?", type=Path, help="another checkout, to compare with")
    arguments = parser.parse_args()
    quick, other = arguments.quick, arguments.other and arguments.other.resolve()
    if other and not (other / "cyclid").is_dir():
        parser.error(f"{other} holds no checkout of cyclid")
    warnings.simplefilter("ignore", cy.CyclidWarning)
    single_loops(LOOPS[1:2] if quick else LOOPS, 1 if quick else 5, other)
    many_vertices(1 if quick else 15)
    growth([(3, 1, 6)] if quick else [(3, 1, 6), (5, 2, 6), (5, 2, 48), (10, 2, 6), (20, 4, 6)])


if __name__ == "__main__":
    main()
