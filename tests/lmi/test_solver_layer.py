"""What happens when the solver fails or lies, and when the arguments are wrong."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import control
import cvxopt.solvers
import numpy as np
import pytest

import cyclid as cy
from cyclid.lmi import inequalities as lmi
from cyclid.lmi.backends import Answer

P = cy.polyss([(0.5, 1, 1, 0), (0.8, 2, 1, 0)], dt=1)
THIRD = cy.plants.third_order()


def replace_solvers(monkeypatch, distort):
    for name in ("run_cvxopt", "run_dense"):
        honest = getattr(lmi, name)
        monkeypatch.setattr(lmi, name, lambda *args, run=honest: distort(run(*args), args[0]))


def too_good(answer, pencil):
    """Halve the objective, or where there is none, spoil the matrices."""
    if answer.x is None:
        return answer
    return answer._replace(x=answer.x * (1 - pencil.cost / 2) if pencil.cost.any() else -answer.x)


def false_proof(answer, pencil):
    duals = [np.broadcast_to(np.eye(part.shape[-1]), part.shape) for part in pencil.constants]
    return Answer(infeasible=True, duals=duals)


@pytest.mark.parametrize("distort", [too_good, false_proof, lambda answer, pencil: Answer()])
def test_a_wrong_answer_of_the_solver_is_never_passed_on(distort, monkeypatch):
    replace_solvers(monkeypatch, distort)
    for design in (cy.polyhinf, cy.polyh2):
        with pytest.raises(cy.SolverError):
            design(P)
    assert cy.polystab(P, lyapunov="common").stable is None
    worst = cy.polynorm(P, lyapunov="common")
    assert (worst.upper, worst.info) == (np.inf, None)
    assert worst.lower == pytest.approx(10)


def test_a_breakdown_is_retried_with_a_dense_factorization(monkeypatch):
    monkeypatch.setattr(lmi, "run_cvxopt", lambda *args: Answer())
    assert cy.polyhinf(THIRD).gamma == pytest.approx(3.848, abs=2e-3)


@pytest.mark.parametrize("picos", [False, True])
def test_a_named_solver_agrees_and_leaves_cvxopts_options_alone(picos, monkeypatch, capsys):
    if picos:  # CVXOPT is the one solver that PICOS is sure to find
        monkeypatch.setattr(lmi, "run_dense", lambda pencil, _: lmi.run_picos(pencil, "cvxopt"))
    monkeypatch.setitem(cvxopt.solvers.options, "maxiters", 2)
    before = dict(cvxopt.solvers.options)
    for norm in ("inf", 2):
        direct, routed = (cy.polynorm(P, norm, controller=0.2, solver=s) for s in (None, "cvxopt"))
        assert routed.upper == pytest.approx(direct.upper, rel=1e-3)
    assert cy.polystab(P, solver="cvxopt")
    with pytest.raises(cy.InfeasibleError):
        cy.polyhinf(cy.polyss([(1.2, 1, 1, 0), (1.2, -1, 1, 0)]), solver="cvxopt")
    with ThreadPoolExecutor(4) as pool:
        gammas = [each.gamma for each in pool.map(partial(cy.polyhinf, solver="cvxopt"), [P] * 8)]
    assert gammas == pytest.approx([cy.polyhinf(P).gamma] * 8, rel=1e-3)
    assert cvxopt.solvers.options == before
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    "call",
    [cy.polyhinf, cy.polyh2, partial(cy.polystab, lyapunov="common"), partial(cy.polynorm, norm=2)],
)
def test_a_huge_problem_is_refused_before_the_solver_runs(call, monkeypatch):
    monkeypatch.setattr(lmi, "solve", None)
    plant = control.ss(0.5 * np.eye(300), np.ones((300, 1)), np.ones((1, 300)), 0, 1)
    with pytest.raises(cy.DataError, match=r"too large: .* GB"):
        call(plant)


def test_the_vertex_form_gives_way_where_it_is_too_large(monkeypatch):
    monkeypatch.setattr(lmi, "refusal", lambda shared, local, *_: "too many" if local else None)
    B, C = [[1], [0]], [[1, 0]]
    swapping = cy.polyss([([[0, 0.9], [0, 0]], B, C, 0), ([[0, 0], [0.9, 0]], B, C, 0)])
    with pytest.warns(cy.CyclidWarning, match="too many"):
        assert cy.polynorm(swapping).info.form == "common"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cy.polyhinf(control.ss(-1, 1, 1, 0)), "continuous-time"),
        (lambda: cy.polystab(cy.polyss([(0.5, 1, 1, 0)] * 4097)), "4,097 vertices"),
        (lambda: cy.polyhinf(P, lyapunov="both"), "lyapunov must be"),
        (lambda: cy.polyhinf(P, radius=1.5), "at most 1"),
        (lambda: cy.polyhinf(P, radius=0), "positive"),
        (lambda: cy.polyhinf(P, solver="best"), "not an installed PICOS solver"),
        (lambda: cy.polyhinf(P, Qw=-1), "positive semidefinite"),
        (lambda: cy.polyhinf(P, Qw=np.nan), "NaN"),
        (lambda: cy.polyhinf(P, Qw=0), "weights are zero"),
        (lambda: cy.polyhinf(THIRD, Qw=np.eye(2)), r"Qw must have shape \(3, 3\)"),
        (lambda: cy.polyhinf(THIRD, Ce=np.eye(2)), "3 columns"),
        (lambda: cy.polyhinf(THIRD, De=0.1), "stack them"),
        (lambda: cy.polyhinfsyn(P, 1, 1), "leave none"),
        (lambda: cy.polyhinfsyn(P, 0, 1), "nmeas must be"),
        (lambda: cy.polymixsyn(P), "at least one weight"),
        (lambda: cy.polymixsyn(P, control.tf(1, [1, 0])), "w1 is not stable"),
        (lambda: cy.polymixsyn(P, control.tf([1, 1], 1)), "cannot be discretised"),
        (lambda: cy.polymixsyn(P, control.tf(1, [1, 0.5], 0.1)), "different sample times"),
        (lambda: cy.polymixsyn(P, 1, [1, 2]), "w2 weighs 2 signals"),
        (lambda: cy.polymixsyn(P, "high"), "real numbers"),
        (lambda: cy.makeweight(100, 1, 2), "must lie between"),
        (lambda: cy.makeweight(100, -1, 0.5), "crossover must be"),
        (lambda: cy.makeweight(100, 4, 0.5, dt=1), "Nyquist"),
        (lambda: cy.polynorm(P, 1), "norm must be"),
        (lambda: cy.polynorm(P, loop="S"), "Pass the controller"),
        (lambda: cy.polynorm(P, controller=1, loop="L"), "loop must be"),
        (lambda: cy.polystab(P, controller=control.tf(1, [1, 0])), "continuous-time"),
        (lambda: cy.polystab(P, controller=np.eye(2)), "one input for each output"),
        (lambda: cy.polystab(THIRD, controller=[[1, 2, 3]]), "use polycheck"),
        (lambda: cy.polystab(P, controller=cy.polyhinf(P)), "whole design"),
        (lambda: cy.polystab(P, controller=P), "controller is a polytope"),
        (lambda: cy.polycheck(cy.polyhinf(P).K, P), "needs the whole design"),
        (lambda: cy.polycheck(cy.polyhinf(P), THIRD), "same signals"),
        (lambda: cy.polycheck(cy.polyhinf(P), THIRD[0, 0]), "design's order"),
        (lambda: cy.polycheck(cy.polyhinf(P), control.ss(0.5, 1, 1, 0, 2)), "sample times"),
    ],
)
def test_bad_arguments_get_a_clear_error(call, message):
    with pytest.raises(cy.DataError, match=message):
        call()


def test_polycheck_says_that_it_sees_only_a_polytopes_centre():
    with pytest.warns(cy.CyclidWarning, match="only the centre"):
        assert cy.polycheck(cy.polyhinf(P), P).stable
