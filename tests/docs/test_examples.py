"""The example scripts run as a user would run them, from another folder."""

import re
import subprocess
import sys

import matplotlib.image
import numpy as np
import pytest
from support import ROOT, public_record

pytestmark = pytest.mark.slow

EXAMPLES = ROOT / "examples"
QUICKSTART = EXAMPLES / "quickstart.py"
SCRIPTS = [
    path
    for path in sorted(EXAMPLES.rglob("*.py"))
    if b'__name__ == "__main__"' in path.read_bytes()
]


def run(*arguments):
    command = [sys.executable, "-X", "utf8", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, encoding="utf-8", timeout=900)


def account(*arguments):
    """Run the quick start, and return the first number on each of its labelled lines."""
    result = run(*arguments)
    assert result.returncode == 0, result.stderr
    rows = re.findall(r"^([a-z ]+?) +(-?\d+\.?\d*)", result.stdout, re.MULTILINE)
    return {label: float(value) for label, value in rows}, result.stdout


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.relative_to(EXAMPLES).as_posix())
def test_script_runs(script, empty_folder):
    result = run(script) if script.parent == EXAMPLES else run(script, "--quick")
    assert result.returncode == 0, result.stderr
    assert result.stdout.strip()


def test_quickstart_simulates_and_needs_no_extra(empty_folder):
    without_extras = (
        "import runpy, sys;"
        "sys.modules.update(dict.fromkeys(['pandas', 'h5py', 'python_calamine', 'matio']));"
        f"runpy.run_path({str(QUICKSTART)!r}, run_name='__main__')"
    )
    figures, text = account("-c", without_extras)
    assert figures["centre"] > 90 and 1.5 < figures["gamma"] <= 1.6
    assert "within the error bound" in " ".join(text.split())
    assert "void controller_step(" in (empty_folder / "quickstart.h").read_text()
    picture = empty_folder / "quickstart.png"
    assert str(picture.resolve()) in text
    assert matplotlib.image.imread(picture).std() > 0


def test_quickstart_on_the_dryer(empty_folder):
    figures, text = account(QUICKSTART, public_record("daisy_dryer.dat"))
    assert figures["centre"] > 80 and figures["median vertex"] > 80
    assert figures["gamma"] <= 1.6 and "certified" in text and "Ki = " in text


def test_quickstart_takes_channels_and_does_not_guess_them(heater_log):
    assert "more than two columns" in run(QUICKSTART, heater_log).stderr
    figures, text = account(QUICKSTART, heater_log, "--input", "heater", "--output", 2)
    assert "['heater'] -> ['temperature']" in text and figures["centre"] > 90


@pytest.mark.parametrize(
    "contents",
    [
        None,
        b"",
        np.random.default_rng(0).bytes(2000),
        b"1\n3\n2\n5\n",
        b"1 2\n-1 3\n1 1\n",
        b"1 2\n-1 NaN\n1 1\n-1 0\n",
    ],
    ids=["missing", "empty", "binary", "one column", "too short", "NaN"],
)
def test_quickstart_gives_one_line_for_a_bad_file(contents, empty_folder):
    if contents is not None:
        (empty_folder / "bad.dat").write_bytes(contents)
    result = run(QUICKSTART, "bad.dat")
    assert result.returncode == 1
    assert re.fullmatch(r"error: .+\n", result.stderr)
