"""A result in plain words: what kind of figure each one is, and what to do about a gap."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from momentddp.model import Model

if TYPE_CHECKING:
    from momentddp.ddp.result import Result
    from momentddp.results.simulation import Simulation


def side(model: Model) -> str:
    return "lower" if model.sense > 0 else "upper"


def findings(result: Result, simulation: Simulation | None = None) -> list[tuple[str, str, str]]:
    """Rows of a name, a value and what it means."""
    better, wrong = ("cost less", "below") if result.model.sense > 0 else ("earn more", "above")
    rows = [
        (
            f"Certified {side(result.model)} bound",
            f"{result.bound:.9g}",
            f"proven: no policy can {better} on average",
        )
    ]
    if np.isfinite(result.relaxed_cost):
        meaning = f"bounds the relaxation only, and can lie {wrong} the true optimum"
        rows.append(("Relaxed cost", f"{result.relaxed_cost:.9g}", meaning))
    if simulation is not None and simulation.infeasible:
        rows.append(
            (
                "Policy cost",
                "none",
                f"no feasible move on {simulation.infeasible} of {len(simulation.costs)} paths",
            )
        )
    elif simulation is not None:
        error = "" if simulation.exact else f" ± {simulation.stderr:.2g}"
        kind = (
            "exact: one plan" if simulation.exact else f"statistical: {len(simulation.costs)} paths"
        )
        rows.append(("Policy cost", f"{simulation.mean:.9g}{error}", f"{kind} on the true model"))
        rows.append(
            (
                "Gap",
                f"{100 * simulation.gap:.2g}%",
                "from the policy cost to the bound; the optimum lies between them",
            )
        )
    return rows


def verdict(result: Result) -> str:
    row = result._known.latest
    count = f"{row.iteration} iteration{'s' * (row.iteration != 1)} and {row.seconds:.1f} s"
    tighten = (
        f"raise order (now {result.order}) or cut_degree (now {result.cut_degree})"
        + ", or set sparse=False" * result.sparse
    )
    if result.status == "converged" and result.method == "auto":
        text = f"Converged after {count}: the policy's estimated cost is within tol of the bound."
    elif result.status == "converged":
        text = (
            f"Converged after {count}, to the relaxation's optimum. What remains to the true "
            f"optimum is a relaxation gap: to close it, use method='auto', or {tighten}."
        )
    elif result.status == "stalled" and abs(row.gap) < 1e-5:
        text = (
            f"Stalled after {count}, at a gap near the solver's accuracy; the bound holds. To go "
            "further, tighten the variables' bounds, or try another solver."
        )
    elif result.status == "stalled" and result.method == "auto":
        text = (
            f"Stalled after {count}: new cuts no longer move the bound, which still holds. This is "
            f"a relaxation gap, unless the policy is at fault (try a longer lookahead): {tighten}."
        )
    elif result.status == "stalled":
        text = (
            f"Stalled after {count}, short of the relaxation's optimum; the bound still holds. "
            "Try method='auto', tighter bounds on the variables, or another solver."
        )
    else:
        cause = {"interrupted": "Interrupted", "time_limit": "Reached the time limit"}.get(
            result.status, "Reached the iteration limit"
        )
        text = f"{cause} after {count}. The bound holds, and `resume` goes on from here."
    failures = result.statistics["failures"]
    return text + f" Every solver failed on {failures} subproblem(s), which gave no cut." * bool(
        failures
    )
