"""A lower bound on the portfolio's direct MILP, which is too large for HiGHS to finish soon.

The paper's problem is written out again here, with its binaries relaxed. Every schedule has the
first of some generator-blocks off, or that on and the second off, ..., or all on. So none costs
less than the least of those cases' linear programs, to the solver's tolerance.
"""

import cvxpy as cp
import numpy as np

from momentddp.hierarchy import discretize
from momentddp.studies.power_portfolio import GENERATORS, portfolio_profiles

BRANCHES = [(1, 7), (2, 2), (2, 10), (1, 6), (1, 8)]  # generator and block; any list is valid
STEP, STAGES, BLOCKS = 5, 2160, 12

profiles = portfolio_profiles()
demand, block = profiles.reference - profiles.wind, np.arange(STAGES) * BLOCKS // STAGES
running, rules, hourly, starts, supply = [], [], 0, 0, 0
for unit, first in zip(GENERATORS, (0, 0, demand[0]), strict=True):
    a, b, c, _ = discretize(([1], (np.poly1d([unit.lag, 1]) ** 3).coeffs), STEP)
    x, u = cp.Variable((STAGES, 3)), cp.Variable(STAGES)
    on, start, stop = (cp.Variable(BLOCKS, bounds=[0, 1]) for _ in range(3))
    move, power = cp.diff(cp.hstack([first, u])), x @ c[0]
    rules += [
        x[0] == np.linalg.solve(np.eye(3) - a, b[:, 0] * first),
        x[1:] == x[:-1] @ a.T + u[:-1, None] @ b.T,
        u >= unit.least * on[block],
        u <= unit.most * on[block],
        move <= STEP * unit.ramp + unit.most * start[block],
        move >= -STEP * unit.ramp - unit.most * stop[block],
        cp.diff(cp.hstack([float(first > 0), on])) == start - stop,
        start + stop <= 1,
    ]
    running.append(on)
    supply += power
    hourly += cp.sum(unit.price * power + unit.running_cost * on[block])
    starts += unit.start_cost * cp.sum(start)
cost = cp.Minimize(starts + STEP / 3600 * (hourly + 400 * cp.norm1(supply - demand)))

chosen, bounds = [running[generator - 1][when] for generator, when in BRANCHES], []
for count in range(len(chosen) + 1):
    case = [on == 1 for on in chosen[:count]] + [on == 0 for on in chosen[count : count + 1]]
    problem = cp.Problem(cost, rules + case)
    bounds.append(problem.solve(solver="CLARABEL", canon_backend="SCIPY"))
    print(f"case {count}: {bounds[-1]:.2f} EUR ({problem.status})", flush=True)
print(f"No schedule costs less than {min(bounds):.2f} EUR.")
