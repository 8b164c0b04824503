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
    chains = [model.chain] if model.chain else []
    parameters = [p for p in model.parameters if all(p.name != chain.name for chain in chains)]
    return [
        *_objective(model),
        *_section("risk", list(dict.fromkeys(model.risks)), _risk),
        *_section("dynamics", list(model.transitions.items()), _dynamics),
        *_section("subject to", model.constraints, _constraint),
        *_section("at the end", model.terminal_constraints, _constraint),
        *_section("states", model.states, _variable),
        *_section("controls", model.controls, _variable),
        *_section("regime", chains, _regime),
        *_section("observed noise", observed, _noise),
        *_section("unobserved noise", unobserved, _noise),
        *_section("parameters", parameters, _parameter),
    ]


def model_latex(model: Declared) -> str:
    rows = [
        rf"{text(line.heading)} \quad & {line.formula}"
        + (rf" \qquad {text(line.note)}" if line.note else "")
        for line in model_lines(model)
    ]
    return r"\begin{aligned}" + r" \\ ".join(rows) + r"\end{aligned}"


def _section(
    heading: str, parts: Sequence[Any], show: Callable[[Any], tuple[str, str]]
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

    total = rf"{mean}\sum_{{t=0}}^{{{end}}} {weighted('t', model.stage_cost)}"
    notes = ["as an average for each stage"] * (model.horizon is None and model.discount == 1)
    notes += [f"the data repeats after {model.period} stages"] * (model.period > 1)
    notes += ["the risk measure is nested, stage by stage"] * bool(model.risks)
    yield Line("minimise" if model.sense > 0 else "maximise", total, "; ".join(notes))
    if model.terminal_cost != 0:
        yield Line("", rf"+\,{mean}{weighted(model.horizon, model.terminal_cost)}", "at the end")


def _risk(risk: AVaR) -> tuple[str, str]:
    mean, tail = r"\mathbb{E}", rf"\mathrm{{AVaR}}_{{{number(risk.tail)}}}"
    mixed = rf"{number(1 - risk.weight)}\,{mean} + {number(risk.weight)}\,{tail}"
    return rf"\rho = {mean if risk.neutral else tail if risk.weight == 1 else mixed}", ""


def _regime(chain: MarkovChain) -> tuple[str, str]:
    formula = rf"{_name(chain.name)} \in \{{{_listed(range(len(chain.initial)))}\}}"
    return formula, "a Markov chain, seen before the decision"


def _dynamics(item: tuple[sympy.Symbol, sympy.Expr]) -> tuple[str, str]:
    return f"{{{_formula(item[0])}}}^{{+}} = {_formula(item[1])}", ""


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
        formula += rf",\quad t \in \{{{_listed(sorted(constraint.stages))}\}}"
    return formula, constraint.name if constraint.named else ""


def _variable(part: State | Control) -> tuple[str, str]:
    box = (
        rf"{_formula(part.symbol)} \in [{number(np.min(part.lower))}, {number(np.max(part.upper))}]"
    )
    box += r" \cap \mathbb{Z}" if part.integer else ""
    notes = [str(part.unit)] if part.unit else []
    if isinstance(part, State):
        box += rf",\quad {text('from')}\ {_law(part.initial)}"
    elif np.ptp(part.lower) or np.ptp(part.upper):
        notes.append("narrower at some stages")
    return box, "; ".join(notes)


def _noise(noise: Noise) -> tuple[str, str]:
    formula = rf"{', '.join(map(_formula, noise.symbols))} \sim {_law(noise.laws[0])}"
    same = all(law is noise.laws[0] or law == noise.laws[0] for law in noise.laws)
    if noise.regimes > 1:
        return formula, "at stage 0 in regime 0; each regime has its own law"
    return formula, "" if same else "at stage 0; each stage has its own law"


def _parameter(parameter: Parameter) -> tuple[str, str]:
    values = parameter.values if np.ptp(parameter.values) else parameter.values[:1]
    note = f"{len(values)} values, from {values.min():.6g} to {values.max():.6g}"
    notes = [note] * (len(values) > 6) + ["by regime, stage after stage"] * (parameter.regimes > 1)
    return f"{_formula(parameter.symbol)} = {_listed(values)}", "; ".join(notes)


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
