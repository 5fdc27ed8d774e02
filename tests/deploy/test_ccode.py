"""The header, put through real compilers."""

import ctypes
import dataclasses
import re
import shutil
import subprocess

import control
import numpy as np
import pytest
from rig_designs import HEATER, NAMES, design, s, sampled
from support import ROOT

import cyclid as cy

STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror"]
UNO = ["-mmcu=atmega328p", "-Os"]
WRAPPER = """
#include "generated.h"
#include "generated.h"
static NAME_state state;
void init(const REAL *u) { NAME_init(&state, u); }
void step(const REAL *r, const REAL *y, REAL *u) { NAME_step(&state, r, y, u); }
"""


@pytest.fixture
def build(tmp_path):
    def compile_header(header, compiler, *options, source=WRAPPER):
        if not shutil.which(compiler):
            pytest.skip(f"{compiler} is not installed")
        name, real = re.search(r"void (\w+)_init\(\w+ \*state, const (\w+)", header).groups()
        output = tmp_path / f"output{len(list(tmp_path.iterdir()))}"
        for file in ("generated.h", "heater.h"):
            (tmp_path / file).write_text(header, encoding="ascii")
        language = ["-xc++", "-std=c++11"] if "++" in compiler else ["-xc", "-std=c99"]
        result = subprocess.run(
            [compiler, *language, *STRICT, *options, f"-I{tmp_path}", "-o", output, "-"],
            input=source.replace("NAME", name).replace("REAL", real),
            capture_output=True,
            text=True,
        )
        if result.returncode:
            raise RuntimeError(result.stderr)
        return output

    return compile_header


class Compiled:
    """The header behind the methods of `Controller`."""

    def __init__(self, build, made, dtype, limits):
        header = cy.ccode(made, limits=limits, dtype=dtype)
        self.library = ctypes.CDLL(str(build(header, "gcc", "-O2", "-shared", "-fPIC")))
        self.type = {"float": np.float32, "double": np.float64}[dtype]
        self.inputs = made.plant.ninputs
        self.library.init(None)

    def reset(self, u):
        self.library.init(np.full(self.inputs, u, self.type).ctypes)

    def step(self, r, y):
        r, y, u = (np.array(each, self.type) for each in (r, y, np.zeros(self.inputs)))
        self.library.step(r.ctypes, y.ctypes, u.ctypes)
        return u


@pytest.mark.parametrize("dtype", ["double", "float"])
@pytest.mark.parametrize("name", NAMES)
def test_it_matches_python_through_saturation(name, dtype, build):
    made, rng = design(name), np.random.default_rng(0)
    size = 400, made.plant.noutputs
    r = 45 + np.repeat(rng.choice([0, 0.02, -0.02, 80, -80], size), 25, axis=0)[: size[0]]
    r, y = (each.astype(np.float32) for each in (r, 45 + 0.01 * rng.standard_normal(size)))
    y[[0, 50, 210], 0] = np.nan, np.inf, -np.inf
    results = []
    for each in (cy.Controller(made, limits=(0, 100)), Compiled(build, made, dtype, (0, 100))):
        first = [each.step(*pair) for pair in zip(r[:200], y[:200], strict=True)]
        each.reset(17)
        results.append(
            np.array(first + [each.step(*p) for p in zip(r[200:], y[200:], strict=True)])
        )
    python, c = results
    assert np.isin(python, (0, 100)).any() and not np.isin(python, (0, 100)).all()
    # The wanted input, far past the limits, sets the size of the rounding errors.
    scale = 100 + 160 * np.abs(getattr(made.K, "D", made.K)).max()
    assert (
        np.abs(python - c).max() < 100 * np.finfo(dtype if dtype == "double" else "f").eps * scale
    )


@pytest.mark.parametrize("limits", [None, (0, None)])
@pytest.mark.parametrize("name", ["P", "PID", "mixsyn, dead time", "mixsyn, two inputs"])
def test_it_compiles_as_cpp_and_for_an_uno(name, limits, build):
    header = cy.ccode(design(name), limits=limits, dtype="float" if limits else "double")
    assert "#include" not in header
    assert build(header, "g++", "-c").exists()
    assert build(header, "avr-gcc", *UNO, "-c").exists()


ARDUINO = """
enum { A0 = 14, OUTPUT = 1, EXTERNAL = 0 };
volatile unsigned long port;
unsigned long millis() { return port; }
int analogRead(int) { return port; }
void analogWrite(int, int value) { port = value; }
void analogReference(int) {}
void pinMode(int, int) {}
struct {
  void begin(long) {}
  void setTimeout(long) {}
  int available() { return port; }
  float parseFloat() { return port; }
  template <class T> void print(T) {}
  template <class T> void println(T) {}
} Serial;
#include "SKETCH"
int main() { setup(); for (;;) loop(); }
"""


