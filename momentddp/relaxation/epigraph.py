"""How a move pays for the future: the set Y = {(x, y): y >= each cut at x, y <= y_max}.

A measure q on Y has the moments in x that the move produces, and pays L_q(y). Its dual is a
polynomial W below the maximum of the cuts. Where the order leaves the cuts only scalar multipliers,
W is a mixture of cuts, and one number y >= L(V_i) does all that q would.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from momentddp.relaxation.assembly import Assembly, Entries
from momentddp.relaxation.cuts import CostToGo
from momentddp.relaxation.measure import Measure, Moments, localised, support
from momentddp.relaxation.piece import Landing, Piece
from momentddp.relaxation.plan import Plan
from polynomials import Array, Basis, Enclosure, Indices
from polynomials.rounding import EPSILON


@dataclass(frozen=True, eq=False)
class Epigraph:
    """The cuts and fences that matter on one landing's box, in its basis; y = middle + reach·η."""

    landing: Landing
    cuts: Array
    fences: Array
    middle: float
    reach: float

    @staticmethod
    def over(landing: Landing, future: CostToGo, ceiling: float) -> Epigraph | None:
        """None if a fence excludes the whole box. No feasible state costs more than `ceiling`."""
        cuts = landing.inward.combined(future.cuts).shifted(-1)
        fences = cuts[:0]
        if len(future.fences):
            fences = landing.inward.combined(future.fences).shifted(1)
            least, most = landing.basis.polynomial(fences).range()
            if np.any(most < -len(landing.basis) * EPSILON * np.abs(fences).sum(axis=1)):
                return None
            fences = fences[least < 0]
        cuts = cuts[undominated(landing.basis, cuts)]
        low, high = (float(end.max()) for end in landing.basis.polynomial(cuts).range())
        # The true y lies in [low, high]. Some room around that keeps an interior.
        high = max(min(high, ceiling), low)
        reach = 0.55 * (high - low) + 1e-9 * np.abs(cuts).max() + 1e-300
        return Epigraph(landing, cuts, fences, (low + high) / 2, reach)


@dataclass(frozen=True, eq=False)
class Payment:
    """An epigraph in an assembly: its cost in the piece's moments, and its own variables."""

    epigraph: Epigraph
    direct: Array
    rows: tuple[int, int, int]  # its first equality, number and matrix entry
    eta: int | None = None  # the column of L(η)
    measure: Measure | None = None
    column: int = 0  # of the measure


def undominated(basis: Basis, cuts: Array) -> Indices:
    """The cuts that no single other one provably lies above on the box; of equal ones, the last."""
    if len(cuts) == 1 or len(basis) == 1:
        return np.array([cuts[:, 0].argmax()])
    below = basis.polynomial(cuts[:, None] - cuts[None]).range()[1] <= 0
    return np.flatnonzero(~(below & ~np.tril(below.T)).any(axis=1))


def pay(
    assembly: Assembly, plan: Plan, piece: Piece, column: int, epigraphs: list[Epigraph]
) -> list[Payment]:
    """Add the epigraphs of the piece at `column`, whose measure is the latest in the assembly."""
    roomy = not plan.sparse and plan.order > (plan.final_degree + 1) // 2
    full = [roomy and len(e.cuts) + len(e.fences) > 1 for e in epigraphs]
    payments = [
        _mixture(assembly, piece, column, e) for e, f in zip(epigraphs, full, strict=True) if not f
    ]
    return payments + [
        _measure(assembly, plan, column, e) for e, f in zip(epigraphs, full, strict=True) if f
    ]


def _mixture(assembly: Assembly, piece: Piece, column: int, epigraph: Epigraph) -> Payment:
    moments, first = epigraph.landing.moments, assembly.heights
    if len(epigraph.fences):
        fences = moments.combined(epigraph.fences).shifted(1)
        assembly.linear.append(Entries.of(_normalised(fences)), column)
    if len(epigraph.cuts) == 1:
        return Payment(epigraph, moments.combined(epigraph.cuts).shifted(-1)[0], first)
    eta = assembly.widen(1)
    rows = np.zeros((len(epigraph.cuts) + 2, eta - column + 1))
    rows[:-2, : moments.matrix.shape[1]] = moments.combined(_gaps(epigraph)).shifted(1)
    rows[:-2, -1] = epigraph.reach
    rows[-2:, piece.measure.moments.starts[-2]], rows[-2:, -1] = 1, (1, -1)
    assembly.linear.append(Entries.of(_normalised(rows)), column)
    return Payment(epigraph, np.array([epigraph.middle]), first, eta)


def _measure(assembly: Assembly, plan: Plan, column: int, epigraph: Epigraph) -> Payment:
    landing, cuts = epigraph.landing, len(epigraph.cuts)
    (box, shared), eta = _box(landing.basis, plan.order), landing.basis.variables + 1
    g = np.zeros((cuts + len(epigraph.fences), len(box.moments)))
    g[:cuts, shared.columns], g[:cuts, eta] = _gaps(epigraph), epigraph.reach
    g[cuts:, shared.columns] = epigraph.fences
    names = np.array(["y above a cut"] * cuts + ["feasibility cut"] * len(epigraph.fences))
    cones = localised(box.moments, np.zeros(len(g), int), _normalised(g), names)
    measure = Measure(box.moments, [*box.numbers, *box.matrices, *cones])
    first = assembly.heights
    own = measure.add_to(assembly)
    row = assembly.equal.append(shared, own)
    assembly.equal.place(landing.moments.entries(), row, column, -1.0)
    return Payment(epigraph, np.array([epigraph.middle]), first, own + eta, measure, own)


@lru_cache(maxsize=64)
def _box(basis: Basis, order: int) -> tuple[Measure, Entries]:
    """The measure on (x, η) in a box, and the map to its moments in x."""
    count = basis.variables + 1
    moments = Moments.of(count, (tuple(range(count)),), order, basis.chebyshev)
    columns = moments.terms.index(np.pad(basis.exponents, ((0, 0), (0, 1))))
    shared = Entries(len(basis), np.arange(len(basis)), columns, np.ones(len(basis)))
    return Measure(moments, support(moments, Enclosure.identity(count)[:0], ())), shared


def _gaps(epigraph: Epigraph) -> Array:
    """middle - V_i, for each cut."""
    gaps = -epigraph.cuts
    gaps[:, 0] += epigraph.middle
    return gaps


def _normalised(rows: Array) -> Array:
    return rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1e-300)
