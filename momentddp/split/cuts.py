"""A head's terminal cost: the greatest of some polynomials, under some feasibility cuts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from momentddp.reductions.program.form import Draft, unit
from momentddp.reductions.program.subproblem import Subproblem
from momentddp.relaxation.cuts import CostToGo
from momentddp.split.problem import PlanningProblem
from polynomials import Array, Basis, Indices


def no_cuts(problem: PlanningProblem) -> CostToGo:
    """Room for affine cuts, in the units of the programs' state columns."""
    count = len(problem.start)
    empty = np.empty((0, count + 1))
    return CostToGo(Basis.full(count, 1), *problem.expanded.state_units, empty, empty)


def in_monomials(future: CostToGo, rows: Array) -> Array:
    """Rows of coordinates in `future.basis`, for the monomials with the same exponents."""
    if not future.basis.chebyshev:
        return rows
    plain = Basis(future.basis.exponents)
    monomials = plain.polynomial(np.eye(len(plain))).in_basis(chebyshev=True)
    return np.linalg.solve(future.basis.coefficients(monomials).T, rows.T).T.astype(float)


def ending_on(head: Subproblem, future: CostToGo, discount: float) -> Subproblem:
    """The head, with its final state under the feasibility cuts, and a variable above the cuts."""
    draft, final = Draft(head.program), head.states[-1]
    # z = (x - center) / radius, with x = anchor + radius × column. A radius of 0 pins z to 0.
    inverse = np.divide(1, future.radius, out=0 * future.radius, where=future.radius > 0)
    slope, shift = head.radius[final] * inverse, (head.anchor[final] - future.center) * inverse
    ends = slope * draft.lower[final] + shift, slope * draft.upper[final] + shift
    z = draft.columns(*ends, head.last)
    draft.rows([(z, 1), (final, -slope)], shift, shift)
    monomials = draft.monomials(z[None], future.basis.exponents)
    columns: list[Indices] = [column for column in monomials if column is not None]

    feasibility, cuts = (
        in_monomials(future, future.feasibility_cuts),
        in_monomials(future, future.cuts),
    )
    draft.rows(list(zip(columns, feasibility.T[1:], strict=True)), -feasibility[:, 0])
    if len(cuts):
        reach = draft.range_of(list(zip(columns, cuts.T[1:], strict=True)))
        scale, base = float(unit(np.max(reach.width), 1e3)), np.max(reach.lower + cuts[:, 0])
        most = (np.max(reach.upper + cuts[:, 0]) - base) / scale
        weight = discount ** (head.last - head.first)
        above = draft.columns(0, most + 1, head.last, cost=weight * scale)
        terms = zip(columns, -cuts.T[1:] / scale, strict=True)
        draft.rows([(above, 1), *terms], (cuts[:, 0] - base) / scale)
        draft.offset += weight * base
    return replace(head, program=draft.program())
