"""The rule that chooses among candidates, as a table of cases."""

from types import SimpleNamespace

import numpy as np
import pytest

from cyclid.ident.pem.regression import Criterion
from cyclid.ident.pem.sections import Modes, Sections
from cyclid.ident.record import ScaledRecord
from cyclid.ident.selection.candidates import Candidate, StructureSpec

SAMPLES = 2000
INPUTS = {"rich": np.arange(SAMPLES) // 5 % 2, "step": np.arange(SAMPLES) > 100}


def candidate(moves, order, e_sim, e_pred, *, delay=0, direct=False, slow=0, rest=False, tau=1):
    """Return a candidate with these errors, and `slow` poles that hardly decay."""
    z = np.c_[INPUTS[moves], np.zeros(SAMPLES)]
    record = ScaledRecord(z, 1, z[0], z[0], ("u", "y"), (slice(0, SAMPLES),), None, (0,) * rest)
    poles = np.r_[1 - 1e-4 * np.arange(1, slow + 1), np.linspace(0.1, 0.8, order - slow)] + 0j
    sections = Sections.of(Modes(poles, *np.ones((2, order, 1))), np.zeros((1, 1)))
    setting = SimpleNamespace(record=record, feedthrough=direct, criterion=Criterion.FILTERED)
    fit = SimpleNamespace(sections=sections, setting=setting, plant=sections.matrices)
    found = Candidate(fit, (delay,))
    vars(found).update(simulation_error=e_sim, prediction_error=e_pred)
    vars(found).update(held_out_fit=0, correlation_time=tau)
    return found


# The input; the order, if the user gave it; the winner and the loser, each as the order, the
# simulation error, the prediction error, and what else it has.
CASES = {
    "a state that gains 1% is not bought": ("rich", None, (2, 0.1, 0.05), (3, 0.099, 0.0495)),
    "a state that gains 5% is": ("rich", None, (3, 0.095, 0.0475), (2, 0.1, 0.05)),
    "but not in slow noise": ("rich", None, (2, 0.1, 0.05), (3, 0.095, 0.0475, {"tau": 50})),
    "a rich input judges by simulation": ("rich", None, (2, 0.1, 0.06), (2, 0.12, 0.05)),
    "one step judges by prediction": ("step", None, (2, 0.12, 0.05), (2, 0.1, 0.06)),
    "but not against a far better simulation": ("step", None, (2, 0.03, 0.05), (1, 1.0, 0.05)),
    "a slow mode may be drift": ("rich", None, (2, 0.1, 0.05), (3, 0.08, 0.05, {"slow": 1})),
    "unless it halves the error": ("rich", None, (3, 0.05, 0.05, {"slow": 1}), (2, 0.1, 0.05)),
    "or the record starts at rest": (
        "step",
        None,
        (2, 0.07, 0.05, {"slow": 1, "rest": True}),
        (2, 0.1, 0.05, {"rest": True}),
    ),
    "a dead time costs one state": ("rich", None, (2, 0.1, 0.05, {"delay": 40}), (4, 0.1, 0.05)),
    "a given order takes no more": ("rich", 2, (2, 0.1, 0.05), (2, 0.07, 0.04, {"delay": 9})),
    "unless it cannot do without": ("rich", 2, (2, 0.04, 0.04, {"delay": 9}), (2, 0.1, 0.05)),
    "a feedthrough must simulate better": (
        "rich",
        None,
        (2, 0.1, 0.05),
        (2, 0.099, 0.02, {"direct": True}),
    ),
    "and then wins": ("rich", None, (2, 0.08, 0.04, {"direct": True}), (2, 0.1, 0.05)),
}


@pytest.mark.parametrize("case", CASES)
def test_the_rule(case):
    moves, order, *rows = CASES[case]
    winner, loser = (candidate(moves, *row[:3], **(row[3:] or [{}])[0]) for row in rows)
    spec = StructureSpec((order or 1,), order is not None, None, None, None, None)
    assert spec.choice([winner, loser]).winner is spec.choice([loser, winner]).winner is winner


def test_in_coloured_noise_a_noise_model_is_worth_a_little_simulation_error():
    plain = candidate("rich", 2, 0.098, 0.05, tau=40)
    filtered = candidate("rich", 2, 0.1, 0.0499, tau=40)
    plain.fit.setting.criterion = Criterion.OUTPUT
    spec = StructureSpec((2,), True, None, None, None, None)
    assert spec.choice([plain, filtered]).winner is filtered


def test_a_candidate_that_simulates_far_worse_cannot_win_by_its_one_step_error():
    smooth, accurate = candidate("step", 1, 0.6, 0.001), candidate("step", 2, 0.2, 0.003)
    spec = StructureSpec((1,), False, None, None, None, None)
    assert spec.choice([smooth, accurate]).winner is smooth  # by the score alone
    vars(smooth)["held_out_fit"], vars(accurate)["held_out_fit"] = 30, 75
    assert spec.choice([smooth, accurate]).winner is accurate


@pytest.mark.parametrize(("error", "vetoed"), [(0.15, False), (0.8, True)])
def test_a_rival_with_a_slow_mode_counts_only_against_a_model_that_fails(error, vetoed):
    smooth = candidate("step", 1, error, 0.001)
    slow = candidate("step", 2, error / 3, 0.003, slow=1)
    vars(smooth)["held_out_fit"], vars(slow)["held_out_fit"] = 15, 85
    spec = StructureSpec((1,), False, None, None, None, None)
    assert spec.choice([smooth, slow]).winner is (slow if vetoed else smooth)
