"""The decisions that a solved moment SDP stands for."""

from __future__ import annotations

import numpy as np

from momentddp.relaxation import MomentSDP
from momentddp.solvers import Solution
from polynomials import Array
from polynomials.atoms import atoms


def candidates(sdp: MomentSDP, solution: Solution) -> tuple[list[Array], bool]:
    """The controls at each measure's atoms, or else at its mean; and whether all were flat."""
    model, table = sdp.relaxation.model, sdp.relaxation.compiler.running.table
    controls, points, flat = slice(len(model.states), len(model.variables)), [], True
    for block in sdp.linkings[0].outcomes[0]:
        vector = solution.x[block.start : block.stop]
        if block.points is not None:
            points += list(block.points.mid[vector > 1e-3 * vector.max()])
        elif block.maps is not None and vector[0] > 1e-4:
            moments, values = block.maps.measure.moments, block.maps.branch.values.mid
            own = (
                atoms(moments.terms, vector[: len(moments)]) if len(moments.cliques) == 1 else None
            )
            if own is None:
                z = values.identity(values.variables, moments.terms.chebyshev)
                mean, square = (
                    moments.expectation(p) @ vector[: len(moments)] / vector[0] for p in (z, z * z)
                )
                own, flat = mean[None], flat and bool(np.all(square - mean**2 < 1e-5))
            points += list(values(own))
    return [point[controls] + table.anchor[controls] for point in points], flat
