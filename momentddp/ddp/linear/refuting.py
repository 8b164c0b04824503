"""Which part of an infeasible linear model is to blame, by passes without a cost."""

from __future__ import annotations

from collections.abc import Set
from dataclasses import replace

import numpy as np
import sympy

from momentddp.ddp.linear.passes import Passes
from momentddp.ddp.linear.solver import SimplexSolver
from momentddp.ddp.linear.tables import LinearTables
from momentddp.ddp.options import HIGHS, Options
from momentddp.ddp.run import Infeasible, Run
from momentddp.ddp.training import TrainingState
from momentddp.model import Law, Model
from momentddp.model.parts import Parameter
from momentddp.reductions.rows import bounds_name
from momentddp.reductions.unroll import along

PATHS, OUTCOMES = 4, 256  # of a pass, and at each of its states
ATTEMPTS = 100  # passes at most; two in a row that meet no dead end are the usual end


def _shortened(model: Model, laws: list[Law], last: int, without: Set[str]) -> Model:
    """Stages 0..last of a chain, with no cost and without the requirements of some names."""
    chain, final = along(model, range(min(last + 1, model.rows))), last == model.rows
    chain.stage_cost = chain.terminal_cost = sympy.S.Zero
    chain.states = tuple(replace(s, initial=law) for s, law in zip(model.states, laws, strict=True))
    chain.constraints = tuple(
        c for c in chain.constraints if f"constraint '{c.name}'" not in without
    )
    chain.terminal_constraints = tuple(
        c
        for c in model.terminal_constraints
        if final and f"terminal constraint '{c.name}'" not in without
    )
    # A state whose bounds are spared stays where it is at the last stage.
    moves = Parameter(sympy.Dummy(), (np.arange(chain.rows) < last).astype(float))
    chain.parameters, chain.transitions = (*chain.parameters, moves), dict(model.transitions)
    for state in model.states:
        if bounds_name(state) in without:
            following = moves.symbol * model.transitions[state.symbol]
            chain.transitions[state.symbol] = following + (1 - moves.symbol) * state.symbol
    return chain


def refutes(model: Model, laws: list[Law], last: int, without: Set[str]) -> bool:
    """Whether it is proven that no decisions get through stages 0..last from these laws."""
    chain = _shortened(model, laws, last, without)
    solver = SimplexSolver(LinearTables(chain), 1)
    options = Options("auto", HIGHS, "sos", False, 1, 0.0)
    run = Run(chain, solver, TrainingState.first(solver.first_cuts()), options)
    passes, quiet = Passes(run, np.random.default_rng(0)), 0
    try:
        passes.survey(OUTCOMES)
        for _ in range(ATTEMPTS):
            paths = passes.forward(PATHS, chain.rows)
            gain = passes.backward(replace(paths, seen=np.full_like(paths.seen, -1)), OUTCOMES)
            quiet = 0 if np.isinf(gain) else quiet + 1
            if quiet == 2:
                break
    except Infeasible:
        return True
    return False
