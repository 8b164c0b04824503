"""What the user writes, and its policy graph."""

from momentddp.model.laws import Continuous, Discrete, Law, Normal, Uniform
from momentddp.model.model import Model
from momentddp.model.risk import AVaR, Expectation
from momentddp.model.varying import ByRegime, PerStage

__all__ = [
    "AVaR",
    "ByRegime",
    "Continuous",
    "Discrete",
    "Expectation",
    "Law",
    "Model",
    "Normal",
    "PerStage",
    "Uniform",
]
