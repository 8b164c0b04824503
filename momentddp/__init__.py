"""Certified bounds, value functions and policies for multistage polynomial problems.

Names are imported on first use, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from momentddp.errors import DataError, InfeasibleError, ModelError, MomentDDPError, SolverError

if TYPE_CHECKING:
    from momentddp import hierarchy, studies
    from momentddp.ddp import Result, solve
    from momentddp.grid import solve_grid
    from momentddp.hierarchy import solve_hierarchy
    from momentddp.io.series import read_series
    from momentddp.loading import load
    from momentddp.model import (
        AVaR,
        ByRegime,
        Discrete,
        Expectation,
        Model,
        Normal,
        PerStage,
        Uniform,
    )
    from momentddp.split import solve_direct, solve_split

__version__ = "0.1.0"

__all__ = [
    "AVaR",
    "ByRegime",
    "DataError",
    "Discrete",
    "Expectation",
    "InfeasibleError",
    "Model",
    "ModelError",
    "MomentDDPError",
    "Normal",
    "PerStage",
    "Result",
    "SolverError",
    "Uniform",
    "hierarchy",
    "load",
    "read_series",
    "solve",
    "solve_direct",
    "solve_grid",
    "solve_hierarchy",
    "solve_split",
    "studies",
]

_HOMES = {
    "AVaR": "model",
    "ByRegime": "model",
    "Discrete": "model",
    "Expectation": "model",
    "Model": "model",
    "Normal": "model",
    "PerStage": "model",
    "Result": "ddp",
    "Uniform": "model",
    "load": "loading",
    "read_series": "io.series",
    "solve": "ddp",
    "solve_direct": "split",
    "solve_grid": "grid",
    "solve_hierarchy": "hierarchy",
    "solve_split": "split",
}


def __getattr__(name: str) -> Any:
    if name in ("hierarchy", "studies"):
        return import_module(f"momentddp.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'momentddp' has no attribute {name!r}")
    return getattr(import_module(f"momentddp.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
