"""The README's two programs: the paper's pipeline, and from a step log to a PI in C.

    python examples/quickstart.py                  # simulates both records
    python examples/quickstart.py log.dat          # two columns: input, output
    python examples/quickstart.py log.csv --input heater --output temperature

The simulation writes quickstart.png and quickstart.h in the current folder. A log goes to the
command `cyclid tune`, with any of its flags.
"""

import sys
from pathlib import Path

import control
import numpy as np
from matplotlib.figure import Figure

import cyclid as cy
from cyclid.command.main import main as command


def paper_pipeline(ax):
    """Identify a polytope and its best model, and design and run a state feedback."""
    plant = cy.plants.third_order()
    data = cy.simdata(plant, 3000, process_noise=0.05, output_noise=0.025, rng=0)
    P = cy.cycid(data[:2000], order=3, period=6)
    best = cy.fitpoly(P, data[2000:], rng=0)
    design = cy.polyhinf(P)
    cy.polyplot(P, plant, ax=ax)

    print("1. The paper's pipeline, on its third-order plant\n")
    print(f"{type(P).__name__} with {P.nvertices} vertices, the phases of a CyclicSS")
    print(f"centre        {best.centre_fit.mean():.2f}% FIT on the last third")
    print(f"best point    {best.fit.mean():.2f}%, tuned on that third")
    print(f"gamma         {design.gamma:.4g}, certified over the polytope for u = K x")

    observed = cy.observer(design)
    controller, x = cy.Controller(observed), np.ones(3)
    for _ in range(50):
        x = plant.A @ x + plant.B @ controller.step(P.y0, plant.C @ x)
    print(f"observer      peak of S {observed.gamma:.3g}, certified over the error bound too")
    print(f"on the plant  the state goes from 1 to {np.abs(x).max():.2g} in 50 samples")


def step_log_to_c(axes):
    """Identify a heater from one step, and return the C code of a certified PI."""
    rig = control.ss(control.tf(0.5, [2000, 120, 1])).sample(2.0)
    step = cy.simdata(rig, np.repeat([0, 40], [20, 380]), output_noise=0.1, rng=0)
    data = cy.iddata(21 + step.y, step.u, step.dt, inputs="heater", outputs="temperature")
    P = cy.cycid(data)
    design = cy.polypid(P, "PI2", Ms=1.6)
    design.plot(ax=axes, title="The heater's closed loop")

    print(f"\n2. From a step log to C\n\n{data}\n{P.report}\n\n{design}")
    return cy.ccode(design, limits=(0, 100))


def run():
    picture, header = Path("quickstart.png").resolve(), Path("quickstart.h").resolve()
    figure = Figure(figsize=(10, 11), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=[4, 7])
    paper_pipeline(top.subplots())
    header.write_text(step_log_to_c(bottom.subplots(2, 2)))
    figure.savefig(picture, dpi=110)
    print(f"\nSaved the figure as {picture}")
    print(f"Saved the controller as {header}; in Python, cy.Controller runs it")


if __name__ == "__main__":
    if sys.argv[1:]:
        sys.exit(command(["tune", "--auto-channels", *sys.argv[1:]]))
    run()
