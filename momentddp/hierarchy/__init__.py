"""Hierarchical scheduling and control: a coarse MILP sets the integers, and a fine LP the rest."""

from momentddp.hierarchy.moves import change, hold
from momentddp.hierarchy.result import HierarchyResult, restore
from momentddp.hierarchy.solve import solve_hierarchy
from momentddp.hierarchy.systems import add_system, discretize

__all__ = [
    "HierarchyResult",
    "add_system",
    "change",
    "discretize",
    "hold",
    "restore",
    "solve_hierarchy",
]
