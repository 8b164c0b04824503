"""One conic problem type, and one file for each solver. Nothing here knows of polynomials."""

from momentddp.conic.problem import ConicProblem, Solution
from momentddp.conic.solvers import Solver

__all__ = ["ConicProblem", "Solution", "Solver"]
