"""Other tools, as the benchmarks run them. Each raises `ImportError` if its tool is absent.

`PEERS` run N4SID on the cycled signals, followed by `cycform`. `SINGLE_MODELS` identify one model.
The first return the seconds taken and the result, and the second yield such pairs.
"""

import contextlib
import io
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import control
import numpy as np
import scipy.io

import cyclid as cy

# Octave times itself, after a first call that loads the package's files.
OCTAVE_SCRIPT = """
pkg load control; load in.mat; data = iddata(y, u, 1);
options = {}; if horizon, options = {'s', horizon}; end
sys = n4sid(data, order, options{:});
tic; sys = n4sid(data, order, options{:}); seconds = toc;
[A, B, C, D] = ssdata(sys); save -v7 out.mat A B C D seconds
"""


def _finish(matrices, period, seconds):
    start = time.perf_counter()
    P = cy.cycform(control.ss(*matrices, 1), period).polytope()
    return seconds + time.perf_counter() - start, P


def _octave(script, folder=None):
    program = shutil.which("octave-cli")
    if program is None:
        raise ImportError("install Debian's octave, octave-control and libopenblas0-pthread")
    return subprocess.run([program, "--eval", script], cwd=folder, capture_output=True, text=True)


def octave_blas():
    """Return the BLAS that Octave runs on. The reference one is several times slower."""
    try:
        return _octave("disp(version('-blas'))").stdout.strip()
    except ImportError:
        return "nothing: it is not installed"


def _octave_n4sid(y, u, order, horizon=None):
    if _octave("pkg load control").returncode:
        raise ImportError("install Debian's octave-control")
    with tempfile.TemporaryDirectory() as folder:
        settings = {"order": float(order), "horizon": float(horizon or 0)}
        scipy.io.savemat(Path(folder, "in.mat"), {"y": y, "u": u} | settings)
        _octave(OCTAVE_SCRIPT, folder)
        result = scipy.io.loadmat(str(Path(folder, "out.mat")))
    return [result[name] for name in "ABCD"], result["seconds"].item()


def octave(data, order, period, horizon):
    y, u = cy.cycle(data.y, period), cy.cycle(data.u, period)
    matrices, seconds = _octave_n4sid(y, u, order * period, horizon)
    return _finish(matrices, period, seconds)


def _standardised(data):
    return [(signal - signal.mean(axis=0)) / signal.std(axis=0) for signal in (data.y, data.u)]


def _in_units(matrices, data):
    (A, B, C, D), inputs, outputs = matrices, data.u.std(axis=0), data.y.std(axis=0)[:, None]
    vertex = A, B / inputs, outputs * C, outputs * D / inputs
    return cy.polyss([vertex], dt=data.dt, u0=data.u.mean(axis=0), y0=data.y.mean(axis=0))


def octave_single(data, order, _feedthrough):
    """Run Octave's n4sid, which always estimates D, at its own horizon and at a longer one."""
    for horizon in (None, max(15, order + 4)):
        with contextlib.suppress(OSError):  # it has no answer
            matrices, seconds = _octave_n4sid(*_standardised(data), order, horizon)
            yield seconds, _in_units(matrices, data)


def jax_single(data, order, feedthrough):
    """Run one fit of jax-sysid, compilation included. Without Adam first, it stops short."""
    from jax_sysid.models import LinearModel

    y, u = _standardised(data)
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        model = LinearModel(order, y.shape[1], u.shape[1], feedthrough=feedthrough)
        model.loss(rho_x0=1e-9, rho_th=1e-9)
        model.optimization(adam_epochs=1000, lbfgs_epochs=3000, memory=20, iprint=-1)
        model.fit(y, u)
    yield time.perf_counter() - start, _in_units(map(np.array, model.ssdata()), data)


def sippy(data, order, period, horizon):
    from sippy_unipi import system_identification

    y, u = cy.cycle(data.y, period).T, cy.cycle(data.u, period).T
    start = time.perf_counter()
    model = system_identification(y, u, "N4SID", SS_f=horizon, SS_fixed_order=order * period)
    return _finish([model.A, model.B, model.C, model.D], period, time.perf_counter() - start)


def nfoursid(data, order, period, horizon):
    import pandas as pd
    from nfoursid.nfoursid import NFourSID

    y, u = cy.cycle(data.y, period), cy.cycle(data.u, period)
    frame = pd.DataFrame(np.hstack([y, u])).rename(columns=str)
    outputs, inputs = list(frame.columns[: y.shape[1]]), list(frame.columns[y.shape[1] :])
    start = time.perf_counter()
    method = NFourSID(frame, outputs, inputs, num_block_rows=horizon)
    method.subspace_identification()
    model, _ = method.system_identification(rank=order * period)
    return _finish([model.a, model.b, model.c, model.d], period, time.perf_counter() - start)


PEERS = {"Octave n4sid": octave, "SIPPY": sippy, "nfoursid": nfoursid}
SINGLE_MODELS = {"Octave n4sid": octave_single, "jax-sysid": jax_single}
