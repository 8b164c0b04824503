"""The multistage problem, as the user writes it."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import sympy

from momentddp.errors import ModelError
from momentddp.model import checks
from momentddp.model.laws import Continuous, Discrete, Law, PerStage, simplest
from momentddp.model.parts import Constraint, Control, Noise, Parameter, State, difference

MAX_HORIZON = 1_000_000


class Model:
    """A problem over stages 0..horizon-1, in the user's own units.

    At each stage the observed noise is seen, the controls are chosen, the unobserved noise is
    drawn, the stage cost is paid and the states move. The objective is the expectation of
    Σ discount^t cost_t + discount^horizon terminal. `horizon=None` is infinite, for grid DP.
    """

    def __init__(self, horizon: int | None, *, discount: float = 1) -> None:
        self.horizon = None if horizon is None else checks.count(horizon, "The horizon")
        if (self.horizon or 0) > MAX_HORIZON:
            raise ModelError(
                f"The horizon of {horizon} is above the limit of {MAX_HORIZON} stages."
            )
        self.discount = checks.positive(discount, "The discount")
        if self.discount > 1:
            raise ModelError(f"The discount must lie in (0, 1], not {discount}.")
        self.states: tuple[State, ...] = ()
        self.controls: tuple[Control, ...] = ()
        self.parameters: tuple[Parameter, ...] = ()
        self.noises: tuple[Noise, ...] = ()
        self.transitions: dict[sympy.Symbol, sympy.Expr] = {}
        self.constraints: tuple[Constraint, ...] = ()
        self.terminal_constraints: tuple[Constraint, ...] = ()
        self.stage_cost: sympy.Expr = sympy.S.Zero
        self.terminal_cost: sympy.Expr = sympy.S.Zero
        self.sense = 0  # 1 to minimise and -1 to maximise, once there is an objective

    def state(
        self,
        name: str | sympy.Symbol,
        lower: float,
        upper: float,
        *,
        initial: float | Law,
        integer: bool = False,
        outside: str = "forbid",
        unit: str | None = None,
    ) -> sympy.Symbol:
        """Add a state. Its bounds hold at every stage, the final state included.

        For grid DP, `outside="clamp"` or `"extrapolate"` makes the bounds a mere range.
        """
        (symbol,) = self._new_symbols([name])
        what = f"state '{symbol.name}'"
        low, high = _bounds(
            checks.number(lower, f"The lower bound of {what}"),
            checks.number(upper, f"The upper bound of {what}"),
            integer,
            what,
        )
        checks.choice(outside, f"`outside` of {what}", ("forbid", "clamp", "extrapolate"))
        start = start_law(initial, float(low), float(high), integer, what)
        self.states += (
            State(symbol, float(low), float(high), start, bool(integer), outside, unit),
        )
        return symbol

    def control(
        self,
        name: str | sympy.Symbol,
        lower: Any,
        upper: Any,
        *,
        integer: bool = False,
        unit: str | None = None,
    ) -> sympy.Symbol:
        """Add a decision. Each bound is a number, or one number a stage."""
        (symbol,) = self._new_symbols([name])
        what = f"control '{symbol.name}'"
        low, high = _bounds(
            checks.per_stage(lower, f"The lower bound of {what}", self.horizon),
            checks.per_stage(upper, f"The upper bound of {what}", self.horizon),
            integer,
            what,
        )
        self.controls += (Control(symbol, low, high, bool(integer), unit),)
        return symbol

    def parameter(self, name: str | sympy.Symbol, values: Any) -> sympy.Symbol:
        """Add known data: one number, or one a stage. Terminal expressions see the last one."""
        (symbol,) = self._new_symbols([name])
        data = checks.per_stage(values, f"Parameter '{symbol.name}'", self.horizon)
        self.parameters += (Parameter(symbol, data),)
        return symbol

    def noise(self, name: Any, law: Law | PerStage, *, observed: bool) -> Any:
        """Add noise that is independent between stages; a list of names gives a tuple of symbols.

        With `observed=True` it is seen before the decision. With `False` it is drawn after it, and
        the constraints must hold for every outcome.
        """
        joint = isinstance(name, list | tuple)
        symbols = self._new_symbols(name if joint else [name])
        what = "Noise " + ", ".join(f"'{symbol.name}'" for symbol in symbols)
        if not isinstance(observed, bool | np.bool_):
            raise ModelError(f"{what} needs observed=True or observed=False, not {observed!r}.")
        if isinstance(law, PerStage) and len(law.laws) != self.horizon:
            stages = "an infinite horizon" if self.horizon is None else f"{self.horizon} stages"
            raise ModelError(f"{what} has {len(law.laws)} laws, but the model has {stages}.")
        if not isinstance(law, Law | PerStage):
            raise ModelError(f"{what} needs a law such as Uniform(0, 1), not {law!r:.80}.")
        laws = law.laws if isinstance(law, PerStage) else (law,)
        repeats = (self.horizon or 1) // len(laws)
        self.noises += tuple(
            Noise(group, group_laws * repeats, bool(observed))
            for group, group_laws in _independent_groups(symbols, laws, what)
        )
        return symbols if joint else symbols[0]

    def dynamics(self, state: sympy.Symbol, expression: Any) -> None:
        """Set the next value of a state."""
        if not any(state == known.symbol for known in self.states):
            names = ", ".join(known.name for known in self.states) or "none yet"
            raise ModelError(f"dynamics() needs the symbol of a state ({names}), not {state!r}.")
        if state in self.transitions:
            raise ModelError(
                f"State '{state.name}' already has dynamics: {self.transitions[state]}."
            )
        self.transitions[state] = checks.expression(expression, f"The dynamics of '{state.name}'")

    def constraint(
        self, relation: Any, *, name: str | None = None, stages: int | Iterable[int] | None = None
    ) -> None:
        """Require `a <= b`, `a >= b` or `sympy.Eq(a, b)`, at all stages or at those given."""
        self.constraints += tuple(_constraints(relation, name, self._stage_set(stages)))

    def terminal_constraint(self, relation: Any, *, name: str | None = None) -> None:
        """Require a relation of the final state."""
        if self.horizon is None:
            raise ModelError("An infinite horizon has no final state to constrain.")
        self.terminal_constraints += tuple(_constraints(relation, name, None))

    def minimize(self, stage_cost: Any, *, terminal: Any = 0) -> None:
        """Minimise the expected sum of the stage costs and the cost of the final state."""
        self._objective(1, stage_cost, terminal)

    def maximize(self, stage_cost: Any, *, terminal: Any = 0) -> None:
        """Maximise the same sum. Bounds are then upper bounds."""
        self._objective(-1, stage_cost, terminal)

    @property
    def variables(self) -> tuple[State | Control, ...]:
        return (*self.states, *self.controls)

    @property
    def noise_symbols(self) -> tuple[sympy.Symbol, ...]:
        return tuple(symbol for noise in self.noises for symbol in noise.symbols)

    @property
    def symbols(self) -> tuple[sympy.Symbol, ...]:
        """States, controls, noise and parameters: the order of every numeric form."""
        variables = tuple(part.symbol for part in self.variables)
        return variables + self.noise_symbols + tuple(p.symbol for p in self.parameters)

    def checked(self) -> Model:
        """A complete copy that later changes to this model leave alone, or a `ModelError`."""
        if not self.sense:
            raise ModelError("The model has no objective. Call minimize(...) or maximize(...).")
        for state in self.states:
            if state.symbol not in self.transitions:
                raise ModelError(
                    f"State '{state.name}' has no dynamics. Call dynamics({state.name}, ...) with "
                    "its next value; a state that stays put has itself as its dynamics."
                )
        declared = set(self.symbols)
        final = {part.symbol for part in (*self.states, *self.parameters)}
        for what, expression, terminal in self.expressions():
            for symbol in sorted(expression.free_symbols - declared, key=str):
                twin = any(str(symbol) == known.name for known in declared)
                raise ModelError(
                    f"'{symbol}' in {what} is not declared. "
                    + (
                        "It has a declared name but other assumptions: use the returned symbol."
                        if twin
                        else "Declare it with state(), control(), parameter() or noise()."
                    )
                )
            for symbol in sorted(expression.free_symbols - final if terminal else (), key=str):
                raise ModelError(f"'{symbol}' in {what} is neither a state nor a parameter.")
        snapshot = copy.copy(self)
        snapshot.transitions = {
            state.symbol: self.transitions[state.symbol] for state in self.states
        }
        return snapshot

    def expressions(self) -> Iterator[tuple[str, sympy.Expr, bool]]:
        """Each expression: its name in messages, itself, and whether it is terminal."""
        yield "the stage cost", self.stage_cost, False
        for symbol, expression in self.transitions.items():
            yield f"the dynamics of '{symbol.name}'", expression, False
        for constraint in self.constraints:
            yield f"constraint '{constraint.name}'", constraint.expression, False
        yield "the terminal cost", self.terminal_cost, True
        for constraint in self.terminal_constraints:
            yield f"terminal constraint '{constraint.name}'", constraint.expression, True

    def __repr__(self) -> str:
        states = ", ".join(state.name for state in self.states)
        controls = ", ".join(control.name for control in self.controls)
        return f"Model(horizon={self.horizon}, states=[{states}], controls=[{controls}])"

    def _repr_latex_(self) -> str:
        from momentddp.model.latex import model_latex

        return f"$${model_latex(self)}$$"

    def _new_symbols(self, names: Sequence[Any]) -> tuple[sympy.Symbol, ...]:
        taken = {symbol.name for symbol in self.symbols}
        symbols = []
        for name in names or [None]:
            symbol = sympy.Symbol(name) if isinstance(name, str) and name.strip() else name
            if not isinstance(symbol, sympy.Symbol):
                raise ModelError(f"A name must be text or a sympy Symbol, not {name!r}.")
            if symbol.name in taken:
                raise ModelError(f"The name '{symbol.name}' is already in use in this model.")
            taken.add(symbol.name)
            symbols.append(symbol)
        return tuple(symbols)

    def _stage_set(self, stages: int | Iterable[int] | None) -> frozenset[int] | None:
        if stages is None:
            return None
        if self.horizon is None:
            raise ModelError("With an infinite horizon, a constraint holds at every stage.")
        listed = stages if isinstance(stages, Iterable) else [stages]
        chosen = frozenset(checks.count(stage, "Each of `stages`", 0) for stage in listed)
        if max(chosen, default=0) >= self.horizon:
            raise ModelError(
                f"`stages` includes {max(chosen)}, but the stages are 0..{self.horizon - 1}. "
                "For the final state, use terminal_constraint()."
            )
        return chosen

    def _objective(self, sense: int, stage_cost: Any, terminal: Any) -> None:
        if self.sense:
            raise ModelError("The model already has an objective. Give the whole sum in one call.")
        cost = checks.expression(stage_cost, "The stage cost")
        final = checks.expression(terminal, "The terminal cost")
        if self.horizon is None and not final.is_zero:
            raise ModelError("An infinite horizon has no terminal cost.")
        self.sense, self.stage_cost, self.terminal_cost = sense, cost, final


def checked(model: Any) -> Model:
    """`model.checked()`, for the first argument of a method."""
    if not isinstance(model, Model):
        raise ModelError(f"The first argument must be a momentddp.Model, not {model!r:.80}.")
    return model.checked()


def own_column(model: Model, name: str) -> str:
    """Our column's name, with underscores added while a variable has taken it."""
    taken = {symbol.name for symbol in (*(v.symbol for v in model.variables), *model.noise_symbols)}
    while name in taken:
        name += "_"
    return name


