"""A polynomial model, cut into smooth pieces and scaled.

A stage has an outcome for each value or cell of its observed noise. An outcome has a branch for
each value of its integers and each piece of its kinks. A branch is a set of polynomial constraints
on its own box [-1, 1]^n, with a cost, and a move for each outcome of the unobserved noise.
"""

from momentddp.reductions.stages.branch import Branch, Move, Outcome
from momentddp.reductions.stages.compiler import Compiler
from momentddp.reductions.stages.lattice import Lattice
from momentddp.reductions.stages.stage import Stage

__all__ = ["Branch", "Compiler", "Lattice", "Move", "Outcome", "Stage"]
