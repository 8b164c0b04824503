"""Floating-point operations that also say how far they are from exact.

An operation on round numbers is reported as exact, with an error of 0. That matters: only exact
arithmetic can tell that u > 1 fails everywhere on [0, 1].
"""

from __future__ import annotations

from typing import Any

import numpy as np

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
    size = abs(product)
    (a_shifts, a_short), (b_shifts, b_short) = _digits(a), _digits(b)
    exact = (a_shifts | b_shifts | (a_short & b_short)) & (size > UNDERFLOW)
    exact |= (a == 0) | (b == 0)
    return product, np.where(exact, 0.0, EPSILON / 2 * size + UNDERFLOW)


def divide(a: Any, b: Any) -> tuple[Array, Array]:
    """a / b, and a bound on its error."""
    quotient = a / b
    back, error = multiply(quotient, b)
    exact = (back == a) & (error == 0)
    return quotient, np.where(exact, 0.0, EPSILON / 2 * abs(quotient) + UNDERFLOW)


def sums(values: Array, starts: Indices) -> tuple[Array, Array]:
    """The sum of each run along the last axis, and an error that cancellation does not inflate.

    Cut off at a common place, the entries' leading digits add up exactly (Rump, Ogita and Oishi,
    "Accurate Floating-Point Summation Part I: Faithful Rounding").
    """
    lengths = np.append(starts[1:], values.shape[-1]) - starts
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


def _digits(x: Any) -> tuple[Indices, Indices]:
    """Whether x is a power of 2, and whether it has at most half of a float's digits."""
    fraction = abs(np.frexp(x)[0]) * 2.0**26
    return fraction == 2.0**25, fraction == np.rint(fraction)