def _bounds(lower: Any, upper: Any, integer: bool, what: str) -> tuple[Any, Any]:
    low, high = (np.ceil(lower - 1e-9) + 0.0, np.floor(upper + 1e-9)) if integer else (lower, upper)
    for stage in np.flatnonzero(low > high):
        where = f" at stage {stage}" if np.size(low) > 1 else ""
        raise ModelError(
            f"No {'integer' if integer else 'value'} lies between the lower bound "
            f"{np.ravel(lower)[stage]:g} and the upper bound {np.ravel(upper)[stage]:g} "
            f"of {what}{where}."
        )
    return low, high


def start_law(initial: Any, lower: float, upper: float, integer: bool, what: str) -> Law:
    if not isinstance(initial, Law):
        initial = Discrete([checks.number(initial, f"The initial value of {what}")])
    if np.size(initial.support[0]) != 1:
        raise ModelError(f"The initial law of {what} must be over numbers, not tuples.")
    law = simplest(initial)
    least, most = law.support
    slack = 1e-8 * (upper - lower) + 1e-14 * max(abs(lower), abs(upper))
    if least < lower - slack or most > upper + slack:
        start = f"is {least:.12g}" if least == most else f"ranges over [{least:.12g}, {most:.12g}]"
        raise ModelError(f"The start of {what} {start}, outside its bounds [{lower:g}, {upper:g}].")
    if integer and (not isinstance(law, Discrete) or (law.outcomes[0] % 1).any()):
        raise ModelError(f"The start of integer {what} must be an integer, or Discrete over them.")
    if isinstance(law, Discrete):
        return Discrete(np.clip(law.values, lower, upper), law.probabilities)
    return law


