"""The records that a model is made of. Per-stage arrays have length 1 for an infinite horizon."""

from __future__ import annotations

from dataclasses import dataclass

import sympy

from momentddp.model.laws import Law
from polynomials import Array


@dataclass(frozen=True, eq=False)
class Named:
    symbol: sympy.Symbol

    @property
    def name(self) -> str:
        return str(self.symbol.name)


@dataclass(frozen=True, eq=False)
class State(Named):
    """A fixed start is held as a `Discrete` law with one value."""

    lower: float
    upper: float
    initial: Law
    integer: bool
    outside: str
    unit: str | None


@dataclass(frozen=True, eq=False)
class Control(Named):
    lower: Array
    upper: Array
    integer: bool
    unit: str | None


@dataclass(frozen=True, eq=False)
class Parameter(Named):
    values: Array


@dataclass(frozen=True, eq=False)
class Noise:
    """Symbols that are drawn together, with one law a stage. Joint laws are `Discrete`."""

    symbols: tuple[sympy.Symbol, ...]
    laws: tuple[Law, ...]
    observed: bool


@dataclass(frozen=True, eq=False)
class Constraint:
    """`expression` >= 0, or == 0, at `stages` (all of them when None)."""

    expression: sympy.Expr
    equality: bool
    name: str
    stages: frozenset[int] | None = None

    def holds_at(self, stage: int) -> bool:
        return self.stages is None or stage in self.stages
