"""Deterministic problems: a whole horizon at once, or an exact head before a linear tail."""

from momentddp.split.result import DirectResult, SplitResult, restore
from momentddp.split.solve import solve_direct, solve_split

__all__ = ["DirectResult", "SplitResult", "restore", "solve_direct", "solve_split"]
