"""A plain SDDP on highspy, as the baseline for linear models.

One LP for each stage and outcome, kept warm. An iteration samples one path, and adds one averaged
cut a stage. No cut is ever dropped, and none is certified. It takes finite observed noise, a fixed
start, costs that are not negative, and stages that are feasible from every state.
"""

import time
from dataclasses import dataclass

import highspy
import numpy as np
from scipy import sparse

from momentddp.policy.quadrature import joint
from momentddp.reductions.numeric import Numeric


@dataclass
class Outcome:
    """An LP in (state, controls, next state, cost to go)."""

    probability: float
    cost: np.ndarray
    offset: float
    matrix: sparse.csr_array
    rows: tuple
    bounds: tuple


def matrices(model):
    """Each stage's outcomes, read off the model at the unit vectors. This is not timed."""
    model = model.checked()
    numeric, n, count = Numeric(model), len(model.states), len(model.variables)
    points = np.vstack([np.zeros(count), np.eye(count)])

    def outcome(t, probability, noise):
        step = numeric.step(t, points[:, :n], points[:, n:], noise)
        values = np.column_stack([step.cost, step.state, step.values[:, step.active]])
        constants, slopes = values[0], (values[1:] - values[0]).T
        equal = np.r_[np.ones(n, bool), step.equality[step.active]]
        moves = -np.eye(len(equal), n + 1) * (np.arange(n + 1) < n)
        lower, upper = numeric.lower[t, :count], numeric.upper[t, :count]
        return Outcome(
            probability,
            np.r_[slopes[0], np.zeros(n), model.discount],
            constants[0],
            sparse.csr_array(np.hstack([slopes[1:], moves])),
            (-constants[1:], np.where(equal, -constants[1:], np.inf)),
            (np.r_[lower, lower[:n], 0], np.r_[upper, upper[:n], np.inf]),
        )

    rules = [joint([noise.laws[t] for noise in model.noises]) for t in range(model.horizon)]
    stages = [[outcome(t, *each) for each in zip(*r, strict=True)] for t, r in enumerate(rules)]
    return stages, np.array([state.initial.support[0] for state in model.states])


def loaded(outcome):
    highs, matrix = highspy.Highs(), outcome.matrix
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("presolve", "off")
    highs.setOptionValue("threads", 1)
    highs.addVars(len(outcome.cost), *outcome.bounds)
    highs.changeColsCost(len(outcome.cost), np.arange(len(outcome.cost)), outcome.cost)
    highs.changeObjectiveOffset(outcome.offset)
    highs.addRows(
        matrix.shape[0], *outcome.rows, matrix.nnz, matrix.indptr, matrix.indices, matrix.data
    )
    return highs


def plain_sddp(stages, start, seed=0):
    """Yields the CPU seconds so far and the bound, after each iteration."""
    began, rng, n = time.process_time(), np.random.default_rng(seed), len(start)
    programs = [[loaded(outcome) for outcome in stage] for stage in stages]
    chances = [np.array([outcome.probability for outcome in stage]) for stage in stages]
    width = len(stages[0][0].cost)
    here, ahead = np.arange(n, dtype=np.int32), np.arange(width - n - 1, width, dtype=np.int32)

    def solved(highs, state):
        highs.changeColsBounds(n, here, state, state)
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            highs.clearSolver()
            highs.run()
        return highs.getObjectiveValue(), highs.getSolution()

    def averaged(t, state):
        answers = [solved(highs, state) for highs in programs[t]]
        slopes = [solution.col_dual[:n] for _, solution in answers]
        return chances[t] @ [value for value, _ in answers], chances[t] @ slopes

    while True:
        states = [start]
        for t in range(len(stages) - 1):
            drawn = programs[t][rng.choice(len(chances[t]), p=chances[t])]
            states.append(np.array(solved(drawn, states[-1])[1].col_value[-n - 1 : -1]))
        for t in range(len(stages) - 1, 0, -1):
            value, slope = averaged(t, states[t])
            row, least = np.r_[-slope, 1], value - slope @ states[t]
            for highs in programs[t - 1]:
                highs.addRow(least, np.inf, n + 1, ahead, row)
        bound = averaged(0, start)[0]
        yield time.process_time() - began, bound
