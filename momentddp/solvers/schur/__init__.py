"""A primal-dual interior-point method that works in the space of the moments.

General solvers factor a system with a row for every entry of every matrix. This one forms the
Schur complement of each group of variables from the sparse pattern, factors it densely, and is
left with a banded system in the equalities: a horizon is factored stage by stage.
"""

from momentddp.solvers.schur.method import solve

__all__ = ["solve"]
