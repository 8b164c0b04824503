"""The linear maps of one branch's moments. They are built once, and serve every solve."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from momentddp.reductions.outcomes import Cell
from momentddp.reductions.stages import Branch, Move
from momentddp.reductions.stages.cases import Layout
from momentddp.relaxation.assembly import Entries
from momentddp.relaxation.measure import Measure, Moments, support
from momentddp.relaxation.plan import Plan
from polynomials import Array, Basis, Indices, Polynomial


@dataclass(frozen=True, eq=False)
class Frame:
    """Some of the table's variables, scaled to [-1, 1], and a basis in them."""

    columns: Indices
    center: Array
    radius: Array
    basis: Basis

    @staticmethod
    def over(columns: Indices, lower: Array, upper: Array, basis: Basis) -> Frame:
        return Frame(
            columns, (upper + lower) / 2, np.where(upper > lower, (upper - lower) / 2, 1), basis
        )

    def terms(self, points: Array) -> Array:
        return self.basis((points - self.center) / self.radius)


@dataclass(frozen=True, eq=False)
class Landing:
    """Where a move ends: a box of states, with a `basis` of its own on [-1, 1]^n."""

    weight: float
    box: tuple[Array, Array]  # its center and radius, in the scaled states
    basis: Basis  # without the states that the move pins
    inward: Array  # takes a cut's coordinates to this basis
    moments: Array  # takes the branch's moments to those of this basis


@dataclass(frozen=True, eq=False)
class Piece:
    """A branch's measure m, with matrices that act on its moments."""

    branch: Branch
    measure: Measure
    cost: Array  # L_m of each cost row
    marginal: Array  # L_m of the frame's basis
    independence: Entries  # L_m(a(x) b(w)) - L_m(a(x)) E[b(w)], for the continuous noise w
    landings: tuple[Landing, ...]
    pushed: Array  # L_m of the cuts' basis at the next state


def build_piece(
    plan: Plan, layout: Layout, branch: Branch, given: Frame, cells: Sequence[Cell], states: Frame
) -> Piece:
    """The piece of a branch that is entered with known moments of `given`, and noise in `cells`."""
    noise = [layout.first_noise + cell.index for cell in cells]
    cliques = plan.branch_cliques(branch, noise)
    moments = Moments.of(len(branch.columns), cliques, plan.order, plan.chebyshev)
    measure = Measure(moments, support(moments, branch.rows, branch.rules))
    known = (branch.values[given.columns] - given.center) * (1 / given.radius)
    marginal = moments.expectation(given.basis.composed(known.in_basis(plan.chebyshev)))
    independence = np.zeros((0, len(moments)))
    if cells:
        lower, upper = np.array([[c.lower, c.upper] for c in cells]).T - layout.table.anchor[noise]
        scaled = (branch.values[noise] - (upper + lower) / 2) * (2 / (upper - lower))
        own = (
            plan.cliques
            if plan.sparse
            else [np.flatnonzero(given.basis.exponents.any(axis=0)).tolist()]
        )
        independence = _independence(plan, moments, own, Polynomial.stack([known, scaled]), cells)
    landings = tuple(_landing(plan, moments, move, states) for move in branch.moves)
    pushed = sum(
        (a.weight * a.inward @ a.moments for a in landings),
        np.zeros((len(plan.basis), len(moments))),
    )
    if not landings and not branch.forks:  # without states, the mass alone moves on
        pushed[0, 0] = 1
    cost = moments.expectation(branch.cost.in_basis(plan.chebyshev))
    return Piece(branch, measure, cost, marginal, Entries.of(independence), landings, pushed)


def _independence(
    plan: Plan,
    moments: Moments,
    cliques: Sequence[Sequence[int]],
    both: Polynomial,
    cells: Sequence[Cell],
) -> Array:
    first = len(both) - len(cells)
    noise = range(first, len(both))
    joint = Basis.on_cliques(
        len(both), [[*c, *noise] for c in cliques], 2 * plan.order, plan.chebyshev
    )
    matrix = moments.expectation(joint.composed(both.in_basis(plan.chebyshev)))
    means = np.ones(len(joint))
    for column, cell in zip(noise, cells, strict=True):
        means *= cell.moments(joint.degree, plan.chebyshev)[joint.exponents[:, column]]
    alone = joint.index(joint.exponents * (np.arange(len(both)) < first))
    return (matrix - means[:, None] * matrix[alone])[joint.exponents[:, first:].any(axis=1)]


def _landing(plan: Plan, moments: Moments, move: Move, states: Frame) -> Landing:
    center, radius = (move.upper + move.lower) / 2, (move.upper - move.lower) / 2
    box = (center - states.center) / states.radius, radius / states.radius
    basis, inward = _inward(plan, tuple(box[0]), tuple(box[1]))
    target = (move.target[radius > 0] - center[radius > 0]) * (1 / radius[radius > 0])
    images = basis.composed(target.in_basis(plan.chebyshev))
    own = moments.terms.variables
    for column, cell in enumerate(move.cells, start=own):
        images = images.averaged(column, cell.moments(images.degree, plan.chebyshev))
    return Landing(
        move.weight, box, basis, inward, moments.expectation(images.restricted(range(own)))
    )


@lru_cache(maxsize=1024)
def _inward(
    plan: Plan, center: tuple[float, ...], radius: tuple[float, ...]
) -> tuple[Basis, Array]:
    free = np.array(radius) > 0
    basis = _sub_basis(plan, tuple(free))
    z = Polynomial.identity(int(free.sum()), plan.chebyshev)
    states = z.mixed(np.diag(radius)[:, free]) + np.array(center)
    return basis, basis.coefficients(plan.basis.composed(states))


@lru_cache(maxsize=256)
def _sub_basis(plan: Plan, free: tuple[bool, ...]) -> Basis:
    exponents, mask = plan.link.exponents, np.array(free, bool)
    return Basis(exponents[~exponents[:, ~mask].any(axis=1)][:, mask], plan.chebyshev)
