"""A cut's proof, written out in the user's symbols.

Gram matrices would outweigh everything else in a result, so they are not kept. The stage's SOS
program is solved again, with all but the cut's constant term fixed.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import sympy

from momentddp.relaxation.blocks import Block
from momentddp.relaxation.cuts import CostToGo
from momentddp.relaxation.epigraph import Payment
from momentddp.relaxation.measure import Measure
from momentddp.relaxation.moment_sdp import MomentSDP
from momentddp.relaxation.relaxation import Relaxation
from momentddp.relaxation.sos_program import certified_cuts, residuals, shortfall
from momentddp.solvers import Solution, Solver
from momentddp.solvers.conic import unpack
from polynomials import Array, Indices, Polynomial
from polynomials.symbolic import to_sympy


@dataclass(frozen=True, eq=False)
class Multiplier:
    """`polynomial` multiplies `constraint`, which is >= 0 on the set; or == 0, without a `gram`.

    With a `gram` matrix, which is positive semidefinite, the polynomial is basis' gram basis.
    """

    name: str
    constraint: sympy.Expr
    polynomial: sympy.Expr
    gram: Array | None = field(default=None, repr=False)
    basis: tuple[sympy.Expr, ...] = field(default=(), repr=False)


@dataclass(frozen=True, eq=False)
class Identity:
    """`polynomial` = Σ multiplier × constraint, up to the residual; so it is >= 0 on its set."""

    name: str
    polynomial: sympy.Expr
    multipliers: list[Multiplier]


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """The identities prove that the value function is at least `margin` beyond the `cut`.

    They are written for minimising, and y stands for the cost-to-go. `residual` bounds what they
    leave unmatched, in the objective's units; the margin has already paid for it. A margin just
    below zero is this solve's tolerance: the cut was certified by the solve that made it.
    """

    cut: sympy.Expr
    identities: list[Identity]
    residual: float
    margin: float

    @property
    def multipliers(self) -> list[Multiplier]:
        return [multiplier for identity in self.identities for multiplier in identity.multipliers]

    def __repr__(self) -> str:
        return (
            f"Certificate of {sympy.N(self.cut, 6)}: {len(self.identities)} identities, "
            f"{len(self.multipliers)} multipliers, "
            f"residual {self.residual:.2g}, margin {self.margin:.2g}"
        )


def reproved(
    relaxation: Relaxation,
    node: int,
    cut: Array,
    values: Sequence[CostToGo],
    costless: bool = False,
) -> tuple[MomentSDP, Solution, float]:
    """The SOS program of a given cut, solved; and by how much it clears the cut."""
    relaxation = copy.copy(relaxation)
    relaxation.convex, relaxation.implied = False, np.zeros(0, int)
    sdp = MomentSDP(relaxation, node, [node], values, costless=costless)
    sdp = sdp.entered(relaxation.uniform(node))
    problem, linking = sdp.problem, sdp.linkings[0]
    fixed, free = slice(1, linking.count), np.r_[0, linking.count : len(problem.b)]
    y = np.zeros(len(problem.b))
    y[fixed] = cut[fixed] / sdp.scale
    c = problem.c - problem.A.T @ y
    c[linking.slacks] = 1
    rest = replace(problem, c=c, A=problem.A[free], b=problem.b[free])
    found = Solver(tolerance=1e-9).solve(rest).solution
    y[free] = found.y
    solution = Solution(found.x, y, problem.project(found.z))
    difference = certified_cuts(sdp, solution)[node] - cut
    return sdp, solution, float(difference[0] - np.abs(difference[1:]).sum())


def certify(
    relaxation: Relaxation, node: int, cut: Array, values: Sequence[CostToGo], shown: sympy.Expr
) -> Certificate:
    sdp, solution, margin = reproved(relaxation, node, cut, values)
    linking = sdp.linkings[0]
    errors = residuals(sdp, solution)
    lost = sum(
        shortfall(outcome, -np.abs(errors[0]), errors[1])
        for outcome in linking.outcomes
        if outcome[:1] and outcome[0].maps
    )
    reader = _Reader(sdp, solution)
    identities = [
        identity
        for index, outcome in enumerate(linking.outcomes, start=1)
        for identity in reader.identities(
            outcome, f"outcome {index}, " * (len(linking.outcomes) > 1)
        )
    ]
    return Certificate(shown, identities, float(sdp.scale * lost), margin)


class _Reader:
    """Reads polynomials off the rows of the conic problem, whose columns are the moments."""

    def __init__(self, sdp: MomentSDP, solution: Solution) -> None:
        self.sdp, self.problem, self.relaxation = sdp, sdp.problem, sdp.relaxation
        self.y, self.z = sdp.scale * solution.y, sdp.scale * solution.z
        self.left = sdp.scale * self.problem.c - self.problem.A.T @ self.y
        self.layout = self.relaxation.stages[sdp.linkings[0].node].shape.layout
        self.table = self.layout.table

    def identities(self, alternatives: Sequence[Block], prefix: str) -> Iterator[Identity]:
        for number, block in enumerate(alternatives, start=1):
            if block.maps is None:  # integer points are simply compared, one by one
                continue
            name, branch = f"{prefix}branch {number}", block.maps.branch
            added = len(branch.values) - len(self.table.symbols)
            symbols = [*self.table.symbols, *sympy.symbols(f"kink:{added}", cls=sympy.Dummy)]
            for link in branch.disjunct.region.links:
                for column in {link.argument, link.value}:
                    symbols[column] = sympy.Symbol(branch.name(self.layout, column))
            anchor, scaling = np.pad(self.table.anchor, (0, added)), branch.scaling
            arguments = [
                _scaled(symbols[i], anchor[i] + center, radius)
                for i, center, radius in zip(
                    branch.columns, scaling.mid, scaling.radius, strict=True
                )
            ]
            mixtures = [payment for payment in block.payments if payment.measure is None]
            yield self._identity(
                name, block.maps.measure, block.start, block.rows, arguments, mixtures
            )
            for index, payment in enumerate(block.payments, start=1):
                if payment.measure is not None:
                    arguments = [*self._landed(payment), self._cost_to_go(payment, "")]
                    yield self._identity(
                        f"{name}, epigraph {index}",
                        payment.measure,
                        payment.column,
                        payment.rows,
                        arguments,
                        [],
                    )
            for index, fork in enumerate(block.forks, start=1):
                yield from self.identities(fork, f"{name}, noise cell {index}, ")

    def _landed(self, payment: Payment) -> list[sympy.Expr]:
        box, table = payment.epigraph.landing.box, self.table
        return [
            _scaled(table.symbols[i], table.anchor[i] + box.mid[i], box.radius[i])
            for i in np.flatnonzero(box.radius)
        ]

    def _cost_to_go(self, payment: Payment, tag: str) -> sympy.Expr:
        name = f"y{tag}"
        while any(symbol.name == name for symbol in self.relaxation.model.symbols):
            name += "_"
        return _scaled(
            sympy.Symbol(name),
            payment.epigraph.level + payment.epigraph.middle,
            payment.epigraph.reach,
        )

    def _identity(
        self,
        name: str,
        measure: Measure,
        column: int,
        rows: tuple[int, int, int],
        arguments: list[sympy.Expr],
        mixtures: Sequence[Payment],
    ) -> Identity:
        problem, moments = self.problem, measure.moments
        paid = [payment for payment in mixtures if payment.eta is not None]
        arguments = arguments + [
            self._cost_to_go(p, f"{i + 1}" * (len(paid) > 1)) for i, p in enumerate(paid)
        ]
        exponents = np.pad(
            moments.terms.exponents[moments.places], ((0, len(paid)), (0, len(paid)))
        )
        exponents[len(moments) :, moments.terms.variables :] = np.eye(len(paid))
        columns = slice(column, column + len(exponents))

        def expression(terms: Indices, coefficients: Array) -> sympy.Expr:
            return to_sympy(
                Polynomial.collect(terms, coefficients, moments.terms.chebyshev), arguments
            )

        def cone(label: str, row: int, half: Indices) -> Multiplier:
            gram = unpack(self.z[row : row + len(half) * (len(half) + 1) // 2], len(half))
            basis = Polynomial(half, np.eye(len(half)), moments.terms.chebyshev)
            square = basis * basis.mixed(gram)
            constraint = expression(exponents, problem.G[[row], columns].toarray()[0])
            shown = tuple(expression(term[None], np.ones(1)) for term in half)
            return Multiplier(
                label,
                constraint,
                expression(square.exponents, square.coefficients.sum(axis=0)),
                gram,
                shown,
            )

        left, multipliers = self.left[columns].copy(), []
        equality, number, entry = rows[0], rows[1], problem.linear + rows[2]
        for each in (*measure.equalities, *measure.numbers, *measure.matrices):
            for label, clique in zip(each.names, each.cliques, strict=True):
                half = exponents[moments.starts[clique] + each.half]
                if each.equality:
                    own = slice(equality, equality := equality + len(half))
                    block = problem.A[own, columns].toarray()
                    left += self.y[own] @ block
                    multipliers.append(
                        Multiplier(
                            label, expression(exponents, block[0]), expression(half, self.y[own])
                        )
                    )
                elif len(half) == 1:
                    multipliers.append(cone(label, number, half))
                    number += 1
                else:
                    multipliers.append(cone(label, entry, half))
                    entry += len(half) * (len(half) + 1) // 2
        for payment in mixtures:
            labels = ["feasibility cut"] * len(payment.epigraph.feasibility_cuts)
            labels += (
                ["y above a cut"] * len(payment.epigraph.cuts) + ["bounds"] * 2
                if payment.eta
                else []
            )
            multipliers += [
                cone(label, row, exponents[:1]) for row, label in enumerate(labels, payment.rows[1])
            ]
        return Identity(
            name, expression(exponents, left), [m for m in multipliers if m.constraint != 0]
        )


def _scaled(symbol: sympy.Symbol, center: float, radius: float) -> sympy.Expr:
    return (symbol - sympy.Rational(float(center))) / sympy.Rational(float(radius))
