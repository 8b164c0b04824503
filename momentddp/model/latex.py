"""A model as typeset mathematics, in the LaTeX that both MathJax and matplotlib understand."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, Protocol

import numpy as np
import sympy
from sympy.printing.latex import LatexPrinter, greek_letters_set

from momentddp.model.graph import MarkovChain
from momentddp.model.laws import Discrete, Law, Normal, Uniform
from momentddp.model.parts import Constraint, Control, Noise, Parameter, State
from momentddp.model.risk import AVaR

MOST_LINES = 12  # of one kind
MOST_TERMS = 40  # of one sum
MOST_NODES = 1500  # of one expression

_ESCAPES = {"\\": r"{\backslash}", "^": r"{\wedge}", "~": r"{\sim}", " ": r"\ "}
_ESCAPES |= {sign: "{" + sign + "}" for sign in "<>=+-*/:"}


class Declared(Protocol):
    """What is read of a `Model`, which shows itself through this file."""

    horizon: int | None
    period: int
    discount: float
    sense: int
    states: tuple[State, ...]
    controls: tuple[Control, ...]
    parameters: tuple[Parameter, ...]
    noises: tuple[Noise, ...]
    transitions: dict[sympy.Symbol, sympy.Expr]
    constraints: tuple[Constraint, ...]
    terminal_constraints: tuple[Constraint, ...]
    stage_cost: sympy.Expr
    terminal_cost: sympy.Expr
    chain: MarkovChain | None
    risks: tuple[AVaR, ...]


@dataclass(frozen=True)
class Line:
    """`formula` is LaTeX. `heading` and `note` are plain text, and may hold the user's names."""

    heading: str
    formula: str
    note: str = ""


def text(name: str) -> str:
    """Any name as upright text that means nothing to LaTeX."""
    spaced = " ".join(str(name).split())
    safe = re.sub(r"[\\^~ {}$&#_%<>=+*/:-]", lambda m: _ESCAPES.get(m[0], "\\" + m[0]), spaced)
    return rf"\mathrm{{{safe}}}"


def number(value: float) -> str:
    mantissa, _, exponent = f"{value + 0.0:.6g}".partition("e")
    power = f"10^{{{int(exponent or 0)}}}"
    return mantissa if not exponent else power if mantissa == "1" else rf"{mantissa} \cdot {power}"


def _name(name: str) -> str:
    found = re.fullmatch(r"([A-Za-z]+)(?:_([A-Za-z0-9]+)|(\d+))?", name)
    if not found:  # without quotes, a name such as `a-b` would read as a difference
        return text(name if re.fullmatch(r"\w+", name) else f"“{name}”")
    base, index = found[1], found[2] or found[3]
    greek = base in greek_letters_set and base not in ("omicron", "lamda")
    shown = f"{{\\{base}}}" if greek else base if len(base) == 1 else text(base)
    return shown + (f"_{{{text(index)}}}" if index else "")


class _Printer(LatexPrinter):
    def _print_Symbol(self, symbol: sympy.Symbol, style: str = "plain") -> str:
        return _name(symbol.name)

    _print_Dummy = _print_Symbol

    def _print_Float(self, value: sympy.Float) -> str:
        return number(float(value))

    def _print_Add(self, total: sympy.Expr, order: str | None = None) -> str:
        if len(total.args) <= MOST_TERMS:
            return str(super()._print_Add(total, order))
        return self._print(sympy.Add(*total.args[:MOST_TERMS])) + r" + \cdots"

    def _print_Piecewise(self, node: sympy.Piecewise) -> str:
        def case(value: sympy.Expr, when: sympy.Basic) -> str:
            where = (
                text("otherwise") if when == sympy.true else text("if") + r"\ " + self._print(when)
            )
            return rf"{self._print(value)}\ \ {where}"

        cases = (case(*pair.args) for pair in node.args)
        return r"\left\{" + r";\ \ ".join(cases) + r"\right\}"


def _formula(expression: sympy.Expr) -> str:
    shown = sympy.Add.make_args(expression)[:MOST_TERMS]
    nodes = (node for term in shown for node in sympy.preorder_traversal(term))
    if next(islice(nodes, MOST_NODES, None), None) is not None:
        return text("(too long to show)")
    return str(_Printer({"mul_symbol": "dot"}).doprint(expression))


