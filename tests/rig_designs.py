"""Designs on known plants, each made once, for the tests of what runs and draws them."""

from functools import cache

import control
import numpy as np

import cyclid as cy

s = control.tf("s")
Z = np.exp(1j * np.union1d(np.geomspace(1e-5, np.pi, 1200), np.linspace(0.45, 0.55, 600)))


def sampled(plant, delay=0, dt=1, **operating_point):
    line = control.ss(control.tf(1, [1] + [0] * delay, dt))
    return cy.polyss([control.ss(plant).sample(dt) * line], **operating_point)


def two_by_two(rows, **operating_point):
    """Return a plant from rows of (gain, lag)."""
    parts = [control.ss(gain / (lag * s + 1)).sample(1) for row in rows for gain, lag in row]
    plant = np.kron(np.eye(2), [1, 1]) * control.append(*parts) * np.kron([[1], [1]], np.eye(2))
    return cy.polyss([plant], **operating_point)


def mixsyn(P, bandwidth, w2, steady=100):
    return cy.polymixsyn(P, cy.makeweight(steady, bandwidth, 0.5), w2)


def notch(frequency, width, depth, dt):
    s2, band = s**2 + frequency**2, 2 * width * frequency * s
    return control.ss((s2 + depth * band) / (s2 + band)).sample(
        dt, "bilinear", prewarp_frequency=frequency
    )


def output_weighted(P, weight, method=cy.polyh2):
    """Return the state feedback for a cost on the outputs and the inputs."""
    outputs, inputs = P.D.shape
    De = weight * np.eye(outputs + inputs, inputs, -outputs)
    return method(P, None, np.pad(P.C, ((0, inputs), (0, 0))), De)


LOW_PASS = control.tf(0.4, [1, -0.8], 1)  # with a gain of 2, and no feedthrough
DECOUPLER = np.linalg.inv([[1, 0.4], [0.3, 0.8]])
HEATER = sampled(0.6 / ((30 * s + 1) * (5 * s + 1)), 2, u0=40, y0=45)
COOLER = sampled(-0.6 / ((30 * s + 1) * (5 * s + 1)), 2, u0=40, y0=45)
PAIR = two_by_two([[(1, 30), (0.4, 50)], [(0.3, 45), (0.8, 25)]], u0=[40, 50], y0=[45, 40])
RESONANT = sampled(0.3 / ((30 * s + 1) * (s**2 + 0.02 * s + 0.3)), u0=40, y0=45)
MEASURED = cy.polyss(
    [([[a, 0.1], [0, 0.7]], [[0], [0.3]], np.eye(2), np.zeros((2, 1))) for a in (0.85, 0.9)],
    dt=1,
    u0=40,
    y0=[45, 20],
)

_MAKERS = {
    "P": lambda: cy.polypid(HEATER, "P"),
    "PI": lambda: cy.polypid(HEATER),
    "PID": lambda: cy.polypid(HEATER, "PID"),
    "PI, negative gain": lambda: cy.polypid(COOLER),
    "PI, two loops": lambda: cy.polypid(PAIR),
    "PI2": lambda: cy.polypid(HEATER, "PI2", b=0.5),
    "PID2, negative gain": lambda: cy.polypid(COOLER, "PID2", Mks=30),
    "PID2, two loops": lambda: cy.polypid(PAIR, "PID2", Mks=10, b=[0.8, 0.3], c=[0, 0.5]),
    "PID, notch": lambda: cy.polypid(RESONANT, "PID", Mks=100, notches=1),
    "weighted PI, notch": lambda: cy.polypid(RESONANT, "PI2", notches=1, b=0.3),
    "weighted PID, low-pass": lambda: cy.polypid(HEATER, "PID2", Mks=30, filter=LOW_PASS),
    "weighted PI, decoupler": lambda: cy.polypid(PAIR, "PI2", Mks=5, filter=DECOUPLER, b=0.5),
    "PI, full": lambda: cy.polypid(PAIR, Mks=20, structure="full"),
    "weighted PID, full": lambda: cy.polypid(
        PAIR, "PID2", Mks=20, b=[0.4, 0], structure="full", scale=[1, 2]
    ),
    "typed gains": lambda: cy.certify(HEATER, Kp=3, Ti=25, Td=2, Tf=1.5),
    "lead and lag": lambda: cy.certify(
        HEATER, 0.15 * (25 * s + 1) * (5 * s + 1) / (s * (2 * s + 1))
    ),
    "observer": lambda: cy.observer(output_weighted(HEATER, 0.3), integral=True),
    "observer, two inputs": lambda: cy.observer(output_weighted(PAIR, 0.3), integral=True),
    "mixsyn": lambda: mixsyn(HEATER, 0.05, 0.02, steady=1e4),
    "mixsyn, two inputs": lambda: mixsyn(PAIR, 0.1, 0.02),
    "mixsyn, an output only measured": lambda: cy.polymixsyn(
        PAIR[:, 0], [cy.makeweight(100, 0.1, 0.5), 0], 0.05
    ),
    "mixsyn, inverse response": lambda: mixsyn(
        sampled((1 - 10 * s) / (10 * s + 1) ** 3, u0=40, y0=45), 0.02, 0.02
    ),
    "mixsyn, hard on a resonance": lambda: mixsyn(RESONANT, 0.35, 0.001),
    "mixsyn, hard on five lags": lambda: mixsyn(
        sampled(1 / (6 * s + 1) ** 5, u0=40, y0=45), 0.1, 0.001
    ),
    "mixsyn, dead time": lambda: mixsyn(sampled(1 / (10 * s + 1), 8, u0=40, y0=45), 0.02, 0.1),
    "state feedback": lambda: cy.polyh2(MEASURED, None, np.eye(3, 2), [[0], [0], [0.5]]),
}
NAMES = list(_MAKERS)
#: With set-point weights: PIDs alone, and PIDs before a filter.
WEIGHTED = [name for name in NAMES if "2" in name]
FILTERED = [name for name in NAMES if name.startswith("weighted")]
#: Of the latter, those whose integral terms are coupled, and so not clamped.
COUPLED = ["weighted PI, decoupler", "weighted PID, full"]


@cache
def design(name):
    return _MAKERS[name]()


def true_peaks(plant, K):
    """Return the peaks of S, T and KS on a dense grid; the loop must be stable."""
    assert np.abs(control.feedback(plant, K).poles()).max() < 1
    G, K = (np.moveaxis(each(Z, squeeze=False), -1, 0) for each in (plant, K))
    S = np.linalg.inv(np.eye(len(G[0])) + G @ K)
    return np.array([np.linalg.norm(M, 2, axis=(1, 2)).max() for M in (S, G @ K @ S, K @ S)])


def run(controller, P, setpoints):
    """Close the loop on the centre, from rest at the operating point; return y and u."""
    x, ys, us = np.zeros(P.nstates), [], []
    for r in setpoints:
        ys.append(P.y0 + P.C @ x)
        us.append(controller.step(r, ys[-1]))
        x = P.A @ x + P.B @ (us[-1] - P.u0)
    return np.array(ys), np.array(us)
