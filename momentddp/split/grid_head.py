"""The head on grid DP, as in the hydro paper."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from momentddp.errors import InfeasibleError
from momentddp.model import Discrete, Model
from momentddp.relaxation.cuts import CostToGo
from momentddp.split.cuts import in_monomials
from momentddp.split.problem import Outcome, Plan, Problem
from polynomials import Array

DEFAULTS: dict[str, Any] = {"states": 33, "controls": 5}
SLOTS = 8  # cuts come in multiples of this and are data, so that iterations share compiled code


def solve_on_grid(
    problem: Problem,
    first: int,
    last: int,
    state: Array,
    future: CostToGo | None,
    options: Mapping[str, Any],
) -> Outcome:
    """Stages first..last-1, ending on `future` or on the model's own end. It proves nothing."""
    from momentddp.grid import solve_grid

    model = _stages(problem, first, last, state)
    if future is not None:
        _end_on(model, future)
    try:
        paths = solve_grid(model, **(DEFAULTS | dict(options)), progress=False).simulate(1)
    except InfeasibleError:
        return Outcome("failed")
    if paths.infeasible:
        return Outcome("failed")
    path = paths.trajectories
    costs = model.sense * path.costs[0]
    if future is not None:
        costs[-1] = 0
    plan = Plan(first, last - first, path.states[0], path.controls[0], costs)
    return Outcome("optimal", plan, model.sense * paths.mean)


def _stages(problem: Problem, first: int, last: int, state: Array) -> Model:
    whole, part = problem.model, slice(first, last)
    model = copy.copy(whole)
    model.horizon = last - first
    starts = zip(whole.states, state, strict=True)
    model.states = tuple(replace(s, initial=Discrete([x])) for s, x in starts)
    model.controls = tuple(
        replace(c, lower=c.lower[part], upper=c.upper[part]) for c in whole.controls
    )
    model.parameters = tuple(replace(p, values=p.values[part]) for p in whole.parameters)
    model.noises = tuple(replace(noise, laws=noise.laws[part]) for noise in whole.noises)
    inside = set(range(first, last))
    model.constraints = tuple(
        c
        if c.stages is None
        else replace(c, stages=frozenset(t - first for t in c.stages & inside))
        for c in whole.constraints
        if c.stages is None or c.stages & inside
    )
    if last < problem.horizon:
        final = {p.symbol: sympy.Float(p.values[-1]) for p in whole.parameters}
        model.terminal_cost, model.terminal_constraints = whole.terminal_cost.xreplace(final), ()
    return model


def _end_on(model: Model, future: CostToGo) -> None:
    z = [
        (state.symbol - center) / radius if radius else sympy.S.Zero
        for state, center, radius in zip(model.states, future.center, future.radius, strict=True)
    ]
    terms = [sympy.Mul(*map(pow, z, row)) for row in future.basis.exponents.tolist()]

    def polynomials(rows: Array, kind: str) -> list[sympy.Expr]:
        slots = np.resize(in_monomials(future, rows), (-(-len(rows) // SLOTS) * SLOTS, len(terms)))
        return [
            sympy.Add(
                *(model.parameter(f"<{kind} {i} {j}>", c) * terms[j] for j, c in enumerate(row))
            )
            for i, row in enumerate(slots)
        ]

    cuts = polynomials(future.cuts, "cut")
    model.terminal_cost = model.sense * sympy.Max(*cuts, evaluate=False) if cuts else sympy.S.Zero
    for fence in polynomials(future.fences, "fence"):
        model.terminal_constraint(fence >= 0, name="the tail is feasible")
