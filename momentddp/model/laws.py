"""Probability laws for noise and for the start."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from momentddp.errors import ModelError
from momentddp.model import checks
from polynomials import Array, Ball, quadrature
from polynomials.quadrature import Rule
from polynomials.rounding import EPSILON


class Law(ABC):
    """A law with bounded support, over numbers or over tuples of them."""

    @property
    @abstractmethod
    def support(self) -> tuple[Any, Any]:
        """The least and the greatest value."""

    @abstractmethod
    def quantile(self, level: Array) -> Array:
        """The inverse of the distribution function: maps uniform numbers to draws of the law."""

    @abstractmethod
    def quadrature(self, count: int) -> Rule:
        """Values and probabilities: a Gauss rule of `count` nodes, or all of a finite law."""

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return self.quantile(rng.random(size))


class Continuous(Law):
    """A law with a density. Given tuples as parameters, its components are independent.

    A scalar one is the law of center + radius ζ, for a standard variable ζ on [-1, 1]. Integrals
    are taken over ζ, so that a law far from the origin loses no digits.
    """

    @property
    @abstractmethod
    def scaling(self) -> tuple[Ball, Ball]:
        """The center and the radius."""

    @abstractmethod
    def standard_rule(self, lower: Array, upper: Array, degree: int) -> Rule:
        """Integrates polynomials up to `degree` over each interval, against the law of ζ."""

    @abstractmethod
    def accuracy(self, degree: int) -> float:
        """Bounds the error of that rule's moments, relative to the interval's probability."""

    def rule(self, lower: Array, upper: Array, degree: int) -> Rule:
        """`standard_rule`, in the user's units."""
        center, radius = (part.mid for part in self.scaling)
        ends = (lower - center) / radius, (upper - center) / radius
        nodes, weights = self.standard_rule(*ends, degree)
        return center + radius * nodes, weights

    @abstractmethod
    def components(self) -> list[Continuous]:
        """One scalar law for each component."""

    def quadrature(self, count: int) -> Rule:
        fine = self.standard_rule(np.array(-1.0), np.array(1.0), 2 * count)
        (nodes, weights), (center, radius) = quadrature.gauss_rule(fine, count), self.scaling
        return center.mid + radius.mid * nodes, weights


def _plain(array: Array) -> Any:
    """A float, or nested tuples of them, so that laws compare and hash by value."""
    return tuple(map(_plain, array)) if array.ndim else float(array)


def _pair(first: Any, second: Any, what: str) -> tuple[Array, Array]:
    a, b = checks.numbers(first, what), checks.numbers(second, what)
    if max(a.ndim, b.ndim) > 1 or (a.ndim == b.ndim and a.shape != b.shape):
        raise ModelError(f"{what} must be numbers, or tuples of one length.")
    a, b = np.broadcast_arrays(a, b)
    return a, b


@dataclass(frozen=True)
class Uniform(Continuous):
    """Uniform between `a` and `b`."""

    a: Any
    b: Any

    def __post_init__(self) -> None:
        a, b = _pair(self.a, self.b, "The ends of Uniform")
        if (a > b).any():
            raise ModelError(f"Uniform({self.a}, {self.b}) needs its lower end first.")
        vars(self).update(a=_plain(a), b=_plain(b))

    @property
    def support(self) -> tuple[Any, Any]:
        return self.a, self.b

    @property
    def mean(self) -> Any:
        return _plain(np.add(self.a, self.b) / 2)

    @property
    def variance(self) -> Any:
        return _plain(np.subtract(self.b, self.a) ** 2 / 12)

    def quantile(self, level: Array) -> Array:
        return self.a + (self.b - self.a) * np.asarray(level)

    @cached_property
    def scaling(self) -> tuple[Ball, Ball]:
        a, b = Ball.of_data(self.a), Ball.of_data(self.b)
        return (a + b) * 0.5, (b - a) * 0.5

    def standard_rule(self, lower: Array, upper: Array, degree: int) -> Rule:
        nodes, weights = quadrature.uniform_rule(lower, upper, degree)
        return nodes, weights / 2

    def accuracy(self, degree: int) -> float:
        return (16 + 4 * degree**2) * EPSILON

    def components(self) -> list[Continuous]:
        return [Uniform(a, b) for a, b in np.broadcast(self.a, self.b)]


