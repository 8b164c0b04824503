"""Risk measures. They act on the loss, whether the model minimises or maximises."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from momentddp.errors import ModelError
from momentddp.model import checks
from polynomials import Array


@dataclass(frozen=True)
class AVaR:
    """(1 - `weight`) × the mean + `weight` × the mean of the worst share `tail` of the outcomes.

    A `tail` of 0 is the worst case, and one of 1 is the mean.
    """

    tail: float
    weight: float = 1

    def __post_init__(self) -> None:
        for name, given in vars(self).items():
            value = checks.number(given, f"The {name} of AVaR")
            if not 0 <= value <= 1:
                hint = " For the worst 5% of the outcomes, write AVaR(0.05)." * (name == "tail")
                raise ModelError(f"The {name} of AVaR must lie in [0, 1], not {given}.{hint}")
            vars(self)[name] = value

    @property
    def neutral(self) -> bool:
        return self.tail == 1 or self.weight == 0

    def share(self, probabilities: Array) -> float:
        """The tail, but at least the least probability, where it is the worst case already."""
        return max(self.tail, float(np.min(probabilities[probabilities > 0])))

    def adjusted(self, probabilities: Array, losses: Array) -> Array:
        """The probabilities under which the mean of `losses` is their risk, along the last axis.

        Under these, the mean of any other losses is at most their risk. So they give valid cuts.
        """
        if self.neutral:
            return probabilities
        order = np.argsort(-losses, axis=-1, kind="stable")
        filled = np.minimum(np.cumsum(probabilities[order], axis=-1) / self.share(probabilities), 1)
        worst = np.empty(losses.shape)
        np.put_along_axis(worst, order, np.diff(filled, axis=-1, prepend=0), axis=-1)
        return (1 - self.weight) * probabilities + self.weight * worst

    def of(self, probabilities: Array, losses: Array) -> Array:
        """The risk of `losses`, along the last axis."""
        with np.errstate(invalid="ignore"):
            value = np.sum(self.adjusted(probabilities, losses) * losses, axis=-1)
        return np.where(np.isposinf(losses).any(axis=-1), np.inf, value)

    def of_sample(self, losses: Array) -> float:
        """The risk of equally likely losses."""
        return float(self.of(np.full(len(losses), 1 / len(losses)), losses))


class Expectation(AVaR):
    """The mean."""

    def __init__(self) -> None:
        super().__init__(1.0, 0.0)

    def __repr__(self) -> str:
        return "Expectation()"


NEUTRAL = Expectation()
