"""A problem linearised at its solution, on a small box, as an LP that gives its multipliers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polynomials import Array

SLOPING = 0.02  # a decision from which the objective falls by this share of its slopes has no price


class Duals(NamedTuple):
    """With what they leave of the two conditions of optimality, as shares of the cost's slopes."""

    values: Array
    residual: float
    slackness: float

    def rivals(self, other: Duals) -> bool:
        return self.residual <= other.residual + 1e-7 and self.slackness <= other.slackness + 1e-4


class Tangent:
    """An LP in steps that lie within [-1, 1]. An affine function is [its value, its slopes].

    The steps are those of the states, those of the controls, and up to `spare` more.
    """

    def __init__(self, states: int, controls: int, spare: int) -> None:
        self._states, self._controls, self._used = states, controls, states + controls
        self.width = 1 + self._used + spare
        self._rows: list[tuple[Array, bool, object]] = []

    def variable(self, value: float, reach: float) -> Array:
        """A free one, which need not move by more than `reach`."""
        self._used += 1
        form = np.zeros(self.width)
        form[[0, self._used]] = value, reach
        return form

    def greatest(self, forms: Array) -> Array:
        """Of a stack of functions. The LP must gain nothing by raising it."""
        reach, top = np.abs(forms[:, 1:]).sum(axis=1), forms[:, 0].argmax()
        near = forms[:, 0] + reach > forms[top, 0] - reach[top]
        if near.sum() <= 1:
            return np.asarray(forms[top])
        above = self.variable(forms[top, 0], reach[near].max())
        for form in forms[near]:
            self.require(above - form)
        return above

    def require(self, form: Array, equality: bool = False, label: object = None) -> None:
        """form >= 0, or == 0. What the decision itself misses by is forgiven."""
        value, reach = 0.0 if equality else max(form[0], 0.0), np.abs(form[1:]).sum()
        if value < reach:
            self._rows.append((np.r_[value, form[1:]], equality, label))

    def multipliers(self, objective: Array, size: float) -> dict[object, float] | None:
        """Summed by label; None if the LP gains more than `SLOPING` of the slopes' `size`.

        They are duals of the LP with the states held. Of those, a small move of the states picks
        the ones under which the objective is flattest in them.
        """
        if not self._rows or not objective[1:].any():
            return {}
        forms, kinds, labels = zip(*self._rows, strict=True)
        rows, equal = np.array(forms)[:, : 1 + self._used], np.array(kinds)
        scales, unit = np.abs(rows[:, 1:]).sum(axis=1), np.abs(objective[1:]).sum()
        rows, cost = rows / scales[:, None], objective[1 : 1 + self._used] / unit
        best = self._solved(cost, rows, equal, 0.0)
        if best is None or (best.residual + best.slackness) * unit > SLOPING * max(size, unit):
            return None
        for room in (1.0, 1e-2):
            moved = self._solved(cost, rows, equal, room)
            if moved and moved.rivals(best):
                best = moved
                break
        found = dict.fromkeys(labels, 0.0)
        for label, dual in zip(labels, best.values * unit / scales, strict=True):
            found[label] += dual
        return found

    def _solved(self, cost: Array, rows: Array, equal: Array, room: float) -> Duals | None:
        from scipy.optimize import linprog

        boxed = [(-room, room)] * self._states + [(-1, 1)] * self._controls
        lp = linprog(
            cost,
            *(-rows[~equal, 1:], rows[~equal, 0], -rows[equal, 1:], rows[equal, 0]),
            bounds=boxed + [(-np.inf, np.inf)] * (self._used - len(boxed)),
        )
        if lp.status:
            return None
        duals = np.zeros(len(rows))
        duals[~equal], duals[equal] = -lp.ineqlin.marginals, -lp.eqlin.marginals
        reduced = cost - duals @ rows[:, 1:]
        return Duals(duals, np.abs(reduced[self._states :]).sum(), float(duals @ rows[:, 0]))
