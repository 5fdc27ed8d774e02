"""How often the error bound holds a plant with several inputs and outputs, in every channel.

    python examples/studies/channels.py [--quick] [--trials 180] [--seed 0]

Each channel has a gain, one to three lags and a dead time of its own, and some have an inverse
response. `cycid` gets the record and nothing else. The size of the joint limit is relative to the
norm of a row whose entries are all at their radii.
"""

import argparse
import os
import sys
import warnings
from itertools import cycle, product
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from scipy.signal import lfilter

import cyclid as cy

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from markdown_table import print_table

OMEGA = np.r_[np.geomspace(1e-4, 0.3, 400), np.linspace(0.301, np.pi, 400)]
SIGNALS = "a step and back in turn", "PRBS", "correlated PRBS"
NOISES = "white", "coloured", "shared by the outputs"
SHAPES = (2, 2), (2, 2), (2, 2), (3, 3), (2, 3), (3, 2)


def draw_plant(rng):
    """Return rows of numerators and denominators in 1 / z, and the time that it takes to settle."""
    (outputs, inputs), scale = rng.choice(SHAPES), 10 ** rng.uniform(0.9, 1.7)

    def channel(gain):
        times = scale * rng.uniform(0.6, 1.5) * np.r_[1, rng.uniform(0.1, 0.6, rng.choice(3))]
        poles, zeros = np.exp(-1 / times), []
        if len(times) > 1 and rng.random() < 0.15:
            zeros = [np.exp(1 / (scale * rng.uniform(0.1, 0.5)))]
        b, a = np.atleast_1d(np.poly(zeros)), np.poly(poles)
        delay = 1 + round(scale * rng.uniform(0, 0.8) ** 2)
        return np.r_[np.zeros(delay), gain * b * a.sum() / b.sum()], a

    gains = rng.uniform(0.2, 0.8, (outputs, inputs)) * rng.choice([-1, 1], (outputs, inputs))
    np.fill_diagonal(gains, 1)
    return [[channel(gain) for gain in row] for row in gains], round(7 * scale)


def draw_record(rng, plant, settling, signal, noise):
    inputs = len(plant[0])
    if signal == SIGNALS[0]:
        levels = np.kron(np.eye(inputs), [[1], [0]])
        u = np.r_[np.zeros((settling // 5, inputs)), np.repeat(levels, settling, axis=0)]
    else:
        hold = max(settling // 20, 1)
        levels = rng.choice([-1.0, 1.0], (6 * settling // hold, inputs))
        if signal == SIGNALS[2]:  # the others copy the first input most of the time
            levels = np.where(rng.random(levels.shape) < 0.7, levels[:, :1], levels)
        u = np.repeat(levels, hold, axis=0)
    y = np.transpose([sum(map(lfilter, *zip(*row, strict=True), u.T)) for row in plant])
    v = rng.standard_normal(y.shape)
    if noise != NOISES[0]:
        slow = lfilter([1], [1, -rng.uniform(0.7, 0.95)], rng.standard_normal(y.shape), axis=0)
        v += rng.uniform(0.5, 2) * slow / slow.std(axis=0)
    if noise == NOISES[2]:
        v[:, 1:] = 0.95 * v[:, :1] + 0.3 * v[:, 1:]
    size = 10 ** rng.uniform(-2.3, -1.5) * np.abs(y).max(axis=0)
    return cy.iddata(20 + y + size * v / v.std(axis=0), 40 + u)


def response(plant):
    back = np.exp(-1j * OMEGA)
    rows = [
        [np.polyval(b[::-1], back) / np.polyval(a[::-1], back) for b, a in row] for row in plant
    ]
    return np.moveaxis(rows, -1, 0)


def trials(count, seed):
    """Yield the kind of input, that of noise, the plant's response and the record."""
    for index, kinds in zip(range(count), cycle(product(SIGNALS, NOISES))):
        rng = np.random.default_rng([seed, index])
        plant, settling = draw_plant(rng)
        yield *kinds, response(plant), draw_record(rng, plant, settling, *kinds)


def measure(plant, data):
    """Return the largest share of a radius and of a joint limit that is used, and their size."""
    P = cy.cycid(data)
    if (bound := P.errorbound) is None:
        return None
    error = plant - np.moveaxis(P.nominal(np.exp(1j * OMEGA), squeeze=False), -1, 0)
    radii, (_, right, _) = bound._evaluate(OMEGA)
    error = error if right is None else error @ np.linalg.inv(right)  # for principal components
    shares, joint = np.abs(error) / radii, bound._joint_at(OMEGA)
    size = np.median(joint) / np.sqrt(plant.shape[2])
    return shares.max(), np.max(np.linalg.norm(shares, axis=2) / joint), size


def row(name, outcomes):
    radii, joint, size = np.reshape([each for each in outcomes if each], (-1, 3)).T
    inside = radii <= 1, np.maximum(radii, joint) <= 1
    counts = [f"{sum(each)} of {len(each)}" for each in inside]
    return [name, len(outcomes), *counts, f"{np.median(size):.0%}" if len(size) else "-"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one plant")
    parser.add_argument("--trials", type=int, default=180, help="the number of plants")
    parser.add_argument("--seed", type=int, default=0, help="another seed draws other plants")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", cy.CyclidWarning)
    groups = {name: [] for name in (*SIGNALS, *NOISES, "all")}
    for signal, noise, *trial in trials(1 if arguments.quick else arguments.trials, arguments.seed):
        outcome = measure(*trial)
        for name in (signal, noise, "all"):
            groups[name].append(outcome)
    heads = (
        "input or noise",
        "records",
        "inside the radii",
        "and the joint limit",
        "its median size",
    )
    print_table("Plants inside at all frequencies", heads, [row(*each) for each in groups.items()])


if __name__ == "__main__":
    main()
