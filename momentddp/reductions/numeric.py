"""The true model as numpy functions: what simulations run and plans are judged by."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
import sympy
from sympy.printing.numpy import SciPyPrinter

from momentddp.errors import ModelError
from momentddp.model import checks
from momentddp.model.model import Model
from polynomials import Array, Indices


class _Printer(SciPyPrinter):
    def _print_Float(self, value: sympy.Float) -> str:
        return repr(float(value))  # the default prints 15 digits, and loses the last bits


def vectorised(
    expressions: Sequence[sympy.Expr], symbols: Sequence[sympy.Symbol]
) -> Callable[[Array], Array]:
    """A function from arrays of shape (..., symbols) to (..., expressions)."""
    for expression in expressions:
        for call in expression.atoms(sympy.core.function.AppliedUndef):
            raise ModelError(f"{call} is a function without a definition.")
    # The user's names never reach the generated code.
    plain = {symbol: sympy.Symbol(f"v{i}") for i, symbol in enumerate(symbols)}
    try:
        function = sympy.lambdify(
            list(plain.values()),
            [expression.xreplace(plain) for expression in expressions],
            modules=[{"functools": functools, "numpy": np, "scipy": scipy}],
            printer=_Printer(),
            docstring_limit=0,
        )
    except NotImplementedError as error:
        raise ModelError(f"The model cannot be evaluated. {str(error).splitlines()[0]}") from None

    def evaluate(points: Array) -> Array:
        values = np.empty((*points.shape[:-1], len(expressions)))
        with np.errstate(all="ignore"):
            for i, column in enumerate(function(*np.moveaxis(points, -1, 0))):
                values[..., i] = np.where(np.imag(column), np.nan, np.real(column))
        return values

    return evaluate


def parameter_table(model: Model) -> Array:
    """(stages, parameters), with one row for an infinite horizon."""
    columns = [parameter.values for parameter in model.parameters]
    return np.array(columns, dtype=float).reshape(len(columns), model.horizon or 1).T


def boxes(model: Model) -> tuple[Array, Array]:
    """The least and greatest value of each state, control and noise, as (stages, variables)."""
    stages = model.horizon or 1
    ends = [np.empty((stages, 2, 0))]
    for part in model.variables:
        ends.append(np.broadcast_to(np.c_[part.lower, part.upper], (stages, 2))[..., None])
    for noise in model.noises:
        support = functools.cache(lambda law: law.support)
        ends.append(np.reshape([support(law) for law in noise.laws], (stages, 2, -1)))
    both = np.concatenate(ends, axis=2)
    return both[:, 0], both[:, 1]


def unobserved(model: Model) -> Indices:
    """For each noise symbol, whether it is drawn after the decision."""
    return np.array([not noise.observed for noise in model.noises for _ in noise.symbols], bool)


def spreads(values: Array) -> Array:
    """How much each column varies over samples; its size where it is constant, and 1 for zero."""
    finite = np.ma.masked_invalid(values)
    spread, size = finite.ptp(axis=0).filled(0), abs(finite).max(axis=0).filled(0)
    return np.where(spread > 1e-12 * size, spread, np.where(size > 0, size, 1.0))


def state_array(model: Model, states: Any) -> Array:
    """(..., states) from a dict by name or symbol, whose values broadcast together."""
    names = [state.name for state in model.states]
    if len(names) == 1 and states is not None and not hasattr(states, "items"):
        states = {names[0]: states}
    given = by_name({} if states is None else states, names, "state")
    for name in names:
        if name not in given:
            raise ModelError(f"A value for state '{name}' is missing.")
    columns = [checks.numbers(given[name], f"State '{name}'") for name in names]
    try:
        return np.stack(np.broadcast_arrays(*columns), axis=-1) if names else np.empty(0)
    except ValueError:
        shapes = ", ".join(f"{n}: {c.shape}" for n, c in zip(names, columns, strict=True))
        raise ModelError(f"The states' shapes do not match ({shapes}).") from None


def by_name(values: Any, names: Sequence[str], kind: str) -> dict[str, Any]:
    """A user's dict, keyed by names or symbols, all of which must be among `names`."""
    if not hasattr(values, "items"):
        raise ModelError(f"Give a dict by {kind} name ({', '.join(names)}), not {values!r:.80}.")
    given = {getattr(key, "name", key): value for key, value in values.items()}
    for name in given:
        if name not in names:
            raise ModelError(f"'{name}' is no {kind} of the model, which has: {', '.join(names)}.")
    return given


@dataclass(frozen=True)
class Step:
    """One stage's outcome. `violations` has a column a constraint, and is 0 where it holds."""

    cost: Array
    state: Array
    violations: Array


class Numeric:
    """Evaluates a checked model in the user's units and sense, on arrays that broadcast.

    States, controls and noise lie along the last axis, in the order of their declaration.
    `used` is a box for each stage's states and controls, if less than their bounds is feasible.
    """

    def __init__(self, model: Model, used: tuple[Array, Array] | None = None) -> None:
        self.model, self._used = model, used
        self.parameters = parameter_table(model)
        self.lower, self.upper = boxes(model)
        expressions = list(model.expressions())
        self._stage = vectorised([e for _, e, last in expressions if not last], model.symbols)
        self._terminal = vectorised(
            [e for _, e, last in expressions if last],
            [part.symbol for part in (*model.states, *model.parameters)],
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Numeric, (self.model, self._used)

    @functools.cached_property
    def scales(self) -> tuple[Array, Array]:
        """How much each expression varies on the box, for the stages and for the end.

        Both start with the cost and end with the constraints. Tolerances are relative to these.
        """
        rng = np.random.default_rng(0)
        stages = rng.integers(len(self.lower), size=256)
        points = rng.uniform(self.lower[stages], self.upper[stages])
        if self._used is not None:
            lower, upper = (end[stages] for end in self._used)
            points[:, : lower.shape[1]] = rng.uniform(lower, upper)
        final = _side_by_side(points[:, : len(self.model.states)], self.parameters[-1])
        running = _side_by_side(points, self.parameters[stages])
        return spreads(self._stage(running)), spreads(self._terminal(final))

    def step(self, stage: int, state: Array, control: Array, noise: Array) -> Step:
        """The cost, the next state (bounds unchecked) and the constraints' violations."""
        data = self.parameters[min(stage, len(self.parameters) - 1)]
        values = self._stage(_side_by_side(state, control, noise, data))
        split = 1 + len(self.model.states)
        violations = _violations(values[..., split:], self.model.constraints, stage)
        return Step(values[..., 0], values[..., 1:split], violations)

    def finish(self, state: Array) -> Step:
        """The terminal cost, and the terminal constraints' violations."""
        values = self._terminal(_side_by_side(state, self.parameters[-1]))
        violations = _violations(values[..., 1:], self.model.terminal_constraints, 0)
        return Step(values[..., 0], state, violations)


def _side_by_side(*parts: Array) -> Array:
    arrays = [np.asarray(part, dtype=float) for part in parts]
    shape = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    return np.concatenate([np.broadcast_to(a, (*shape, a.shape[-1])) for a in arrays], axis=-1)


def _violations(values: Array, constraints: Sequence[Any], stage: int) -> Array:
    equality = np.array([constraint.equality for constraint in constraints], bool)
    active = np.array([constraint.holds_at(stage) for constraint in constraints], bool)
    return np.where(active, np.where(equality, np.abs(values), np.maximum(-values, 0)), 0)