def _independent_groups(
    symbols: tuple[sympy.Symbol, ...], laws: tuple[Law, ...], what: str
) -> list[tuple[tuple[sympy.Symbol, ...], tuple[Law, ...]]]:
    for law in laws:
        if (width := np.size(law.support[0])) != len(symbols):
            raise ModelError(
                f"{what} has {len(symbols)} name(s), but its law is over {width} number(s) at a "
                "time. Joint noise needs a list of names and a law over tuples of that length."
            )
    if len(symbols) == 1:
        return [(symbols, tuple(map(simplest, laws)))]
    if all(isinstance(law, Discrete) for law in laws):
        return [(symbols, laws)]
    parts = [law.components() for law in laws if isinstance(law, Continuous)]
    if len(parts) < len(laws):
        raise ModelError(f"{what} must be Discrete at every stage or at none.")
    return [((s,), tuple(simplest(part[i]) for part in parts)) for i, s in enumerate(symbols)]


def _constraints(
    relation: Any, name: str | None, stages: frozenset[int] | None
) -> Iterator[Constraint]:
    what = "The constraint" if name is None else f"Constraint '{name}'"
    if isinstance(relation, bool | np.bool_):
        raise ModelError(
            f"{what} is just {relation}: Python evaluates `a == b` at once. "
            "Write sympy.Eq(a, b) for an equality."
        )
    if relation is sympy.false:
        raise ModelError(f"{what} can never hold: sympy has reduced it to False.")
    if isinstance(relation, sympy.And):
        for part in relation.args:
            yield from _constraints(part, name, stages)
    elif isinstance(relation, sympy.LessThan | sympy.GreaterThan | sympy.Eq):
        equality = isinstance(relation, sympy.Eq)
        sides = (relation.lhs, relation.rhs) if equality else (relation.gts, relation.lts)
        greater, lesser = (checks.expression(side, what) for side in sides)
        label = f"{relation.lhs} == {relation.rhs}" if equality else str(relation)
        name = label if name is None else str(name)
        yield Constraint(difference(greater, lesser), equality, name, stages)
    elif relation is not sympy.true:
        raise ModelError(f"{what} must use <=, >= or sympy.Eq, but is {relation!s:.80}.")