@dataclass(frozen=True)
class Normal(Continuous):
    """A normal law cut at `truncate` deviations. `std` is the deviation before the cut."""

    mean: Any
    std: Any
    truncate: float = 3

    def __post_init__(self) -> None:
        mean, std = _pair(self.mean, self.std, "The mean and std of Normal")
        if (std < 0).any():
            raise ModelError(f"The std of Normal cannot be negative, but is {self.std}.")
        truncate = checks.positive(self.truncate, "The truncation of Normal")
        if truncate > 30:
            raise ModelError(f"Normal needs truncate <= 30 deviations, not {self.truncate}.")
        vars(self).update(mean=_plain(mean), std=_plain(std), truncate=truncate)

    @property
    def support(self) -> tuple[Any, Any]:
        reach = self.truncate * np.asarray(self.std)
        return _plain(self.mean - reach), _plain(self.mean + reach)

    @cached_property
    def _standard(self) -> Any:
        from scipy.stats import truncnorm

        return truncnorm(-self.truncate, self.truncate)

    @property
    def variance(self) -> Any:
        return _plain(np.square(self.std) * self._standard.var())

    def quantile(self, level: Array) -> Array:
        return self.mean + self.std * self._standard.ppf(level)

    @cached_property
    def scaling(self) -> tuple[Ball, Ball]:
        return Ball.of_data(self.mean), Ball.of_data(self.std) * Ball.of_data(self.truncate)

    def standard_rule(self, lower: Array, upper: Array, degree: int) -> Rule:
        nodes, weights = quadrature.normal_rule(lower, upper, degree, self.truncate)
        mass = math.sqrt(2 * math.pi) * math.erf(self.truncate / math.sqrt(2)) / self.truncate
        return nodes, weights / mass

    def accuracy(self, degree: int) -> float:
        return (256 + 4 * degree**2 + 64 * self.truncate**2) * EPSILON

    def components(self) -> list[Continuous]:
        return [Normal(mean, std, self.truncate) for mean, std in np.broadcast(self.mean, self.std)]


@dataclass(frozen=True)
class Discrete(Law):
    """Finitely many `values`, numbers or tuples; equally likely unless told otherwise."""

    values: Any
    probabilities: Any = None

    def __post_init__(self) -> None:
        values = checks.numbers(self.values, "The values of Discrete")
        if values.ndim not in (1, 2) or not values.size:
            raise ModelError("Discrete needs a list of numbers, or of tuples of one length.")
        weights = np.full(len(values), 1 / len(values))
        if self.probabilities is not None:
            weights = checks.numbers(self.probabilities, "The probabilities of Discrete")
        if weights.shape != (len(values),):
            raise ModelError(f"Discrete has {len(values)} values but {weights.size} probabilities.")
        if (weights < 0).any() or abs(weights.sum() - 1) > 1e-6:
            raise ModelError(
                "The probabilities of Discrete must be non-negative and sum to 1; "
                f"the least is {weights.min():g} and the sum is {weights.sum():.9g}."
            )
        vars(self).update(values=_plain(values), probabilities=_plain(weights))

    @cached_property
    def outcomes(self) -> Rule:
        """The values that can occur, and their probabilities."""
        weights = np.array(self.probabilities)
        return np.array(self.values)[weights > 0], weights[weights > 0] / math.fsum(weights)

    @property
    def support(self) -> tuple[Any, Any]:
        return _plain(self.outcomes[0].min(axis=0)), _plain(self.outcomes[0].max(axis=0))

    @property
    def mean(self) -> Any:
        return _plain(self.outcomes[1] @ self.outcomes[0])

    @property
    def variance(self) -> Any:
        return _plain(self.outcomes[1] @ (self.outcomes[0] - self.mean) ** 2)

    def quantile(self, level: Array) -> Array:
        values, weights = self.outcomes
        order = np.argsort(values, kind="stable") if values.ndim == 1 else np.arange(len(values))
        place = np.searchsorted(np.cumsum(weights[order])[:-1], level, side="right")
        return values[order[place]]

    def quadrature(self, count: int) -> Rule:
        return self.outcomes


def simplest(law: Law) -> Law:
    """A scalar law in one form: a density of no width is a point, and 1-tuples are numbers."""
    if isinstance(law, Continuous):
        (law,) = law.components()
        return Discrete([law.support[0]]) if law.support[0] == law.support[1] else law
    assert isinstance(law, Discrete)
    return Discrete(np.ravel(law.values), law.probabilities)
