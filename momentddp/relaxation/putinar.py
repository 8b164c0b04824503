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
from momentddp.solvers import Solution
from polynomials import Array
from polynomials.rounding import EPSILON


def residuals(window: Window, solution: Solution) -> tuple[Array, Array]:
    """c - A'y - G'z with z in the cone, and how far the exact model's can be from it."""
    problem, y, z = window.problem, solution.y, window.problem.project(solution.z)
    return problem.c - problem.A.T @ y - problem.G.T @ z, window.errors.of_residual(y, z)


def shortfall(alternatives: list[Placed], residual: Array, errors: Array) -> float:
    """How far the identities can fail at one point, which lies in one of the alternatives."""
    worst = -np.inf if alternatives else 0.0
    for placed in alternatives:
        own, error = residual[placed.start : placed.stop], errors[placed.start : placed.stop]
        if placed.points is not None:  # each point of a lattice is an alternative
            total = np.max(error - own + EPSILON * np.abs(own))
        else:  # the constant term is known with its sign
            total = np.abs(own[1:]).sum() - own[0] + error.sum()
            total += len(own) * EPSILON * np.abs(own).sum()
            total += sum(shortfall(fork, residual, errors) for fork in placed.forks)
        worst = np.maximum(worst, total)
    return float(worst)


def certified_cuts(window: Window, solution: Solution) -> Array:
    """A cut for each stage of the window, as (stages, terms). Each pays for all later shortfalls.

    The rows are not finite if the solution is too wild to certify.
    """
    relaxation, scale, cuts, carried = window.relaxation, window.scale, [], 0.0
    with np.errstate(all="ignore"):
        residual, errors = residuals(window, solution)
        for junction in reversed(window.junctions):
            lost = scale * sum(
                shortfall(outcome, residual, errors) for outcome in junction.outcomes
            )
            carried -= scale * shortfall(junction.exit, residual, errors)
            own = scale * junction.polynomials(solution.y, len(relaxation.plan.basis))
            multipliers = scale * solution.y[junction.row : junction.row + junction.count]
            inexact = np.sum(np.abs(multipliers) * (relaxation.rounding + junction.clock_errors))
            for cut, discount in zip(own[::-1], junction.discounts[::-1], strict=True):
                sizes = abs(carried) + discount * (junction.size + abs(lost))
                carried += discount * (junction.level - lost)
                carried -= (relaxation.rounding + len(junction.outcomes) * EPSILON) * sizes
                if junction.hessian:
                    dent = (np.abs(residual[junction.hessian]) + errors[junction.hessian]).sum()
                    cut = made_convex(relaxation.plan, cut, scale * dent)
                cut[0] += carried / discount - inexact
                cut[0] -= relaxation.rounding * abs(cut[0])
                cuts.append(cut / junction.weight)
    return np.array(cuts[::-1])
