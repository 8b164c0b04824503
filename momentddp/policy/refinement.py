"""Refine a decision under an accurate integral of the unobserved noise.

A scenario tree has few nodes, so it misplaces a kink between them, and misses one in a tail. With
the decision fixed, the true model is cheap to integrate, and a local method can finish the work.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from polynomials import Array

OnRows = Callable[[Array], Array]


def descend(
    objective: OnRows, margins: OnRows, start: Array, lower: Array, upper: Array, step: float
) -> Array:
    """A local minimum with margins >= 0, by SLSQP. Both functions take rows of points.

    Slopes are central differences over the share `step` of the box.
    """
    from scipy.optimize import LinearConstraint, minimize

    free = upper > lower
    if not free.any():
        return start
    axes, widths = np.diag(upper - lower)[free], (upper - lower)[free]
    shifts = step * np.eye(len(axes))

    def at(z: Array) -> Array:
        return np.clip(start + z @ axes, lower, upper)

    def slopes(function: OnRows, z: Array) -> Array:
        inside = (at(z) - start)[free] / widths
        ahead, behind = at(inside + shifts), at(inside - shifts)
        lengths = (ahead - behind).sum(axis=1) / widths
        return np.subtract(*np.split(function(np.vstack([ahead, behind])), 2)).T / lengths

    origin = np.zeros(len(axes))
    level, unit = objective(start[None])[0], np.abs(slopes(objective, origin)).max()
    if not 0 < unit < np.inf:
        return start
    norms = np.linalg.norm(slopes(margins, origin), axis=1)
    used = norms > 0
    rows = {  # eased, so that the two sides of an equality do not contradict each other
        "type": "ineq",
        "fun": lambda z: margins(at(z)[None])[0, used] / norms[used] + 1e-10,
        "jac": lambda z: slopes(margins, z)[used] / norms[used, None],
    }
    box = LinearConstraint(
        np.eye(len(axes)), (lower - start)[free] / widths, (upper - start)[free] / widths
    )
    found = minimize(
        lambda z: (objective(at(z)[None])[0] - level) / unit,
        origin,
        jac=lambda z: slopes(objective, z) / unit,
        constraints=[box, rows] if used.any() else [box],
        method="SLSQP",
        options={"ftol": 1e-9, "maxiter": 30},
    )
    return at(np.nan_to_num(found.x))
