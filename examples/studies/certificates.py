"""Check the certified bounds on the polytope, where they must hold, and on the true plant.

    python examples/studies/certificates.py [--quick] [--period N]

Each trial draws a plant (order 2-5, 1-2 inputs and outputs), simulates 3,000 samples at the paper's
medium noise, identifies a polytope and designs on it. The loops are then closed again with
python-control and measured with its norm, so the check shares no code with the design. The exit
status is 1 if a bound is broken inside the set, or if a trial ends in any other error.
"""

import argparse
import sys
import warnings
from functools import partial
from pathlib import Path

import control
import numpy as np

import cyclid as cy

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from random_plants import random_plant

W1, W2 = control.tf([0.5, -0.45], [1, -0.999], 1), 0.1
DESIGNS = {
    "polyhinf": cy.polyhinf,
    "polymixsyn, errorbound=False": partial(cy.polymixsyn, w1=W1, w2=W2, errorbound=False),
    "polymixsyn": partial(cy.polymixsyn, w1=W1, w2=W2),
}
INNER_POINTS = 30
#: The accuracy of the norm that does the checking.
TOLERANCE = 1e-6


def peak(loop):
    return control.linfnorm(loop)[0] if max(abs(loop.poles())) < 1 else np.inf


def state_feedback_norm(plant, K):
    identity = np.eye(plant.nstates)
    return peak(control.ss(plant.A + plant.B @ K, identity, identity, 0, 1))


def mixed_sensitivity_norm(plant, K):
    outputs, inputs = plant.D.shape
    unit = control.ss([], [], [], np.eye(outputs), 1)
    error_and_input = control.append(unit, K) * np.vstack([np.eye(outputs)] * 2)
    back = plant * np.eye(inputs, outputs + inputs, outputs)
    weights = control.append(*[control.ss(W1)] * outputs, *[control.ss([], [], [], W2, 1)] * inputs)
    return peak(weights * error_and_input.feedback(back))


def trial(method, period, rng):
    """Return the norms on the set and on the plant, and gamma; or the name of cyclid's refusal."""
    plant = random_plant(rng)
    data = cy.simdata(plant, 3000, process_noise=0.05, output_noise=0.025, rng=rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cy.CyclidWarning)
        P = cy.cycid(data, plant.nstates, period, delay=0)
        try:
            K, _, gamma, _ = DESIGNS[method](P)
        except (cy.InfeasibleError, cy.SolverError) as error:
            return type(error).__name__
    norm = state_feedback_norm if method == "polyhinf" else mixed_sensitivity_norm
    # Weights drawn near the faces test the hull harder than uniform ones.
    inner = map(P.at, rng.dirichlet(np.full(period, 0.4), INNER_POINTS))
    on_set = max(norm(model, K) for model in (*P.vertices, *inner))
    return on_set, norm(P.align(plant) if method == "polyhinf" else plant, K), gamma


def study(method, count, period):
    """Print one study's figures, and return whether the certificates were sound."""
    results = cy.montecarlo(partial(trial, method, period), count, rng=0)
    refusals = [each for each in results.successes if isinstance(each, str)]
    designs = [each for each in results.successes if not isinstance(each, str)]
    on_set, on_plant, gamma = np.reshape(designs, (-1, 3)).T
    broken = np.sum(on_set > gamma * (1 + TOLERANCE))
    rows = {
        "certified designs": len(designs),
        "InfeasibleError": refusals.count("InfeasibleError"),
        "SolverError": refusals.count("SolverError"),
        "other exceptions": len(results.failures),
        "bound broken in the set": broken,
        "true plant stable": np.isfinite(on_plant).sum(),
        "gamma holds on the true plant": np.sum(on_plant <= gamma),
    }
    if designs:
        slack = gamma / on_set
        rows["gamma / worst norm in the set"] = (
            f"median {np.median(slack):.3f}, most {max(slack):.3f}"
        )
        rows["true norm / gamma"] = (
            f"median {np.median(on_plant / gamma):.3f}, most {max(on_plant / gamma):.3f}"
        )
    print(f"\n{method}: {count} plants, period {period}")
    for label, value in rows.items():
        print(f"  {label:32}{value}")
    return not broken and not results.failures


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a few plants only")
    parser.add_argument("--period", type=int, default=6, help="the number of vertices")
    arguments = parser.parse_args()
    counts = dict(zip(DESIGNS, (6, 2, 2) if arguments.quick else (200, 50, 50), strict=True))
    sound = [study(method, count, arguments.period) for method, count in counts.items()]
    sys.exit(0 if all(sound) else 1)


if __name__ == "__main__":
    main()
