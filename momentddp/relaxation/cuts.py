"""What is known of one stage's value function: polynomials below it, and where it is finite."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polynomials import Array, Basis


@dataclass(frozen=True, eq=False)
class CostToGo:
    """Polynomials in z = (x - center) / radius, as rows of coordinates in `basis`.

    Each of the `cuts`, of which there is at least one, lies below the least cost from this stage
    on. They are in this stage's money and in the minimising sense: multiply by `Model.sense` for
    the user's. Each of the `fences` is >= 0 at every state from which the problem is feasible,
    and has coefficients of about 1.
    """

    basis: Basis
    center: Array
    radius: Array
    cuts: Array
    fences: Array

    def terms(self, states: Array) -> Array:
        """The basis at states of shape (..., states), in the user's units."""
        return self.basis((states - self.center) / self.radius)

    def __call__(self, states: Array) -> Array:
        """The maximum of the cuts."""
        return np.max(self.terms(states) @ self.cuts.T, axis=-1)
