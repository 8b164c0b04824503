"""Solve equalities for controls, where that raises no degree. It leaves a set with an interior."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from momentddp.reductions.stages.region import Rule
from polynomials import Ball, Enclosure, Indices

LEAST_PIVOT = 1e-4  # of the row's largest coefficient; a smaller one would magnify the others


def eliminated(
    whole: Enclosure, rules: Sequence[Rule], free: Indices, moves: slice, names: Sequence[str]
) -> tuple[Enclosure, list[Rule], list[int]]:
    """The stack on [-1, 1]^n without some `free` variables, its rules, and those variables.

    The rows after `moves` are the constraints. An eliminated control's bounds join them.
    """
    rules, gone = list(rules), []
    for index in [i for i, rule in enumerate(rules) if rule.kind == "=="]:
        for column, value in _solutions(whole[moves.stop + index], free):
            trial = whole.substituted(column, value)
            before, after = whole.mid.degrees, trial.mid.degrees
            if after.max() <= before.max() and np.all(after[moves] <= before[moves].max(initial=1)):
                whole = Enclosure.stack([trial, 1.0 - value, 1.0 + value])
                rules += [Rule(names[column] if column < len(names) else "a kink's range")] * 2
                gone.append(column)
                break
    return whole, rules, gone


def _solutions(row: Enclosure, free: Indices) -> Iterator[tuple[int, Enclosure]]:
    """Each free variable that the row has in one linear term alone, with its value."""
    exponents, coefficients = row.mid.exponents, row.mid.coefficients
    alone = (exponents > 0).sum(axis=0) == 1
    for term in np.argsort(-np.abs(coefficients), kind="stable"):
        slope, column = coefficients[term], int(exponents[term].argmax())
        large = abs(slope) >= LEAST_PIVOT * np.abs(coefficients).max()
        if exponents[term].sum() == 1 and column in free and alone[column] and large:
            others = np.arange(len(coefficients)) != term
            rest = Enclosure(exponents[others], Ball.of(coefficients[others]))
            yield column, rest.widened(row.error) / -slope