def model_lines(model: Declared) -> list[Line]:
    """The parts of a model, which may be incomplete. Long lists and sums are cut short."""
    observed = [noise for noise in model.noises if noise.observed]
    unobserved = [noise for noise in model.noises if not noise.observed]
    regime = model.chain.name if model.chain else None
    parameters = [p for p in model.parameters if p.name != regime and not p.is_switch]
    moves = [(x, *entry) for x, f in model.transitions.items() for entry in _by_stage(model, f)]
    return [
        *_objective(model),
        *_section("risk", list(_risks(model.risks))),
        *_section("dynamics", moves, _dynamics),
        *_section("subject to", model.constraints, _constraint),
        *_section("at the end", model.terminal_constraints, _constraint),
        *_section("states", model.states, _variable),
        *_section("controls", model.controls, _variable),
        *_section("regime", list(_regime(model.chain)) if model.chain else []),
        *_section("observed noise", list(_noises(observed))),
        *_section("unobserved noise", list(_noises(unobserved))),
        *_section("parameters", list(_parameters(parameters))),
    ]


def model_latex(model: Declared) -> str:
    rows = [
        rf"{text(line.heading)} \quad & {line.formula}"
        + (rf" \qquad {text(line.note)}" if line.note else "")
        for line in model_lines(model)
    ]
    return r"\begin{aligned}" + r" \\ ".join(rows) + r"\end{aligned}"


def _section(
    heading: str, parts: Sequence[Any], show: Callable[[Any], Any] = tuple
) -> Iterator[Line]:
    for place, part in enumerate(parts[:MOST_LINES]):
        yield Line("" if place else heading, *show(part))
    if len(parts) > MOST_LINES:
        yield Line("", r"\cdots", f"and {len(parts) - MOST_LINES} more")


def _objective(model: Declared) -> Iterator[Line]:
    if not model.sense:
        return
    random = model.noises or model.chain or any(np.ptp(s.initial.support) for s in model.states)
    mean = r"\rho\," if model.risks else r"\mathbb{E}\," if random else ""
    end = r"\infty" if model.horizon is None else model.horizon - 1

    def weighted(power: Any, cost: sympy.Expr) -> str:
        weight = "" if model.discount == 1 else rf"{model.discount:g}^{{{power}}}"
        return rf"{weight}\left[{_formula(cost)}\right]"

    costs, staged = _by_stage(model, model.stage_cost), sympy.Symbol("cost_t")
    total = (
        rf"{mean}\sum_{{t=0}}^{{{end}}} {weighted('t', staged if costs[1:] else model.stage_cost)}"
    )
    notes = ["as an average for each stage"] * (model.horizon is None and model.discount == 1)
    notes += [f"the data repeats after {model.period} stages"] * (model.period > 1)
    notes += ["the risk measure is nested, stage by stage"] * bool(model.risks)
    yield Line("minimise" if model.sense > 0 else "maximise", total, "; ".join(notes))
    if model.terminal_cost != 0:
        yield Line("", rf"+\,{mean}{weighted(model.horizon, model.terminal_cost)}", "at the end")
    if costs[1:]:
        yield from _section(
            "where", costs, lambda own: (f"{_formula(staged)} = {_formula(own[0])}{own[1]}", "")
        )


def _by_stage(model: Declared, expression: sympy.Expr) -> list[tuple[sympy.Expr, str]]:
    """An expression that was given `PerStage`, as its entries, each with its stages."""
    switches = [p for p in model.parameters if p.is_switch and expression.has(p.symbol)]
    off = {p.symbol: sympy.S.Zero for p in switches}
    entries = [
        (expression.xreplace(off | {p.symbol: sympy.S.One}), _at(np.flatnonzero(p.values)))
        for p in switches
    ]
    if switches and (rest := np.flatnonzero(sum(p.values for p in switches) == 0)).size:
        entries.append((expression.xreplace(off), _at(rest)))
    return entries or [(expression, "")]


def _at(stages: Any) -> str:
    return rf",\quad t \in \{{{_listed(stages)}\}}"


def _risks(risks: tuple[AVaR, ...]) -> Iterator[tuple[str, str]]:
    distinct = dict.fromkeys(risks)
    for risk in distinct:
        mean, tail = r"\mathbb{E}", rf"\mathrm{{AVaR}}_{{{number(risk.tail)}}}"
        mixed = rf"{number(1 - risk.weight)}\,{mean} + {number(risk.weight)}\,{tail}"
        stages = _at([t for t, own in enumerate(risks) if own == risk]) if len(distinct) > 1 else ""
        yield rf"\rho = {mean if risk.neutral else tail if risk.weight == 1 else mixed}{stages}", ""


