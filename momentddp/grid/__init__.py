"""Dynamic programming on a grid of states: the reference for approximate value functions."""

from momentddp.grid.result import GridResult, restore
from momentddp.grid.solve import solve_grid

__all__ = ["GridResult", "restore", "solve_grid"]
