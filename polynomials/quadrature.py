"""Moments of laws on intervals, through Gauss rules that are exact to rounding.

A rule is a pair of arrays, nodes and weights, along their last axis. Summing a basis over a rule
is stable at any degree, which closed forms in powers of the interval's ends are not.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from polynomials import terms
from polynomials.terms import Array

Rule = tuple[Array, Array]


@lru_cache(maxsize=64)
def _legendre(count: int) -> Rule:
    return np.polynomial.legendre.leggauss(count)


def uniform_rule(lower: Array, upper: Array, degree: int) -> Rule:
    """Integrates polynomials up to `degree` over each interval against dz."""
    nodes, weights = _legendre(degree // 2 + 1)
    middle, half = (upper + lower)[..., None] / 2, (upper - lower)[..., None] / 2
    return middle + half * nodes, half * weights


def normal_rule(lower: Array, upper: Array, degree: int, reach: float) -> Rule:
    """Integrates polynomials up to `degree` over each interval against exp(-(reach z)²/2) dz."""
    # The density is a polynomial to rounding once its degree passes a few times the width.
    spare = 24 + 8 * int(np.ceil(reach * np.max(upper - lower, initial=0)))
    nodes, weights = uniform_rule(lower, upper, degree + spare)
    return nodes, weights * np.exp(-((reach * nodes) ** 2) / 2)


def moments(rule: Rule, degree: int, chebyshev: bool) -> Array:
    """The means of z^j or T_j(z), j = 0..degree, under a rule scaled to total weight 1."""
    nodes, weights = rule
    sums = np.einsum("...k,...kj->...j", weights, terms.powers(nodes, degree, chebyshev))
    return sums / sums[..., :1]


def gauss_rule(rule: Rule, count: int) -> Rule:
    """The `count` nodes that share a rule's moments up to degree 2 count - 1 (Golub and Welsch)."""
    nodes, weights = rule
    vectors = [np.sqrt(weights / weights.sum())]
    center = nodes @ vectors[0] ** 2
    for _ in range(count - 1):  # Lanczos, orthogonalised twice
        known, vector = np.array(vectors), (nodes - center) * vectors[-1]
        for _ in range(2):
            vector = vector - known.T @ (known @ vector)
        vectors.append(vector / np.linalg.norm(vector))
    known = np.array(vectors)
    values, states = np.linalg.eigh(known * (nodes - center) @ known.T)
    return center + values, states[0] ** 2
