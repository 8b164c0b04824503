"""What is known of one stage's value function: polynomials below it, and where it is finite."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import starmap

import numpy as np

from momentddp.relaxation.moment_map import MomentMap
from polynomials import Array, Ball, Basis, Enclosure


@dataclass(frozen=True, eq=False)
class CostToGo:
    """Polynomials in z = (x - center) / radius, as rows of coordinates in `basis`.

    Each of the `cuts`, of which there is at least one, lies below the least cost from this stage
    on. They are in this stage's money and in the minimising sense: multiply by `Model.sense` for
    the user's. Each of the `feasibility_cuts` is >= 0 at every state from which the problem is
    feasible, and has coefficients of about 1.
    """

    basis: Basis
    center: Array
    radius: Array
    cuts: Array
    feasibility_cuts: Array

    def terms(self, states: Array) -> Array:
        """The basis at states of shape (..., states), in the user's units."""
        return self.basis((states - self.center) / self.radius)

    def __call__(self, states: Array) -> Array:
        """The maximum of the cuts."""
        return np.max(self.terms(states) @ self.cuts.T, axis=-1)

    def alike(self, other: CostToGo) -> bool:
        """Whether both have one basis and one scaling."""
        pairs = (
            (self.basis.exponents, other.basis.exponents),
            (self.center, other.center),
            (self.radius, other.radius),
        )
        return self.basis.chebyshev == other.basis.chebyshev and all(starmap(np.array_equal, pairs))

    def conversion(self, other: CostToGo) -> MomentMap:
        """Its basis in the other's basis and scaling; a `KeyError` if that lacks a term."""
        z = Enclosure.identity(len(self.center)) * other.radius
        own = (z + (Ball.of(other.center) - self.center)) / self.radius
        images, errors = self.basis.enclosed(own, other.basis.chebyshev)
        # Twice, since the two boxes may differ by rounding.
        return MomentMap(other.basis.coefficients(images), 2 * errors)
