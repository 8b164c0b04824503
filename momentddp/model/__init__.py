"""What the user writes: checked, then turned into numbers."""

from momentddp.model.laws import Discrete, Law, Normal, PerStage, Uniform
from momentddp.model.model import Model

__all__ = ["Discrete", "Law", "Model", "Normal", "PerStage", "Uniform"]
