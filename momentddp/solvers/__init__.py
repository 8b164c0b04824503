"""The problem types, and one file for each solver."""

from momentddp.solvers.choice import Solver
from momentddp.solvers.conic import ConicProblem, Solution

__all__ = ["ConicProblem", "Solution", "Solver"]