def _regime(chain: MarkovChain) -> Iterator[tuple[str, str]]:
    regimes = np.flatnonzero(chain.initial)
    start = _law(Discrete(regimes, chain.initial[regimes]))
    values = rf"{_name(chain.name)} \in \{{{_listed(range(len(chain.initial)))}\}}"
    yield rf"{values},\quad {text('from')}\ {start}", "a Markov chain, seen before the decision"
    note = "the transitions, row by row" + ", at stage 0" * bool(
        np.ptp(chain.transitions, axis=0).any()
    )
    yield _listed(chain.transitions[0]), note


def _dynamics(item: tuple[sympy.Symbol, sympy.Expr, str]) -> tuple[str, str]:
    return f"{{{_formula(item[0])}}}^{{+}} = {_formula(item[1])}{item[2]}", ""


def _constraint(constraint: Constraint) -> tuple[str, str]:
    """Terms stand on the side where they are positive, which is mostly how they were written."""
    terms = sympy.Add.make_args(constraint.expression)
    lesser = sympy.Add(*(-term for term in terms if term.could_extract_minus_sign()))
    greater = sympy.Add(*(term for term in terms if not term.could_extract_minus_sign()))
    if constraint.equality or lesser.is_number:
        relation = "=" if constraint.equality else r"\geq"
        formula = f"{_formula(greater)} {relation} {_formula(lesser)}"
    else:
        formula = rf"{_formula(lesser)} \leq {_formula(greater)}"
    if constraint.stages is not None:
        formula += _at(sorted(constraint.stages))
    return formula, constraint.name if constraint.named else ""


def _variable(part: State | Control) -> tuple[str, str]:
    lower, upper = np.min(part.lower), np.max(part.upper)
    left = r"(-\infty" if np.isinf(lower) else f"[{number(lower)}"
    right = r"\infty)" if np.isinf(upper) else f"{number(upper)}]"
    box = rf"{_formula(part.symbol)} \in {left}, {right}"
    box += r" \cap \mathbb{Z}" if part.integer else ""
    notes = [str(part.unit)] if part.unit else []
    if isinstance(part, State):
        box += rf",\quad {text('from')}\ {_law(part.initial)}"
    elif np.any(part.lower != lower) or np.any(part.upper != upper):
        notes.append("narrower at some stages")
    return box, "; ".join(notes)


def _noises(noises: Sequence[Noise]) -> Iterator[tuple[str, str]]:
    for noise in noises:
        for regime in range(noise.regimes):
            first, *later = noise.laws[regime :: noise.regimes]
            notes = [f"in regime {regime}"] * (noise.regimes > 1)
            if not all(law is first or law == first for law in later):
                notes.append("at stage 0; each stage has its own law")
            yield rf"{', '.join(map(_formula, noise.symbols))} \sim {_law(first)}", ", ".join(notes)


def _parameters(parameters: Sequence[Parameter]) -> Iterator[tuple[str, str]]:
    for parameter in parameters:
        for regime in range(parameter.regimes):
            values = parameter.values[regime :: parameter.regimes]
            values = values if np.ptp(values) else values[:1]
            notes = [f"in regime {regime}"] * (parameter.regimes > 1)
            if len(values) > 6:
                notes.append(f"{len(values)} values, from {values.min():.6g} to {values.max():.6g}")
            yield f"{_formula(parameter.symbol)} = {_listed(values)}", ", ".join(notes)


def _listed(values: Any) -> str:
    shown = [f"({_listed(v)})" if np.ndim(v) else number(v) for v in values[:6]]
    return r",\ ".join(shown + [r"\ldots"] * (len(values) > 6))


def _law(law: Law) -> str:
    if isinstance(law, Uniform):
        return rf"\mathrm{{Uniform}}({_listed([law.a, law.b])})"
    if isinstance(law, Normal):
        cut = rf"\ {text('cut at')}\ {law.truncate:g}\sigma"
        return rf"\mathrm{{Normal}}({_listed([law.mean, law.std])}){cut}"
    if not isinstance(law, Discrete):
        return text(type(law).__name__)
    if len(law.values) == 1:
        return _listed(law.values)
    odds = rf"\ {text('with probabilities')}\ {_listed(law.probabilities)}"
    return rf"\{{{_listed(law.values)}\}}" + (odds if np.ptp(law.probabilities) else "")
