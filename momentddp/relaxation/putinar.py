"""The SOS program, read from the dual of the moment SDP, and certified by its residual.

The dual constraint for the moments of a branch, c - A'y = G'z, is Putinar's identity

    cost + W∘f - V = σ_0 + Σ σ_j g_j,

coefficient by coefficient: y holds V and W, and z the Gram matrices of the σ_j. An epigraph has
the same for y - W. A solver meets these only roughly, and its matrices may be slightly indefinite.
So we project them onto the cone, which makes the right side truly non-negative on the set, and
bound what is then left over. Every basis function lies in [-1, 1] on the box, so the residual's
1-norm bounds it, and V lowered by that much lies below the value function whatever the solver did.
"""

from __future__ import annotations

import numpy as np

from momentddp.relaxation.convexity import made_convex
from momentddp.relaxation.placed import Placed
from momentddp.relaxation.window import Window
from momentddp.solvers import ConicProblem, Solution
from polynomials import Array
from polynomials.symbolic import EPSILON


def residuals(problem: ConicProblem, solution: Solution, rounding: float) -> tuple[Array, Array]:
    """c - A'y - G'z with z in the cone, and how far rounding can have moved each entry of it."""
    y, z = solution.y, problem.project(solution.z)
    residual = problem.c - problem.A.T @ y - problem.G.T @ z
    size = np.abs(problem.c) + abs(problem.A).T @ np.abs(y) + abs(problem.G).T @ np.abs(z)
    terms = np.bincount(np.r_[problem.A.indices, problem.G.indices], minlength=len(residual))
    return residual, (rounding + EPSILON * terms) * size


def shortfall(alternatives: list[Placed], residual: Array, blur: Array) -> float:
    """How far the identities can fail at one point, which lies in one of the alternatives."""
    worst = -np.inf if alternatives else 0.0
    for placed in alternatives:
        own, error = residual[placed.start : placed.stop], blur[placed.start : placed.stop]
        if placed.points is not None:  # each point of a lattice is an alternative
            total = np.max(error - own)
        else:  # the constant term is known with its sign
            total = np.abs(own[1:]).sum() - own[0] + error.sum()
            total += sum(shortfall(fork, residual, blur) for fork in placed.forks)
        worst = np.maximum(worst, total)
    return float(worst)


def certified_cuts(window: Window, solution: Solution) -> Array:
    """A cut for each stage of the window, as (stages, terms). Each pays for all later shortfalls.

    The rows are not finite if the solution is too wild to certify.
    """
    relaxation, scale, cuts, carried = window.relaxation, window.scale, [], 0.0
    with np.errstate(all="ignore"):
        residual, blur = residuals(window.problem, solution, relaxation.rounding)
        for junction in reversed(window.junctions):
            lost = scale * sum(shortfall(outcome, residual, blur) for outcome in junction.outcomes)
            lost += 0 if window.costless else junction.weight * relaxation.errors[junction.stage]
            carried -= scale * shortfall(junction.exit, residual, blur)
            own = scale * junction.polynomials(solution.y, len(relaxation.plan.basis))
            size = scale * np.abs(solution.y[junction.row : junction.row + junction.count]).sum()
            for cut, discount in zip(own[::-1], junction.discounts[::-1], strict=True):
                carried += discount * (junction.level - lost)
                carried -= (8 + len(junction.outcomes)) * EPSILON * (abs(carried) + junction.size)
                if junction.hessian:
                    dent = (np.abs(residual[junction.hessian]) + blur[junction.hessian]).sum()
                    cut = made_convex(relaxation.plan, cut, scale * dent)
                cut[0] += carried / discount - relaxation.rounding * size
                cut[0] -= 8 * EPSILON * abs(cut[0])
                cuts.append(cut / junction.weight)
    return np.array(cuts[::-1])
