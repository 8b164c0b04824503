"""Infeasible models, limits, interrupts, bad input and saved results."""

import numpy as np
import pandas as pd
import pytest
import sympy

import momentddp as md
from momentddp.solvers import programs
from momentddp.solvers.status import ProgramSolution
from momentddp.split import receding
from momentddp.studies.prices import synthetic_prices

ROUTES = [
    lambda m: md.solve_direct(m),
    lambda m: md.solve_direct(m, method="local"),
    lambda m: md.solve_direct(m, method="linear"),
    lambda m: md.solve_split(m, exact_stages=2),
    lambda m: md.solve_split(m, exact_stages=0, control_stages=1),
]


def tank(**state):
    m = md.Model(8)
    x, u = m.state("level", 0, 10, **{"initial": 5} | state), m.control("u", -1, 1)
    m.dynamics(x, x + u)
    m.constraint(u <= 0.9, name="harmless")
    m.minimize(u**2 + x * u)
    return m, x, u


@pytest.mark.parametrize("solve", ROUTES)
def test_infeasibility_names_the_stage_and_the_constraints(solve):
    m, x, u = tank()
    m.constraint(u <= -1, name="outflow")
    with pytest.raises(md.InfeasibleError, match="at stage 5.*'outflow'.*'level'") as caught:
        solve(m)
    assert "harmless" not in str(caught.value)
    assert caught.value.paths["level"][:6].tolist() == pytest.approx([5, 4, 3, 2, 1, 0], abs=1e-6)


@pytest.mark.parametrize("solve", ROUTES[:2] + ROUTES[3:4])
def test_infeasibility_that_the_relaxation_cannot_see(solve):
    m, x, u = tank()
    m.terminal_constraint((x - 5) ** 2 >= 4, name="far")
    m.terminal_constraint(abs(x - 5) <= 1, name="near")
    with pytest.raises(md.InfeasibleError, match="at the end.*'far'.*'near'"):
        solve(m)


def test_a_short_sighted_loop_does_not_blame_the_model(battery):
    m, _ = battery([5, 4, 3, 2, 1, 1, 1], final=10)
    result = md.solve_split(m, exact_stages=1, lookahead=2)
    assert (result.status, result.cost) == ("infeasible", np.inf)
    assert "stage 5" in result.message and "lookahead" in result.message
    assert result.paths["sell"].notna().sum() == 5


def test_a_time_limit_leaves_a_plan_and_a_bound(referee):
    model = md.studies.hydro(synthetic_prices(72))
    best = md.solve_direct(model, method="local").cost
    for result in (
        md.solve_direct(model, time_limit=1e-6),
        md.solve_direct(model, time_limit=0.5),
        md.solve_split(model, exact_stages=48, time_limit=1e-6),
    ):
        assert result.status == "time_limit" and "best plan found so far" in repr(result)
        assert referee(model).cost_of(result, 1e-3) == pytest.approx(result.cost, rel=1e-6)
        assert result.bound <= best


def test_an_iteration_limit_leaves_a_plan_and_a_bound(battery):
    m, value = battery([3, 1, 4, 1, 5, 9, 2, 6], final=10)
    result = md.solve_split(m, exact_stages=6, max_iterations=1)
    assert result.status == "iteration_limit"
    assert result.bound - 1e-7 <= value(0, 2) <= result.cost + 1e-7 < np.inf


def test_an_interrupt_keeps_the_stages_so_far(battery, monkeypatch):
    project = receding.project

    def interrupted(problem, plan, *rest):
        if plan.first == 4:
            raise KeyboardInterrupt
        return project(problem, plan, *rest)

    monkeypatch.setattr(receding, "project", interrupted)
    result = md.solve_split(battery(np.arange(8))[0], exact_stages=2, control_stages=2)
    assert result.status == "interrupted" and "4 of 8 stages" in result.message


def test_a_failed_solver_is_never_called_infeasibility(monkeypatch):
    m, _, _ = tank()
    best = md.solve_direct(m, method="local").cost
    monkeypatch.setattr(
        programs, "solve_global", lambda *_, **__: ProgramSolution("infeasible", bound=np.inf)
    )
    result = md.solve_direct(m)
    assert result.status == "stalled"
    assert result.bound <= best <= result.cost + 1e-6


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"exact_stages": -1}, "exact_stages"),
        ({"exact_stages": 1.5}, "exact_stages"),
        ({"control_stages": 0}, "control_stages"),
        ({"lookahead": 1}, "lookahead"),
        ({"lookahead": 3, "control_stages": 4}, "plans only 3"),
        ({"head": "globl"}, "Did you mean 'global'"),
        ({"head": "grid", "cells": 2}, "Benders"),
        ({"grid": {"states": 3}}, "head='grid'"),
        ({"tail": "linear"}, "result of momentddp.solve"),
        ({"tangents": 1}, "tangents"),
        ({"cells": 1000}, "cells"),
        ({"time_limit": 0}, "time_limit"),
        ({"tol": float("nan")}, "tol"),
        ({"initial": 11}, "outside its bounds"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(md.ModelError, match=words):
        md.solve_split(tank()[0], **{"exact_stages": 2} | options)


def test_models_that_are_refused_by_name():
    noisy, _, _ = tank()
    noisy.noise("rain", md.Uniform(0, 1), observed=True)
    curved, x, _ = tank()
    curved.constraint(sympy.erf(x) >= 0)
    endless = md.Model(None)
    endless.minimize(0)
    for model, words in [
        (noisy, "'rain' is noise"),
        (curved, r"erf\(level\)"),
        (endless, "finite horizon"),
        (tank(initial=md.Uniform(1, 2))[0], "initial={'level'"),
        (tank(outside="clamp")[0], "outside='clamp'"),
    ]:
        with pytest.raises(md.ModelError, match=words):
            md.solve_direct(model)


@pytest.mark.parametrize("solve", ROUTES[1:])
def test_a_loaded_result_is_the_same(solve, tmp_path):
    import matplotlib.pyplot as plt

    result = solve(tank()[0])
    result.save(tmp_path / "first")
    md.load(tmp_path / "first").save(tmp_path / "second")
    loaded = md.load(tmp_path / "second")
    assert (repr(loaded), loaded.cost, loaded.bound) == (repr(result), result.cost, result.bound)
    for table in ("paths", "history", "steps"):
        if hasattr(result, table):
            pd.testing.assert_frame_equal(getattr(loaded, table), getattr(result, table))
    if hasattr(result, "cuts"):
        assert loaded.cuts() == result.cuts()
    for draw in loaded.figures().values():
        assert draw().axes[0].lines
    plt.close("all")
