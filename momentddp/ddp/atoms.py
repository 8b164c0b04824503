"""The decisions that a solved moment SDP stands for."""

from __future__ import annotations

import numpy as np

from momentddp.model import Model
from momentddp.relaxation import MomentSDP
from momentddp.solvers import Solution
from polynomials import Array
from polynomials.atoms import atoms


def candidates(model: Model, sdp: MomentSDP, solution: Solution) -> tuple[list[Array], bool]:
    """The controls at each measure's atoms, or else at its mean; and whether all were flat."""
    table = sdp.relaxation.compiler.running.table
    controls, points, flat = slice(len(model.states), len(model.variables)), [], True
    for block in sdp.linkings[0].outcomes[0]:
        vector = solution.x[block.start : block.stop]
        if block.points is not None:
            points += list(block.points.mid[vector > 1e-3 * vector.max()])
        elif block.maps is not None and vector[0] > 1e-4:
            moments, values = block.maps.measure.moments, block.maps.branch.values.mid
            vector, dense = vector[: len(moments)], moments.terms is moments.bases[0]
            own = atoms(moments.terms, vector) if dense else None
            if own is None:
                z = values.identity(values.variables, moments.terms.chebyshev)
                curved = z[np.setdiff1d(np.arange(len(z)), moments.means)]
                mean, some, square = (
                    moments.expectation(p) @ vector / vector[0]
                    for p in (z, curved, curved * curved)
                )
                own, flat = mean[None], flat and bool(np.all(square - some**2 < 1e-5))
            points += list(values(own))
    return [point[controls] + table.anchor[controls] for point in points], flat


def mean_decisions(model: Model, sdp: MomentSDP, solution: Solution) -> Array:
    """For each node, the states and the controls at the mean of its heaviest measure; or NaN."""
    table, count = sdp.relaxation.compiler.running.table, len(model.variables)
    means = np.full((sdp.relaxation.graph.final + 1, count), np.nan)
    for linking in sdp.linkings:
        blocks = linking.outcomes[0] if linking.outcomes else []
        block = max(blocks, key=lambda block: solution.x[block.start], default=None)
        if block and block.maps and solution.x[block.start] > 0:
            moments, values = block.maps.measure.moments, block.maps.branch.values.mid
            linear = moments.terms.index(np.eye(values.variables, dtype=int))
            z = solution.x[block.start + moments.owners[linear]] / solution.x[block.start]
            means[linking.node] = values(z[None])[0, :count] + table.anchor[:count]
    return means
