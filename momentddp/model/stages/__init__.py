"""A polynomial model, cut into smooth pieces and scaled.

A stage has an outcome for each value or cell of its observed noise. An outcome has a branch for
each value of its integers and each piece of its kinks. A branch is a set of polynomial constraints
on its own box [-1, 1]^n, with a cost, and a move for each outcome of the unobserved noise.
"""

from momentddp.model.stages.branch import Branch, Move, Outcome
from momentddp.model.stages.compiler import Compiler
from momentddp.model.stages.lattice import Lattice
from momentddp.model.stages.stage import Stage

__all__ = ["Branch", "Compiler", "Lattice", "Move", "Outcome", "Stage"]
