"""Finite bounds in place of those that a model leaves open, proven from its constraints."""

from momentddp.reductions.implied.closing import check_reach, closed, reach_at

__all__ = ["check_reach", "closed", "reach_at"]