def test_the_sketch_links_for_an_uno(build):
    """Against stand-ins for the few calls of the Arduino core that it makes."""
    sketch = ROOT / "examples" / "arduino" / "heater" / "heater.ino"
    header = cy.ccode(design("PID"), "heater", limits=(0, 100), dtype="float")
    program = build(header, "avr-g++", *UNO, source=ARDUINO.replace("SKETCH", sketch.as_posix()))
    sizes = subprocess.run(["avr-size", program], capture_output=True, text=True, check=True)
    flash, *memory = map(int, sizes.stdout.split("\n")[1].split()[:3])
    assert 1000 < flash < 8000 and sum(memory) < 200


def test_a_float_integrator_does_not_stall(build):
    made = cy.polypid(sampled(1 / (s + 1), 30, u0=1000))
    controller = Compiled(build, made, "float", None)
    assert np.float32(1000) + np.float32(1e-3 * made.Ki) == 1000
    controller.step([1000 / made.Ki], [0])
    first, *_, last = (controller.step([1e-3], [0]) for _ in range(2001))
    assert last - first == pytest.approx(2 * made.Ki, rel=0.01)


def test_poles_nearer_to_1_than_a_float_resolves_keep_their_certificate():
    made = design("mixsyn")
    slow = control.ss(control.tf([1, -(1 - 1.1e-8)], [1, -(1 - 1e-8)], 1))
    K = made.K * slow
    assert np.float32(K.A[0, 0]) == 1 or np.float32(K.A[-1, -1]) == 1
    assert "it holds" in cy.ccode(dataclasses.replace(made, K=K), dtype="float")


def cancelling(offset):
    """Return a design whose two channels' gains of 2**34 + offset cancel but for what is needed.

    A float there is a multiple of 2048, so the net gain rounds to 0, or with 1024 to 2048.
    """
    P = cy.polyss([(0.9, [[1.0, 1.0]], 0.1, [[0, 0]])], dt=1)
    made = cy.polymixsyn(P, cy.makeweight(100, 0.1, 0.5))
    D = made.K.D.mean() + (2.0**34 + offset) * np.array([[1], [-1]])
    return dataclasses.replace(made, K=control.ss(made.K.A, made.K.B, made.K.C, D, 1))


def test_a_certificate_that_rounding_weakens_or_breaks_is_reported(build):
    with pytest.warns(cy.CyclidWarning, match="weaker certificate"):
        assert "it is weaker" in cy.ccode(cancelling(512), dtype="float")
    with pytest.raises(cy.DataError, match="no certificate"):
        cy.ccode(cancelling(1024), dtype="float")
    header = cy.ccode(cancelling(512))
    assert build(header, "gcc", "-c").exists()
    with pytest.raises(RuntimeError, match="needs_64_bit_double"):
        build(header, "avr-gcc", *UNO, "-c")


def test_float_limits_are_not_passed(build):
    controller = Compiled(build, design("PI"), "float", (-0.1, 0.1))
    assert 0.0999 < float(controller.step([1e3], [0])[0]) <= 0.1
    assert -0.0999 > float(controller.step([-1e3], [0])[0]) >= -0.1


@pytest.mark.parametrize(
    "text",
    ["*/ int x = ; /*", "a\n#error b", "ends\\", "what??/", "°C θ\u202e", "2 fast", "", "__x"],
)
def test_names_stay_text(text, build):
    model = control.ss(HEATER.nominal, inputs=[text + "u" + text], outputs=["y" + text])
    header = cy.ccode(cy.polypid(model), text)
    assert header.count("/*") == header.count("*/") == 2 and "__x_state" not in header
    assert build(header, "gcc", "-c").exists()


def test_the_comment_states_the_terms():
    model = control.ss(control.ss(1 / (20 * s + 1)).sample(0.25), inputs="fan", outputs="flow")
    header = cy.ccode(cy.polypid(model, Ms=1.5), limits=(0, 12))
    comment = " ".join(header.split("*/")[0].replace(" * ", " ").split())
    for part in ("Sample time: 0.25", '"flow"', '"fan", from 0 to 12', "(limit 1.5)", "It covers"):
        assert part in comment


def test_fast_math_and_bad_arguments_are_refused(build):
    for options in ({"dtype": "int"}, {"name": 3}):
        with pytest.raises(cy.DataError):
            cy.ccode(design("PI"), **options)
    with pytest.raises(RuntimeError, match="without -ffast-math"):
        build(cy.ccode(design("PI")), "gcc", "-c", "-ffast-math")
