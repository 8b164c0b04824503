"""By how much an expression may miss its limit at a point: a share of its terms there.

Only the terms that a solver's tolerance can move count, which are those in continuous states and
controls. Constants, data and integers are exact up to rounding, so a big M widens nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import lru_cache

import numpy as np
import sympy

from momentddp.reductions.numeric import LARGE, compensated_sum, vectorised
from polynomials import Array

ROUNDING = np.finfo(float).eps / 2
DATA = 4 * ROUNDING  # a user's numbers have often been through an operation or two
STEPS = (sympy.sign, sympy.Heaviside, sympy.floor, sympy.ceiling)

Point = Mapping[sympy.Symbol, tuple[Array, Array]]
"""Each symbol's value, and by how much it may be off."""


def propagate(node: sympy.Expr, point: Point) -> tuple[Array, Array]:
    """The value of an expression, and to first order by how much that may be off."""
    if node.is_Symbol:
        return point[node]
    if node.is_Atom:
        value = np.asarray(float(node))
        share = DATA if abs(value) <= LARGE else 0 if node.is_Rational else ROUNDING
        return value, share * np.abs(value) * (value % 1 != 0)
    if isinstance(node, sympy.Piecewise):
        return _active_piece(node, point)
    values, errors = zip(*(propagate(argument, point) for argument in node.args), strict=True)
    if node.is_Add:
        value = compensated_sum(*values)
        return value, sum(errors) + ROUNDING * np.abs(value)
    if node.is_Mul:
        value, error = values[0], errors[0]
        for factor, own in zip(values[1:], errors[1:], strict=True):
            value, error = value * factor, error * np.abs(factor) + np.abs(value) * own
            error = error + ROUNDING * np.abs(value) * (error > 0)  # whole numbers stay exact
        return value, error
    function, arguments = _function(node.func, len(values)), np.broadcast_arrays(*values)
    value = function(*arguments)
    error = 2 * ROUNDING * np.abs(value)
    if isinstance(node, STEPS):  # no tolerance leads up a step
        return value, error
    for i, own in enumerate(errors):
        below, above = (
            function(*arguments[:i], arguments[i] + shift, *arguments[i + 1 :])
            for shift in (-own, own)
        )
        error = error + np.nan_to_num(np.fmax(np.abs(below - value), np.abs(above - value)))
    return value, error


def _active_piece(node: sympy.Piecewise, point: Point) -> tuple[Array, Array]:
    symbols, choose = _chooser(node)
    chosen = choose(np.stack(np.broadcast_arrays(*(point[s][0] for s in symbols)), axis=-1))[..., 0]
    value = error = np.full(chosen.shape, np.nan)
    for i, (piece, _) in enumerate(node.args):
        own, own_error = propagate(piece, point)
        value, error = np.where(chosen == i, own, value), np.where(chosen == i, own_error, error)
    return value, error


@lru_cache(maxsize=256)
def _chooser(node: sympy.Piecewise) -> tuple[list[sympy.Symbol], Callable[[Array], Array]]:
    symbols = list(node.free_symbols)
    numbered = sympy.Piecewise(*((i, condition) for i, (_, condition) in enumerate(node.args)))
    return symbols, vectorised([numbered], symbols)


@lru_cache(maxsize=256)
def _function(kind: type[sympy.Expr], count: int) -> Callable[..., Array]:
    if kind is sympy.Pow:
        return np.power
    symbols = sympy.symbols(f"a:{count}", real=True)
    function = vectorised([kind(*symbols)], symbols)
    return lambda *arguments: function(np.stack(np.broadcast_arrays(*arguments), axis=-1))[..., 0]
