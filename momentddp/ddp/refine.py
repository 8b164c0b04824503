"""Tighten a relaxation where it is loose, without raising its order.

A loose measure spreads its mass over decisions, and pays only for their mean. Halving the branch
across that spread rules it out, as in spatial branch and bound, and halving the cells of a
continuous noise does the same for the noise. The halves cover the whole, so cuts stay valid.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from momentddp.ddp.knowledge import Split
from momentddp.ddp.run import Run, Solved
from momentddp.model import Continuous
from momentddp.relaxation import Relaxation
from momentddp.relaxation.piece import Piece
from polynomials import Array, Polynomial

MAX_BRANCHES = 48  # of an outcome
MAX_MOMENTS = 1200  # of an outcome, over its branches
CELLS = 32  # of continuous noise; more only while halving them pays
MAX_CELLS = 128  # over all the stages; the time grows faster than their square
SHARE = 0.02  # of the widest spread, from which a branch is worth halving


def refine_branches(run: Run, stage: int, solved: Solved) -> None:
    """In each outcome, halve the branches whose mass is most spread out."""
    outcomes = [(own, solution) for _, w, solution in solved for own in w.junctions[0].outcomes]
    for index, (alternatives, solution) in enumerate(outcomes):
        outcome = run.relaxation.stages[stage].shape.outcomes[index]
        placed = [(p.piece, solution.x[p.start : p.stop]) for p in alternatives if p.piece]
        size = sum(len(piece.measure.moments) for piece, _ in placed)
        if (
            len(outcome.branches) >= MAX_BRANCHES
            or 2 * size > MAX_MOMENTS
            or run.relaxation.plan.sparse
        ):
            continue
        options = [
            (spread, Split(stage, index, outcome.branches.index(piece.branch), along, at, ahead))
            for piece, moments in placed
            for spread, along, at, ahead in _spreads(run.relaxation, stage, piece, moments)
        ]
        best = {split.branch: (spread, split) for spread, split in sorted(options)}
        widest = sorted(best.values(), reverse=True)[: 1 + len(best) // 2]
        # From the last, so that a split does not renumber the branches still to be split.
        for split in sorted(
            (s for spread, s in widest if spread >= SHARE * widest[0][0]), reverse=True
        ):
            run.split(split)
            run.known.splits.append(split)


def _spreads(
    relaxation: Relaxation, stage: int, piece: Piece, vector: Array
) -> Iterator[tuple[float, int, float, bool]]:
    """For each variable and next state: its mass times its variance, and where to cut it."""
    branch, moments, mass = piece.branch, piece.measure.moments, vector[0]
    table = relaxation.stages[stage].shape.layout.table
    columns = branch.columns[branch.columns < len(table.symbols)]
    region, widths = branch.case.region, (table.upper - table.lower).max(axis=0)
    candidates = [(branch.values.mid[columns], columns, region.box[columns], False)]
    if len(branch.case.draws) == 1 and branch.moves and not branch.moves[0].cells:
        move = branch.moves[0]
        candidates.append((move.target.mid, np.arange(len(move.pinned)), move.box, True))
    for values, along, box, ahead in candidates if mass > 1e-9 else ():
        lower, upper = box.lower, box.upper
        fits = (2 * values.degrees <= 2 * moments.order) & (upper - lower > 1e-6 * widths[along])
        if not fits.any():
            continue
        own: Polynomial = values[fits].in_basis(relaxation.plan.chebyshev)
        mean, square = (
            moments.expectation(p) @ vector[: len(moments)] / mass for p in (own, own * own)
        )
        margin = 0.2 * (upper - lower)[fits]
        at = np.clip(mean, lower[fits] + margin, upper[fits] - margin)
        # The next state is preferred: cutting across it also narrows the epigraph.
        spread = (4 if ahead else 1) * mass * (square - mean**2) / widths[along[fits]] ** 2
        yield from zip(
            spread.tolist(), along[fits].tolist(), at.tolist(), [ahead] * len(at), strict=True
        )


class NoiseRefiner:
    """Cuts the continuous noise into more cells, while they are few or that narrows the gap."""

    def __init__(self, run: Run) -> None:
        self.run, self._before = run, (np.inf, 0.0)  # the bound and the gap at the last halving
        self._factor = 2 ** sum(
            any(isinstance(law, Continuous) for law in noise.laws) for noise in run.model.noises
        )

    @property
    def pays(self) -> bool:
        """Whether the last halving closed a quarter of the gap, and there is room for another."""
        run, (bound, gap) = self.run, self._before
        room = run.known.cells * self._factor * run.relaxation.horizon <= MAX_CELLS
        return room and run.bound - bound > gap / 4

    @property
    def leads(self) -> bool:
        """Whether the cells are the better way on, or so many that branches would cost too much."""
        return self.pays or self.run.known.cells > CELLS

    def refine(self, gap: float) -> bool:
        run, old = self.run, self.run.relaxation
        cells = run.known.cells * self._factor
        wanted = self._factor > 1 and (cells <= CELLS or self.pays)
        stages = old.compiler.stages(cells) if wanted else None
        if stages is None:
            return False
        run.relaxation = Relaxation(old.compiler, stages, old.plan, old.convex)
        run.known.cells, run.known.splits, self._before = cells, [], (run.bound, gap)
        return True
