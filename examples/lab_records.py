"""Seeded random process plants, and the untidy records that a lab would take of them."""

import control
import numpy as np
from scipy.signal import lfilter

import cyclid as cy

SIGNALS = ("prbs", "steps", "chirp", "multisine", "white")
#: The tests that people tune by. They move one input at a time, so the plant has one.
TUNING_TESTS = ("step", "pulse", "relay")
#: What moves an unstable plant, under feedback.
LOOP_TESTS = ("set point", "test signal")
#: The tests that hazards are added to: a drift, or a ringing that stands out from the noise.
HAZARD_TESTS = ("step", "pulse")
NOISES = ("white", "coloured", "drifting")
s = control.tf("s")


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def random_channel(rng, slowest):
    """Return 3 to 8 lags and a dead time; often with a zero, a mode or a slow creep too."""
    lags = slowest * np.r_[1, log_uniform(rng, 0.02, 1, rng.integers(2, 8))]
    lags *= slowest / lags.sum()
    parts = [1 / (1 + lag * s) for lag in lags]
    if rng.random() < 0.3:
        parts[0] *= 1 + rng.uniform(-0.5, 0.5) * slowest * s
    if rng.random() < 0.3:
        frequency, damping = log_uniform(rng, 3, 20) / slowest, log_uniform(rng, 0.02, 0.7)
        parts.append(frequency**2 / (s**2 + 2 * damping * frequency * s + frequency**2))
    if rng.random() < 0.2:
        creep = slowest * rng.uniform(2, 6)
        parts.append((1 + creep * rng.uniform(0.7, 1.0) * s) / (1 + creep * s))
    model = control.series(*map(control.ss, parts)).sample(1)
    delay = round(slowest * log_uniform(rng, 0.03, 1.5)) if rng.random() < 0.7 else 0
    return model * control.ss(control.tf(1, [1] + [0] * delay, 1))


def lab_plant(rng):
    """Return a plant and its time scale in samples. A tenth integrate, and a tenth are 2 by 2."""
    slowest, kind = log_uniform(rng, 8, 60), rng.random()
    if kind < 0.1:
        channels = [random_channel(rng, slowest * rng.uniform(0.5, 1)) for _ in range(4)]
        gains = np.diag([1, *rng.uniform(-0.5, 0.5, 2), 1])
        into, out = np.kron([[1], [1]], np.eye(2)), np.kron(np.eye(2), [1, 1])
        return out @ gains * control.append(*channels) * into, slowest
    plant = random_channel(rng, slowest)
    if kind < 0.2:
        plant = plant * control.ss(1, 1 / slowest, 1, 0, 1)
    return plant, slowest


def lab_input(rng, signal, shape, slowest):
    length, inputs = shape
    hold = max(round(slowest * rng.uniform(0.2, 0.8)), 1)
    time = np.arange(length)[:, None]
    if signal == "prbs":
        return np.repeat(rng.choice([-1.0, 1.0], shape), hold, axis=0)[:length]
    if signal == "steps":
        return np.repeat(rng.uniform(-1, 1, shape), rng.integers(hold, 4 * hold, length), 0)[
            :length
        ]
    if signal == "chirp":  # a second input sweeps downwards
        sweep = np.sin(np.cumsum(np.geomspace(0.15, rng.uniform(6, 20), length) / slowest))
        return np.c_[sweep, sweep[::-1]][:, :inputs]
    if signal == "multisine":
        tones = log_uniform(rng, 0.1, 10, (25, 1, inputs)) / slowest
        return np.sin(tones * time + rng.uniform(0, 2 * np.pi, tones.shape)).sum(axis=0)
    return rng.standard_normal(shape)


def lab_noise(rng, kind, shape):
    """Return noise whose part that does not drift has a standard deviation of 1."""
    white = rng.standard_normal(shape)
    if kind == "coloured":
        slow = lfilter([1], [1, -rng.uniform(0.7, 0.98)], rng.standard_normal(shape), axis=0)
        return (slow / slow.std(axis=0) + white) / np.sqrt(2)
    if kind == "drifting":
        return white + 2 * np.cumsum(rng.standard_normal(shape), axis=0) / np.sqrt(len(white))
    return white


def lab_record(rng, plant, slowest, signal, noise):
    """Return 500 to 3,000 samples with offsets and 2% to 20% noise. Half do not start at rest."""
    length, before = round(log_uniform(rng, 500, 3000)), 200 * rng.integers(2)
    u = lab_input(rng, signal, (before + length, plant.ninputs), slowest)
    y = control.forced_response(plant, U=u.T, squeeze=False).outputs.T
    y, u = y[before:], u[before:]
    integrates = max(abs(plant.poles())) > 1 - 1e-9
    size = slowest * np.diff(y, axis=0).std(axis=0) if integrates else y.std(axis=0)
    y = y + log_uniform(rng, 0.02, 0.2) * size * lab_noise(rng, noise, y.shape)
    return cy.iddata(y + 20, u + 5)


