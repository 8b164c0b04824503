"""Floating-point operations that also say how far they are from exact.

An operation on round numbers is reported as exact, with an error of 0. That matters: only exact
arithmetic can tell that u > 1 fails everywhere on [0, 1].
"""

from __future__ import annotations

from typing import Any

import numpy as np

from polynomials.memo import by_content
from polynomials.terms import Array, Indices

EPSILON = float(np.finfo(float).eps)  # twice the relative error of one operation
UNDERFLOW = 1e-290  # a product below this may have lost any number of digits
PADDING = 1 + 1e-9  # pays for the rounding of the error bounds themselves


def add(a: Any, b: Any) -> tuple[Array, Array]:
    """a + b, and the size of its error (Knuth's two-sum)."""
    total = a + b
    b_part = total - a
    return total, abs((a - (total - b_part)) + (b - b_part))


def multiply(a: Any, b: Any) -> tuple[Array, Array]:
    """a b, and a bound on its error."""
    product = a * b
    size, a, b = abs(product), abs(a), abs(b)
    exact = (size == a) | (size == b) | (_short(a) & _short(b))  # by 0, by ±1, or of few digits
    exact |= (np.rint(a) == a) & (np.rint(b) == b) & (size < 2.0**53)
    return product, ~exact * (EPSILON / 2 * size + UNDERFLOW)


def divide(a: Any, b: Any) -> tuple[Array, Array]:
    """a / b, and a bound on its error."""
    quotient = a / b
    back, error = multiply(quotient, b)
    return quotient, ((back != a) | (error != 0)) * (EPSILON / 2 * abs(quotient) + UNDERFLOW)


def sums(values: Array, starts: Indices) -> tuple[Array, Array]:
    """The sum of each run along the last axis, and an error that cancellation does not inflate.

    Cut off at a common place, the entries' leading digits add up exactly (Rump, Ogita and Oishi,
    "Accurate Floating-Point Summation Part I: Faithful Rounding").
    """
    lengths = _lengths(starts, values.shape[-1])
    grid = 4 * np.add.reduceat(abs(values), starts, axis=-1).repeat(lengths, axis=-1)
    leading = (grid + values) - grid
    trailing = values - leading
    exact, rest, size = np.add.reduceat([leading, trailing, abs(trailing)], starts, axis=-1)
    total, error = add(exact, rest)
    return total, PADDING * (error + (lengths - 1) * EPSILON * size)


def down(value: Any, error: Any) -> Array:
    """A float that is at most value - error."""
    return np.where(error > 0, np.nextafter(value - error, -np.inf), value)


def up(value: Any, error: Any) -> Array:
    """A float that is at least value + error."""
    return np.where(error > 0, np.nextafter(value + error, np.inf), value)


@by_content
def _lengths(starts: Indices, count: int) -> Indices:
    return np.diff(starts, append=count)


def _short(x: Any) -> Indices:
    """Whether x >= 0 fits single precision, so that products of such numbers fit double."""
    return np.minimum(x, 1e38).astype(np.float32) == x
