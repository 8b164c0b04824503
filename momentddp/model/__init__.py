"""What the user writes: checked, then turned into numbers."""

from momentddp.model.laws import Continuous, Discrete, Law, Normal, PerStage, Uniform
from momentddp.model.model import Model

__all__ = ["Continuous", "Discrete", "Law", "Model", "Normal", "PerStage", "Uniform"]