def tuning_record(rng, plant, slowest, signal, noise):
    """Return a step, pulse or relay test with 0.5% to 5% noise, half of them on a coarse sensor.

    It lasts 5 to 20 times `slowest`, after a rest of up to twice that. A quarter begin in motion.
    """
    lead = round(slowest * rng.choice([0.03, 0.5, 2])) + 1
    length = lead + round(slowest * log_uniform(rng, 5, 20)) + 60
    size = log_uniform(rng, 0.005, 0.05)
    errors = size * lab_noise(rng, noise, (length, 1))[:, 0]
    quantum = 2 * size if rng.random() < 0.5 else 1e-9
    integrates = max(abs(plant.poles())) > 1 - 1e-9
    end = lead + (
        2 * slowest if integrates else (length - lead) / 2 if signal == "pulse" else length
    )
    x, u, y, relay = np.zeros(plant.nstates), np.zeros(length), np.zeros(length), 1.0
    # The tail of an earlier move, where the rest is long enough for it to show.
    if lead > slowest and rng.random() < 0.75:
        for k in range(round(3 * slowest)):
            x = plant.A @ x + plant.B[:, 0] * (k < 2 * slowest)
    for k in range(length):
        y[k] = quantum * round((plant.C[0] @ x + errors[k]) / quantum)
        if k >= lead and abs(y[k] - y[0]) > 4 * size:
            relay = -np.sign(y[k] - y[0])
        u[k] = (k >= lead) * (relay if signal == "relay" else k < end)
        x = plant.A @ x + plant.B[:, 0] * u[k]
    return cy.iddata(y + 20, u + 5)


def drifting_record(rng, plant, slowest, signal, noise):
    """Return a tuning test on a steady drift, either way, of 5% to 60% of the output's range."""
    data = tuning_record(rng, plant, slowest, signal, noise)
    size = rng.choice([-1, 1]) * log_uniform(rng, 0.05, 0.6) * np.ptp(data.y)
    return cy.iddata(data.y + size * np.linspace(0, 1, len(data))[:, None], data.u)


def ringing_plant(rng):
    """Return a lag and a mode with 0.5% to 3% of damping, 8 to 40 times as fast as the lag."""
    slowest, damping = log_uniform(rng, 40, 120), log_uniform(rng, 0.005, 0.03)
    frequency = log_uniform(rng, 8, 40) / slowest
    mode = frequency**2 / (s**2 + 2 * damping * frequency * s + frequency**2)
    delay = control.ss(control.tf(1, [1] + [0] * rng.integers(4), 1))
    return (control.ss(mode) * control.ss(1 / (slowest * s + 1))).sample(1) * delay, slowest


def unstable_plant(rng):
    """Return a plant with one unstable pole, and its time scale. Half have its mirror image too."""
    slowest = log_uniform(rng, 25, 100)
    parts = [1 / (slowest * s - 1), *[1 / (slowest * s + 1)] * (rng.random() < 0.5)]
    parts += [1 / (1 + lag * s) for lag in slowest * log_uniform(rng, 0.005, 0.04, 2)]
    if rng.random() < 0.3:
        frequency, damping = log_uniform(rng, 25, 50) / slowest, rng.uniform(0.2, 0.7)
        parts.append(frequency**2 / (s**2 + 2 * damping * frequency * s + frequency**2))
    delay = control.ss(control.tf(1, [1] + [0] * rng.integers(3), 1))
    return control.series(*map(control.ss, parts)).sample(1) * delay, slowest


def loop_record(rng, plant, slowest, signal, noise):
    """Return a record under a PD, with a wandering load and 0.3% to 2% of sensor noise.

    The set point makes steps, or a binary test signal is added to the input. A square wave of the
    set point comes with no load, so that the record repeats.
    """
    length = round(slowest * rng.uniform(20, 40))
    K = cy.polypid(plant, "PD", Ms=3, Mks=60).K
    K = control.ss(K.A, K.B, 0.8 * K.C, 0.8 * K.D, 1)
    sensed = log_uniform(rng, 0.003, 0.02) * lab_noise(rng, noise, (length, 1))[:, 0]
    load = lfilter([0.01], [1, -0.99], rng.standard_normal(length))
    steps = np.repeat(rng.uniform(-1, 1, 8), length // 8 + 1)[:length] * (signal == "set point")
    added = lab_input(rng, "prbs", (length, 1), slowest / 2)[:, 0] * (signal == "test signal")
    if signal == "square wave":
        steps, load = np.arange(length) // (length // 8) % 2, 0 * load

    def through(system, values):
        return control.forced_response(system, U=values).outputs

    y = through(control.feedback(plant * K, 1), steps - sensed) + sensed
    y = y + through(control.feedback(plant, K), load + added)
    return cy.iddata(y + 20, through(K, steps - y) + added + 5)
