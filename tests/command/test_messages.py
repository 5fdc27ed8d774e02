"""The library's advice, for a user who has only flags."""

import argparse
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from heater_logs import CHANNELS, columns, write_log
from support import quietly

import cyclid as cy
from cyclid.command.main import _parser
from cyclid.command.messages import Flags, printable
from cyclid.spelling import argument, in_python, spelled

FLAGS = Flags(_parser())


@pytest.mark.parametrize(
    ("name", "value", "python", "typed"),
    [
        ("time", None, "time=None", "--time none"),
        ("dt", ..., "dt", "--dt"),
        ("dt", 0.1 + 0.2, "dt=0.3", "--dt 0.3"),
        ("inputs", ..., "inputs", "--input"),
        ("outputs", ["y", "T 2"], "outputs=['y', 'T 2']", "--output y --output 'T 2'"),
        ("rows", (None, 7), "rows=(None, 7)", "--rows 1 7"),
        ("rows", (9, None), "rows=(9, None)", "--rows 9 end"),
        ("limits", (0, 100), "limits=(0, 100)", "--limits 0 100"),
        ("sheet", "run 2", "sheet='run 2'", "--sheet 'run 2'"),
        ("Ms", 1.1, "Ms=1.1", "--ms 1.1"),
        ("kind", "PID2", 'kind="PID2"', "--kind PID2"),
        ("initial_state", "rest", 'initial_state="rest"', "--initial-state rest"),
        ("errorbound", False, "errorbound=False", "--no-errorbound"),
        ("stable", True, "stable=True", "--stable"),
        ("stable", False, "stable=False", "--unstable"),
        ("stable", ..., "stable", "--stable or --unstable"),
        ("delay", 0, "delay=0", "delay=0 (in Python)"),
        ("order", ..., "order", "order (in Python)"),
        ("feedthrough", True, "feedthrough=True", "feedthrough=True (in Python)"),
        ("kind", "multisine", 'kind="multisine"', 'kind="multisine" (in Python)'),
    ],
)
def test_keywords_become_flags_where_there_is_one(name, value, python, typed):
    with spelled(FLAGS):
        assert argument(name, value) == typed
    assert argument(name, value) == python


def test_a_name_survives_the_shell():
    names = ["it's $HOME", 'a "b" \\ °C']
    words = shlex.split(FLAGS.argument("inputs", names))
    assert _parser().parse_args(["tune", "log", *words]).inputs == names


def test_code_is_kept_and_marked():
    code = "P * control.tf(1, [1, 0], dt=P.dt)"
    with spelled(FLAGS):
        assert in_python(code) == f"{code} (in Python)"
    assert in_python(code) == code


def test_a_new_flag_needs_no_table():
    parser = argparse.ArgumentParser()
    parser.add_argument("-d", "--dead-time", dest="delay")
    assert Flags(parser).argument("delay", 3) == "--dead-time 3"


@pytest.mark.parametrize(
    ("table", "flags", "advice"),
    [
        (np.vstack([columns()[:6], columns()]), (), "--rows 1 7; cyclid.merge (in Python) joins"),
        (columns() * [0, 1, 1], (), "the --time argument, or pass --time none and --dt."),
        (columns() * [1, 0, 1], (), "as in --u0 0."),
        (
            columns()[:8] + np.outer(np.arange(8) % 3, [0, 1, 0]),
            (),
            "or lower these settings (in Python).",
        ),
        (columns(), ("--sheet", "1"), "has no sheet. Leave --sheet out."),
        (columns(), ("--encoding", "no such"), "--encoding 'no such' is unknown"),
        (columns(), ("--u0", "1", "--u0", "2"), "--u0 has 2 values"),
        (columns(), ("--integrators", "3"), "--integrators 3 is over the limit"),
        (columns(), ("--integrators", "1", "--stable"), "Leave out --stable."),
        (columns(), ("--dt", "2"), "pass --time none to ignore the column"),
    ],
)
def test_the_command_gives_advice_in_flags(tune, table, flags, advice):
    write_log(table=table)
    err = tune("step.csv", *CHANNELS, *flags)[2]
    assert advice in err and "=" not in err


def test_names_from_the_log_are_not_touched(tune):
    write_log("dt.csv")
    err = tune("dt.csv", "--input", "P.x dt=1", "--output", "2")[2]
    assert "dt.csv has no channel 'P.x dt=1'." in err and "Python" not in err


def test_the_advice_on_a_better_input_runs_in_python(tune):
    table = columns()
    table[:, 2] += np.random.default_rng(1).standard_normal(len(table))
    write_log(table=table)
    out = tune("step.csv", *CHANNELS)[1]
    call = re.search(r"rad/s\. To narrow it.* (idinput\(.*\)) \(in Python\)\.", out)[1]
    names = {"idinput": cy.idinput, "data": cy.readdata("step.csv", inputs=1, outputs=2)}
    assert len(eval(call.replace("...", "2000"), names)) == 2000


def test_the_header_and_the_certificate_are_those_of_python(tune):
    write_log(table=columns()[:28] + np.outer(np.arange(28) % 3, [0, 1e-3, 0]))
    status, out, _ = tune("step.csv", *CHANNELS, "--no-errorbound")
    assert status == 0 and "errorbound=" not in out
    P = quietly(cy.cycid, cy.readdata("step.csv", inputs="heater", outputs="temperature"))
    design, saved = quietly(cy.polypid, P, "PI2", Ms=1.6, errorbound=False), cy.load("step.mat")
    assert Path("step.h").read_text().startswith(quietly(cy.ccode, design, "step"))
    assert saved.info.note == design.info.note


def test_control_characters_do_not_reach_the_terminal():
    assert printable("°C\x1b[2J\n") == "°C\\x1b[2J\n"
