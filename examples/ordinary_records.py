"""Seeded records with nothing wrong in them, of the kinds that most tempt a check to say so.

Each function takes a random generator, and returns a record and the plant that gave it.
"""

import control
import numpy as np
from random_plants import random_plant
from scipy.signal import lfilter

import cyclid as cy


def length(rng):
    return int(np.exp(rng.uniform(np.log(200), np.log(4000))))


def excitation(rng, samples, channels=1):
    """Draw a binary, many-level, white or smooth input."""
    kind = rng.choice(["prbs", "uniform", "gaussian", "smooth"])
    if kind == "smooth":
        white = rng.standard_normal((samples, channels))
        return lfilter([0.3], [1, -rng.uniform(0.5, 0.97)], white, axis=0)
    return cy.idinput(samples, channels, kind, hold=int(rng.choice([1, 2, 5, 12])), rng=rng)


def measured(rng, plant, u, noise=None):
    """Add an offset, and white or coloured noise of 0.3% to 30% of each output's spread."""
    y = cy.simdata(plant, u).y
    draw = rng.laplace if rng.random() < 0.2 else rng.normal
    v = lfilter([1], [1, -rng.choice([0, 0, 0.7, 0.95])], draw(size=y.shape), axis=0)
    noise = 10 ** rng.uniform(-2.5, -0.5) if noise is None else noise
    y = y + noise * v / v.std(axis=0) * y.std(axis=0)
    return cy.iddata(y + rng.choice([0, 20]), u + rng.choice([0, 50])), plant


def lags(rng, delay=0):
    """Draw two real lags with a dead time."""
    slow = 10 ** rng.uniform(0, 1.6)
    plant = control.tf(1, np.polymul([slow, 1], [slow * rng.uniform(0.02, 0.6), 1])).sample(1)
    return control.ss(plant * control.tf(1, [1] + [0] * delay, 1))


def random_plants(rng):
    plant = random_plant(rng, feedthrough=rng.random() < 0.3)
    return measured(rng, plant, excitation(rng, length(rng), plant.ninputs))


def noise_free(rng):
    plant = random_plant(rng, feedthrough=rng.random() < 0.3) if rng.random() < 0.5 else lags(rng)
    u = excitation(rng, length(rng), plant.ninputs)
    u[: rng.choice([0, 30])] = 0
    return measured(rng, plant, u, noise=0)


def dead_time(rng):
    plant = lags(rng, int(rng.integers(1, 60)))
    return measured(rng, plant, excitation(rng, 400 + length(rng)), rng.choice([0, 0.01, 0.1]))


def step_tests(rng):
    plant = lags(rng, int(rng.choice([0, 3, 20])))
    levels = np.r_[0, rng.uniform(-1, 1, rng.integers(1, 8))]
    return measured(rng, plant, np.repeat(levels, rng.integers(60, 300, len(levels)))[:, None])


def coarse_sensor(rng):
    """Draw a sensor with 15 to 300 levels and less noise than one of them, often at rest."""
    plant = lags(rng, int(rng.choice([0, 3, 20])))
    kind, hold = rng.choice(["prbs", "uniform"]), int(rng.choice([10, 40, 150]))
    u = np.vstack(
        [np.zeros((80, 1)), 1 + cy.idinput(400 + length(rng), 1, kind, hold=hold, rng=rng)]
    )
    y = cy.simdata(plant, u).y
    quantum = np.ptp(y) / 10 ** rng.uniform(1.2, 2.5)
    y = y / quantum + rng.choice([0, 0.1, 0.4]) * rng.standard_normal(y.shape)
    return cy.iddata(21 + quantum * y.round(), u), plant


def periodic_input(rng):
    """Draw a square wave, a repeated binary sequence, or a sum of a few or many sines."""
    plant, time = random_plant(rng, inputs=1), np.arange(400 + length(rng))
    period, kind = int(rng.integers(15, 200)), rng.integers(3)
    if kind == 0:
        u = np.sign(np.sin(2 * np.pi * (time + 0.5) / period))
    elif kind == 1:
        u = cy.idinput(period, rng=rng)[time % period, 0]
    else:
        angles = rng.uniform(0.02, 2, rng.choice([3, 8, 30]))
        u = np.sin(angles * time[:, None] + rng.uniform(0, 7, len(angles))).sum(axis=1)
    return measured(rng, plant, u[:, None])


