"""What `solve` returns. Everything is in the user's symbols, units and sense."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from dataclasses import asdict
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy

from momentddp.ddp import saving, wording
from momentddp.ddp.knowledge import Estimate, Knowledge, Obstacle, Row
from momentddp.ddp.options import Options
from momentddp.ddp.run import Run
from momentddp.errors import ModelError
from momentddp.model import Model, checks
from momentddp.reductions.numeric import state_array
from momentddp.reductions.stages import Compiler
from momentddp.relaxation import Plan, Relaxation
from momentddp.relaxation.cuts import CostToGo
from momentddp.results.simulation import Simulation, relative_gap
from momentddp.solvers import Solver
from polynomials import Array, Basis, Polynomial
from polynomials.symbolic import to_sympy

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from momentddp.io.archive import Archive
    from momentddp.relaxation.certificate import Certificate


class Result:
    """A certified `bound`, the cuts of every stage, and the policy that they define.

    `status` is "converged", "stalled", "iteration_limit", "time_limit" or "interrupted". The bound
    holds whatever the status.
    """

    def __init__(
        self,
        model: Model,
        plan: Plan,
        options: Options,
        known: Knowledge,
        status: str,
        relaxation: Relaxation | None = None,
    ) -> None:
        self.model, self.status = model, status
        self.method, self.order, self.cut_degree, self.sparse = (
            options.method,
            plan.order,
            plan.cut_degree,
            plan.sparse,
        )
        self._plan, self._options, self._known = plan, options, known
        self._relaxation = relaxation
        self._plant: Any = None  # kept, because it holds the policy's compiled programs

    @property
    def bound(self) -> float:
        """No policy does better on average: a lower bound, or an upper one when maximising."""
        return self.model.sense * self._known.bound + 0.0

    @property
    def cost(self) -> float:
        """The policy's expected cost on the true model: exact, or an unbiased estimate.

        "auto" evaluates it as it goes. For the other methods, that is done when first asked for.
        """
        return self.model.sense * self._estimate().cost + 0.0

    @property
    def gap(self) -> float:
        """How far `cost` is from `bound`, relatively; NaN if an exact cost beats the bound."""
        estimate = self._estimate()
        if self._known.obstacle == Obstacle("contradiction"):
            return np.nan
        return abs(relative_gap(estimate.cost, self._known.bound, 1, estimate.floor))

    @property
    def seconds(self) -> float:
        """What the run took, with those that it resumed."""
        return self._known.latest.seconds

    @property
    def relaxed_cost(self) -> float:
        """The paper's "upper bound". It bounds the relaxation only, and can pass the optimum."""
        return self.model.sense * self._known.latest.relaxed_cost

    @property
    def history(self) -> pd.DataFrame:
        """By iteration. The relative `gap` is to `policy_cost` for "auto", else `relaxed_cost`."""
        import pandas as pd

        table = pd.DataFrame(self._known.history, columns=Row._fields)
        table[["bound", "relaxed_cost", "policy_cost"]] *= self.model.sense
        return table

    @property
    def statistics(self) -> dict[str, int]:
        """How many SDPs were solved, retried and given up, and how many each solver answered."""
        return {"solves": 0, "retries": 0, "failures": 0, **self._known.counts}

    def value(self, stage: int, states: Any = None) -> Any:
        """The certified bound on the objective from a stage on, in that stage's money.

        `states` is a dict by name, of numbers or arrays within the states' bounds.
        """
        points = state_array(self.model, states)
        for state, column in zip(self.model.states, np.moveaxis(points, -1, 0), strict=True):
            room = 1e-8 * (state.upper - state.lower) + 1e-14 * abs(state.upper)
            for wrong in column[(column < state.lower - room) | (column > state.upper + room)]:
                raise ModelError(
                    f"{state.name} = {wrong:g} is outside its bounds [{state.lower:g}, "
                    f"{state.upper:g}], where the cuts prove nothing."
                )
        values = self.model.sense * self.cost_to_go(stage)(points)
        return values if np.ndim(values) else float(values)

    def cost_to_go(self, stage: int) -> CostToGo:
        """A stage's cuts as arrays, for the other methods. Its form is no part of the interface."""
        return self._known.values[checks.stage(stage, self.model.horizon)]

    def cuts(self, stage: int) -> list[sympy.Expr]:
        """Polynomials that each bound the stage's value function."""
        return self._symbolic(stage, self.model.sense * self.cost_to_go(stage).cuts)

    def feasibility_cuts(self, stage: int) -> list[sympy.Expr]:
        """Polynomials that were found to be >= 0 at every state that has a feasible future."""
        return self._symbolic(stage, self.cost_to_go(stage).fences)

    def moments(self, stage: int) -> dict[sympy.Expr, float]:
        """The relaxation's mean of each monomial in the states, up to the cuts' degree."""
        value, plan = self.cost_to_go(stage), self._plan
        monomials = Basis(plan.basis.exponents[: plan.count(plan.cut_degree)])
        states = Polynomial.identity(plan.states, plan.chebyshev) * value.radius + value.center
        means = plan.basis.coefficients(monomials.composed(states)) @ self._known.moments[stage]
        symbols = [state.symbol for state in self.model.states]
        keys = (sympy.Mul(*map(pow, symbols, row)) for row in monomials.exponents.tolist())
        return dict(zip(keys, means.tolist(), strict=True))

    def certificate(self, stage: int, cut: int = -1) -> Certificate:
        """The sum-of-squares identities that prove `cuts(stage)[cut]`, derived afresh."""
        from momentddp.relaxation.certificate import certify

        run = self._run()
        cuts = run.known.values[checks.stage(stage, self.model.horizon)].cuts
        if not isinstance(cut, int | np.integer) or not -len(cuts) <= cut < len(cuts):
            raise ModelError(f"Stage {stage} has the cuts 0..{len(cuts) - 1}, and no cut {cut!r}.")
        future = run.known.all_cuts(stage + 1) if stage < run.relaxation.horizon else None
        return certify(run.relaxation, stage, cuts[cut], future, self.cuts(stage)[cut])

    def minimizers(self, stage: int = 0, at: Any = None) -> pd.DataFrame:
        """Every best decision of a stage, read from a flat moment matrix and then checked.

        `at` gives the states and the observed noise by name; a fixed start needs none. The table
        has the controls, their `cost` with the cuts after them, and the constraints' `violation`.
        """
        from momentddp.ddp.minimizers import minimizers

        return minimizers(self._run(), checks.stage(stage, self.model.horizon), at)

    def decide(self, stage: int, at: Any = None, *, lookahead: int = 1) -> dict[str, float]:
        """The policy's controls, given the states and the observed noise by name."""
        from momentddp.ddp.simulating import decide

        return decide(self._run(), stage, at, checks.count(lookahead, "`lookahead`"))

    def simulate(
        self,
        n: int = 100,
        *,
        seed: int = 0,
        initial: Any = None,
        lookahead: int = 1,
        noise: Any = None,
        executor: Any = None,
    ) -> Simulation:
        """Run the policy on the true model, planning `lookahead` stages at a time.

        `initial` replaces states' starts, by name, with numbers or laws. `noise` replaces the
        draws of a noise, by name, with a recorded series.
        """
        from momentddp.ddp.simulating import simulate

        lookahead = checks.count(lookahead, "`lookahead`")
        return simulate(
            self._run(executor), n, checks.count(seed, "`seed`", 0), initial, lookahead, noise
        )

    def plot_values(
        self, stages: Any = None, *, state: Any = None, at: Any = None, grid: Any = None
    ) -> Figure:
        """The value functions with their cuts, along `state` and with the others `at` given values.

        `stages` may be a dict of titles. `grid` is a result of `solve_grid` to lay over them.
        """
        from momentddp.plots.values import plot_values

        def cuts(stage: int, points: Array) -> Array:
            value = self.cost_to_go(stage)
            return self.model.sense * value.terms(points) @ value.cuts.T

        def value(stage: int, points: Array) -> Array:
            return self.model.sense * self.cost_to_go(stage)(points)

        name = f"certified {wording.side(self.model)} bound"
        return plot_values(
            self.model, value, name, cuts=cuts, grid=grid, stages=stages, state=state, at=at
        )

    def plot_convergence(self) -> Figure:
        from momentddp.plots.convergence import plot_convergence

        curves = {
            "bound": f"certified {wording.side(self.model)} bound",
            "relaxed_cost": "relaxed cost (bounds the relaxation only)",
            "policy_cost": "policy cost (estimate)",
        }
        other = "policy cost" if self.method == "auto" else "relaxed cost"
        return plot_convergence(self.history, curves, f"relative gap to {other}")

    def figures(self) -> dict[str, Callable[[], Figure]]:
        """Each figure of this result by name, not yet drawn."""
        values = {"values": self.plot_values} if self.model.states else {}
        return {**values, "convergence": self.plot_convergence}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, which `momentddp.load` reads."""
        from momentddp.io import archive

        meta, arrays = saving.flatten(self._known)
        setup = asdict(self._options)
        meta |= {
            "plan": asdict(self._plan),
            "atol": setup.pop("atol"),  # older readers know no such option
            "setup": setup,
            "status": self.status,
            "floor": self._known.estimate.floor if self._known.estimate else 0.0,
        }
        archive.write(path, "ddp", self.model, meta, arrays)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_relaxation": None, "_plant": None}

    def __repr__(self) -> str:
        rows = wording.findings(self)
        return "\n".join(
            [
                *(f"{name}: {value} ({meaning})" for name, value, meaning in rows),
                wording.verdict(self),
            ]
        )

    def _repr_html_(self) -> str:
        cell = '<td style="text-align: left">{}</td>'
        rows = (
            "".join(cell.format(escape(text)) for text in row) for row in wording.findings(self)
        )
        table = "</tr><tr>".join(rows)
        return f"<table><tr>{table}</tr></table><p>{escape(wording.verdict(self))}</p>"

    def _estimate(self) -> Estimate:
        known = self._known
        if known.estimate is None:
            from momentddp.ddp.stopping import HYPERCUBE, Trials, record

            run = self._run()
            record(run, Trials(run, 0).evaluate(HYPERCUBE))
            known.estimate = run.known.estimate
            if run.known.obstacle == Obstacle("contradiction"):
                known.obstacle = run.known.obstacle
                warnings.warn(wording.verdict(self), RuntimeWarning, stacklevel=3)
        assert known.estimate is not None
        return known.estimate

    def _symbolic(self, stage: int, rows: Array) -> list[sympy.Expr]:
        value = self.cost_to_go(stage)
        scaled = [
            (state.symbol - sympy.Rational(center)) / sympy.Rational(radius)
            for state, center, radius in zip(
                self.model.states, value.center.tolist(), value.radius.tolist(), strict=True
            )
        ]
        return [to_sympy(value.basis.polynomial(row), scaled) for row in rows]

    def _run(self, executor: Any = None) -> Run:
        """A run on a copy of the knowledge, so that nothing changes this result."""
        from momentddp.parallel import checked_executor

        fresh = self._relaxation is None
        if self._relaxation is None:
            compiler = Compiler(self.model)
            stages = compiler.stages(self._known.cells)
            assert stages is not None
            self._relaxation = Relaxation(compiler, stages, self._plan)
        known = self._known.copy()
        if not known.values[0].alike(self._relaxation.cost_to_go(known.values[0].cuts)):
            known = known.converted(Knowledge.first(self._relaxation.first_cuts()))
        run = Run(
            self._relaxation,
            known,
            self._options,
            Solver(),
            checked_executor(executor),
        )
        if fresh:
            run.repeat_splits()
        if self._plant is None:
            self._plant = run.plant
        run.plant = self._plant
        return run


def restore(saved: Archive) -> Result:
    meta, model = saved.meta, saved.model
    plan = Plan(**{**meta["plan"], "cliques": tuple(map(tuple, meta["plan"]["cliques"]))})
    if plan.states != len(model.states) or plan.terms(plan.final_degree) > len(
        saved.arrays["exponents"]
    ) * len(plan.cliques):
        raise ValueError("the relaxation does not match the model")
    known = saving.unflatten(plan, (model.horizon or 0) + 1, meta, saved.arrays)
    options = Options(**meta["setup"], atol=meta.get("atol"))
    return Result(model, plan, options, known, str(meta["status"]))
