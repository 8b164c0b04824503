"""No bound passes the exact cost of a feasible policy. experiments/exact_models.py tries more."""

from fractions import Fraction

import pytest
from exact import Problem, Reference, findings
from hostile import FAMILIES, family, generate
from sympy import Max

from momentddp.ddp.linear.tables import LinearTables

SEEDS = range(35 * len(FAMILIES))
NEAR = 1e-2  # only so that a useless bound fails too; validity has no tolerance


@pytest.mark.parametrize("chosen", FAMILIES)
def test_the_bounds_are_valid_and_useful(chosen):
    found = [
        f"seed {seed}: {finding}"
        for seed in SEEDS
        if family(seed) is chosen
        for finding in findings(*generate(seed), NEAR)
    ]
    assert not found, "\n".join(found)


def test_so_are_those_of_the_linear_programs():
    """With no options, which few of the seeds above have."""
    found, count = [], 0
    for seed in SEEDS[: len(SEEDS) // 3]:
        problem, model = generate(seed)
        if LinearTables.of(model.checked()):
            problem.options, count = {"max_iterations": 2}, count + 1
            found += [f"seed {seed}: {finding}" for finding in findings(problem, model, NEAR)]
    assert count > 60 and not found, "\n".join(found)


@pytest.mark.parametrize(("start", "optimum"), [(0, "3.7"), (1, "2.7"), (2, "2.818")])
def test_the_reference_solves_bertsekas_inventory(start, optimum):
    problem = Problem(3)
    x, u = problem.state(0, 2, start, integer=True), problem.control(0, 2, integer=True)
    w = problem.noise([0, 1, 2], [1, 7, 2], observed=False)
    problem.dynamics[x] = Max(0, x + u - w)
    problem.constraints, problem.cost = [x + u <= 2], u + (x + u - w) ** 2
    assert Reference(problem).cost == Fraction(optimum)


@pytest.mark.parametrize("degree", range(8))
def test_the_reference_has_the_moments_of_a_uniform_law(degree):
    problem = Problem(2, discount=Fraction(1, 3))
    problem.cost = (problem.uniform(10**9, 10**9 + 1, observed=False) - 10**9) ** degree
    assert Reference(problem).cost == Fraction(4, 3) / (degree + 1)