def resonant(rng):
    """Draw a mode with 0.05% to 2% of damping, which a disturbance may also drive."""
    angle, damping = rng.uniform(0.1, 2), 10 ** rng.uniform(-3.3, -1.7)
    plant = control.ss(control.tf(angle**2, [1, 2 * damping * angle, angle**2]).sample(1))
    u = excitation(rng, length(rng))
    data, _ = measured(rng, plant, u + rng.choice([0, 0.3]) * rng.standard_normal(u.shape))
    return cy.iddata(data.y, u), plant


def many_modes(rng):
    """Draw a structure with more lightly damped modes than a short model can hold."""
    angles, damping = rng.uniform(0.05, 2.5, rng.integers(4, 12)), 10 ** rng.uniform(-2.7, -1.7)
    modes = [control.tf(rng.normal() * w**2, [1, 2 * damping * w, w**2]) for w in angles]
    plant = sum(control.ss(mode).sample(1) for mode in modes)
    return measured(rng, plant, excitation(rng, 400 + length(rng)))


def integrating(rng):
    plant = lags(rng) * control.ss(1, 0.1, 1, 0, 1)
    return measured(rng, plant, excitation(rng, length(rng)), 10 ** rng.uniform(-3.5, -1.5))


def closed_loop(rng):
    """Draw a stable plant under PI control, or an unstable one, whose set point moves."""
    if rng.random() < 0.5:
        plant = lags(rng, int(rng.integers(3)))
        lag = -1 / np.log(abs(plant.poles()).max())
        K = 0.4 * control.tf([1 + 1 / (lag + 3), -1], [1, -1], 1)
    else:
        plant, K = control.ss(rng.uniform(1, 1.1), 0.2, 1, 0, 1), control.tf(2, 1, 1)
    K, samples = K * control.tf(1, [1] + [0] * int(rng.integers(2)), 1), 400 + length(rng)
    kind, hold = rng.choice(["prbs", "uniform"]), int(rng.choice([5, 30, 100]))
    r = cy.idinput(samples, 1, kind, hold=hold, rng=rng)
    v = lfilter([1], [1, -rng.choice([0, 0.9])], rng.standard_normal(r.shape), axis=0)
    v *= 10 ** rng.uniform(-2.5, -0.8) / v.std()
    error = cy.simdata(control.feedback(1, plant * K), r - v).y
    return cy.iddata(r - error, cy.simdata(K, error).y), plant


def periodic_plant(rng):
    """Draw a plant whose gain and pole change with the phase, about an operating point."""
    phases = [
        (rng.uniform(0.3, 0.9), rng.uniform(0.5, 1.5), 1, 0) for _ in range(rng.integers(2, 7))
    ]
    plant = cy.cycss(phases)
    u = rng.choice([0, 3]) + excitation(rng, length(rng))
    return cy.simdata(plant, u, output_noise=0.03, rng=rng), plant.polytope().nominal


def gaps_and_runs(rng):
    """Draw two runs, with samples lost at random and in a gap, or with a slower output."""
    plant = lags(rng) if rng.random() < 0.5 else random_plant(rng)
    data, _ = measured(rng, plant, excitation(rng, 600 + length(rng), plant.ninputs))
    time = np.arange(len(data))[:, None]
    lost = (rng.random(data.y.shape) < 0.05) | (time // 40 == 3)
    data = cy.iddata(np.where(lost if rng.random() < 0.5 else time % 5, np.nan, data.y), data.u)
    return cy.merge(data[: len(data) // 3], data[len(data) // 2 :]), plant


KINDS = (
    random_plants,
    noise_free,
    dead_time,
    step_tests,
    coarse_sensor,
    periodic_input,
    resonant,
    many_modes,
    integrating,
    closed_loop,
    periodic_plant,
    gaps_and_runs,
)
